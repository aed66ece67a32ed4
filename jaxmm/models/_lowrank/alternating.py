"""The methods that update one factor at a time: criss-cross regression, and majorization by inner sweeps."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg.dense import (
    adjoint,
    from_upper,
    improve_rows,
    normal_matrices,
    squares_by_difference,
    upper_products,
)
from jaxmm._linalg.rowwise import in_cache
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._lowrank.balance import balanced
from jaxmm.models._lowrank.inference import with_inference
from jaxmm.models._lowrank.lines import Lines, in_turn, of_rows
from jaxmm.models._lowrank.problem import (
    Factors,
    LowRankData,
    augmented,
    loss,
    penalty,
    product,
    slack,
    symmetries,
    weighted_residuals,
)

_LARGE = 1000  # cells, from which a pass over them for the loss alone is worth sparing


def _dense_equations(lines: Lines, problem: LowRankData) -> tuple[Array, Array, Array]:
    """Return the normal matrices, and what the present fit leaves and explains of the right sides, a column a line."""
    normal = normal_matrices(lines.design, problem.weights, lines.axis)
    explained = jnp.sum(normal * lines.own.T[None], axis=1)
    if lines.axis == 0:
        return normal, adjoint(lines.design) @ problem.weighted - explained, explained
    # Only the difference is transposed: XLA turns a small product that is transposed into a slow loop.
    return normal, (problem.weighted @ lines.design.conj() - explained.T).T, explained


def _sparse_equations(lines: Lines, problem: LowRankData) -> tuple[Array, Array]:
    """Return the upper triangles of the normal matrices and the right sides, a row a line."""
    weights, weighted = (table if lines.axis == 1 else table.T for table in (problem.weights, problem.weighted))
    return weights @ upper_products(lines.design, axis=1), weighted @ lines.design


def _explained(normal: Array, own: Array) -> Array:
    """Multiply each line's normal matrix by its coefficients. On a small block, a reduction would be slow."""
    return functools.reduce(jnp.add, (normal[:, k] * own[:, k] for k in range(own.shape[1])))


def _regressed(lines: Lines, problem: LowRankData) -> Array:
    count = lines.width

    def improve(own: Array, normal: Array, pull: Array, short: Array) -> Array:
        return improve_rows(own[:, :count], normal[:count, :count], pull[:count], lines.ridges, short)

    def improve_packed(own: Array, packed: Array, sides: Array, short: Array) -> Array:
        normal = from_upper(packed.T, own.shape[1])
        return improve(own, normal, sides.T - _explained(normal, own), short)

    if problem.is_sparse:
        return in_cache(improve_packed, lines.own, *_sparse_equations(lines, problem), lines.short)
    return improve(lines.own, *_dense_equations(lines, problem)[:2], lines.short)


def criss_cross(factors: Factors, problem: LowRankData) -> Factors:
    """Regress each row on the loadings, then each column on the new scores (Gabriel and Zamir)."""
    return in_turn(_regressed, factors, problem)


def _sweep(factors: Factors, problem: LowRankData) -> Factors:
    """On a small table, balancing would cost more than the steps that it saves."""
    new = criss_cross(factors, problem)
    return new if problem.weights.size < _LARGE else balanced(new, problem)


def _gain(rows: Lines, problem: LowRankData) -> Array:
    """Return by how much the fit lowers the sum of squares: Σ 2 a'b - a'N a over the rows' normal equations."""
    if not problem.is_sparse:
        _, pull, explained = _dense_equations(rows, problem)
        return jnp.sum(adjoint(rows.own) * (explained + 2 * pull)).real

    def of_each(own: Array, packed: Array, sides: Array) -> Array:
        terms = own.T * (2 * sides.T - _explained(from_upper(packed.T, own.shape[1]), own))
        return functools.reduce(jnp.add, terms)

    return in_cache(of_each, rows.own, *_sparse_equations(rows, problem)).sum()


def loss_from_regressions(factors: Factors, problem: LowRankData) -> Array:
    """The loss, for large tables from the normal equations that the step forms anyway, with no pass over the cells."""
    if problem.weights.size < _LARGE:
        return loss(factors, problem)
    value = problem.total - _gain(of_rows(factors, problem), problem) + penalty(factors, problem)
    return squares_by_difference(value, problem.total, lambda: loss(factors, problem))


def inner_sweeps(factors: Factors, problem: LowRankData, *, sweeps: int) -> Factors:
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
            return improve_rows(factor, normal[:, :, None], pull / scale, None, never)
        ridges = problem.ridge * (jnp.arange(factor.shape[1]) < rank)
        return improve_rows(factor, normal[:, :, None] * scale, pull, ridges, never)

    for _ in range(sweeps):
        design = adjoint(right[:, :rank]) * v
        pull = (error @ right[:, :rank].conj()).T + ((design @ right0) @ left0.T - (design @ right) @ left.T) * u
        left = left.at[:, :rank].set(improve(left[:, :rank], design @ right[:, :rank], pull, u))
        design = adjoint(left) * u
        pull = adjoint(left) @ error + ((design @ left0) @ right0.T - (design @ left) @ right.T) * v
        right = improve(right, design @ left, pull, v)
    return Factors(left[:, :rank], right[:, :rank], None if factors.shift is None else right[:, rank])


@recipe("lowrank_als")
def als() -> Algorithm:
    return with_inference(
        Algorithm(loss_from_regressions, _sweep, symmetries=symmetries, project=unconstrained, space=spaces.real())
    )


@recipe("lowrank_subspace")
def subspace(sweeps: int) -> Algorithm:
    def surrogate(factors: Factors, old: Factors, problem: LowRankData) -> Array:
        return loss(factors, problem) + slack(product(factors, problem), product(old, problem), problem)

    update = functools.partial(inner_sweeps, sweeps=sweeps)
    return with_inference(
        Algorithm(loss, update, surrogate=surrogate, symmetries=symmetries, project=unconstrained, space=spaces.real())
    )
