"""The Rasch model, by joint maximum likelihood."""

import dataclasses
import functools
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CellWeights, Matrix, Start
from jaxmm._data.inputs import one_of
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.graphs import reachable
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.majorizers import losses
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.models._tables import FieldAxes

Effects = tuple[Array, Array]
_LOGISTIC = losses.logistic()


@result
class RaschFit(Fit):
    """The result of ``rasch``.

    Attributes:
        abilities: One for each person.
        difficulties: One for each item; the finite ones have mean 0.
        fitted: The probabilities of a correct response.
    """

    abilities: Array = estimate()
    difficulties: Array = estimate()
    fitted: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"abilities": "rows", "difficulties": "columns"}


def rasch(
    responses: ArrayLike,
    *,
    method: str = "newton",
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RaschFit:
    """Minimize minus the log-likelihood of ``P(correct) = sigmoid(ability - difficulty)``.

    A perfect or zero score has no finite estimate. Such a person or item gets plus or minus infinity, as does any group
    that lies wholly above or below the rest, and one that no response links to the rest gets NaN. A ``DataWarning``
    names them, and the others are fitted without them.

    Args:
        responses: A row of 0, 1 or NaN for each person.
        method: ``"newton"``, a safeguarded Newton step for the persons and one for the items, or ``"majorization"``,
            the same with the uniform curvature 1/4.
        weights: By cell, person or item.
        init: A fit, or ``(abilities, difficulties)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RaschFit``.

    References:
        Rasch (1960).

    Examples:
        >>> import jaxmm, numpy as np
        >>> fit = jaxmm.models.rasch([[1, 0], [1, 0], [1, 0], [0, 1]])
        >>> print(f"{fit.difficulties[1] - fit.difficulties[0]:.3f}")  # 2 log 3
        2.197
    """
    newton = one_of(method, "method", ("newton", "majorization")) == "newton"
    return _fit(responses, weights, init, newton=newton, options=options)


def _margins(effects: Effects, y: Array) -> Array:
    return (2 * y - 1) * (effects[0][:, None] - effects[1])


def _loss(effects: Effects, y: Array, used: Array) -> Array:
    return jnp.sum(used * _LOGISTIC.value(_margins(effects, y)))


def _surrogate(effects: Effects, old: Effects, y: Array, used: Array) -> Array:
    uniform = dataclasses.replace(_LOGISTIC, curvature=lambda margins: jnp.full_like(margins, _LOGISTIC.uniform))
    return jnp.sum(used * uniform.surrogate(_margins(effects, y), _margins(old, y)))


def _move(logits: Array, y: Array, used: Array, axis: int, newton: bool) -> Array:
    p = jax.nn.sigmoid(logits)
    step = safe_divide(
        jnp.sum(used * (y - p), axis), jnp.sum(used * (p * (1 - p) if newton else _LOGISTIC.uniform), axis)
    )
    # The third derivative is bounded by the second, so Newton's step s descends once it is cut to log(1 + s).
    return jnp.where(step > 0, jnp.log1p(jnp.abs(step)), -jnp.log1p(-jnp.where(step > 0, 0, step))) if newton else step


def _update(effects: Effects, y: Array, used: Array, *, newton: bool) -> Effects:
    abilities = effects[0] + _move(effects[0][:, None] - effects[1], y, used, 1, newton)
    difficulties = effects[1] - _move(abilities[:, None] - effects[1], y, used, 0, newton)
    persons, items = _fitted_lines(used)
    origin = difficulties.mean(where=items)
    return (abilities - origin) * persons, (difficulties - origin) * items


def _fitted_lines(used: Array) -> tuple[Array, Array]:
    return used.any(axis=1), used.any(axis=0)


def _tally(fit: RaschFit, y: Array, used: Array) -> Tally:
    persons, items = _fitted_lines(used)
    return Tally(jnp.count_nonzero(used), persons.sum() + items.sum() - 1, -fit.loss)


def _likelihood(checks: Checks, fit: RaschFit, sandwich: bool, y: Array, used: Array) -> Likelihood:
    """An estimate that is not finite gets NaN. It is in no term, so a penalty stands in for its curvature."""
    persons, items = _fitted_lines(used)

    def fields(effects: Effects) -> dict[str, Array]:
        origin = effects[1].mean(where=items)
        return {
            "abilities": (effects[0] - origin) * jnp.where(persons, 1, jnp.nan),
            "difficulties": (effects[1] - origin) * jnp.where(items, 1, jnp.nan),
        }

    return Likelihood(
        estimate=fit.solution.x,
        terms=lambda effects: used * _LOGISTIC.value(_margins(effects, y)),
        fields=fields,
        symmetries=jnp.hstack([persons, items])[None].astype(y.dtype),  # the update pins this shift, the loss does not
        penalty=lambda effects: jnp.sum((effects[0] * ~persons) ** 2) + jnp.sum((effects[1] * ~items) ** 2),
    )


@recipe("rasch")
def _algorithm(newton: bool) -> Algorithm:
    update = functools.partial(_update, newton=newton)
    surrogate = None if newton else _surrogate
    algorithm = Algorithm(_loss, update, surrogate=surrogate, project=unconstrained, space=spaces.real())
    return with_statistics(algorithm, Statistics(_tally, _likelihood, estimates=("difficulties", "abilities")))


@model()
def _fit(
    checks: Checks,
    responses: Matrix,
    weights: CellWeights,
    init: Annotated[Any, Start(fields={"abilities": "rows", "difficulties": "columns"}, finite=False)],
    *,
    newton: bool,
) -> Prepared[RaschFit]:
    y, present = checks.observed(responses, weights, "responses")
    checks.binary(y, "responses")
    right = y == 1
    wrong = (y == 0) & (present > 0)
    # Estimates are finite among those who both outrank and are outranked by a typical item, through some chain.
    pivot = jnp.argmax(jnp.minimum(right.sum(axis=0), wrong.sum(axis=0)))
    below = reachable(right, wrong, pivot)
    above = reachable(wrong, right, pivot)
    used = present * (below[0] & above[0])[:, None] * (below[1] & above[1])
    checks.reject(~used.any(), "responses has no finite estimates: the persons and items are perfectly ordered")
    given = init or (jnp.zeros_like(y[:, 0]), jnp.zeros_like(y[0]))
    start = tuple(
        jnp.where(jnp.isfinite(part) & line, part, 0) for part, line in zip(given, _fitted_lines(used), strict=True)
    )

    def finish(solution: Solution) -> Fields:
        estimates = []
        for names, finite, low, high in zip(
            ("persons {rows}", "items {columns}"), solution.x, below, above, strict=True
        ):
            checks.caution(~(low & high), f"{names} have perfect, zero or unlinked scores and no finite estimate")
            estimates.append(
                jnp.select([low & high, high, low], [finite, jnp.inf + 0 * finite, -jnp.inf + 0 * finite], jnp.nan)
            )
        logits = estimates[0][:, None] - estimates[1]
        fitted = jnp.where((present > 0) & (used == 0), y, jax.nn.sigmoid(jnp.nan_to_num(logits)))
        return {"abilities": estimates[0], "difficulties": estimates[1], "fitted": fitted}

    return Prepared(RaschFit, _algorithm(newton), start, (y, used), finish)
