"""Starting values."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.inputs import as_array, as_parts
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.spectral import descending_eigh, svd
from jaxmm._numerics.subspace import sketched_svd
from jaxmm.models._lowrank.problem import Factors, Problem

_VANISHED_POWER = 0.4  # of eps: a smaller component would take many steps to grow

Init = Array | tuple[Array, ...] | None


def as_init(init: Any, x: Array, rank: int) -> Init:
    """Convert a matrix, or a pair of scores and loadings."""
    if init is None:
        return None
    if not (isinstance(init, tuple) and len(init) == 2 and all(jnp.ndim(part) == 2 for part in init)):
        return as_array(init, "init", shape=x.shape, dtype=x.dtype)
    return as_parts(init, "init", {"scores": (len(x), rank), "loadings": (x.shape[1], rank)}, x.dtype)


def _truncated(matrix: Array, rank: int, exact: bool) -> tuple[Array, Array]:
    """Return balanced factors of the best approximation of this rank, or of a cheap and good one."""
    if matrix.shape[0] < matrix.shape[1]:
        right, left = _truncated(matrix.T, rank, exact)
        return left, right
    u, s, v = svd(matrix) if exact else sketched_svd(matrix, rank)
    return u[:, :rank] * root(s[:rank]), v[:, :rank].conj() * root(s[:rank])


def _weighted(problem: Problem, rank: int) -> tuple[Array, Array]:
    """Truncate the data in the metric uv' of the weights' margins, discounting the cells of little weight."""
    weights = problem.weights
    by_row, by_column = problem.counts
    u = root(divide(weights.sum(axis=1), by_row))
    v = root(divide(divide(1, u**2) @ weights, by_column))
    scale = jnp.outer(u, v)
    left, right = _truncated(divide(problem.weighted * scale, jnp.maximum(weights, scale**2 / 4)), rank, exact=False)
    left = divide(left, u[:, None] * by_row.mean(dtype=u.dtype) / len(v))
    right = divide(right, v[:, None])
    balance = root(divide(jnp.linalg.norm(right, axis=0), jnp.linalg.norm(left, axis=0)))
    return left * balance, divide(right, balance)


def start(problem: Problem, init: Array | None, rank: int, symmetric: bool, exact: bool) -> Factors:
    """Truncate ``init``; or else the data, missing cells filled, if ``exact``; or else start cheaply."""
    shift = None if problem.unit is None else jnp.zeros_like(problem.weighted[0])
    if init is None and not exact:
        return Factors(*_weighted(problem, rank), shift)
    if init is None:
        x = divide(problem.weighted, problem.weights)
        init = jnp.where(problem.weights > 0, x, divide(x.sum(axis=0), problem.counts[1]))
    if symmetric:
        values, vectors = descending_eigh(init)
        return Factors(vectors[:, :rank] * root(values[:rank]), None, None)
    if problem.unit is not None:
        shift = init.mean(axis=0) / problem.unit
        init = init - init.mean(axis=0)
    return Factors(*_truncated(init, rank, exact), shift)


def off_saddles(factors: Factors, problem: Problem, split: Array | None) -> Factors:
    """Disturb a start that the updates could not leave.

    Truncation gives the weaker of ``split`` blocks no share of the components. A user's start, for which
    ``split`` is None, may have components that are 0.
    """
    typical = root(root(divide(problem.total, problem.weights.sum())))
    stuck = (
        jnp.abs(factors.left).max(axis=0) <= tree.eps(typical) ** _VANISHED_POWER * typical if split is None else split
    )
    pair = (factors.left, factors.right)
    left, right = tree.step(pair, 0.1 * typical * stuck, tree.pseudo_random(pair, 0))
    return Factors(left, right, factors.shift)
