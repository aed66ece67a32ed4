"""Turning a table of labels or numbers into codes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._numerics.categories import as_labels, categories, encode
from jaxmm._numerics.inputs import as_array, as_count, float_dtype, one_of
from jaxmm._numerics.tracing import is_traced

LEVELS = ("nominal", "ordinal", "numerical", "spline", "monotone_spline")


class Layout(NamedTuple):
    """What is static about the variables. ``labels`` is None for one that is numeric."""

    names: tuple[Any, ...]
    labels: tuple[tuple[Any, ...] | None, ...]
    sizes: tuple[int, ...]
    levels: tuple[str, ...]
    knots: int
    degree: int


class Coded(NamedTuple):
    """A row for each variable: its category in each observation (-1 if missing), and each category's value."""

    codes: Array
    values: Array  # rising, and padded with infinity


def columns(data: Any) -> tuple[list[Any], list[Any]]:
    """Return the names and the columns of a data frame, a dict of columns, or a table. A vector is one column."""
    if hasattr(data, "columns") or isinstance(data, Mapping):
        names, found = map(list, zip(*data.items(), strict=True)) if len(data.keys()) else ([], [])
    elif np.ndim(data) == 1:
        names, found = [getattr(data, "name", None) or 0], [data]
    else:
        table = (
            data
            if hasattr(data, "shape")
            else np.asarray(data, dtype=None if np.asarray(data).dtype.kind in "biuf" else object)
        )
        if table.ndim != 2:
            raise ValueError(f"data has shape {table.shape}; it must have a column for each variable")
        names, found = list(range(table.shape[1])), [table[:, j] for j in range(table.shape[1])]
    if not found or len({len(column) for column in found}) != 1 or len(found[0]) == 0:
        raise ValueError("data must have at least one variable, and the same positive number of rows in each")
    return names, found


def _dtype(found: Sequence[Any]) -> np.dtype:
    short = all(getattr(column, "dtype", None) == np.float32 for column in found)
    return float_dtype(np.float32 if short else np.float64)


def _levels(levels: Any, names: Sequence[Any]) -> tuple[str, ...]:
    if isinstance(levels, Mapping):
        if set(levels) != set(names):
            raise ValueError(f"levels has keys {list(levels)}; it must have the variables' names, {list(names)}")
        levels = [levels[name] for name in names]
    chosen = [levels] * len(names) if isinstance(levels, str) else list(levels)
    if len(chosen) != len(names):
        raise ValueError(f"levels has {len(chosen)} entries; give one name, or one for each of {len(names)} variables")
    return tuple(one_of(level, "a level", LEVELS) for level in chosen)


def _code_traced(column: Array) -> tuple[Array, Array]:
    """The number of categories is unknown here, so there is room for as many as there are rows."""
    known = jnp.where(jnp.isfinite(column), jax.lax.stop_gradient(column), jnp.inf)
    codes = jnp.searchsorted(jnp.unique(known, size=len(known), fill_value=jnp.inf), known).astype(jnp.int32)
    values = jnp.full_like(column, jnp.inf).at[codes].min(jnp.where(jnp.isfinite(column), column, jnp.inf))
    return jnp.where(jnp.isnan(column), -1, codes), values


def code(tables: Sequence[Any], levels: Sequence[Any], knots: Any, degree: Any) -> tuple[Coded, Layout]:
    """Code one or more tables side by side, each with its own ``levels``."""
    parts = [columns(table) for table in tables]
    names, found = [name for part in parts for name in part[0]], [column for part in parts for column in part[1]]
    chosen = tuple(level for part, given in zip(parts, levels, strict=True) for level in _levels(given, part[0]))
    if len({len(column) for column in found}) != 1 or len(found) < 2:
        raise ValueError("there must be at least two variables, all with the same number of rows")
    dtype = _dtype([c for c in found if is_traced(c)] or found)
    labels: list[Any] = []
    pairs: list[Any] = []
    for name, column in zip(names, found, strict=True):
        if is_traced(column):
            labels.append(None)
            pairs.append(_code_traced(column.astype(dtype)))
            continue
        known = categories(column, f"variable {name!r}")
        if len(known) < 2:
            raise ValueError(f"variable {name!r} is constant, or wholly missing; drop it")
        if known.dtype.kind == "f" and np.isinf(known).any():
            row = np.flatnonzero(np.isinf(np.asarray(column, float)))[0]
            raise ValueError(f"data[{row}, {name!r}] is infinite; mark a missing value with NaN")
        numeric = known.dtype.kind in "biuf" and bool(np.all(known[1:] > known[:-1]))
        labels.append(None if numeric else tuple(known.tolist()))
        pairs.append((encode(column, known), (known if numeric else np.arange(len(known))).astype(dtype)))
    sizes, stack = tuple(len(pair[1]) for pair in pairs), jnp if is_traced(pairs) else np
    values = stack.stack([stack.pad(pair[1], (0, max(sizes) - len(pair[1])), constant_values=np.inf) for pair in pairs])
    layout = Layout(tuple(names), tuple(labels), sizes, chosen, as_count(knots, "knots", 0), as_count(degree, "degree"))
    return Coded(stack.stack([pair[0] for pair in pairs]), values), layout


def as_values(data: Any, layout: Layout, dtype: Any) -> Array:
    """Return new rows on the scale of the categories' values, with NaN for what is missing or an unseen label."""
    names, found = columns(data)
    if len(found) != len(layout.names):
        raise ValueError(f"data has {len(found)} variables; the fit has {len(layout.names)}")
    if set(names) == set(layout.names) and len(set(names)) == len(names):
        found = [found[names.index(name)] for name in layout.names]

    def convert(column: Any, labels: tuple[Any, ...] | None) -> Any:
        if labels is not None:
            codes = encode(column, np.array(labels, dtype=object))
            return np.where(codes < 0, np.nan, codes).astype(dtype)
        if not is_traced(column):
            given, missing = as_labels(column)
            column = np.where(missing, np.nan, given)
        return as_array(column, "a numeric variable", dtype=dtype)

    return jnp.stack([convert(column, labels) for column, labels in zip(found, layout.labels, strict=True)])
