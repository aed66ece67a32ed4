"""A low-rank problem as two sets of regressions: of the rows on the loadings, and of the columns on the scores."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm.models._lowrank.problem import Factors, LowRankData, augmented, transposed, with_effects


class Lines(NamedTuple):
    """The regressions of all rows (axis 1) or all columns (axis 0)."""

    own: Array  # the unknowns, and then any constant that goes with the other side's effects
    design: Array
    axis: int
    width: int  # the number of unknowns: the components, and any effect
    ridges: Array | None  # the penalty on each of those
    short: Array  # the lines with fewer cells than that


def _lines(own: Array, design: Array, axis: int, rank: int, problem: LowRankData) -> Lines:
    unit = problem.row_unit if axis == 1 else problem.unit
    width = rank + (unit is not None)
    ridges = None
    if problem.ridge is not None or (problem.effects_ridge is not None and unit is not None):
        ridges = jnp.full(rank, 0 if problem.ridge is None else problem.ridge, problem.total.dtype)
        if unit is not None:
            ridges = jnp.append(ridges, 0 * unit if problem.effects_ridge is None else problem.effects_ridge * unit**2)
    return Lines(own, design, axis, width, ridges, problem.counts[1 - axis] < width)


def of_rows(factors: Factors, problem: LowRankData) -> Lines:
    design, own = with_effects(transposed(factors), problem.row_unit, problem.unit)
    return _lines(own, design, 1, factors.left.shape[1], problem)


def of_columns(factors: Factors, problem: LowRankData) -> Lines:
    design, own = augmented(factors, problem)
    return _lines(own, design, 0, factors.left.shape[1], problem)


def in_turn(regress: Callable[[Lines, LowRankData], Array], factors: Factors, problem: LowRankData) -> Factors:
    """Give the rows their new unknowns, and then the columns."""
    rank = factors.left.shape[1]

    def parts(new: Array) -> tuple[Array, Array | None]:
        return new[:, :rank], new[:, rank] if new.shape[1] > rank else None

    left, row_shift = parts(regress(of_rows(factors, problem), problem))
    factors = factors._replace(left=left, row_shift=row_shift)
    right, shift = parts(regress(of_columns(factors, problem), problem))
    return factors._replace(right=right, shift=shift)
