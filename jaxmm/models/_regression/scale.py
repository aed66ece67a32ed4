"""The scale of a robust loss: estimating it, and telling when it defeats the purpose."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._runtime import tree
from jaxmm._solvers.selection import middle_points
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.core.solution import Solution
from jaxmm.models._regression.terms import SMOOTH, Term, Terms

# In standard deviations of normal errors, the scales at which each loss is 95% efficient.
TUNING = {"huber": 1.345, "cauchy": 2.385, "tukey": 4.685}
_NORMAL_QUARTILE = 0.6744897501960817
_ROUNDING_ULPS = 64  # of the response: a smaller residual is 0
_NEARLY_ALL = 0.8


def _rounding(term: Term) -> Array:
    return _ROUNDING_ULPS * tree.eps(term.targets) * jax.lax.stop_gradient(jnp.abs(term.targets).max())


def with_scale(data: Terms, scale: Array) -> Terms:
    return data._replace(terms=(dataclasses.replace(data.terms[0], parameter=scale), *data.terms[1:]))


def from_residuals(x: Array, term: Term) -> Array:
    """Return the tuning constant times the standard deviation that the median absolute residual estimates."""
    sizes = jnp.abs(term.residuals(x))
    median = sizes[middle_points(*jax.lax.stop_gradient((sizes, term.weights)))].mean()
    least = jnp.maximum(_rounding(term), jnp.finfo(median.dtype).tiny ** 0.25)  # the losses square it, and more
    return jnp.maximum(TUNING[term.name] * median / _NORMAL_QUARTILE, least)


def _rescaled_step(x: Array, data: Terms) -> Array:
    return SMOOTH.update(x, with_scale(data, from_residuals(x, data.terms[0])))


_WITH_SCALE = Algorithm(None, _rescaled_step, space=spaces.real())


def settle(checks: Checks, start: Array, data: Terms) -> Solution:
    """Estimate the scale anew in each step. No objective falls throughout, so this is a bare fixed-point map."""
    return run(checks, _WITH_SCALE, as_options({}, accelerate=None), start, (data,), warn=False)


def caution_scale(checks: Checks, x: Array, term: Term) -> None:
    """A smooth loss is near least squares if Huber's, at the same efficiency, would clip nothing."""
    x, term = jax.lax.stop_gradient((x, term))
    scale = TUNING[term.name] if term.parameter is None else term.parameter
    sizes = jnp.where(term.weights > 0, jnp.abs(term.residuals(x)), 0)
    largest = sizes.max()
    remedy = "scale is in the units of y, and scale='mad' estimates it"
    checks.caution(
        (largest <= scale * TUNING["huber"] / TUNING[term.name]) & (largest > _rounding(term)),
        "a scale of {scale} clips no residual (the largest is {largest}), so this is nearly least squares; " + remedy,
        scale=scale,
        largest=largest,
    )
    clipped = jnp.sum(sizes > scale)
    rows = jnp.sum(term.weights > 0)
    checks.caution(
        (clipped > 0)
        & (clipped >= _NEARLY_ALL * (rows - len(x))),  # as many rows as coefficients can be fitted exactly
        f"a scale of {{scale}} clips {{clipped}} of {{count}} residuals, so the fit rests on very few; {remedy}",
        scale=scale,
        clipped=clipped,
        count=rows,
    )
