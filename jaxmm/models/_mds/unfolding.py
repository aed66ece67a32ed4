"""Unfolding: placing the rows and the columns of a rectangular table in one space."""

import functools
from typing import Annotated, Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CellWeights, Matrix, Start
from jaxmm._data.inputs import as_count, one_of
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.graphs import components
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import normal_like
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds.geometry import classical_start, rigid_motions
from jaxmm.models._mds.identified import caution_too_few, free_coordinates
from jaxmm.models._mds.moves import best_direction, best_length, best_point, best_shift
from jaxmm.models._mds.pairs import Pairs, blur_for, check_start, distances, squared_distances
from jaxmm.models._mds.shepard import Shepard
from jaxmm.models._mds.surrogate import blurred, stress_surrogate
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

Points = tuple[Array, Array]


@result
class UnfoldingFit(Fit):
    """The result of ``unfolding``.

    Attributes:
        rows: A point for each row of the table.
        columns: A point for each column.
    """

    rows: Array = estimate()
    columns: Array

    _axes: ClassVar[FieldAxes] = {"rows": "rows components", "columns": "columns components"}
    _component: ClassVar[str] = "dimension"

    @property
    def stress1(self) -> Array:
        """``sqrt(Σ w (δ - d)² / Σ w δ²)``, also for a fit of the squares."""
        (table,) = self.args
        misfit = jnp.sum(table.weights * (table.delta - self._distances) ** 2, axis=(-2, -1))
        return safe_sqrt(safe_divide(misfit, jnp.sum(table.weights * table.delta**2, axis=(-2, -1))))

    @property
    def _distances(self) -> Array:
        return safe_sqrt(jnp.sum((self.rows[..., :, None, :] - self.columns[..., None, :, :]) ** 2, axis=-1))

    def _shepard(self) -> Shepard:
        (table,) = self.args
        observed = np.asarray(table.weights) > 0
        delta = np.asarray(table.delta)[observed]
        return Shepard(delta, np.asarray(self._distances)[observed], delta)

    def _observations(self) -> Any:
        return len(self._shepard().distances)


@pickled_as("UnfoldingTable")
class _Table(NamedTuple):
    delta: Array
    weights: Array
    blur: Array

    def flipped(self) -> "_Table":
        return _Table(self.delta.T, self.weights.T, self.blur)


def unfolding(
    dissimilarities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ndim: int = 2,
    squared: bool = False,
    method: str = "coordinates",
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> UnfoldingFit:
    """Minimize ``Σ weights * (δ - d)²``, where ``d[i, j]`` is the distance from row point i to column point j.

    Args:
        dissimilarities: A rectangular table; NaN marks a missing cell.
        weights: By cell, row or column.
        ndim: The number of dimensions.
        squared: Minimize ``Σ weights * (δ² - d²)²`` instead.
        method: With ``squared``, the blocks that go to their global minimum in turn: single ``"coordinates"``, whole
            ``"points"``, or ``"four_blocks"``: the lengths of the row points, those of the column points, and then
            the directions of each.
        init: A fit, or a pair ``(rows, columns)`` of starting coordinates.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``UnfoldingFit``, with the points as ``rows`` and ``columns``.

    References:
        Coombs (1964); Heiser (1981); De Leeuw, *Block Relaxation Methods in Statistics*, "Multidimensional Unfolding".

    Examples:
        >>> import jaxmm, numpy as np
        >>> fit = jaxmm.models.unfolding([[1, 2, 4], [2, 1, 1], [4, 3, 1]], ndim=1)
        >>> print(np.abs(fit.rows[0] - fit.columns).round(3).ravel())
        [1. 2. 4.]
    """
    if one_of(method, "method", tuple(_SWEEPS)) != "coordinates" and not squared:
        raise ValueError(f"method={method!r} fits the squared distances; pass squared=True too")
    settings: dict[str, Any] = {"ndim": ndim, "squared": bool(squared), "method": method}
    return _fit(dissimilarities, weights, init, **settings, starts=starts, key=key, options=options)


def _stress(points: Points, table: _Table) -> Array:
    return jnp.sum(table.weights * (table.delta - distances(*points, table.blur)) ** 2)


def _sstress(points: Points, table: _Table) -> Array:
    return jnp.sum(table.weights * (table.delta**2 - squared_distances(*points)) ** 2)


def _guttman(x: Array, y: Array, table: _Table) -> Array:
    """With the other side fixed, the majorizer of stress separates by points."""
    pulls = table.weights * (table.delta / distances(x, y, table.blur) - 1)
    return x + safe_divide(pulls.sum(axis=1, keepdims=True) * x - pulls @ y, table.weights.sum(axis=1, keepdims=True))


def _by_coordinates(x: Array, y: Array, table: _Table) -> Array:
    for s in range(x.shape[1]):
        x = x.at[:, s].add(best_shift(y[:, s] - x[:, s, None], table.delta**2 - squared_distances(x, y), table.weights))
    return x


def _alternate(side: Any, points: Points, table: _Table) -> Points:
    rows = side(*points, table)
    return rows, side(points[1], rows, table.flipped())


def _each_point(move: Any, x: Array, y: Array, table: _Table) -> Array:
    return jax.vmap(move, (0, None, 0, 0))(x, y, table.delta**2, table.weights)


def _four_blocks(points: Points, table: _Table) -> Points:
    for move in (best_length, best_direction):
        points = _alternate(functools.partial(_each_point, move), points, table)
    return points


_SWEEPS: dict[str, Any] = {
    "coordinates": functools.partial(_alternate, _by_coordinates),
    "points": functools.partial(_alternate, functools.partial(_each_point, best_point)),
    "four_blocks": _four_blocks,
}


def _symmetries(points: Points, table: _Table) -> tuple[Array, ...]:
    return tuple(jnp.split(rigid_motions(jnp.vstack(points)), [len(points[0])], axis=1))


def _surrogate(points: Points, old: Points, table: _Table) -> Array:
    def links(z: Points) -> Array:
        return blurred(z[0][:, None] - z[1], table.blur)

    return stress_surrogate(points, old, links, table.delta, table.weights)


@recipe("unfolding")
def _algorithm(squared: bool, method: str = "coordinates") -> Algorithm:
    return Algorithm(
        _sstress if squared else _stress,
        _SWEEPS[method] if squared else functools.partial(_alternate, _guttman),
        surrogate=None if squared else _surrogate,
        symmetries=_symmetries,
        project=unconstrained,
        space=spaces.real(),
    )


def _start(table: _Table, ndim: int) -> Points:
    """Scale the shorter side on the midpoints of its triangle inequalities, and trilaterate the other."""
    if table.delta.shape[0] < table.delta.shape[1]:
        columns, rows = _start(table.flipped(), ndim)
        return rows, columns
    present = table.weights > 0
    delta = jnp.where(
        present, table.delta, safe_divide(table.delta.sum(axis=0), present.sum(axis=0, dtype=table.delta.dtype))
    )
    between = jax.lax.map(lambda c: (jnp.abs(delta.T - c).max(axis=1) + (delta.T + c).min(axis=1)) / 2, delta.T)
    between *= 1 - jnp.eye(len(between), dtype=delta.dtype)
    columns = classical_start(Pairs(between, None, jnp.sum(between**2) / 2, jnp.asarray(True), table.blur), ndim)
    return (jnp.sum(columns**2, axis=1) - delta**2) @ lapack.pinv(2 * columns, rtol=1e-3).T, columns


@model()
def _fit(
    checks: Checks,
    dissimilarities: Matrix,
    weights: CellWeights,
    init: Annotated[Any, Start(fields={"rows": "rows ndim", "columns": "columns ndim"}, finite=False)],
    *,
    ndim: int,
    squared: bool,
    method: str,
) -> Prepared[UnfoldingFit]:
    ndim = as_count(ndim, "ndim", 1, min(dissimilarities.shape), f" for a table of shape {dissimilarities.shape}")
    delta, weights = checks.observed(dissimilarities, weights, "dissimilarities")
    checks.non_negative(delta, "dissimilarities")
    check_start(checks, init, delta.any())
    for side, labels in zip(("rows", "columns"), components(weights > 0), strict=True):
        checks.reject(
            labels > 0, f"the cells with weight are disconnected: {side} {{{side}}} are not linked to column 0"
        )
    by_row, by_column = (jnp.count_nonzero(weights, axis=axis) for axis in (1, 0))
    short = {"rows {rows}": by_row <= ndim, "columns {columns}": by_column <= ndim}
    caution_too_few(checks, by_row.sum(), free_coordinates(sum(delta.shape), ndim), ndim, "cells", short)
    table = _Table(checks.zeroed(delta), weights, blur_for(jnp.sum(weights * delta**2) / weights.sum()))
    start = init or _start(jax.lax.stop_gradient(table), ndim)
    spread = safe_sqrt(jnp.sum(weights * delta**2) / weights.sum() / (2 * ndim))

    def draw(key: Array) -> Points:
        return jax.tree.map(lambda noise: spread * noise, normal_like(key, start))

    def finish(solution: Solution) -> Fields:
        return dict(zip(("rows", "columns"), solution.x, strict=True))

    return Prepared(UnfoldingFit, _algorithm(squared, method), start, (table,), finish, draw)
