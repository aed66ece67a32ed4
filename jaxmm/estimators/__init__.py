"""scikit-learn estimators. They take and return NumPy arrays or data frames, in the precision of their input."""

from typing import Any, Self, cast

import jax
import numpy as np

from jaxmm import models
from jaxmm._data.declarations import PAIRS
from jaxmm._data.frames import is_sparse
from jaxmm._data.inputs import as_array, as_count, as_weights, one_of
from jaxmm.core.options import MAX_STEPS
from jaxmm.estimators._axes import exact_scores, principal_axes
from jaxmm.estimators._base import FLOATS, _Estimator, as_an_estimator, precision_of, row_weights
from jaxmm.models._lowrank.scoring import as_new_rows, score_rows
from jaxmm.models._lowrank.tables import Penalties
from jaxmm.models._mds.placing import place

# These come after the import of the base, which says what to install if they are missing.
# isort: split
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.utils.validation import check_array, check_is_fitted

__all__ = ["MDS", "ConstrainedPCA", "WeightedPCA"]


class _Components(_Estimator):
    components_: np.ndarray
    mean_: np.ndarray

    def _penalty(self) -> tuple[Any, Penalties]:
        """Return the singular values if there is a ridge, and the ridge."""
        return None, Penalties()

    def _scores(self, X: Any, weights: Any, absent_weight: Any = None, columns: Any = None) -> np.ndarray:
        with as_an_estimator():
            table, mean = as_new_rows(X, weights, absent_weight, columns, self.mean_.astype(precision_of(X)))
            known = jax.tree.map(lambda a: np.asarray(a, table.x.dtype), (self.components_.T, *self._penalty()))
            return np.array(score_rows(table, mean, *known))

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete, on the components."""
        check_is_fitted(self)
        return self._scores(*self._validate(X, weights, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=FLOATS) @ self.components_ + self.mean_


class WeightedPCA(_Components):
    """Principal components with cell weights and missing cells, by ``models.weighted_lowrank``.

    Sparse input needs an ``absent_weight``: 0 if absent cells are missing, 1 if they are zeros.

    Attributes:
        components_: Orthonormal rows.
        singular_values_: Those of the fit.
        explained_variance_: Their squares over the number of rows less one, which with centring are variances.
        explained_variance_ratio_: As for ``LowRankFit``.
        mean_: The column effects.
        loss_: The weighted sum of squares.
        n_iter_: The steps taken.
    """

    absent_weight: float | None = None  # for estimators that were stored without one
    _sparse_columns: Any = None

    def __init__(
        self,
        n_components: int = 2,
        *,
        center: bool = True,
        ridge: float | None = None,
        absent_weight: float | None = None,
        max_steps: int = MAX_STEPS,
    ):
        self.absent_weight = absent_weight
        self.n_components = n_components
        self.center = center
        self.ridge = ridge
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell.

        ``weights`` are by cell, row or column. ``sample_weight`` multiplies them by row, and also counts as a
        frequency in the mean, the axes and the variances.
        """
        if is_sparse(X):
            return self._fit_sparse(X, weights, sample_weight)
        table, weights = self._validate(X, weights)
        self._sparse_columns = None
        self._caution_y(y, weights, table.shape)
        rows = row_weights(sample_weight, X, len(table))
        rank = as_count(self.n_components, "n_components", 1, min(table.shape), f" for X of shape {table.shape}")
        counts = np.ones(len(table), table.dtype) if rows is None else rows.astype(table.dtype)
        exact = None
        if weights is None and not self.ridge:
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
            raise ValueError("sparse X takes weights or sample_weight, not both; multiply the rows' into weights")
        with as_an_estimator():
            fit = models.weighted_lowrank(
                X,
                weights if rows is None else rows[:, None].astype(precision_of(X)),
                rank=rank,
                center=self.center,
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

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete or sparse, on the components."""
        if not is_sparse(X):
            return super().transform(X, weights)
        check_is_fitted(self)
        return self._scores(X, weights, self.absent_weight, getattr(self, "feature_names_in_", self._sparse_columns))

    def _keep_axes(self, fit: models.LowRankFit, rows: np.ndarray) -> None:
        scores = np.asarray(fit.scores)
        loadings = np.asarray(fit.loadings)
        centre = rows @ scores / rows.sum() * bool(self.center)
        _, self.singular_values_, axes = principal_axes(scores - centre, loadings, rows)
        self.components_ = axes.T
        self.mean_ = np.asarray(fit.mean) + loadings @ centre
        squares = self.singular_values_**2
        self.explained_variance_ = squares / (rows.sum() - 1 if rows.sum() > 1 else rows.sum())
        self.explained_variance_ratio_ = np.asarray(fit.explained_variance_ratio).sum() * squares / (squares.sum() or 1)

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the scores under the same ``weights``."""
        return self.fit(X, y, weights, sample_weight).transform(X, weights)

    def _penalty(self) -> tuple[Any, Penalties]:
        return (self.singular_values_, Penalties(cast(Any, self.ridge))) if self.ridge else super()._penalty()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.absent_weight is not None
        return tags


class ConstrainedPCA(_Components):
    """Principal components under the ``constraints`` of ``models.constrained_pca``; by default two free ones.

    The constraints bind the rows that were fitted: ``fit_transform`` returns their scores, while ``transform``
    scores rows freely.

    Attributes:
        scores_: The constrained scores.
        components_: The loadings, as rows.
        mean_: The column means, if ``center``.
        loss_: The sum of squares.
        n_iter_: The steps taken.
    """

    def __init__(self, constraints: Any = None, *, center: bool = True, max_steps: int = MAX_STEPS):
        self.constraints = constraints
        self.center = center
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell. The means are those of the observed cells."""
        table, _ = self._validate(X)
        rows = row_weights(sample_weight, X, len(table))
        counts = np.ones(len(table), table.dtype) if rows is None else rows.astype(table.dtype)
        constraints = [None] * min(2, *table.shape) if self.constraints is None else self.constraints
        free = isinstance(constraints, list | tuple) and all(item is None for item in constraints)
        means = np.ma.average(np.ma.masked_invalid(table), axis=0, weights=counts)
        self.mean_ = np.ma.filled(means, 0).astype(table.dtype) * bool(self.center)
        centred = table - self.mean_
        exact = exact_scores(centred, counts, len(constraints)) if free else None
        with as_an_estimator():
            fit = models.constrained_pca(
                centred,
                constraints,
                weights=None if rows is None else counts[:, None],
                init=None if exact is None else exact[0],
                max_steps=self.max_steps,
            )
            self.scores_ = np.array(fit.scores)
            loadings = np.array(fit.loadings)
            self._keep(fit, len(constraints))
        if free:  # any rotation fits as well, so take the principal one
            self.scores_, values, axes = principal_axes(self.scores_, loadings, counts)
            loadings = axes * values
        self.components_ = loadings.T
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the constrained scores."""
        return self.fit(X, sample_weight=sample_weight).scores_.copy()


class MDS(_Estimator):
    """Multidimensional scaling by ``models.smacof``, of Euclidean distances or of a ``"precomputed"`` table.

    Attributes:
        embedding_: A point for each row.
        stress1_: Stress-1.
        loss_: The raw stress.
        n_iter_: The steps taken.
    """

    _weights_axes = PAIRS

    def __init__(
        self,
        n_components: int = 2,
        *,
        metric: str = "euclidean",
        level: str = "ratio",
        ties: str = "primary",
        max_steps: int = MAX_STEPS,
    ):
        self.n_components = n_components
        self.metric = metric
        self.level = level
        self.ties = ties
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``. In a precomputed table NaN marks a missing pair.

        ``weights`` has one for each pair, and is multiplied by the ``sample_weight`` of both objects. An object of
        weight 0 takes no part, and is placed afterwards.
        """
        precomputed = one_of(self.metric, "metric", ("euclidean", "precomputed")) == "precomputed"
        table, weights = self._validate(X, weights, ensure_min_samples=2)
        self._caution_y(y, weights, (len(table), len(table)))
        rows = row_weights(sample_weight, X, len(table))
        counts = np.ones(len(table)) if rows is None else rows
        objects = np.flatnonzero(counts)
        places = np.cumsum(counts > 0) - 1
        if not precomputed and weights is None and self.level == "ratio":
            # Equal rows share a point, so each is scaled once. Their order then has no effect either.
            _, first, copies = np.unique(table[objects], axis=0, return_index=True, return_inverse=True)
            if len(first) > self.n_components:
                places[objects] = copies
                counts = np.zeros_like(counts)
                np.add.at(counts, objects[first][copies], 1 if rows is None else rows[objects])
                objects = objects[first]
        self._objects = objects
        self._counts = counts[objects][None]
        self._points = None if precomputed else table[objects]
        with as_an_estimator():
            fit = self._scale(table, weights, counts[objects])
            self._keep(fit, self.n_components)
            self._fitted = jax.tree.map(np.asarray, (fit.embedding, fit._transformed))
        self.stress1_ = float(fit.stress1)
        self.embedding_ = self._fitted[0][places]
        if rows is not None and not rows.all():
            self.embedding_[rows == 0] = self._place(table[rows == 0])
        return self

    def _scale(self, table: np.ndarray, weights: Any, counts: np.ndarray) -> models.MDSFit:
        chosen = np.ix_(self._objects, self._objects)
        whole = len(self._objects) == len(table)
        delta = (table if whole else table[chosen]) if self._points is None else pdist(self._points).astype(table.dtype)
        if weights is not None and not (whole and np.all(counts == 1)):
            given = as_array(weights, "weights", ndim=(1, 2), masked=0)
            weights = np.asarray(given if given.ndim == 2 else squareform(given))[chosen]
        if np.any(counts != 1):
            weights = (np.outer(counts, counts) * (1 if weights is None else weights)).astype(table.dtype)
        return models.smacof(
            delta, weights, ndim=self.n_components, level=self.level, ties=self.ties, max_steps=self.max_steps
        )

    def _place(self, new: np.ndarray) -> np.ndarray:
        delta = new[:, self._objects] if self._points is None else cdist(new, self._points)
        with as_an_estimator():
            return np.asarray(place(delta, self._counts, self._fitted[0], self._fitted[1], None), new.dtype)

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the embedding."""
        return self.fit(X, y, weights, sample_weight).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new rows as ``MDSFit.predict`` does. If precomputed, they hold dissimilarities to the fitted ones."""
        check_is_fitted(self)
        if not hasattr(self, "_fitted"):
            raise ValueError("this MDS was stored by an earlier release, without its data; fit it again to transform")
        return self._place(self._validate(X, reset=False)[0])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.pairwise = self.metric == "precomputed"
        return tags
