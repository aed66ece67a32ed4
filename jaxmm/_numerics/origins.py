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

FAR = 100  # times its range from zero, a column loses two of float32's seven digits
_NOISE = 1e-14  # a range below this share of the values is the rounding of a constant
_TOLERABLE_LOSS = 1e-3  # of a column's range
_GLANCE = 8  # rows that are enough to see that most columns are not far from zero
_TINY = float(np.finfo(np.float32).tiny)


def is_wide(value: Any) -> bool:
    """Is this host data with more digits than float32 has?"""
    return isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype in (np.float64, np.int64, np.int32)


def _columns(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values.astype(float, copy=False), np.nan).reshape(len(values), -1)


def _extremes(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.where(np.isinf(table), np.nan, table)
    return np.fmin.reduce(finite), np.fmax.reduce(finite)


def origins(values: np.ndarray) -> np.ndarray:
    """Return the middle of each column that varies far from zero, and 0 for the others."""
    low, high = _extremes(_columns(values[:: max(len(values) // _GLANCE, 1)]))
    origin = np.zeros(len(low))
    suspects = ~(np.abs(low) <= FAR * (high - low))
    if suspects.any():
        low, high = _extremes(_columns(values.reshape(len(values), -1)[:, suspects]))
        far = (np.abs(low) > FAR * (high - low)) & (high - low > _NOISE * np.abs(low))
        origin[suspects] = np.where(far, low / 2 + high / 2, 0)
    return origin.reshape(values.shape[1:])


def warn_of_lost_variation(values: np.ndarray, name: str) -> None:
    glance = np.abs(_columns(values[:: max(len(values) // _GLANCE, 1)]))
    suspects = np.flatnonzero((origins(values).ravel() != 0) | ((glance > 0) & (glance < _TINY)).any(axis=0))
    if not suspects.size:
        return
    table = _columns(values)[:, suspects]
    low, high = _extremes(table)
    with np.errstate(over="ignore"):
        cast = np.where(np.abs(table) < _TINY, 0, table.astype(np.float32))
    lost = suspects[
        _extremes(np.abs(cast - np.where(np.isinf(table), np.nan, table)))[1] > _TOLERABLE_LOSS * (high - low)
    ]
    if lost.size:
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
        if dataclasses.is_dataclass(value):  # a fit, to start from
            return _with_fields(value, dict.fromkeys(self.fields or (), lambda field: _plus(field, origin)))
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
        origin = origins(design)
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

        changes = {"coef": coefficients} | ({"fitted": lambda fitted: _plus(fitted, level)} if level else {})
        return lambda fit: _with_fields(fit, changes)
