"""Data far from zero, such as dates, whose variation a cast to float32 would lose.

With x64 off, a model that only shifts with its data is given them centred, and its results are shifted back. Both
happen on the host in float64, so the fields that were shifted back are NumPy arrays.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmm._numerics.checks import DataWarning, warn
from jaxmm._numerics.tracing import is_traced

Arguments = dict[str, Any]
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


def _plus(value: Any, origin: Any) -> Any:
    if is_traced(value):
        return value + np.asarray(origin, value.dtype)
    return (value if isinstance(value, np.ma.MaskedArray) else np.asarray(value, float)) + origin


def _with_fields(result: Any, changes: dict[str, Callable[[Any], Any]]) -> Any:
    return dataclasses.replace(result, **{field: change(getattr(result, field)) for field, change in changes.items()})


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
            return {name: _plus(item, origin) if name in (self.fields or ()) else item for name, item in value.items()}
        if self.part is None and not (isinstance(value, tuple) and np.ndim(value[0]) == 2):
            return _plus(value, origin)
        return tuple(_plus(item, origin) if k == self.part else item for k, item in enumerate(value))

    def __call__(self, given: Arguments) -> Restore | None:
        values: Any = given.get(self.argument)
        if not is_wide(values) or not values.size or not self.only_if(given) or not (origin := origins(values)).any():
            return None
        given[self.argument] = values - origin
        for name in self.followers:
            if given.get(name) is not None:
                given[name] = self._moved(given[name], -origin)
        if self.fields is None:
            return lambda result: _plus(result, origin)
        changes = dict.fromkeys(self.fields, lambda value: _plus(value, origin))
        return (lambda fit: _with_fields(fit, changes)) if changes else None


@dataclasses.dataclass(frozen=True)
class Intercept:
    """The centring of a linear model. A constant column of ``design`` takes up the shifts of the others."""

    response: str | None  # the argument that the predictions are on the scale of, if any
    only_if: Callable[[Arguments, int], bool] = lambda *_: True  # given the constant column

    def __call__(self, given: Arguments) -> Restore | None:
        design = given.get("design")
        y: Any = None if self.response is None else given.get(self.response)
        if not isinstance(design, np.ndarray) or design.ndim != 2 or not design.size or design.dtype.kind not in "iuf":
            return None
        origin = origins(design).astype(np.float32).astype(float)  # so that a fit can keep it exactly
        level = origins(y) if y is not None and is_wide(y) and y.ndim == 1 and y.size else 0
        if not origin.any() and not level:
            return None
        low, high = _extremes(_columns(design))
        constants = np.flatnonzero((low == high) & (low != 0))
        if not constants.size or not self.only_if(given, constants[0]):
            return None
        unit = np.eye(len(origin))[constants[0]] / low[constants[0]]  # the coefficients that predict 1
        given["design"] = design - origin
        if level:
            given[self.response or ""] = y - level
        if given.get("init") is not None and not is_traced(given["init"]) and np.shape(given["init"]) == origin.shape:
            start = np.asarray(given["init"], float)
            given["init"] = start + unit * (origin @ start - level)

        def coefficients(coef: Any) -> Any:
            coef = _plus(coef, unit * level)
            return coef - unit.astype(coef.dtype) * (coef @ origin.astype(coef.dtype))

        def known(kept: dict[str, Any]) -> dict[str, Any]:
            """What a fit keeps for its predictions and standard errors; see ``models._linear``."""
            own_unit, own_origin = (part.astype(np.float32) for part in (unit, origin))
            return kept | {
                "origin": kept["origin"] + own_origin,
                "centred coef": kept["centred coef"] + own_unit * np.float32(level),
                "basis": kept["basis"] - own_unit[:, None] * (own_origin @ kept["basis"]),
            }

        changes = {"coef": coefficients, "_kept": known} | (
            {"fitted": lambda fitted: _plus(fitted, level)} if level else {}
        )
        return lambda fit: _with_fields(fit, changes)
