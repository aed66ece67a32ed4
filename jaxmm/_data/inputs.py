"""Conversion of user input, and the checks that need only shapes and Python values."""

import functools
import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data import frames
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree

_LARGEST_LABEL = 2**31 - 1  # what JAX can hold without x64


def as_numbers(table: frames.Table, name: str) -> Any:
    """Return the values of a table, as floats if they are objects. A mask stays on."""
    values = table.values
    if values.dtype != object:
        return values
    missing = np.ma.getmaskarray(values)
    cells = np.where(missing, np.nan, np.ma.getdata(values))
    try:
        floats = cells.astype(float)
    except (TypeError, ValueError) as error:
        at = next(index for index in np.ndindex(cells.shape) if not _is_number(cells[index]))
        place = ", ".join(
            str(k) if names is None else repr(names.tolist()[k]) for k, names in zip(at, table.labels, strict=True)
        )
        raise ValueError(f"{name}{f'[{place}]' * bool(at)} is {cells[at]!r}; {name} must hold real numbers") from error
    return np.ma.array(floats, mask=missing) if missing.any() else floats


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _numeric(value: Any, name: str, masked: float, kinds: str = "biuf") -> Any:
    plain = isinstance(value, Array) or (type(value) is np.ndarray and value.dtype != object)
    array = value if plain else as_numbers(frames.read(value, name), name)
    if array.dtype.kind not in kinds and array.dtype != jnp.bfloat16:
        raise ValueError(f"{name} has dtype {array.dtype}; it must hold real numbers")
    return np.where(np.ma.getmaskarray(array), masked, array.data) if isinstance(array, np.ma.MaskedArray) else array


def as_values(value: Any, name: str, complex_too: bool = False, masked: float = np.nan) -> Any:
    """Convert to numbers, with ``masked`` for what is missing, and without a cast."""
    return _numeric(value, name, masked, "biufc" if complex_too else "biuf")


def as_plain(value: Any) -> np.ndarray:
    """Return a NumPy array with NaN for what is missing, or one of labels if these are not numbers."""
    cells = frames.read(value, "an argument").values
    is_text = cells.dtype == object and any(isinstance(cell, str) for cell in cells.flat)
    try:
        return np.asarray(value) if is_text else _numeric(cells, "an argument", np.nan, "biufc")
    except ValueError:
        return np.asarray(value)


def float_dtype(dtype: Any) -> np.dtype:
    """Return the dtype to compute in: float32 for short floats, otherwise the widest that JAX allows."""
    return jax.dtypes.canonicalize_dtype(_widest_needed(dtype))


@functools.cache
def _widest_needed(dtype: Any) -> Any:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return dtype
    short = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize <= 4
    return np.float32 if short else np.float64


def as_array(
    value: Any,
    name: str,
    *,
    ndim: int | Collection[int] | None = None,
    shape: tuple[int, ...] | None = None,
    dtype: Any = None,
    masked: float = np.nan,
    complex_too: bool = False,
) -> Array:
    """Convert anything array-like to a non-empty float array, with ``masked`` in its masked cells.

    Host data stays on the host, because a compiled call moves it faster than ``jnp.asarray`` does.
    """
    complex_too |= dtype is not None and jnp.issubdtype(dtype, jnp.complexfloating)
    array = _numeric(value, name, masked, "biufc" if complex_too else "biuf")
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and array.ndim not in allowed:
        expected = " or ".join(map(str, allowed)) if len(allowed) < 4 else f"{min(allowed)} or more"
        raise ValueError(f"{name} has shape {array.shape}; its number of dimensions must be {expected}")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; to match the data it must have shape {shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}); it needs at least one entry")
    dtype = float_dtype(array.dtype) if dtype is None else dtype
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):  # the checks on values name the cell that became infinite
        return array.astype(dtype)


def as_square(value: Any, name: str, *, dtype: Any = None, masked: float = np.nan) -> Array:
    array = as_array(value, name, ndim=2, dtype=dtype, masked=masked)
    if array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} has shape {array.shape}; it must be square")
    return array


def as_weights(weights: Any, like: Array) -> Array | None:
    """Convert optional weights: one for each entry of ``like``, or each row, column or slice. A masked one is 0."""
    if weights is None:
        return None
    array = as_array(weights, "weights", dtype=jnp.finfo(like.dtype).dtype, masked=0)
    if like.ndim == 2 and array.shape != like.shape:
        n, m = like.shape
        if array.shape == (n,) == (m,):
            raise ValueError(
                f"weights has shape {array.shape}, which suits both the rows and the columns; pass weights[:, None] "
                "for the rows or weights[None, :] for the columns"
            )
        if array.shape in ((n,), (m,), (n, 1), (1, m)):
            line = array[:, None] if array.shape == (n,) else array
            array = (jnp if isinstance(array, Array) else np).broadcast_to(line, like.shape)
    if array.ndim == like.ndim > 2 and all(own in (1, full) for own, full in zip(array.shape, like.shape, strict=True)):
        array = (jnp if isinstance(array, Array) else np).broadcast_to(array, like.shape)
    return as_array(array, "weights", shape=like.shape)


def as_iterate(x: PyTree, name: str) -> PyTree:
    """Convert the arrays of a start. Python numbers stay so, to take on the precision of the data.

    Integers beside other leaves stay integers, until the map shows whether they are variables.
    """
    alone = len(jax.tree.leaves(x)) == 1

    def convert(leaf: Any) -> Any:
        if type(leaf) is int:
            return float(leaf) if alone or abs(leaf) > _LARGEST_LABEL else leaf
        if not hasattr(leaf, "__array__") or (isinstance(leaf, Array) and not isinstance(leaf.dtype, np.dtype)):
            return leaf
        array = _numeric(leaf, name, np.nan, "biufc")
        if array.dtype.kind in "biu" and not alone and (isinstance(array, Array) or _fits(array)):
            return array
        dtype = float_dtype(array.dtype)
        return array if array.dtype == dtype else array.astype(dtype)

    x = jax.tree.map(convert, x)
    if not any(getattr(leaf, "size", isinstance(leaf, numbers.Number)) for leaf in jax.tree.leaves(x)):
        raise ValueError(f"{name} is empty; it needs at least one number")
    return x


def _fits(integers: np.ndarray) -> bool:
    return np.array_equal(integers, integers.astype(jax.dtypes.canonicalize_dtype(integers.dtype)))


def as_parameters(x: PyTree, name: str) -> PyTree:
    """Convert a pytree whose leaves are all real variables."""
    return jax.tree.map(lambda a: float(a) if type(a) in (int, float) else as_array(a, name), as_iterate(x, name))


def as_arguments(args: PyTree) -> PyTree:
    """Convert the masked arrays and data frames among an algorithm's arguments; leave the rest."""

    def convert(leaf: Any) -> Any:
        foreign = hasattr(leaf, "__array__") and not isinstance(leaf, Array | np.generic)
        return _numeric(leaf, "args", np.nan, "biufc") if foreign and type(leaf) is not np.ndarray else leaf

    return jax.tree.map(convert, args)


def as_partial(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Make a user's function a pytree, so that it can be one of an algorithm's arguments."""
    return fn if isinstance(fn, jax.tree_util.Partial) else jax.tree_util.Partial(fn)


def is_whole(value: Any) -> bool:
    """Is this one concrete integer?"""
    if isinstance(value, int | str | None):  # the usual settings, for which the tests below are slow
        return isinstance(value, int) and not isinstance(value, bool)
    if isinstance(value, Array | np.ndarray):
        return value.shape == () and value.dtype.kind in "iu" and not is_traced(value)
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def as_count(value: Any, name: str, low: int = 1, high: int | None = None, why: str = "") -> int:
    """Check an integer that fixes a shape or a program, and so cannot be traced."""
    if not is_whole(value) or int(value) < low or (high is not None and int(value) > high):
        if is_traced(value):
            raise ValueError(
                f"{name} is traced by jax.jit, jax.vmap or jaxmm.batch; it must be a Python integer, so fix it "
                "inside your function or make it a static argument"
            )
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} is {value!r}; it must be an integer {span}{why}")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")
    return value


def require_positive(value: Any, name: str, *, zero: bool = False, most: float = np.inf, below: float = np.inf) -> None:
    """Check a concrete parameter's range. A traced one passes, and shows in the status of the run."""
    if is_traced(value):
        return
    array = np.asarray(_numeric(value, name, np.nan))
    if not np.all(((array >= 0) if zero else (array > 0)) & (array <= most) & (array < below)):
        limit = f"at most {most}" if most < np.inf else f"below {below}" if below < np.inf else "finite"
        raise ValueError(f"{name} is {value}; it must be {'non-negative' if zero else 'positive'} and {limit}")


def as_design(value: Any, name: str, response: Array) -> Array:
    """Convert a matrix with a row for each entry of ``response``, in the dtype of that."""
    matrix = as_array(value, name, ndim=2, dtype=response.dtype)
    if len(matrix) != len(response):
        raise ValueError(f"{name} has {len(matrix)} rows; it needs one for each of the {len(response)} observations")
    return matrix
