"""The methods that update one factor at a time: criss-cross regression, and majorization by inner sweeps."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.linalg import adjoint, normal_matrices, solve_positive
from jaxmm._numerics.tracing import when
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._lowrank import inference
from jaxmm.models._lowrank.problem import (
    Factors,
    Problem,
    augmented,
    loss,
    penalty,
    product,
    slack,
    symmetries,
    weighted_residuals,
)
from jaxmm.models._statistics import with_statistics

_CLOSE_POWER = 0.2  # of eps: below this share of the total, the difference would lose a fifth of its digits
_LARGE = 1000  # cells, from which a pass over them for the loss alone is worth sparing


def _improve(factor: Array, normal: Array, pull: Array, rank: int, ridge: Array | None, short: Array) -> Array:
    """Move each row of ``factor`` to the minimum of its regression, given the normal matrices and -½ gradients.

    Damping the move, not the row, keeps both descent and the fixed points exact where a normal matrix is
    singular, as it is for the ``short`` rows that have fewer cells than unknowns.
    """
    eps = tree.eps(factor)
    size = factor.shape[1]
    trace = jnp.trace(normal).real
    lift = jnp.where(trace > 0, jnp.where(short, eps ** (1 / 3), 4 * eps).astype(trace.dtype) * trace, 1)[None]
    if ridge is not None:
        shrink = ridge * (jnp.arange(size) < rank)[:, None]
        lift = lift + shrink
        pull = pull - shrink * factor.T
    return factor + solve_positive(normal + jnp.eye(size, dtype=factor.dtype)[:, :, None] * lift, pull).T


def _split(left: Array, right: Array, factors: Factors) -> Factors:
    rank = factors.left.shape[1]
    return Factors(left[:, :rank], right[:, :rank], None if factors.shift is None else right[:, rank])


def _regressions(factor: Array, design: Array, problem: Problem, axis: int) -> tuple[Array, Array, Array]:
    """Return the normal matrices, and what ``factor`` leaves and explains of the right sides, a column a line."""
    normal = normal_matrices(design, problem.weights, axis)
    explained = jnp.sum(normal * factor.T[None], axis=1)
    if axis == 0:
        return normal, adjoint(design) @ problem.weighted - explained, explained
    # Only the difference is transposed: XLA turns a small product that is transposed into a slow loop.
    return normal, (problem.weighted @ design.conj() - explained.T).T, explained


def criss_cross(factors: Factors, problem: Problem) -> Factors:
    """Regress each row on the loadings, then each column on the new scores (Gabriel and Zamir)."""
    by_row, by_column = problem.counts
    ridge = problem.ridge
    rank = factors.left.shape[1]
    left, right = augmented(factors, problem)
    normal, pull, _ = _regressions(left, right, problem, axis=1)
    scores = _improve(factors.left, normal[:rank, :rank], pull[:rank], rank, ridge, by_row < rank)
    left, _ = augmented(factors._replace(left=scores), problem)
    normal, pull, _ = _regressions(right, left, problem, axis=0)
    return _split(left, _improve(right, normal, pull, rank, ridge, by_column < right.shape[1]), factors)


def loss_from_regressions(factors: Factors, problem: Problem) -> Array:
    """The loss, for large tables from the normal equations that the step forms anyway, with no pass over the cells.

    That is a difference of large terms, so a close fit has its residuals summed after all.
    """
    if problem.weights.size < _LARGE:
        return loss(factors, problem)
    left, right = augmented(factors, problem)
    _, pull, explained = _regressions(left, right, problem, axis=1)
    value = problem.total - jnp.sum(adjoint(left) * (explained + 2 * pull)).real + penalty(factors, problem)
    close = value < tree.eps(left) ** _CLOSE_POWER * problem.total
    return when(close, lambda _: loss(factors, problem), value)


def inner_sweeps(factors: Factors, problem: Problem, *, sweeps: int) -> Factors:
    """Majorize by Σ u_i v_j (h_ij - a_i'b_j)², and lower that by alternating least squares.

    The target H = AB' + W (X - AB') / uv' is never formed, and all rows share one normal matrix.
    """
    assert problem.bound is not None
    u, v = problem.bound
    rank = factors.left.shape[1]
    left0, right0 = left, right = augmented(factors, problem)
    error = weighted_residuals(left @ right.T, problem)

    def improve(factor: Array, normal: Array, pull: Array, scale: Array) -> Array:
        never = jnp.asarray(False)
        if problem.ridge is None:
            return _improve(factor, normal[:, :, None], pull / scale, rank, None, never)
        return _improve(factor, normal[:, :, None] * scale, pull, rank, problem.ridge, never)

    for _ in range(sweeps):
        design = adjoint(right[:, :rank]) * v
        pull = (error @ right[:, :rank].conj()).T + ((design @ right0) @ left0.T - (design @ right) @ left.T) * u
        left = left.at[:, :rank].set(improve(left[:, :rank], design @ right[:, :rank], pull, u))
        design = adjoint(left) * u
        pull = adjoint(left) @ error + ((design @ left0) @ right0.T - (design @ left) @ right.T) * v
        right = improve(right, design @ left, pull, v)
    return _split(left, right, factors)


def _with_statistics(algorithm: Algorithm) -> Algorithm:
    return with_statistics(algorithm, inference.statistics(lambda factors, _: factors))


@recipe
def als() -> Algorithm:
    return _with_statistics(Algorithm(loss_from_regressions, criss_cross, symmetries=symmetries, project=unconstrained))


@recipe
def subspace(sweeps: int) -> Algorithm:
    def surrogate(factors: Factors, old: Factors, problem: Problem) -> Array:
        return loss(factors, problem) + slack(product(factors, problem), product(old, problem), problem)

    update = functools.partial(inner_sweeps, sweeps=sweeps)
    return _with_statistics(Algorithm(loss, update, surrogate=surrogate, symmetries=symmetries, project=unconstrained))
