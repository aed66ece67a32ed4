"""Non-negative factors under the Poisson deviance.

Each row of a factor moves towards the non-negative minimum of its second-order expansion. For relative changes r of its
means, none below -m, ``-log(1 + r) <= -r + r² / 2(1 - m)``, so the share 1 / (1 + m) of that move is sure to descend.
Multiplicative steps would be cheaper, but they take thousands of steps to revive an entry that has come near 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import normal_matrices, without_zeros
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.majorizers._cells import Cells
from jaxmm.models._loglinear.deviance import deviance
from jaxmm.models._multiway.components import Factors, free_moves
from jaxmm.models._multiway.constraints import Equations, Mode
from jaxmm.models._multiway.penalty import Penalty
from jaxmm.models._multiway.tables import SparseCells, Table, as_matrix, fit_of, largest_by_line

_NON_NEGATIVE = Mode("non_negative")
_FLOOR = 0.01  # of a typical entry, added to a start that gives a count no mean
_LIFT_POWER = 0.75  # of eps: the curvature of a component that meets no count in a row, for that of the others


def feasible(factors: Factors, table: Table) -> Factors:
    starved = jnp.any((table.values > 0) & (fit_of(table, *factors) <= 0))
    floor = _FLOOR * jnp.sqrt(jax.lax.stop_gradient(table.values).mean())
    return tuple(jnp.where(starved, factor + floor, factor) for factor in factors)


def loss(factors: Factors, table: Table) -> Array:
    left, right = factors
    means = fit_of(table, left, right)
    value = jnp.sum(table.weighted(deviance(table.values, means, jnp.log(jnp.where(table.values > 0, means, 1)))))
    return value + 2 * table.absent_sum(left, right, 1) if isinstance(table, SparseCells) else value


def _sides(table: Table, ratios: Array, other: Array, mode: int) -> Array:
    """Return Σ weights × (2 ratios - 1) × other for each line, where the ratios are of counts to means."""
    if isinstance(table, SparseCells):
        pulls = as_matrix(table, table.weighted(2 * ratios))
        return other.T @ (pulls.T if mode == 0 else pulls) - table.weighted_sums(other, mode)
    pulls = table.weighted(2 * ratios - 1)
    return (pulls @ other).T if mode == 0 else other.T @ pulls


def improved(factors: Factors, table: Table, mode: int, sweeps: int, penalty: Penalty | None = None) -> Array:
    own, other = factors[mode], factors[1 - mode]

    def product(rows: Array) -> Array:
        return fit_of(table, rows, other) if mode == 0 else fit_of(table, other, rows)

    inverse_means = jnp.where(table.values > 0, 1 / jnp.where(table.values > 0, product(own), 1), 0)
    ratios = table.values * inverse_means
    normal = normal_matrices(other, as_matrix(table, table.weighted(ratios * inverse_means)), axis=1 - mode)
    trace = jax.lax.stop_gradient(jnp.trace(normal))
    lift = tree.eps(own) ** _LIFT_POWER * without_zeros(trace)
    equations = Equations(normal, _sides(table, ratios, other, mode)).held_near(own, lift)
    if penalty is not None:
        equations = penalty.added_to(equations, mode)
    move = _NON_NEGATIVE.improve(own, equations, jnp.asarray(False), sweeps) - own
    deepest = largest_by_line(table, -product(move) * inverse_means, mode)
    return own + move / (1 + deepest[:, None])


def clipped(x: Any, *_: Any) -> Any:
    """A damped step never reaches 0, and a space keeps extrapolations short of it. This gives the exact zeros."""
    return jax.tree.map(_NON_NEGATIVE.project, x)


@recipe("poisson_nmf")
def algorithm(sweeps: int) -> Algorithm:
    def update(factors: Factors, table: Cells) -> Factors:
        scores = improved(factors, table, 0, sweeps)
        return scores, improved((scores, factors[1]), table, 1, sweeps)

    def symmetries(factors: Factors, *_: Any) -> Factors:
        return free_moves(factors, [_NON_NEGATIVE] * 2)

    return Algorithm(loss, update, symmetries=symmetries, project=clipped, space=_NON_NEGATIVE.space)
