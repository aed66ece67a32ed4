"""The table of a non-negative factorization, dense or sparse. Of a sparse one only the stored cells are computed."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._data.intake import Reader
from jaxmm._data.sparse.pattern import Pattern
from jaxmm._data.sparse.stored import Stored
from jaxmm._linalg.sparse import Outer, Sparse
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tracing import is_traced
from jaxmm.majorizers._cells import Cells, as_cell_weights, checked_cells
from jaxmm.models._lowrank import tables as lowrank


@pickled_as("SparseCells")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseCells:
    """Like ``Cells``, with a vector for the stored cells."""

    values: Array
    weights: Array | None  # None if those of all cells, stored or absent, are known to be 1
    absent: Outer  # the weights of the absent cells are uv'; None if those are missing
    all_weights: Sparse | None  # None as for the weights
    weighted_values: Sparse
    counts: tuple[Array, Array]  # of the observed cells, by row and by column

    @property
    def pattern(self) -> Pattern:
        return self.weighted_values.pattern

    def weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else self.weights * terms

    def weighted_sums(self, other: Array, mode: int) -> Array:
        """Return Σ weights × ``other`` over all cells, in a column for each line of the ``mode`` or one for all."""
        if self.all_weights is None:
            return other.sum(axis=0)[:, None]
        return other.T @ (self.all_weights.T if mode == 0 else self.all_weights)

    def absent_sum(self, left: Array, right: Array, power: int) -> Array:
        """Return Σ weights × fit ** power over the absent cells: over all, less the stored. The power is 1 or 2."""
        if self.absent is None:
            return jnp.zeros((), left.dtype)
        u, v = self.absent
        if power == 1:
            whole = jnp.sum((u * left).sum(axis=0) * (v * right).sum(axis=0))
        else:
            whole = jnp.sum(((u * left).T @ left) * ((v * right).T @ right))
        return whole - self.pattern.sampled(u, v) @ self.pattern.sampled(left, right) ** power

    def fitted_squares(self, left: Array, right: Array) -> Array:
        """Return Σ weights × fit² over all cells. Without weights that needs no pass over the stored ones."""
        if self.weights is None:
            return jnp.sum((left.T @ left) * (right.T @ right))
        return self.weights @ self.pattern.sampled(left, right) ** 2 + self.absent_sum(left, right, 2)


Table = Cells | SparseCells


def as_weights(reader: Reader, weights: Any, name: str) -> Any:
    """Return ``None`` only for a table that is known to be complete and unweighted."""
    x = reader.first
    absent_weight = reader.given["absent_weight"]
    if not isinstance(x, Stored) and absent_weight is None:
        return as_cell_weights(reader, weights, name)
    weights = lowrank.as_table_weights(x, weights, absent_weight)
    if weights is not None:
        return weights
    are_plain_zeros = isinstance(absent_weight, int | float) and absent_weight == 1
    is_complete = are_plain_zeros and not is_traced(x.values) and not (x.values != x.values).any()
    return None if is_complete else jnp.ones_like(x.values)


def as_absent_weight(reader: Reader, value: Any, name: str) -> Array | None:
    return lowrank.as_optional_number(value, name, reader.dtype)


def checked_table(checks: Checks, x: Array | Stored, weights: Any, absent_weight: Array | None) -> Table:
    if not isinstance(x, Stored):
        return checked_cells(checks, x, weights, "x")
    data = lowrank.observe(checks, lowrank.Table(x, weights, absent_weight))
    problem = lowrank.about(data, None).problem
    checks.reject(~problem.counts[0].any(), "x has no observed cell: all are NaN or have weight 0")
    weighted_values = Sparse.of(x.pattern, data.weights * data.x)
    if weights is None:
        return SparseCells(data.x, None, data.absent, None, weighted_values, problem.counts)
    return SparseCells(data.x, data.weights, data.absent, problem.weights, weighted_values, problem.counts)


def fit_of(table: Table, left: Array, right: Array) -> Array:
    """Return ``left @ right.T`` in the shape of the table's values."""
    return table.pattern.sampled(left, right) if isinstance(table, SparseCells) else left @ right.T


def as_matrix(table: Table, entries: Array) -> Any:
    """Return the matrix of ``entries`` that have the shape of the table's values."""
    return Sparse.of(table.pattern, entries) if isinstance(table, SparseCells) else entries


def largest_by_line(table: Table, entries: Array, mode: int) -> Array:
    """Return the largest of the ``entries`` in each row or column, or 0 if that is more."""
    if not isinstance(table, SparseCells):
        return jnp.max(entries, axis=1 - mode, initial=0)
    pattern = table.pattern
    lines = pattern.columns if mode else pattern.rows
    return jnp.zeros(pattern.shape[mode], entries.dtype).at[lines].max(entries, mode="drop")


def without_columns(table: Table, dropped: Array) -> Table:
    """Put zeros in these columns."""
    if not isinstance(table, SparseCells):
        return dataclasses.replace(table, values=jnp.where(dropped, 0, table.values))
    values = jnp.where(table.pattern.at_columns(dropped), 0, table.values)
    return dataclasses.replace(table, values=values, weighted_values=as_matrix(table, table.weighted(values)))
