"""The input of a fit or of new rows: its shapes on the host, and its values in the program."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._data.inputs import as_array
from jaxmm._data.sparse.stored import reject_cells, reject_negative
from jaxmm.models._generalized.families import COUNTS
from jaxmm.models._lowrank.problem import LowRankData
from jaxmm.models._lowrank.tables import Observed


def usual_absent_weight(name: str, is_sparse: bool, given: Any) -> Any:
    """The absent cells of counts and of binary data are zeros. Those of measurements could as well be missing."""
    return 1.0 if given is None and is_sparse and name != "huber" else given


def as_offset(offset: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """Give the offset two axes that broadcast to the table."""
    n, m = shape
    array = as_array(0.0 if offset is None else offset, "offset", dtype=dtype)
    if array.shape == (n,) == (m,) and n > 1:
        raise ValueError(
            f"offset has shape {array.shape}, which suits both the rows and the columns; pass an array of shape "
            f"{(n, 1)} for the rows or {(1, m)} for the columns"
        )
    shapes = {(): (1, 1), (n,): (n, 1), (m,): (1, m)} | {own: own for own in ((1, 1), (n, 1), (1, m), (n, m))}
    if array.shape not in shapes:
        raise ValueError(
            f"offset has shape {array.shape}; for x of shape {shape} it must be a number, or have one entry for each "
            "row, column or cell"
        )
    return array.reshape(shapes[array.shape])


def check_values(checks: Checks, name: str, observed: Observed) -> None:
    x = observed.x
    pattern = None if observed.stored is None else observed.stored.pattern
    if name in COUNTS:
        note = f" for loss='{name}'"
        checks.non_negative(x, "x", note) if pattern is None else reject_negative(checks, pattern, x, "x", note)
    elif name == "logistic" and pattern is None:
        checks.binary(x, "x")
    elif name == "logistic" and pattern is not None:
        reject_cells(checks, pattern, (x != 0) & (x != 1), "x[{row}, {col}] is {value}; it must be 0 or 1", value=x)


def finite_offset(checks: Checks, offset: Array, problem: LowRankData) -> Array:
    """Reject an offset that is not finite where it counts, and return it with 0 where it does not."""
    by_row, by_column = (counts > 0 for counts in problem.counts)
    counts = by_row[:, None] if offset.shape[0] > 1 else by_row.any()
    counts = counts & (by_column[None] if offset.shape[1] > 1 else True)
    if offset.shape == problem.weights.shape and not problem.is_sparse:
        counts = problem.weights > 0
    message = "offset{at} is {value}; it must be finite where x is observed, so set x to NaN in a cell with no exposure"
    checks.reject(counts & ~jnp.isfinite(offset), message, value=offset)
    return jnp.where(jnp.isfinite(offset), offset, 0)
