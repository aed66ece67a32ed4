"""Reading the arguments of one call, and giving each of their axes one order."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmm._data import frames
from jaxmm._data.declarations import (
    Arguments,
    Categories,
    Data,
    Declared,
    Input,
    Setting,
    Settings,
    Weights,
    choices_of,
)
from jaxmm._data.frames import Table
from jaxmm._data.inputs import as_numbers
from jaxmm._data.labels import Axes, are_identical, have_same_members, is_default
from jaxmm._data.sparse import stored
from jaxmm._data.sparse.long_table import SparseTable
from jaxmm._data.triangles import mirrored, mirrored_like


@dataclasses.dataclass
class Slot:
    """A place that holds an array: an argument, or an item of one."""

    holder: Any
    key: Any
    input: Input
    name: str
    choices: list[list[str]]

    @property
    def value(self) -> Any:
        return self.holder[self.key]

    def put(self, value: Any) -> None:
        self.holder[self.key] = value


def _slots(given: Arguments, inputs: Declared) -> Iterator[Slot]:
    """Yield the arrays among the arguments. The frames in a list or a dict come before the whole that they make up."""
    for name, own in inputs.items():
        value = given.get(name)
        if value is None or own.axes is None or callable(value) or isinstance(value, str | int | float):
            continue
        if callable(own.axes):
            if isinstance(value, Mapping):
                given[name] = parts = dict(value)
                yield from (Slot(parts, key, own, f"{name}[{key!r}]", choices_of(own.axes(key))) for key in parts)
            continue
        choices = choices_of(own.axes)
        is_list = isinstance(value, list | tuple) and len(value) > 0
        if is_list and (isinstance(own, Settings) or (not isinstance(own, Setting) and frames.is_container(value[0]))):
            given[name] = items = list(value)
            inner = [axes[1:] for axes in choices]
            yield from (
                Slot(items, k, own, f"{name}[{k}]", inner) for k, item in enumerate(items) if frames.is_container(item)
            )
        if isinstance(own, Data | Weights) or frames.is_container(value):
            yield Slot(given, name, own, name, choices)


class _Aligner:
    def __init__(self, axes: Axes):
        self.axes = axes
        self._dims: dict[Any, str] = {}  # the axis that each of xarray's names stands for
        self._lengths: dict[str, int] = {}
        self._symmetric: dict[str, Any] = {}  # the first such table on each axis, before it was mirrored

    def _chosen(self, table: Table, choices: list[list[str]]) -> list[str] | None:
        """Choose among alternatives by the number of axes, and for a vector then by its labels or its length."""
        fitting = [axes for axes in choices if len(axes) == table.values.ndim]
        if len(fitting) < 2:
            return fitting[0] if fitting else None

        def by_labels(axis: str) -> bool:
            known = self.axes.labels(axis)
            return known is not None and table.labels[0] is not None and have_same_members(table.labels[0], known)

        def by_dim(axis: str) -> bool:
            return table.dims is not None and self._dims.get(table.dims[0]) == axis

        for test in (by_dim, by_labels, lambda axis: self._lengths.get(axis) == len(table.values)):
            if len(passing := [axes for axes in fitting if test(axes[0])]) == 1:
                return passing[0]
        return None

    def _transposed(self, table: Table, axes: list[str]) -> Table:
        """Put an xarray's axes in the order that an earlier argument had them in."""
        known = [self._dims.get(dim) for dim in table.dims or ()]
        if len(set(known)) < len(axes) or set(known) != set(axes):
            return table
        order = [known.index(axis) for axis in axes]
        return Table(table.values.transpose(order), tuple(table.labels[k] for k in order))

    def read_sparse(self, given: Arguments, slot: Slot) -> Slot:
        """Read a sparse table, which sets the order of its axes. Return the place of its values."""
        table = slot.value
        if isinstance(table, SparseTable):
            if isinstance(slot.input, Weights) or (table.weights is not None and given.get("weights") is not None):
                raise ValueError(
                    "the weights of a SparseTable come with it; pass them to sparse_table, and not to the model"
                )
            if table.weights is not None:
                given["weights"] = table.weights
            for axis, labels in zip(slot.choices[0], (table.row_labels, table.column_labels), strict=True):
                self.axes.order(axis, labels, slot.name)
            table = table.values
        cells = stored.read(table, slot.name)
        self._lengths.update(zip(slot.choices[0], cells.shape, strict=True))
        slot.put(cells)
        return dataclasses.replace(slot, holder=vars(cells), key="values")

    def align(self, slot: Slot) -> None:
        if isinstance(slot.input, Categories):
            order = self.axes.order(slot.choices[0][0], frames.row_labels(slot.value), slot.name)
            slot.put(slot.value if order is None else frames.reordered(slot.value, order))
            return
        table = frames.read(slot.value, slot.name)
        table = table._replace(values=as_numbers(table, slot.name))
        axes = self._chosen(table, slot.choices)
        if axes is None:
            slot.put(table.values)
            return
        table = self._transposed(table, axes)
        symmetric = len(axes) > 1 and axes[-1] == axes[-2] != "_"
        if symmetric:
            table = _as_symmetric(table, slot.name)
        values = table.values
        for k, axis in enumerate(axes):
            self._lengths.setdefault(axis, values.shape[k])
            if table.dims is not None:
                self._dims.setdefault(table.dims[k], axis)
            if axis != "_" and axis not in axes[:k]:
                order = self.axes.order(axis, table.labels[k], slot.name)
                for j in (j for j, same in enumerate(axes) if same == axis and order is not None):
                    values = values[(slice(None),) * j + (order,)]
        if symmetric:
            given = self._symmetric.setdefault(axes[-1], values)
            values = mirrored(mirrored_like(values, given) if isinstance(slot.input, Weights) else values)
        along_one = len(axes) == 1 and axes[0] in slot.choices[0] and len(set(slot.choices[0])) == 2
        if along_one and isinstance(slot.input, Weights):  # so that a square table's rows are not taken for its columns
            values = values.reshape([-1 if axis == axes[0] else 1 for axis in slot.choices[0]])
        slot.put(values)


def _with_diagonal(table: Table) -> Table:
    """A triangle that is printed without its diagonal lacks the first object on one axis and the last on the other."""
    *leading, rows, columns = table.labels
    if leading or rows is None or columns is None or len(rows) != len(columns) or len(rows) < 2 or is_default(rows):
        return table
    if are_identical(columns[:-1], rows[1:]) and not have_same_members(rows, columns):
        turned = _with_diagonal(Table(table.values.T, (columns, rows)))
        return Table(turned.values.T, turned.labels)
    if not are_identical(rows[:-1], columns[1:]) or have_same_members(rows, columns):
        return table
    values = np.ma.masked_all((len(rows) + 1,) * 2, table.values.dtype)
    values[1:, :-1] = table.values
    return Table(values, (np.append(columns, rows[-1:]),) * 2)


def _as_symmetric(table: Table, name: str) -> Table:
    """Give the last two axes one order and one set of labels."""
    table = _with_diagonal(table)
    *leading, rows, columns = table.labels
    values = table.values
    if rows is None or is_default(rows):
        rows = rows if columns is None else columns
    elif columns is not None and not is_default(columns):
        own = Axes()
        own.order("columns", rows, "its rows")
        order = own.order("columns", columns, name)
        values = values if order is None else values[..., order]
    return Table(values, (*leading, rows, rows), table.dims)


def align(given: Arguments, inputs: Declared, axes: Axes) -> list[Slot]:
    """Read and align the declared arguments in place. Return the data and the weights, which set the precision.

    If the first that may be a sparse table is one, the others may be too. Such tables become ``Stored``.
    """
    aligner = _Aligner(axes)
    data = []
    first = next((name for name, own in inputs.items() if own.sparse), None)
    is_sparse = first is not None and frames.is_sparse(given.get(first))
    for slot in _slots(given, inputs):
        if is_sparse and slot.input.sparse and frames.is_sparse(slot.value):
            data.append(aligner.read_sparse(given, slot))
            continue
        aligner.align(slot)
        if isinstance(slot.input, Data | Weights) and slot.value.size and slot.value.ndim:
            data.append(slot)
    return data
