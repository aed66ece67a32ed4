"""Data on which the loss has no minimum."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution, Status
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.models._generalized.families import COUNTS
from jaxmm.models._generalized.table import Block, GeneralizedData, by_lines
from jaxmm.models._lowrank.lines import of_rows
from jaxmm.models._lowrank.problem import Factors, is_off

_SUSPECT = 15  # a change of the log mean or the log odds that explains why a run has failed
_WILD = 100  # times the largest count: no fit of a missing cell that the data support

_VANISHING = (
    "the log means in rows {rows} diverge, as the fit of zeros falls to 0 or that of missing cells has no bound"
)
_CAUSES = {
    "poisson": _VANISHING,
    "negative_binomial": _VANISHING,
    "logistic": "the log odds in rows {rows} diverge, since the components separate zeros from ones",
    "huber": "the fit of missing cells or of outliers diverges in rows {rows}",
}
_REMEDY = "; pass a ridge or lower the rank, and if that does not help, drop those rows"


def reject_infinite_effects(checks: Checks, name: str, data: GeneralizedData) -> None:
    """No ridge holds the effect of a line whose cells are all 0 or, for binary data, all 1."""
    if name == "huber":
        return
    fault = "have only zeros, so their log means are infinite"
    if name == "logistic":
        fault = "do not have both zeros and ones, so their log odds are infinite"

    def is_constant(block: Block) -> Array:
        seen = block.weights > 0
        varies = jnp.any(seen & (block.x > 0), axis=block.axis)
        if name == "logistic":
            varies &= jnp.any(seen & (block.x < 1), axis=block.axis)
        return seen.any(axis=block.axis) & ~varies

    for axis, lines, unit in ((0, "columns", data.layout.unit), (1, "rows", data.layout.row_unit)):
        if unit is not None:
            checks.reject(by_lines(is_constant, data, axis), f"{lines} {{{lines}}} {fault}; drop them")


def guard(name: str, data: GeneralizedData) -> Runaway:
    """Watch the largest change of θ in each row, or under a ridge, which holds the components, that of the effects."""
    data = jax.lax.stop_gradient(data)
    layout = data.layout

    def of_cells(factors: Factors) -> Array:
        rows = of_rows(factors, layout)
        return by_lines(lambda block: jnp.abs(block.product(block.own(rows.own), rows.design)).max(axis=1), data, 1)

    def sizes(factors: Factors) -> Array:
        effects = jnp.zeros(data.shape[0], data.x.dtype)
        if factors.row_shift is not None and layout.row_unit is not None:
            effects = jnp.abs(layout.row_unit * factors.row_shift)
        return when(is_off(layout.ridge), lambda _: of_cells(factors), effects)

    if name != "huber":
        return Runaway(sizes, _CAUSES[name] + _REMEDY, suspect=_SUSPECT)
    largest = by_lines(lambda block: jnp.abs(jnp.where(block.weights > 0, block.x - block.base, 0)).max(1), data, 1)
    return Runaway(lambda factors: safe_divide(sizes(factors), largest.max()), _CAUSES[name] + _REMEDY)


def reviewed(checks: Checks, name: str, solution: Solution, data: GeneralizedData) -> Solution:
    """Look at a run that has converged: it may only have gone so far that rounding hides the rest of its way."""
    if name == "huber":
        return solution
    factors, value, data = jax.lax.stop_gradient((solution.x, solution.value, data))
    rows = of_rows(factors, data.layout)

    def extremes(block: Block) -> Array:
        """Return how far each row has gone towards a fit of exactly 0 or 1, and its largest θ in a missing cell."""
        theta = block.base + block.product(block.own(rows.own), rows.design)
        towards = jnp.where(block.x == 0, -theta, -jnp.inf if name in COUNTS else theta)
        seen = block.weights > 0
        return jnp.stack([jnp.where(seen, towards, -jnp.inf).max(1), jnp.where(seen, -jnp.inf, theta).max(1)], axis=1)

    furthest, imputed = by_lines(extremes, data, axis=1).T
    eps = tree.eps(value)
    is_free = solution.converged & is_off(data.layout.ridge)
    is_perfect = is_free & (value < eps**0.5 * data.weights.max())  # which no finite θ is for a zero
    checks.caution(
        is_free & ~is_perfect & (furthest > -math.log(eps)),
        f"the fit in rows {{rows}} is {'0' if name in COUNTS else '0 or 1'} up to rounding, so the loss may have no "
        "minimum; pass a ridge or lower the rank",
    )
    if name in COUNTS:
        checks.caution(
            solution.converged & (imputed > jnp.log(_WILD * jnp.maximum(data.x.max(), 1))),
            f"the fit of missing cells in rows {{rows}} is over {_WILD} times the largest count; pass a larger ridge "
            "or lower the rank",
        )
    return overrule(checks, solution, is_perfect & (furthest > 0), Status.NO_MINIMUM, _CAUSES[name] + _REMEDY)
