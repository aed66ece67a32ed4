"""Whether enough cells are observed to fix the factors, up to the moves that never change a fit."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm.models._identification import caution_outnumbered
from jaxmm.models._multiway.components import Factors, counts_by_slice
from jaxmm.models._multiway.constraints import Constraint, is_cone
from jaxmm.models._multiway.tables import Table

_REMEDY = "lower the rank"
_MOST_COUNTED = 2**30  # cells: more than any model has parameters, and within int32


def caution_short_slices(checks: Checks, table: Table, ranks: Sequence[int]) -> None:
    for axis, rank in enumerate(ranks):
        noun = ("rows {rows}", "columns {columns}")[axis] if len(ranks) == 2 else f"slices {{which}} on axis {axis}"
        message = f"{noun} have fewer than {rank} observed cells, so their fit is not determined; drop them"
        checks.caution(counts_by_slice(table, axis) < rank, message)


def _observed(table: Table) -> Array:
    counts = counts_by_slice(table, 0)
    return jnp.where(counts.sum(dtype=jnp.float32) < _MOST_COUNTED, counts.sum(dtype=jnp.int32), _MOST_COUNTED)


def _reached(table: Table, axis: int, entries: Array | int) -> Array:
    """Add up the ``entries`` of a factor's rows. Those beyond a slice's cells have their own warning."""
    return jnp.minimum(counts_by_slice(table, axis).astype(jnp.int32), entries).sum(dtype=jnp.int32)


def caution_few_cells_for_core(checks: Checks, table: Table, ranks: Sequence[int]) -> None:
    """The core can undo any mixing of a factor's columns. So a complete array always has cells enough."""
    if table.weights is not None:
        factors = sum(_reached(table, axis, rank) - rank**2 for axis, rank in enumerate(ranks))
        free = math.prod(ranks) + factors
        caution_outnumbered(checks, _observed(table), free, f"ranks={ranks}", "observed cells", "lower the ranks")


def _free_entries(table: Table, axis: int, factor: Array, constraint: Constraint) -> Array | int:
    """Count the entries of a factor that its set lets move both ways. Of a user's set nothing is known."""
    if callable(constraint):
        return 0
    length, rank = factor.shape
    name = constraint or ""
    is_free = jnp.ones(factor.shape, bool)
    if name in ("non_negative", "unimodal", "closure", "unimodal_closure"):
        is_free &= factor > 0
    if name in ("increasing", "decreasing", "unimodal", "unimodal_closure"):
        is_free &= jnp.diff(factor, axis=0, prepend=jnp.nan) != 0
    equations = rank * (rank + 1) // 2 if name == "orthonormal" else length * ("closure" in name)
    return _reached(table, axis, is_free.sum(axis=1, dtype=jnp.int32)) - equations


def caution_few_cells(checks: Checks, table: Table, factors: Factors, constraints: Sequence[Constraint]) -> None:
    """The modes of a component can trade its scale, and the two factors of a matrix any mixing of components."""
    rank = factors[0].shape[1]
    shape = [len(factor) for factor in factors]
    setting = f"rank={rank}"

    def unconstrained(lengths: Sequence[int]) -> int:
        return rank * (sum(lengths) - (rank if len(shape) == 2 else len(shape) - 1))

    # In bases of the factors' columns the fit is a small array, which must determine the components by itself.
    core = [min(length, rank) for length in shape]
    if not any(constraints) and core != shape and math.prod(core) < unconstrained(core):
        noun = f"cells of the {' × '.join(map(str, core))} array that its components span"
        caution_outnumbered(checks, math.prod(core), unconstrained(core), setting, noun, _REMEDY)
        return
    if table.weights is None and math.prod(shape) >= unconstrained(shape):
        return
    free = sum(_free_entries(table, axis, *mode) for axis, mode in enumerate(zip(factors, constraints, strict=True)))
    free -= rank * max(sum(map(is_cone, constraints)) - 1, 0)
    if len(shape) == 2:  # zeros in the factors may or may not stop a mixing, so take the lower count
        free = jnp.minimum(free, _reached(table, 0, rank) + _reached(table, 1, rank) - rank**2)
    caution_outnumbered(checks, _observed(table), free, setting, "observed cells", _REMEDY)
