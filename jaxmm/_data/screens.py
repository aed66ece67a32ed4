"""The usual checks of single entries. Each marks the offenders in its first argument, with NumPy or with JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmm._data.findings import Finding, among_real_rows

Rule = Callable[..., Any]


def not_finite(x: Any) -> Any:
    return ~((abs(x.real) < np.inf) & (abs(x.imag) < np.inf)) if x.dtype.kind == "c" else ~(abs(x) < np.inf)


def below_zero(x: Any) -> Any:
    return ~(x >= 0)


def not_non_negative(x: Any, ignore: Any = False) -> Any:
    return ~((x >= 0) & (x < np.inf) | ignore)


def not_positive(x: Any) -> Any:
    """XLA counts a subnormal number as 0, and NumPy must agree."""
    least = np.finfo(x.dtype).tiny if x.dtype.kind == "f" else 0
    return ~((x > 0) & (x >= least) & (x < np.inf))


def bad_weights(weights: Any, x: Any) -> Any:
    """Whatever stands in a missing cell does not count."""
    return not_non_negative(weights, ignore=x != x)


def infinite_cells(x: Any, weights: Any = 1) -> Any:
    return not_finite(x) & (x == x) & (weights > 0)


def screen(rule: Rule, message: str, is_padded: bool, *arrays: np.ndarray) -> None:
    """Raise the error for the first offender. In a padded call, the first array marks the user's rows."""
    real_rows = arrays[0] if is_padded else None
    x, *others = arrays[1:] if is_padded else arrays
    if (mask := rule(x, *others)).any() and (mask := among_real_rows(mask, real_rows)).any():
        values = np.broadcast_to(x, mask.shape)
        raise ValueError(Finding(mask, None, {"value": values}, mask.shape, message, ValueError).describe())
