"""Data far from zero, such as dates, whose variation a cast to float32 would lose.

With x64 off, a model that only shifts with its data is given them centred, and its results are shifted back. Both
happen on the host in float64, so the fields that were shifted back are NumPy arrays.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmm._data.checks import DataWarning
from jaxmm._data.declarations import Arguments
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.tracing import is_traced

Restore = Callable[[Any], Any]
Centring = Callable[[Arguments], Restore | None]  # changes the arguments in place

_FAR = 200  # times the range of its middle half from zero, a column loses two of float32's seven digits
_NOISE = 1e-14  # a range below this share of the values is the rounding of a constant
_TOLERABLE_LOSS = 0.02  # of the gap between neighbours in a glance
_GLANCE = 32  # rows, or up to twice as many, that stand for all
_TINY = float(np.finfo(np.float32).tiny)


def is_wide(value: Any) -> bool:
    """Is this host data with more digits than float32 has?"""
    return isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype in (np.float64, np.int64, np.int32)


def _columns(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float, copy=False), np.nan).reshape(len(values), -1)


def _extremes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.where(np.isinf(table), np.nan, table)
    return np.fmin.reduce(finite), np.fmax.reduce(finite)


def _glance(values: np.ndarray) -> np.ndarray:
    """Return evenly spread rows, with each column sorted and what is not finite last, as NaN."""
    rows = _columns(values[:: max(len(values) // _GLANCE, 1)])
    return np.sort(np.where(np.isinf(rows), np.nan, rows), axis=0)


def _middle_if_far(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    far = (np.abs(low) > _FAR * (high - low)) & (high - low > _NOISE * np.abs(low))
    return np.where(far, low / 2 + high / 2, 0)


def origins(values: np.ndarray) -> np.ndarray:
    """Return the middle of each column whose bulk varies far from zero, and 0 for the others."""
    glance = _glance(values)
    last = np.maximum(np.sum(~np.isnan(glance), axis=0) - 1, 0)
    low, high = (glance[position, np.arange(len(last))] for position in (last // 4, last - last // 4))
    origin = _middle_if_far(low, high)
    level = ~(high > low)  # the few rows that differ may have been missed
    if level.any():
        origin[level] = _middle_if_far(*_extremes(_columns(values.reshape(len(values), -1)[:, level])))
    return origin.reshape(values.shape[1:])


def _is_blurred(values: np.ndarray) -> np.ndarray:
    """Tell for each column whether a cast moves most values by a good part of the way to their neighbours."""
    glance = _glance(values)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(np.where(np.abs(glance) < _TINY, 0, glance.astype(np.float32)) - glance)
    gaps = np.diff(glance, axis=0)
    distinct = gaps > _NOISE * np.abs(glance[1:])
    blurred = distinct & (np.fmax(errors[1:], errors[:-1]) > _TOLERABLE_LOSS * gaps) & np.isfinite(errors[1:])
    return blurred.sum(axis=0) > distinct.sum(axis=0) / 3


def warn_of_lost_variation(values: np.ndarray, name: str) -> None:
    if (lost := np.flatnonzero(_is_blurred(values))).size:
        place = name if values.ndim == 1 else f"column {lost[0]} of {name}"
        warn(
            f"float32 cannot hold the variation in {place}, so the result may be wrong; enable x64 with "
            "jax.config.update('jax_enable_x64', True), or centre and scale the data",
            DataWarning,
        )


def plus(value: Any, origin: Any) -> Any:
    if is_traced(value):
        return value + np.asarray(origin, value.dtype)
    return (value if isinstance(value, np.ma.MaskedArray) else np.asarray(value, float)) + origin


@dataclasses.dataclass(frozen=True)
class Shift:
    """The centring of a model that moves with the columns of one argument."""

    argument: str
    fields: Sequence[str] | None = ()  # of the fit, which move too; None if the result is an array that does
    followers: Sequence[str] = ()  # other arguments on the same scale
    only_if: Callable[[Arguments], bool] = lambda _: True
    part: int | None = None  # of a start that is a tuple, the one that moves

    def _moved(self, value: Any, origin: np.ndarray) -> Any:
        if isinstance(value, dict):  # the fields of a fit
            return {name: plus(item, origin) if name in (self.fields or ()) else item for name, item in value.items()}
        if self.part is None and not (isinstance(value, tuple) and np.ndim(value[0]) == 2):
            return plus(value, origin)
        return tuple(plus(item, origin) if k == self.part else item for k, item in enumerate(value))

    def __call__(self, given: Arguments) -> Restore | None:
        values: Any = given.get(self.argument)
        if not is_wide(values) or not values.size or not self.only_if(given) or not (origin := origins(values)).any():
            return None
        given[self.argument] = values - origin
        for name in self.followers:
            if given.get(name) is not None:
                given[name] = self._moved(given[name], -origin)
        if self.fields == ():
            return None
        if self.fields is None:
            return lambda result: plus(result, origin)
        fields = self.fields
        return lambda fit: dataclasses.replace(fit, **{name: plus(getattr(fit, name), origin) for name in fields})


class InterceptShift(NamedTuple):
    """How a design was centred: its constant column has taken up the ``origin`` of the others."""

    origin: np.ndarray
    unit: np.ndarray  # the coefficients that predict 1
    constant: int  # that column


def intercept_shift(design: Any, always: bool = False) -> InterceptShift | None:
    """Return ``None`` if there is no constant column, or, unless ``always``, if no column lies far from zero."""
    if not isinstance(design, np.ndarray) or design.ndim != 2 or not design.size or design.dtype.kind not in "iuf":
        return None
    origin = origins(design).astype(np.float32).astype(float)  # so that a fit can keep it exactly
    if not origin.any() and not always:
        return None
    low, high = _extremes(_columns(design))
    constants = np.flatnonzero((low == high) & (low != 0))
    if not constants.size:
        return None
    return InterceptShift(origin, np.eye(len(origin))[constants[0]] / low[constants[0]], constants[0])
