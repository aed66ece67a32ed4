"""The paper's algorithm: bound the weights by uv', and project the adjusted target exactly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, svd, truncate, truncate_psd
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.models._lowrank import inference
from jaxmm.models._lowrank.problem import Factors, LowRankData, slack, squares, weighted_residuals
from jaxmm.models._statistics import with_statistics


@pickled_as("CentredLowRank")
class Centred(NamedTuple):
    """The iterate of a centred fit. That of an uncentred one is just the low-rank matrix."""

    lowrank: Array
    shift: Array


def _parts(z: Array | Centred) -> tuple[Array, Array]:
    return (z.lowrank, z.lowrank + z.shift) if isinstance(z, Centred) else (z, z)


def _row_basis(z: Array, rank: int) -> Array:
    """Return a fixed orthonormal basis of the row space of a matrix of this rank."""
    return lapack.svd(jax.lax.stop_gradient(z))[2][:rank].conj().T


def as_factors(z: Array | Centred, problem: LowRankData, rank: int, symmetric: bool) -> Factors:
    """Factor an iterate, without differentiating through its many zero singular values."""
    lowrank, _ = _parts(z)
    u, _, _ = svd(lowrank @ _row_basis(lowrank, rank))
    if symmetric:
        values, vectors = descending_eigh(u.T @ lowrank @ u)
        return Factors(u @ vectors * safe_sqrt(values), None, None)
    right, s, turn = svd(lowrank.T @ u.conj())
    shift = z.shift / problem.unit if isinstance(z, Centred) and problem.unit is not None else None
    return Factors(u @ turn.conj() * safe_sqrt(s), right * safe_sqrt(s), shift)


def as_iterate(factors: Factors, problem: LowRankData) -> Array | Centred:
    lowrank = factors.left @ (factors.left if factors.right is None else factors.right).T
    return lowrank if factors.shift is None or problem.unit is None else Centred(lowrank, problem.unit * factors.shift)


def loss(z: Array | Centred, problem: LowRankData, *, rank: int, symmetric: bool) -> Array:
    """The least ridge penalty over the factorizations of Z is twice its nuclear norm."""
    lowrank, fit = _parts(z)
    if problem.ridge is None:
        return squares(fit, problem)
    if symmetric:
        return squares(fit, problem) + 2 * problem.ridge * jnp.trace(lowrank)
    u, _, _ = svd(lowrank @ _row_basis(lowrank, rank))
    return squares(fit, problem) + 2 * problem.ridge * jnp.sum(svd(lowrank.T @ u.conj())[1])


def update(z: Array | Centred, problem: LowRankData, *, rank: int, symmetric: bool) -> Array | Centred:
    """With C = uv' >= W, the loss is at most a constant plus Σ c (h - z)², where H = Z + W (X - Z) / C.

    Scaling by √C makes that an unweighted problem. With a ridge C is constant, and singular values shrink.
    """
    assert problem.bound is not None
    u, v = problem.bound
    _, fit = _parts(z)
    target = fit + weighted_residuals(fit, problem) / jnp.outer(u, v)
    scale = jnp.outer(jnp.sqrt(u), jnp.sqrt(v))
    shrink = jnp.zeros((), u.dtype) if problem.ridge is None else problem.ridge / scale[0, 0]
    if isinstance(z, Centred):
        shift = u @ target / u.sum()
        return Centred(truncate(scale * (target - shift), rank, shrink) / scale, shift)
    return (truncate_psd if symmetric else truncate)(scale * target, rank, shrink) / scale


@recipe("lowrank_majorization")
def algorithm(rank: int, symmetric: bool) -> Algorithm:
    settings: dict[str, Any] = {"rank": rank, "symmetric": symmetric}

    def surrogate(z: Array | Centred, old: Array | Centred, problem: LowRankData) -> Array:
        return loss(z, problem, **settings) + slack(_parts(z)[1], _parts(old)[1], problem)

    update_of_rank = functools.partial(update, **settings)
    objective = functools.partial(loss, **settings)
    space = spaces.symmetric() if symmetric else spaces.real()
    bounded = Algorithm(objective, update_of_rank, surrogate=surrogate, minimizes=True, space=space)
    return with_statistics(bounded, inference.statistics(functools.partial(as_factors, **settings)))
