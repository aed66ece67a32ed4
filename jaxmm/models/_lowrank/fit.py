"""The result of a low-rank fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data import frames
from jaxmm._data.inputs import as_count, one_of
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import is_traced
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._lowrank import majorization
from jaxmm.models._lowrank.cells import as_lines, fitted_cells, largest_cells, with_strangers
from jaxmm.models._lowrank.intervals import half_widths
from jaxmm.models._lowrank.new_rows import RowModel
from jaxmm.models._lowrank.problem import Factors, LowRankData, effects_penalty, with_effects
from jaxmm.models._lowrank.strays import Seen
from jaxmm.models._lowrank.tables import Penalties
from jaxmm.models._lowrank.variance import sums_of_squares
from jaxmm.models._rotation.fit import Components, _Rotatable
from jaxmm.models._tables import FieldAxes


@result
class LowRankFit(_Rotatable, Fit):
    """The result of ``weighted_lowrank``.

    With ``scale=True`` the model is that of the standardized table, as in R's ``prcomp``. The ``scores``, ``loadings``,
    ``row_effects``, ``loss``, ``solution`` and ``args`` belong to that table. ``fitted``, ``mean``, ``scale`` and all
    predictions of cells are in the units of the data.

    Attributes:
        fitted: ``(scores @ loadings.T + row_effects[:, None]) * scale + mean``, without the terms that are ``None``,
            missing cells included. For sparse input it is a vector: the fit of each stored cell, in the order of the
            input's ``data``.
        scores: Orthogonal columns, whose lengths are the ``singular_values``, largest first.
        loadings: Orthonormal columns, each with its largest entry positive.
        mean: The column effects; 0 without centring.
        scale: What each column was divided by, or ``None`` without ``scale=True``. It is the weighted standard
            deviation of the column's n observed cells, with the variance multiplied by n / (n - 1). It is 1 for a
            constant column.
        row_effects: The constant of each row, or ``None``. With centring and no ``effects_ridge`` they add up to 0.
        degrees_of_freedom: The number of observed cells minus the number of free parameters. With inverse variances as
            weights and no ridge, ``loss`` is a chi-square with these degrees of freedom. A complex number counts once.
        method: The method that ran.
    """

    fitted: Array
    scores: Array
    loadings: Array = estimate()
    mean: Array
    degrees_of_freedom: Array
    method: str = dataclasses.field(metadata={"static": True})
    row_effects: Array | None = dataclasses.field(default=None, kw_only=True)
    scale: Array | None = dataclasses.field(default=None, kw_only=True)

    _axes: ClassVar[FieldAxes] = {"fitted": "cells | rows columns"}
    _about_errors: ClassVar[str] = (
        "These errors hold the rows fixed. If the rows are a sample, take standard_errors('sandwich') instead."
    )

    @property
    def _data(self) -> LowRankData:
        (data,) = self.args
        return data

    @property
    def singular_values(self) -> Array:
        """The singular values of ``scores @ loadings.T``."""
        return jnp.linalg.norm(self.scores, axis=-2)

    @property
    def _sums_of_squares(self) -> Array:
        if self.status.ndim:
            return jax.vmap(lambda member: member._sums_of_squares)(self)
        return sums_of_squares(self.scores, self.loadings, self._data)

    @property
    def explained_variance(self) -> Array:
        """The weighted sum of squares of each component, divided by the number of observed rows minus 1.

        Without weights these are the squared singular values over n - 1, and with centring the variances of the scores.
        If the weights are those of the rows times those of the columns, the model is a PCA of ``√weights * x``, and
        these are its variances. Other weights are replaced by the product that has their row and column averages.
        Unequal weights turn that PCA's axes away from the ``loadings``, within the space that they span.
        """
        rows = jnp.count_nonzero(self._data.counts[0], axis=-1, keepdims=True)
        squares = self._sums_of_squares
        return squares / jnp.maximum(rows - 1, 1).astype(squares.dtype)

    @property
    def explained_variance_ratio(self) -> Array:
        """The share of the weighted sum of squares, about the column means if centred, that the fit explains.

        It is split among the components as ``explained_variance`` is. It includes what row effects explain, and under
        an ``effects_ridge`` without ``scale`` it is about the grand mean.
        """
        problem = self._data
        squares = self._sums_of_squares
        penalty: Any = 0 if problem.ridge is None else 2 * problem.ridge * self.singular_values.sum(axis=-1)
        penalty = penalty + effects_penalty(self.solution.x, problem)
        explained = safe_divide(problem.total - self.loss + penalty, jnp.asarray(problem.total))
        return explained[..., None] * safe_divide(squares, squares.sum(axis=-1, keepdims=True))

    def _components(self) -> Components:
        """Scores get a variance of 1, but the two sides of a symmetric fit ``A A'`` stay alike."""
        n, rank = self.scores.shape
        is_symmetric = self.algorithm is majorization.algorithm(rank, True)
        sizes = safe_sqrt(self.singular_values) if is_symmetric else self.singular_values / max(n - 1, 1) ** 0.5
        return Components(self.loadings, self.scores, sizes, self.explained_variance_ratio.sum())

    @property
    def _seen(self) -> Seen | None:
        """Complex and symmetric fits have no ranges, nor have those of earlier releases."""
        ranges = (self._kept or {}).get("ranges")
        return None if ranges is None else Seen(ranges, self.mean, self._data.counts[1])

    def _for_new_rows(self) -> RowModel:
        problem = self._data
        values = None if problem.ridge is None else self.singular_values
        known = (self.mean, self.loadings, values, Penalties(problem.ridge, problem.effects_ridge), self.scale)
        return RowModel(*known, self.row_effects is not None, self.column_labels, self._seen)

    def _absent_weight(self, x: Any, given: Any) -> Any:
        if given is not None or not (frames.is_sparse(x) and self._data.is_sparse) or self._kept is None:
            return given
        return 0 if self._kept["absent_weight"] is None else self._kept["absent_weight"]

    def transform(self, x: Any, weights: Any = None, *, absent_weight: Any = None) -> Array:
        """Return the scores of new rows, which may be incomplete or sparse: their regressions on the loadings.

        Sparse rows need an ``absent_weight``, by default that of a sparse fit.
        """
        if self.status.ndim:
            return self._for_members(lambda member: member.transform(x, weights, absent_weight=absent_weight))
        return self._for_new_rows().transform(x, weights, self._absent_weight(x, absent_weight))

    def complete(self, new_rows: Any, weights: Any = None, *, absent_weight: Any = None) -> Any:
        """Return rows with their gaps filled, after estimating their scores and any row effects.

        Observed cells stay as they are. A frame, a series or an xarray is matched to the fit's columns by label, and
        comes back as one, in its own order. Sparse rows come back as a dense array with the fit's columns. The other
        arguments are as for ``transform``.
        """
        if self.status.ndim:
            return self._for_members(lambda member: member.complete(new_rows, weights, absent_weight=absent_weight))
        filled = self._for_new_rows().complete(new_rows, weights, self._absent_weight(new_rows, absent_weight))
        if not is_traced(filled) and not frames.is_sparse(new_rows) and frames.is_container(new_rows):
            return frames.like(new_rows, filled)
        return filled if isinstance(self.mean, np.ndarray) else jnp.asarray(filled)

    def _for_members(self, method: Callable[[Self], Any]) -> Any:
        """Map over a batch, whose members would otherwise lose their labels."""

        def labelled(member: Self) -> Any:
            member._keep_labels({"rows": self.row_labels, "columns": self.column_labels})
            return method(member)

        return jax.vmap(labelled)(self)

    def intervals(
        self, level: float = 0.95, rows: Any = None, columns: Any = None, *, by: str | None = None
    ) -> tuple[Array, Array]:
        """Return ``(low, high)``, a prediction interval for each cell's value, in the shape of ``fitted``.

        The widths are calibrated, column by column, on the leave-one-out prediction errors of the observed cells. So
        they allow for the noise, for the error of the fit, and for what the rank misses, provided that cells are
        missing at random. For an observed cell the interval is that of a further measurement. A column with too few
        cells to be determined gets infinite intervals.

        Args:
            level: The share of the values that the intervals are to hold.
            rows: With ``columns``, the cells that are wanted, as for ``predict``. A sparse table's absent cells must
                be asked for in this way.
            columns: The columns of those cells.
            by: As for ``predict``.
        """
        if (rows is None) != (columns is None):
            raise ValueError("intervals takes both rows and columns, or neither")
        if self.status.ndim:
            return self._for_members(lambda member: member.intervals(level, rows, columns, by=by))
        problem = self._data
        if self.algorithm is majorization.algorithm(self.loadings.shape[1], True):
            raise ValueError("a symmetric fit has no intervals: its rows are not regressions on fixed loadings")
        if problem.is_sparse and rows is None and "order" not in (self._kept or {}):
            raise ValueError(
                "this fit was stored by an earlier release, without its cells' order; pass rows and columns"
            )
        wanted = None if rows is None else self._cells(rows, columns, by, None)
        order = self._kept["order"] if problem.is_sparse and wanted is None else None
        centres = self.fitted if wanted is None else self.predict(*wanted, by="position")
        fit = Factors(self.scores, self.loadings, None, self.row_effects)
        widths = half_widths(fit, problem, self.scale, level, wanted, order)
        if isinstance(centres, np.ndarray) and not is_traced(widths):  # the means are too large for float32
            return centres - np.asarray(widths), centres + np.asarray(widths)
        return centres - widths, centres + widths

    def _cells(self, rows: Any, columns: Any, by: str | None, unknown: str | None) -> tuple[Any, Any]:
        i, _ = as_lines(rows, self.row_labels, self.scores.shape[-2], by, "rows", unknown)
        j, _ = as_lines(columns, self.column_labels, self.loadings.shape[-2], by, "columns", unknown)
        try:
            np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"rows and columns have shapes {i.shape} and {j.shape}; give one of each for a cell, or "
                "rows[:, None] and columns for a block"
            ) from None
        return i, j

    def predict(self, rows: Any, columns: Any, *, by: str | None = None, unknown: str = "error") -> Array:
        """Return the fit of the cells ``[rows, columns]``, which broadcast against each other.

        Args:
            rows: Positions from 0, or labels.
            columns: Positions from 0, or labels.
            by: ``"position"`` or ``"label"``. By default integers are positions, with a warning if the fit's labels
                are numbers too, and anything else is a label.
            unknown: What to do with a label that the fit has not seen: raise an ``"error"``, or predict from the
                ``"effects"`` alone. An unknown row then has the column effects, and an unknown column their average
                plus the row's effect.
        """
        if self.status.ndim:
            return self._for_members(lambda member: member.predict(rows, columns, by=by, unknown=unknown))
        i, j = self._cells(rows, columns, by, one_of(unknown, "unknown", ("error", "effects")))
        fit = self._with_strangers(j) if unknown == "effects" else self
        if isinstance(fit.mean, np.ndarray) and not is_traced((i, j)):  # the means are too large for float32
            return np.asarray(fitted_cells(*fit._pair(None), i, j)) + fit.mean[j]
        return fitted_cells(*fit._pair(fit.mean), i, j)

    def _with_strangers(self, columns: Any) -> Self:
        """Return a fit with a last row and column that stand for the unknown ones."""
        if self._data.unit is None and self.row_effects is None:
            raise ValueError("this fit has no effects to fall back on; fit it with center=True or row_effects=True")
        if self.scale is not None and not is_traced(columns) and np.any(columns == len(self.scale)):
            raise ValueError("columns has an unknown label, and under scale=True such a column has no unit; drop it")
        fit = Factors(self.scores, self.loadings, self.mean, self.row_effects)
        scores, loadings, mean, effects = cast(Any, with_strangers(fit, self._data))
        if isinstance(self.mean, np.ndarray) and not is_traced(mean):
            mean = np.append(self.mean, np.asarray(mean)[-1])
        scale = None if self.scale is None else jnp.pad(self.scale, (0, 1))
        return dataclasses.replace(self, scores=scores, loadings=loadings, mean=mean, row_effects=effects, scale=scale)

    def _pair(self, mean: Array | None) -> tuple[Array, Array]:
        return _as_pair(self.scores, self.loadings, mean, self.row_effects, self.scale)

    def top_columns(self, rows: Any, k: int, *, unseen: bool = False, by: str | None = None) -> tuple[Any, Array]:
        """Return the ``k`` columns with the largest fit in each of the ``rows``, best first, and those fits.

        Args:
            rows: One row or several, as for ``predict``. Rows by label get columns by label.
            k: The number of columns to return.
            unseen: Skip the row's observed cells, or in a sparse table its stored cells. If fewer than
                ``k`` columns are left, the rest have the fit NaN and the position -1 or a masked label.
            by: As for ``predict``.
        """
        if self.status.ndim:
            raise ValueError(
                "this is a batch of fits; call top_columns inside the function that you pass to jaxmm.batch"
            )
        if jnp.iscomplexobj(self.scores):
            raise ValueError("the fit is complex, so its cells have no order")
        k = as_count(k, "k", 1, len(self.loadings), ", the number of columns")
        i, labelled = as_lines(rows, self.row_labels, len(self.scores), by, "rows")
        columns, values = largest_cells(*self._pair(self.mean), i, self._data if unseen else None, k=k)
        if not labelled or self.column_labels is None:
            return columns, values
        lacking = np.asarray(columns) < 0
        labels = self.column_labels[np.asarray(columns)]
        return (np.ma.array(labels, mask=lacking) if lacking.any() else labels), values

    def _observations(self) -> Any:
        return np.sum(np.asarray(self._data.counts[0]), dtype=np.int64)


def as_pair(
    scores: Array, loadings: Array, mean: Array | None, row_effects: Array | None, scale: Array | None = None
) -> tuple[Array, Array]:
    """Return two factors whose product is the fit, in the units of the data."""
    one = jnp.ones((), scores.dtype)
    left, right = with_effects(Factors(scores, loadings, None, row_effects), one, one)
    right = right if scale is None else right * scale[:, None]
    return with_effects(Factors(left, right, mean), one, one)


_as_pair = compiled(as_pair)
