"""Principal components with weights and gaps, as an estimator."""

import dataclasses
from typing import Any, Self, cast

import jax
import numpy as np

from jaxmm import models
from jaxmm._data.frames import is_container, is_sparse, like
from jaxmm._data.inputs import as_count, as_weights, one_of
from jaxmm.core.options import MAX_STEPS
from jaxmm.estimators._axes import exact_scores, principal_axes
from jaxmm.estimators._base import FLOATS, _Estimator, as_an_estimator, precision_of, row_weights
from jaxmm.models._lowrank.new_rows import RowModel, in_order_of
from jaxmm.models._lowrank.scoring import held_out_error
from jaxmm.models._lowrank.strays import Seen
from jaxmm.models._lowrank.tables import Penalties
from jaxmm.models._rotation.axes import METHODS

# These come after the import of the base, which says what to install if they are missing.
# isort: split
from sklearn.utils.validation import check_array, check_is_fitted


class WeightedPCA(_Estimator):
    """Principal components with cell weights and missing cells, by ``models.weighted_lowrank``.

    Sparse input needs an ``absent_weight``: 0 if absent cells are missing, 1 if they are zeros. With ``scale`` the
    components and scores are those of the standardized table, while the rows that you pass in and get back are in the
    units of the data.

    ``rotation`` names one of the methods of ``LowRankFit.rotate``, such as ``"varimax"``. The scores then have variance
    1, and the components are scaled to match.

    Attributes:
        components_: Orthonormal rows, unless they are rotated.
        factor_correlations_: The correlations of the rotated scores; only with a ``rotation``.
        singular_values_: The singular values of the fit, before any rotation.
        explained_variance_: As for ``LowRankFit``; without weights, the squared singular values divided by the number
            of rows minus 1.
        explained_variance_ratio_: As for ``LowRankFit``.
        mean_: The column effects.
        scale_: The standard deviations of the columns, or ``None`` without ``scale``.
        loss_: The weighted sum of squares.
        n_iter_: The steps taken.
    """

    # For estimators that were stored without these.
    absent_weight: float | None = None
    scale: bool = False
    scale_: np.ndarray | None = None
    rotation: str | None = None
    _unrotated: Any = None  # the principal axes, and the matrix that rotates their scores
    _seen: Any = None
    _sparse_columns: Any = None

    def __init__(
        self,
        n_components: int = 2,
        *,
        center: bool = True,
        scale: bool = False,
        ridge: float | None = None,
        rotation: str | None = None,
        absent_weight: float | None = None,
        max_steps: int = MAX_STEPS,
    ):
        self.absent_weight = absent_weight
        self.n_components = n_components
        self.center = center
        self.scale = scale
        self.ridge = ridge
        self.rotation = rotation
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell.

        ``weights`` are by cell, row or column. ``sample_weight`` multiplies them by row, and also counts as a
        frequency in the mean, the axes and the variances.
        """
        if self.rotation is not None:
            one_of(self.rotation, "rotation", METHODS)
        if is_sparse(X):
            return self._fit_sparse(X, weights, sample_weight)
        table, weights = self._validate(X, weights)
        self._sparse_columns = None
        self._caution_y(y, weights, table.shape)
        rows = row_weights(sample_weight, X, len(table))
        rank = as_count(self.n_components, "n_components", 1, min(table.shape), f" for X of shape {table.shape}")
        counts = np.ones(len(table), table.dtype) if rows is None else rows.astype(table.dtype)
        exact = None
        if weights is None and not self.ridge and not self.scale:
            centre = counts @ table / counts.sum() * bool(self.center)
            exact = exact_scores(table - centre, counts, rank)
        with as_an_estimator():
            if rows is not None:
                weights = counts[:, None] * (
                    1 if weights is None else np.asarray(as_weights(weights, cast(Any, table)))
                )
                weights = np.broadcast_to(weights, table.shape)[counts > 0]
            fit = models.weighted_lowrank(
                table[counts > 0],
                weights,
                rank=rank,
                center=self.center,
                scale=self.scale,
                ridge=self.ridge,
                max_steps=self.max_steps,
                init=None if exact is None else exact[0][counts > 0] @ exact[1].T + centre,
            )
            self._keep_axes(fit, counts[counts > 0])
            self._keep(fit, rank)
        return self

    def _fit_sparse(self, X: Any, weights: Any, sample_weight: Any) -> Self:
        self._expect_columns(X, None, reset=True)
        if len(X.shape) != 2:
            raise ValueError(f"X has shape {X.shape}; a sparse table must have 2 dimensions")
        self.n_features_in_ = X.shape[1]
        rank = as_count(self.n_components, "n_components", 1, min(X.shape), f" for X of shape {X.shape}")
        rows = row_weights(sample_weight, X, X.shape[0])
        if rows is not None and weights is not None:
            raise ValueError(
                "sparse X takes weights or sample_weight, not both; multiply weights by each row's sample_weight "
                "yourself"
            )
        with as_an_estimator():
            fit = models.weighted_lowrank(
                X,
                weights if rows is None else rows[:, None].astype(precision_of(X)),
                rank=rank,
                center=self.center,
                scale=self.scale,
                ridge=self.ridge,
                absent_weight=self.absent_weight,
                max_steps=self.max_steps,
            )
            self._keep_axes(
                fit, np.ones(X.shape[0], fit.scores.dtype) if rows is None else rows.astype(fit.scores.dtype)
            )
            self._keep(fit, rank)
        self._sparse_columns = fit.column_labels
        return self

    def _keep_axes(self, fit: models.LowRankFit, rows: np.ndarray) -> None:
        """The weights of the ``rows`` count as frequencies, which those of the model do not."""
        freedom = rows.sum() - 1 if rows.sum() > 1 else rows.sum()
        stretch = 1.0
        self.scale_ = None
        if fit.scale is not None:
            count = int(np.count_nonzero(rows))
            stretch = float(rows.sum() / freedom * max(count - 1, 1) / count) ** 0.5
            self.scale_ = np.asarray(fit.scale) * stretch
        scores = np.asarray(fit.scores) / stretch
        loadings = np.asarray(fit.loadings)
        centre = rows @ scores / rows.sum() * bool(self.center)
        orthonormal, self.singular_values_, axes = principal_axes(scores - centre, loadings, rows)
        self.components_ = axes.T
        self.mean_ = np.asarray(fit.mean) + loadings @ centre * (1 if self.scale_ is None else self.scale_)
        self.explained_variance_ = np.asarray(fit._sums_of_squares) / (freedom * stretch**2)
        self.explained_variance_ratio_ = np.array(fit.explained_variance_ratio)
        self._seen = None if fit._seen is None else tuple(map(np.asarray, fit._seen))
        self._unrotated = None
        self.__dict__.pop("factor_correlations_", None)
        if self.rotation is not None:
            # Scores whose plain variances are the weighted ones give the loadings their sizes.
            plain = float(max(len(rows) - 1, 1) / freedom) ** 0.5 * np.sqrt(rows)[:, None] * orthonormal
            self._rotate(dataclasses.replace(fit, scores=plain * self.singular_values_, loadings=axes))  # type: ignore[arg-type]

    def _rotate(self, fit: models.LowRankFit) -> None:
        rotated = fit.rotate(str(self.rotation))
        self._unrotated = (self.components_, np.asarray(rotated._kept["to_scores"]))
        self.components_ = np.array(rotated.loadings).T
        self.factor_correlations_ = np.array(rotated.factor_correlations)
        variances = np.asarray(rotated.explained_variance)
        shares = variances / (variances.sum() or 1)
        self.explained_variance_ = self.explained_variance_.sum() * shares
        self.explained_variance_ratio_ = self.explained_variance_ratio_.sum() * shares

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the scores under the same ``weights``."""
        return self.fit(X, y, weights, sample_weight).transform(X, weights)

    def _new_rows(self, X: Any, weights: Any) -> tuple[RowModel, tuple[Any, Any, Any]]:
        """Return the model in the precision of ``X``, and the rows with their weights and that of absent cells."""
        check_is_fitted(self)
        rows = (X, weights, self.absent_weight) if is_sparse(X) else (*self._validate(X, weights, reset=False), None)
        penalty = (self.singular_values_, Penalties(cast(Any, self.ridge))) if self.ridge else (None, Penalties())
        axes = self.components_ if self._unrotated is None else self._unrotated[0]
        known = (self.mean_, axes.T, *penalty, self.scale_)
        model = RowModel(*jax.tree.map(lambda part: np.asarray(part, precision_of(rows[0])), known))
        columns = getattr(self, "feature_names_in_", self._sparse_columns)
        return model._replace(columns=columns, seen=None if self._seen is None else Seen(*self._seen)), rows

    def _like(self, X: Any, cells: Any) -> Any:
        """Return cells that are in the order of the fit's columns as ``X`` came."""
        if is_sparse(X) or not is_container(X):
            return np.array(cells)
        return like(X, in_order_of(X, np.array(cells), getattr(self, "feature_names_in_", None)))

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete or sparse, on the components."""
        model, rows = self._new_rows(X, weights)
        with as_an_estimator():
            scores = np.array(model.transform(*rows))
        return scores if self._unrotated is None else scores @ self._unrotated[1].astype(scores.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for, in the units of the data."""
        check_is_fitted(self)
        deviations = check_array(X, dtype=FLOATS) @ self.components_
        return (deviations if self.scale_ is None else deviations * self.scale_) + self.mean_

    def complete(self, X: Any, weights: Any = None) -> Any:
        """Return ``X`` with its gaps filled, as ``LowRankFit.complete`` does."""
        model, rows = self._new_rows(X, weights)
        with as_an_estimator():
            return self._like(X, model.complete(*rows))

    def intervals(self, X: Any, level: float = 0.95, weights: Any = None) -> tuple[Any, Any]:
        """Return ``(low, high)``, a prediction interval for each cell of ``X``, as ``LowRankFit.intervals`` does.

        An estimator keeps no data, so the widths are calibrated on the observed cells of ``X`` itself. Pass the table
        that was fitted, with any new rows below it. The results are dense, and frames if ``X`` is one.
        """
        model, rows = self._new_rows(X, weights)
        with as_an_estimator():
            low, high = model.intervals(*rows, level, bool(self.center))
        return self._like(X, low), self._like(X, high)

    def score(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> float:
        """Return minus the weighted mean squared error in predicting each cell of ``X`` from the rest of its row.

        The error of a reconstruction falls with every component, but this one rises once they fit noise, so that
        ``GridSearchCV`` can choose their number. With more than 20 columns, every twentieth column is left out at the
        same time. With ``scale`` the errors are in units of ``scale_``, so do not compare scores with and without it.
        """
        model, rows = self._new_rows(X, weights)
        with as_an_estimator():
            table, known = model.read(*rows)
            counts = row_weights(sample_weight, X, table.x.shape[0])
            counts = np.ones(table.x.shape[0]) if counts is None else counts
            return -float(held_out_error(table, counts.astype(table.x.dtype), *known))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.absent_weight is not None
        return tags
