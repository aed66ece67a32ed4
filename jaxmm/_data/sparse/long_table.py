"""A sparse table from a long one."""

import dataclasses
from typing import Any

import numpy as np

from jaxmm._data import categories, frames
from jaxmm._data.checks import DataWarning
from jaxmm._data.inputs import as_values
from jaxmm._data.labels import Axes
from jaxmm._runtime.alerts import warn


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseTable:
    """The result of ``sparse_table``. Pass it to a model in place of a sparse array; it includes the weights.

    Attributes:
        values: A SciPy COO array, whose cells are in the order of the long table.
        weights: Another with the same cells, or ``None``.
        row_labels: The label of each row.
        column_labels: The label of each column.
    """

    values: Any
    weights: Any
    row_labels: np.ndarray
    column_labels: np.ndarray

    _is_sparse = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.values.shape

    def __repr__(self) -> str:
        return f"SparseTable({self.shape[0]} × {self.shape[1]}, {self.values.nnz} cells)"


def _coded(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    known = categories.categories(labels, name)
    codes = categories.encode(labels, known)
    if (codes < 0).any():
        raise ValueError(f"{name}[{np.argmax(codes < 0)}] is missing; each cell needs both labels, so drop that record")
    return known, codes


def sparse_table(rows: Any, columns: Any, values: Any, weights: Any = None) -> SparseTable:
    """Build the sparse input of ``weighted_lowrank`` from a long table, which has a record for each cell.

    Args:
        rows: The label of each cell's row: numbers, strings, dates or categories. The table's rows are these labels in
            sorted order.
        columns: The label of each cell's column.
        values: The value of each cell. Zero is data, and NaN marks a cell as missing whatever the weight of absent
            cells.
        weights: The weight of each cell's squared residual.

    Returns:
        A ``SparseTable``, whose labels a fit keeps.

    Examples:
        >>> import jaxmm
        >>> jaxmm.sparse_table(["Ann", "Ann", "Bo"], ["tea", "milk", "tea"], [4, 2, 5])
        SparseTable(2 × 2, 3 cells)
    """
    from scipy import sparse

    rows, columns = categories.one_for_each(rows), categories.one_for_each(columns)
    given = {"rows": rows, "columns": columns, "values": values} | ({} if weights is None else {"weights": weights})
    axes = Axes()
    count = frames.read(rows, "rows").values.size
    for name, column in given.items():
        if (shape := frames.read(column, name).values.shape) != (count,) or not count:
            raise ValueError(f"{name} has shape {shape}; it must be a vector with an entry for each cell, as rows is")
        if (order := axes.order("lines", frames.row_labels(column), name)) is not None:
            given[name] = frames.reordered(column, order)
    row_labels, i = _coded(given["rows"], "rows")
    column_labels, j = _coded(given["columns"], "columns")
    places = np.sort(i.astype(np.int64) * len(column_labels) + j)
    if (repeated := places[1:][places[1:] == places[:-1]]).size:
        row, column = divmod(repeated[0], len(column_labels))
        raise ValueError(
            f"the cell in row '{row_labels[row]}' and column '{column_labels[column]}' is given twice; "
            "drop, average or add duplicates"
        )

    def table(numbers: Any) -> Any:
        return sparse.coo_array((numbers, (i, j)), shape=(len(row_labels), len(column_labels)))

    cells = table(np.asarray(as_values(given["values"], "values")))
    if weights is not None:
        weights = table(np.asarray(as_values(given["weights"], "weights", masked=0)))
    return SparseTable(cells, weights, row_labels, column_labels)


def in_columns(table: SparseTable, labels: np.ndarray, name: str) -> SparseTable:
    """Give new rows the columns of a fit. They seldom have all of those, and may have others, which are dropped."""
    from scipy import sparse

    places = categories.encode(table.column_labels, labels)
    if (places < 0).all():
        raise ValueError(f"{name} has none of the fit's columns: its first is '{table.column_labels[0]}'")
    if (strangers := table.column_labels[places < 0]).size:
        warn(
            f"{strangers.size} columns of {name}, such as '{strangers[0]}', are not in the fit and are left out",
            DataWarning,
        )

    def moved(cells: Any) -> Any:
        known = places[cells.col] >= 0
        where = (cells.row[known], places[cells.col[known]])
        return sparse.coo_array((cells.data[known], where), shape=(table.shape[0], len(labels)))

    return SparseTable(
        moved(table.values), None if table.weights is None else moved(table.weights), table.row_labels, labels
    )
