"""The one door through which data enter a model, a projection or a bound.

A function declares the axes of its arguments by name. Here they are read, aligned by their labels, mirrored if they are
one triangle, brought to the widest precision among them, and centred if float32 would lose them. The function gets
plain or masked arrays, and checks their shapes and values itself.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmm._numerics import origins
from jaxmm._numerics.alignment import Declaration, Slot, align, choices_of
from jaxmm._numerics.findings import naming
from jaxmm._numerics.labels import Axes, permutation
from jaxmm._numerics.tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

Fields = str | tuple[str, ...] | dict[str, str]
Start = Fields | Callable[[Any, origins.Arguments], Fields]

CELL_WEIGHTS = "rows columns | rows | columns"
SQUARE = "rows rows"
PAIRS = "rows rows | pairs"
METRIC = "rows | rows rows"
_MOST_AXES = 16


def axis_names(numbers: Any) -> str:
    """Name the axes of an array of any order, or of one of its margins."""
    return " ".join({0: "rows", 1: "columns"}.get(k, f"categories-on-axis-{k}") for k in np.atleast_1d(numbers))


ANY_AXES = "|".join(axis_names(range(ndim)) for ndim in range(1, _MOST_AXES))

_WEIGHTS = ("weights", "links", "metric")  # their variation need not survive a cast
_EXACT_IN_FLOAT32 = 2**24


def _needs_float64(values: Any) -> bool:
    if values.dtype.kind in "iu":
        return isinstance(values, np.ndarray) and max(int(values.max()), -int(values.min())) > _EXACT_IN_FLOAT32
    return values.dtype in (np.float64, np.complex128) and not getattr(values, "weak_type", False)


def _widen(slots: Sequence[Slot]) -> None:
    narrow = [slot for slot in slots if slot.value.dtype in (np.float32, np.complex64, np.float16, jnp.bfloat16)]
    if narrow and any(_needs_float64(slot.value) for slot in slots):
        for slot in narrow:
            slot.put(slot.value.astype(np.complex128 if slot.value.dtype.kind == "c" else np.float64))


def _settle_precision(
    given: origins.Arguments, data: Sequence[Slot], centrings: Sequence[origins.Centring]
) -> list[origins.Restore]:
    """Widen or centre the data in place, and return what must be done to the result."""
    if jax.enable_x64.value:
        _widen(data)
        return []
    restores = [centre(given) for centre in centrings]
    for slot in data:
        if slot.argument not in _WEIGHTS and origins.is_wide(slot.value):
            origins.warn_of_lost_variation(slot.value, slot.name)
    return [restore for restore in restores if restore is not None]


def intake(
    *centrings: origins.Centring,
    square_if: str | None = None,
    sparse: tuple[str, ...] = (),
    start: Start = (),
    **declared: Declaration,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Declare the axes of a function's arguments. The first to have labels on an axis sets its order.

    Args:
        *centrings: What may be centred on the host.
        square_if: The flag which says that the columns stand for the same things as the rows.
        sparse: The arguments that may be sparse tables.
        start: What stands for a fit that is given as ``init``: a field, or a tuple of them; a dict of fields, with
            the axes of each; or a function of the fit and the arguments that chooses among those.
        **declared: The axes of each argument. A fit keeps the labels of ``rows`` and ``columns``.
    """
    square = {name: axes if callable(axes) else _squared(axes) for name, axes in declared.items()}

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(fn).parameters.values()
        positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

        @functools.wraps(fn)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
            given = dict(zip(positional, args, strict=False))
            if len(args) > len(positional) or given.keys() & kwargs.keys():
                return fn(*args, **kwargs)  # which raises Python's own error
            given |= kwargs
            earlier = given["init"] if start and hasattr(given.get("init"), "solution") else None
            if earlier is not None:
                given["init"] = None
            axes = Axes()
            data = align(given, square if given.get(square_if or "") else declared, axes, sparse)
            if earlier is not None:
                fields = start(earlier, given) if callable(start) else start
                given["init"] = _parameters(earlier, fields, declared.get("init"), axes)
            restores = _settle_precision(given, data, centrings)
            with naming(axes.shown):
                result = cast(Any, fn)(**given)
            for restore in restores:
                result = restore(result)
            if hasattr(result, "_keep_labels"):
                result._keep_labels(axes.labels("rows"), axes.labels("columns"))
            return result

        return wrapper

    return decorate


def _parameters(fit: Any, start: Fields, declared: Declaration | None, axes: Axes) -> Any:
    """Return a fit's parameters. If its data had the same labels in another order, they are put in the present one."""
    if isinstance(start, dict):
        return {field: _parameters(fit, field, own, axes) for field, own in start.items()}
    if not isinstance(start, str):
        return tuple(_parameters(fit, field, None, axes) for field in start)
    if not hasattr(fit, start):
        raise ValueError(f"init is a {type(fit).__name__}, which has no {start}; pass a fit of this model")
    value = getattr(fit, start)
    own = {"rows": fit.row_labels, "columns": fit.column_labels}
    for k, axis in enumerate(choices_of(declared)[0] if isinstance(declared, str) else ()):
        old = own.get(axis)
        new = axes.labels(axis)
        if old is not None and new is not None and (order := permutation(old, new)) is not None:
            value = (value if is_traced(value) else np.asarray(value)).take(order, axis=k)
    return value


def _squared(declaration: str) -> str:
    return declaration.split("|")[0].replace("columns", "rows")
