"""The Rasch model, by joint maximum likelihood."""

import functools
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.graphs import reachable
from jaxmm._numerics.inputs import as_array, one_of
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.majorizers import losses
from jaxmm.models._fit import Fit, assemble, result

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

    abilities: Array
    difficulties: Array
    fitted: Array


@intake(responses="rows columns")
def rasch(responses: ArrayLike, *, method: str = "newton", **options: Unpack[SolveOptions]) -> RaschFit:
    """Minimize minus the log-likelihood of ``P(correct) = sigmoid(ability - difficulty)``.

    ``responses`` has a row of 0, 1 or NaN for each person. ``method`` is ``"newton"``, a safeguarded Newton step
    for the persons and one for the items, or ``"majorization"``, the same with the uniform curvature 1/4.

    A perfect or zero score has no finite estimate. Such a person or item gets plus or minus infinity, as does any
    group that lies wholly above or below the rest, and one that no response links to the rest gets NaN. A
    ``DataWarning`` names them, and the others are fitted without them.
    """
    newton = one_of(method, "method", ("newton", "majorization")) == "newton"
    return _fit(as_array(responses, "responses", ndim=2), as_options(options, accelerate="auto"), newton=newton)


def _loss(effects: Effects, y: Array, used: Array) -> Array:
    return jnp.sum(used * _LOGISTIC.value((2 * y - 1) * (effects[0][:, None] - effects[1])))


def _move(logits: Array, y: Array, used: Array, axis: int, newton: bool) -> Array:
    p = jax.nn.sigmoid(logits)
    step = divide(jnp.sum(used * (y - p), axis), jnp.sum(used * (p * (1 - p) if newton else _LOGISTIC.uniform), axis))
    # The third derivative is bounded by the second, so Newton's step s descends once it is cut to log(1 + s).
    return jnp.where(step > 0, jnp.log1p(jnp.abs(step)), -jnp.log1p(-jnp.where(step > 0, 0, step))) if newton else step


def _update(effects: Effects, y: Array, used: Array, *, newton: bool) -> Effects:
    abilities = effects[0] + _move(effects[0][:, None] - effects[1], y, used, 1, newton)
    difficulties = effects[1] - _move(abilities[:, None] - effects[1], y, used, 0, newton)
    persons, items = used.any(axis=1), used.any(axis=0)
    origin = difficulties.mean(where=items)
    return (abilities - origin) * persons, (difficulties - origin) * items


@checked
def _fit(checks: Checks, responses: Array, options: Options, *, newton: bool) -> RaschFit:
    y, present = checks.observed(responses, None, "responses")
    checks.binary(y, "responses")
    right, wrong = y == 1, (y == 0) & (present > 0)
    # Estimates are finite among those who both outrank and are outranked by a typical item, through some chain.
    pivot = jnp.argmax(jnp.minimum(right.sum(axis=0), wrong.sum(axis=0)))
    below, above = reachable(right, wrong, pivot), reachable(wrong, right, pivot)
    used = present * (below[0] & above[0])[:, None] * (below[1] & above[1])
    checks.reject(~used.any(), "responses has no finite estimates: the persons and items are perfectly ordered")
    algorithm = Algorithm(_loss, functools.partial(_update, newton=newton), project=unconstrained)
    solution = run(checks, algorithm, options, (jnp.zeros_like(y[:, 0]), jnp.zeros_like(y[0])), (y, used))

    estimates = []
    for name, finite, low, high in zip(("persons", "items"), solution.x, below, above, strict=True):
        checks.caution(~(low & high), f"{name} {{which}} have perfect, zero or unlinked scores and no finite estimate")
        estimates.append(
            jnp.select([low & high, high, low], [finite, jnp.inf + 0 * finite, -jnp.inf + 0 * finite], jnp.nan)
        )
    logits = estimates[0][:, None] - estimates[1]
    fitted = jnp.where((present > 0) & (used == 0), y, jax.nn.sigmoid(jnp.nan_to_num(logits)))
    return assemble(
        RaschFit,
        checks,
        solution,
        algorithm,
        (y, used),
        abilities=estimates[0],
        difficulties=estimates[1],
        fitted=fitted,
    )
