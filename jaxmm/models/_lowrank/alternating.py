"""The methods that update one factor at a time: criss-cross regression, and majorization by inner sweeps."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
from jaxmm.models._lowrank import inference
from jaxmm.models._lowrank.balance import balanced
from jaxmm.models._lowrank.problem import (
    Factors,
    LowRankData,
    augmented,
    loss,
    penalty,
    product,
    slack,
    symmetries,
    transposed,
    weighted_residuals,
    with_effects,
)
from jaxmm.models._statistics import with_statistics

_LARGE = 1000  # cells, from which a pass over them for the loss alone is worth sparing


def _ridges(problem: LowRankData, rank: int, unit: Array | None) -> Array | None:
    """Return the penalty on each unknown of a line: its components, and its effect if that has a ``unit``."""
    if problem.ridge is None and (problem.effects_ridge is None or unit is None):
        return None
    ridges = jnp.full(rank, 0 if problem.ridge is None else problem.ridge, problem.total.dtype)
    if unit is None:
        return ridges
    return jnp.append(ridges, 0 * unit if problem.effects_ridge is None else problem.effects_ridge * unit**2)


class _Lines(NamedTuple):
    """The regressions of all rows (axis 1) or all columns (axis 0) on the other side's factor."""

    own: Array  # the unknowns, and then any constant that goes with the other side's effects
    design: Array
    axis: int


def _rows(factors: Factors, problem: LowRankData) -> _Lines:
    design, own = with_effects(transposed(factors), problem.row_unit, problem.unit)
    return _Lines(own, design, axis=1)


def _columns(factors: Factors, problem: LowRankData) -> _Lines:
    design, own = augmented(factors, problem)
    return _Lines(own, design, axis=0)


def _dense_equations(lines: _Lines, problem: LowRankData) -> tuple[Array, Array, Array]:
    """Return the normal matrices, and what the present fit leaves and explains of the right sides, a column a line."""
    normal = normal_matrices(lines.design, problem.weights, lines.axis)
    explained = jnp.sum(normal * lines.own.T[None], axis=1)
    if lines.axis == 0:
        return normal, adjoint(lines.design) @ problem.weighted - explained, explained
    # Only the difference is transposed: XLA turns a small product that is transposed into a slow loop.
    return normal, (problem.weighted @ lines.design.conj() - explained.T).T, explained


def _sparse_equations(lines: _Lines, problem: LowRankData) -> tuple[Array, Array]:
    """Return the upper triangles of the normal matrices and the right sides, a row a line."""
    weights, weighted = (table if lines.axis == 1 else table.T for table in (problem.weights, problem.weighted))
    return weights @ upper_products(lines.design, axis=1), weighted @ lines.design


def _explained(normal: Array, own: Array) -> Array:
    """Multiply each line's normal matrix by its coefficients. On a small block, a reduction would be slow."""
    return functools.reduce(jnp.add, (normal[:, k] * own[:, k] for k in range(own.shape[1])))


def _regressed(lines: _Lines, problem: LowRankData, rank: int) -> tuple[Array, Array | None]:
    """Return the new factor of these lines, and their new effects."""
    unit = problem.row_unit if lines.axis == 1 else problem.unit
    count = rank + (unit is not None)
    ridges = _ridges(problem, rank, unit)
    short = problem.counts[1 - lines.axis] < count

    def improve(own: Array, normal: Array, pull: Array, short: Array) -> Array:
        return improve_rows(own[:, :count], normal[:count, :count], pull[:count], ridges, short)

    def improve_packed(own: Array, packed: Array, sides: Array, short: Array) -> Array:
        normal = from_upper(packed.T, own.shape[1])
        return improve(own, normal, sides.T - _explained(normal, own), short)

    if problem.is_sparse:
        new = in_cache(improve_packed, lines.own, *_sparse_equations(lines, problem), short)
    else:
        new = improve(lines.own, *_dense_equations(lines, problem)[:2], short)
    return new[:, :rank], None if unit is None else new[:, rank]


def criss_cross(factors: Factors, problem: LowRankData) -> Factors:
    """Regress each row on the loadings, then each column on the new scores (Gabriel and Zamir)."""
    rank = factors.left.shape[1]
    left, row_shift = _regressed(_rows(factors, problem), problem, rank)
    factors = factors._replace(left=left, row_shift=row_shift)
    right, shift = _regressed(_columns(factors, problem), problem, rank)
    return factors._replace(right=right, shift=shift)


def _sweep(factors: Factors, problem: LowRankData) -> Factors:
    """On a small table, balancing would cost more than the steps that it saves."""
    new = criss_cross(factors, problem)
    return new if problem.weights.size < _LARGE else balanced(new, problem)


def _gain(rows: _Lines, problem: LowRankData) -> Array:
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
    value = problem.total - _gain(_rows(factors, problem), problem) + penalty(factors, problem)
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


def _with_statistics(algorithm: Algorithm) -> Algorithm:
    return with_statistics(algorithm, inference.statistics(lambda factors, _: factors))


@recipe("lowrank_als")
def als() -> Algorithm:
    return _with_statistics(Algorithm(loss_from_regressions, _sweep, symmetries=symmetries, project=unconstrained))


@recipe("lowrank_subspace")
def subspace(sweeps: int) -> Algorithm:
    def surrogate(factors: Factors, old: Factors, problem: LowRankData) -> Array:
        return loss(factors, problem) + slack(product(factors, problem), product(old, problem), problem)

    update = functools.partial(inner_sweeps, sweeps=sweeps)
    return _with_statistics(Algorithm(loss, update, surrogate=surrogate, symmetries=symmetries, project=unconstrained))
