"""A start that avoids some local minima of stress, by distance smoothing (Groenen, Heiser and Meulman 1999).

With √(d² + blur) in place of each distance, points can pass through one another. The blur falls from the mean squared
dissimilarity, at which the loss is all but convex, to nearly 0.
"""

from jax import Array

from jaxmm._data.checks import Checks
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.models._mds import guttman
from jaxmm.models._mds.pairs import Pairs

_STEPS = 120
_LAST_BLUR = 0.01  # of the first
_MOMENTUM = 0.85


def _step(points: tuple[Array, Array], pairs: Pairs, where: guttman.Frame) -> tuple[Array, Array]:
    x, ahead = points
    new = guttman.transform(ahead, pairs, where)
    return new, new + _MOMENTUM * (new - x)


def _cooling(step: Array, pairs: Pairs, where: guttman.Frame) -> tuple[Pairs, guttman.Frame]:
    share = _LAST_BLUR ** (step.astype(pairs.blur.dtype) / _STEPS)
    return pairs._replace(blur=share * pairs.blur), where


def annealed(checks: Checks, start: Array, pairs: Pairs, where: guttman.Frame) -> Array:
    hot = pairs._replace(blur=2 * pairs.total / pairs.mass.sum())
    options = as_options({"xtol": 0, "max_steps": _STEPS}, accelerate=None, schedule=_cooling)
    return run(checks, Algorithm(None, _step), options, (start, start), (hot, where), warn=False).x[0]
