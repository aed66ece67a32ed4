"""Precision follows the data.

NumPy's default is float64 and JAX's is float32. So with x64 off, an untraced model on a CPU turns it on for host data
that are not float32, and narrows its results to the dtypes that JAX's setting allows.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.checks import DataWarning
from jaxmm._data.inputs import float_dtype
from jaxmm._runtime import context, host
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.jaxprs import equations

T = TypeVar("T")

_EXACT_IN_FLOAT32 = 2**24
_SHORT = (np.float32, np.complex64, np.float16, jnp.bfloat16)
_NARROWER = {
    np.dtype(wide): np.dtype(narrow)
    for wide, narrow in (("float64", "float32"), ("complex128", "complex64"), ("int64", "int32"), ("uint64", "uint32"))
}


def is_short(value: Any) -> bool:
    return hasattr(value, "shape") and getattr(value, "dtype", None) in _SHORT


def _needs_float64(values: Any) -> bool:
    if values.dtype.kind in "iu":
        return isinstance(values, np.ndarray) and max(int(values.max()), -int(values.min())) > _EXACT_IN_FLOAT32
    return values.dtype in (np.float64, np.complex128) and not getattr(values, "weak_type", False)


def fit_float32(measured: Sequence[Any], weights: Sequence[Any]) -> bool:
    """Are some data float32, while no data or weights need more?"""
    return any(map(is_short, measured or weights)) and not any(map(_needs_float64, [*measured, *weights]))


class Precision(contextlib.ExitStack):
    """That of one call. If ``follow`` turns x64 on, it stays on to the end of the ``with`` block."""

    def __init__(self, may_widen: bool = False):
        super().__init__()
        self.is_x64_off = not jax.enable_x64.value
        self.is_widened = False
        self._may_widen = may_widen and self.is_x64_off and _is_untraced_on_cpu()

    def follow(self, data: Sequence[Any], is_float32: bool) -> np.dtype:
        """Return the dtype to compute in."""
        if self._may_widen and not is_float32 and not all(isinstance(values, Array) for values in data):
            self.enter_context(jax.enable_x64(True))
            self.is_widened = True
        return float_dtype(np.float32 if is_float32 else np.float64)

    def returned(self, result: T) -> T:
        return narrowed(result) if self.is_widened else result


def _is_untraced_on_cpu() -> bool:
    return context.is_outermost() and jax.default_backend() == "cpu" and jax.process_count() == 1


def narrowed(result: T) -> T:
    """Give the JAX arrays in a pytree, or in a dataclass, the dtypes that they would have with x64 off."""
    leaves, structure = jax.tree.flatten(result)
    if jax.tree_util.all_leaves([result]) and dataclasses.is_dataclass(result) and not isinstance(result, type):
        return dataclasses.replace(result, **narrowed(vars(result)))
    wide = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array) and leaf.dtype in _NARROWER}
    overflows: list[str] = []
    with np.errstate(over="call", call=lambda kind, _: overflows.append(kind)):
        cast = host.as_jax({k: _cast(leaf) for k, leaf in wide.items()})
    if overflows:
        message = (
            "part of the result is too large for float32, and is now infinite; enable x64 with "
            "jax.config.update('jax_enable_x64', True), or rescale the data"
        )
        warn(message, DataWarning)
    return jax.tree.unflatten(structure, [cast.get(k, leaf) for k, leaf in enumerate(leaves)])


def _cast(leaf: Array) -> Any:
    """NumPy compiles nothing for this, but would gather an array that is sharded."""
    return (np.asarray(leaf) if jax.device_count() == 1 else leaf).astype(_NARROWER[leaf.dtype])


def unless_tied_to_float32(trace: Callable[[], T]) -> T | None:
    """Trace a user's function with x64 on. Return ``None`` if it was written for float32, and cannot follow."""
    with warnings.catch_warnings(action="error", category=FutureWarning):  # JAX's way to object to a lossy scatter
        try:
            return trace()
        except (TypeError, FutureWarning):
            return None


def require_float64(fn: Callable[[], Any]) -> None:
    """Raise a ``TypeError`` if ``fn`` rounds a float64 to less."""
    for equation in equations(jax.make_jaxpr(fn)().jaxpr):
        takes_float64 = any(getattr(v.aval, "dtype", 0) == np.float64 and not v.aval.weak_type for v in equation.invars)
        if takes_float64 and any(is_short(v.aval) for v in equation.outvars):
            raise TypeError(f"{equation.primitive.name} rounds a float64")
