"""Single cells of a fit, and the largest ones of a row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data import categories, frames
from jaxmm._data.checks import Checks, DataWarning, checked
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import one_of
from jaxmm._data.labels import is_default
from jaxmm._data.sparse.pattern import Pattern, sorted_on_device
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import is_traced
from jaxmm.models._lowrank.problem import Factors, LowRankData

_ROWS_AT_ONCE = 16  # whose fit is formed to rank their columns


def as_lines(
    given: Any, labels: Labels, length: int, by: str | None, name: str, unknown: str | None = None
) -> tuple[Any, bool]:
    """Return the positions of rows or columns, and whether they were given by label.

    If ``unknown`` is ``"effects"``, a label that the fit lacks gets the position after the last.
    """
    if by != "position" and labels is not None and isinstance(labels[0], tuple):
        given = categories.one_for_each(given)
    lines = given if is_traced(given) else np.ma.getdata(frames.read(given, name).values)
    lines = jnp.asarray(lines) if is_traced(lines) else np.asarray(lines)
    whole = lines.dtype.kind in "iu" or lines.size == 0
    if by is None and whole and labels is not None and labels.dtype.kind in "iuf" and not is_default(labels):
        warn(
            f"{name} are taken as positions, though the fit's labels are numbers too; pass by='label' or by='position'",
            DataWarning,
        )
    if one_of(by or ("position" if whole else "label"), "by", ("position", "label")) == "position":
        if not whole:
            raise ValueError(f"{name} has dtype {lines.dtype}; positions must be integers")
        if is_traced(lines):
            return (jnp.where(lines < length, lines, -1) if unknown == "effects" else lines), False
        if not (within := _within(lines, length)).all():
            at = np.argwhere(~within)[0].tolist() or ""
            hint = "" if labels is None or by is not None else ", and by='label' takes labels"
            raise ValueError(f"{name}{at} is out of range; positions run from 0 to {length - 1}{hint}")
        return lines.astype(np.int32), False
    if labels is None or is_traced(lines):
        raise ValueError(
            f"{name} must be integer positions: the fit has no labels, or the {name} are traced by jax.jit or "
            "jaxmm.batch"
        )
    positions = categories.encode(lines.ravel(), labels)
    if (positions < 0).any() and unknown != "effects":
        stranger = lines.ravel()[np.argmax(positions < 0)]
        hint = "; with unknown='effects' such cells are predicted from the effects alone" if unknown else ""
        raise ValueError(f"{name} has '{stranger}', which is not among the fit's {name}{hint}")
    return np.where(positions < 0, np.int32(length), positions).reshape(lines.shape), True


@compiled
def with_strangers(fit: Factors, problem: LowRankData) -> Factors:
    """Add a row and a column of which nothing is known: their components are 0, and their effects the usual ones.

    Beside column effects, which hold the grand mean, the usual effect of a row is 0.
    """
    assert fit.right is not None and fit.shift is not None

    def with_average(effects: Array, axis: int, wanted: bool) -> Array:
        return jnp.append(effects, wanted * (problem.used(axis) @ effects) / problem.used(axis).sum())

    left, right = (jnp.pad(factor, ((0, 1), (0, 0))) for factor in (fit.left, fit.right))
    row_shift = None if fit.row_shift is None else with_average(fit.row_shift, 0, problem.unit is None)
    return Factors(left, right, with_average(fit.shift, 1, True), row_shift)


def _within(lines: Any, length: int) -> Array:
    return (lines >= 0) & (lines < length)


def _check_lines(checks: Checks, lines: Array, length: int, name: str) -> None:
    checks.reject(~_within(lines, length), f"{name}{{at}} is out of range; positions run from 0 to {length - 1}")


@checked
def fitted_cells(checks: Checks, left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Return the cells of ``left @ right.T``. If traced, one that is out of range is NaN."""
    _check_lines(checks, rows, len(left), "rows")
    _check_lines(checks, columns, len(right), "columns")
    rows, columns = jnp.broadcast_arrays(rows, columns)
    values = Pattern(rows, columns, None, (len(left), len(right))).sampled(left, right)
    return jnp.where(_within(rows, len(left)) & _within(columns, len(right)), values, jnp.nan)


def _seen_by_row(problem: LowRankData) -> Any:
    """Return a function that marks a row's stored and observed columns."""
    if not problem.is_sparse:
        return lambda row: problem.weights[row] > 0
    pattern = problem.weights.pattern
    m = pattern.shape[1]
    seen = problem.weights.entries > 0
    if pattern.index is None:
        pattern, order = sorted_on_device(pattern.rows, pattern.columns, shape=pattern.shape)
        seen = seen[order]
    starts = pattern.index.row_starts
    columns = jnp.pad(jnp.where(seen, pattern.columns, m), (0, m))

    def marks(row: Array) -> Array:
        own = jnp.arange(m) < starts[row + 1] - starts[row]
        window = jnp.where(own, jax.lax.dynamic_slice_in_dim(columns, starts[row], m), m)
        return jnp.zeros(m, bool).at[window].set(True, mode="drop")

    return marks


@checked
def largest_cells(
    checks: Checks, left: Array, right: Array, rows: Array, skipped: LowRankData | None, *, k: int
) -> tuple[Array, Array]:
    """Return the columns and values of each row's ``k`` largest cells, but for those that ``skipped`` has seen."""
    _check_lines(checks, rows, len(left), "rows")
    seen = None if skipped is None else _seen_by_row(skipped)

    def best(row: Array) -> tuple[Array, Array]:
        values = right @ left[row]
        if seen is not None:
            values = jnp.where(seen(row), -jnp.inf, values)
        values, columns = jax.lax.top_k(values, k)
        found = jnp.isfinite(values) & _within(row, len(left))
        return jnp.where(found, columns, -1), jnp.where(found, values, jnp.nan)

    columns, values = jax.lax.map(best, rows.ravel(), batch_size=min(_ROWS_AT_ONCE, max(rows.size, 1)))
    return columns.reshape(*rows.shape, k), values.reshape(*rows.shape, k)
