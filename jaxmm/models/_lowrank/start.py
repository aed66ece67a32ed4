"""Starting values."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.inputs import as_array
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.spectral import descending_eigh, svd
from jaxmm._numerics.subspace import dominant_basis
from jaxmm.models._lowrank.problem import Factors, Problem

Init = Array | tuple[Array, Array] | None


def as_init(init: Any, x: Array, rank: int) -> Init:
    """Convert a matrix, or a pair of scores and loadings."""
    if init is None:
        return None
    if not (isinstance(init, tuple) and len(init) == 2 and all(jnp.ndim(part) == 2 for part in init)):
        return as_array(init, "init", shape=x.shape, dtype=x.dtype)
    left, right = (as_array(init[k], f"init[{k}]", shape=(x.shape[k], rank), dtype=x.dtype) for k in (0, 1))
    return left, right


def _truncated(matrix: Array, rank: int, exact: bool) -> tuple[Array, Array]:
    """Return balanced factors of the best approximation of this rank, or of a cheap and good one."""
    if matrix.shape[0] < matrix.shape[1]:
        right, left = _truncated(matrix.T, rank, exact)
        return left, right
    if exact:
        u, s, v = svd(matrix)
    else:
        unit = jnp.maximum(jnp.max(jnp.abs(matrix)), 1e-30)  # keeps the squares within float32
        basis = dominant_basis(lambda b: ((matrix @ b / unit).T @ matrix).T / unit, matrix[0], rank, sweeps=2)
        u, s, v = svd(matrix @ basis)
        v = basis @ v
    return u[:, :rank] * root(s[:rank]), v[:, :rank] * root(s[:rank])


def _weighted(problem: Problem, rank: int) -> tuple[Array, Array]:
    """Truncate the data in the metric of the weights' margins, discounting the cells of little weight."""
    x, weights = problem.x, problem.weights
    u = divide(weights.sum(axis=1), problem.counts[0])
    v = divide(divide(jnp.ones((), u.dtype), u) @ weights, problem.counts[1])
    trust = jnp.minimum(divide(weights, 0.25 * jnp.outer(u, v)), 1)
    left, right = _truncated(trust * x * jnp.outer(root(u), root(v)), rank, exact=False)
    left, right = divide(left, root(u)[:, None] * trust.mean()), divide(right, root(v)[:, None])
    balance = root(divide(jnp.linalg.norm(right, axis=0), jnp.linalg.norm(left, axis=0)))
    return left * balance, divide(right, balance)


def start(problem: Problem, init: Array | None, rank: int, symmetric: bool, exact: bool) -> Factors:
    """Truncate ``init``; or else the data, missing cells filled, if ``exact``; or else start cheaply."""
    x, observed = problem.x, problem.weights > 0
    shift = None if problem.unit is None else jnp.zeros_like(x[0])
    if init is None and not exact:
        return Factors(*_weighted(problem, rank), shift)
    if init is None:
        init = jnp.where(observed, x, divide(x.sum(axis=0), problem.counts[1]))
    if symmetric:
        values, vectors = descending_eigh(init)
        return Factors(vectors[:, :rank] * root(values[:rank]), None, None)
    if problem.unit is not None:
        shift, init = init.mean(axis=0) / problem.unit, init - init.mean(axis=0)
    return Factors(*_truncated(init, rank, exact), shift)
