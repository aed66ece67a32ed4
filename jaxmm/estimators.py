"""scikit-learn estimators. They take and return NumPy arrays or data frames, in the precision of their input."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, Self, cast

import jax
import numpy as np

from jaxmm import models
from jaxmm._numerics.checks import DataWarning, warn
from jaxmm._numerics.frames import has_marked_cells, is_container, read
from jaxmm._numerics.inputs import as_array, as_count, as_values, as_weights, one_of
from jaxmm._numerics.intake import CELL_WEIGHTS, PAIRS, SQUARE, align
from jaxmm._numerics.labels import Axes, have_same_members
from jaxmm.core.options import MAX_STEPS
from jaxmm.models._lowrank.scoring import score_rows
from jaxmm.models._mds.placing import place

try:
    from scipy.sparse import issparse
    from scipy.spatial.distance import cdist, pdist, squareform
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'jaxmm.estimators needs scikit-learn: pip install scikit-learn, or ".[sklearn]" in a clone'
    ) from error

__all__ = ["MDS", "ConstrainedPCA", "WeightedPCA"]

_FLOATS = [np.float64, np.float32]
_SVD_UP_TO = 200  # rows or columns
_OWN_NAMES = {"x": "X", "y": "X", "dissimilarities": "X", "ndim": "n_components"}
_MODELS_NAMES = rf"\b({'|'.join(_OWN_NAMES)})\b"


@contextlib.contextmanager
def _as_an_estimator() -> Iterator[None]:
    """Compute in the input's precision, and let errors name the estimator's arguments, not the model's."""
    try:
        with jax.enable_x64(True):
            yield
    except ValueError as error:
        raise ValueError(re.sub(_MODELS_NAMES, lambda name: _OWN_NAMES[name[0]], str(error))) from None


class _Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    _weights_axes = CELL_WEIGHTS

    def _validate(self, X: Any, weights: Any = None, reset: bool = True, **rules: Any) -> tuple[np.ndarray, Any]:
        """Return ``X`` with NaN for what is missing, and the weights in its order."""
        square = reset and self.__sklearn_tags__().input_tags.pairwise
        axes = Axes()
        labels = read(X, "X").labels if is_container(X) else ()
        known = None if reset else getattr(self, "feature_names_in_", None)
        if known is not None and len(labels) == 2 and labels[1] is not None and have_same_members(labels[1], known):
            axes.order("columns", known, "the fit")
        elif not hasattr(X, "dims"):
            validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)
        elif reset and len(labels) == 2 and labels[1] is not None and isinstance(labels[1][0], str):
            self.feature_names_in_ = labels[1].astype(object)
        given = {"X": X, "weights": weights}
        declared = {"X": SQUARE if square else "rows columns", "weights": self._weights_axes}
        # What scikit-learn reads as well, or refuses in its own words, is left to it.
        if not (labels or (square and not issparse(X)) or has_marked_cells(X)):
            del declared["X"]
        align(given, declared, axes)
        values = as_values(given["X"], "X") if "X" in declared else X
        finite = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        values = check_array(values, dtype=_FLOATS, ensure_all_finite=finite, estimator=self, input_name="X", **rules)
        if reset:
            self.n_features_in_ = values.shape[1]
        elif values.shape[1] != self.n_features_in_:
            name = type(self).__name__
            raise ValueError(
                f"X has {values.shape[1]} features, but {name} is expecting {self.n_features_in_} features as input"
            )
        return values, given["weights"]

    def _caution_y(self, y: Any, weights: Any, shape: tuple[int, ...]) -> None:
        if weights is None and y is not None and np.asarray(y).shape == shape:
            warn("y is ignored, and has the shape of weights; if it holds those, pass it as weights=", DataWarning)

    def _keep(self, fit: models.Fit, width: int) -> None:
        self.loss_, self.n_iter_, self._n_features_out = float(fit.loss), int(fit.steps), width

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _row_weights(sample_weight: Any, X: Any, count: int) -> np.ndarray | None:
    """Return the weights of the rows in their order, checked as scikit-learn does."""
    if sample_weight is None:
        return None
    axes = Axes()
    axes.order("rows", read(X, "X").labels[0] if is_container(X) else None, "X")
    given = {"sample_weight": sample_weight}
    align(given, {"sample_weight": "rows"}, axes)
    weights: np.ndarray = np.ma.filled(np.ma.asarray(given["sample_weight"], float), 0)
    weights = np.full(count, weights) if weights.ndim == 0 else weights
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}; it must have shape {(count,)}")
    if not np.all((weights >= 0) & (weights < np.inf)) or not weights.any():
        raise ValueError("sample_weight must be non-negative and finite, with at least one weight that is not zero")
    return weights


def _principal_axes(scores: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return scores that are orthonormal under the ``rows``' weights, singular values, and orthonormal loadings."""
    basis, triangle = np.linalg.qr(loadings)
    scores = scores @ triangle.T
    _, values, turn = np.linalg.svd(np.sqrt(rows)[:, None] * scores, full_matrices=False)
    turn = turn.T * np.sign((basis @ turn.T)[np.abs(basis @ turn.T).argmax(axis=0), np.arange(len(turn))])
    return scores @ turn / np.where(values > 0, values, 1), values, basis @ turn


def _exact_scores(X: np.ndarray, rows: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the principal components of a complete table, where one SVD is cheaper than the steps that it saves."""
    if min(X.shape) > _SVD_UP_TO or np.isnan(X).any() or rank > min(X.shape):
        return None
    loadings = np.linalg.svd(np.sqrt(rows)[:, None] * X, full_matrices=False)[2][:rank].T
    return X @ loadings, loadings


class _Components(_Estimator):
    components_: np.ndarray
    mean_: np.ndarray

    def _penalty(self) -> tuple[Any, Any] | None:
        return None

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete, on the components."""
        check_is_fitted(self)
        X, weights = self._validate(X, weights, reset=False)
        known = (self.mean_, self.components_.T, self._penalty())
        mean, loadings, penalty = jax.tree.map(lambda a: np.asarray(a, X.dtype), known)
        with _as_an_estimator():
            return np.array(score_rows(X - mean, as_weights(weights, X), loadings, penalty))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=_FLOATS) @ self.components_ + self.mean_


class WeightedPCA(_Components):
    """Principal components with cell weights and missing cells, by ``models.weighted_lowrank``.

    Attributes:
        components_: Orthonormal rows.
        singular_values_: Those of the fit.
        explained_variance_: Their squares over the number of rows less one, which with centring are variances.
        explained_variance_ratio_: As for ``LowRankFit``.
        mean_: The column effects.
        loss_: The weighted sum of squares.
        n_iter_: The steps taken.
    """

    def __init__(
        self, n_components: int = 2, *, center: bool = True, ridge: float | None = None, max_steps: int = MAX_STEPS
    ):
        self.n_components, self.center, self.ridge, self.max_steps = n_components, center, ridge, max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell.

        ``weights`` are by cell, row or column. ``sample_weight`` multiplies them by row, and also counts as a
        frequency in the mean, the axes and the variances.
        """
        table, weights = self._validate(X, weights)
        self._caution_y(y, weights, table.shape)
        rows = _row_weights(sample_weight, X, len(table))
        rank = as_count(self.n_components, "n_components", 1, min(table.shape), f" for X of shape {table.shape}")
        counts = np.ones(len(table), table.dtype) if rows is None else rows.astype(table.dtype)
        exact = None
        if weights is None and not self.ridge:
            centre = counts @ table / counts.sum() * bool(self.center)
            exact = _exact_scores(table - centre, counts, rank)
        with _as_an_estimator():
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

    def _keep_axes(self, fit: models.LowRankFit, rows: np.ndarray) -> None:
        scores, loadings = np.asarray(fit.scores), np.asarray(fit.loadings)
        centre = rows @ scores / rows.sum() * bool(self.center)
        _, self.singular_values_, axes = _principal_axes(scores - centre, loadings, rows)
        self.components_ = axes.T
        self.mean_ = np.asarray(fit.mean) + loadings @ centre
        squares = self.singular_values_**2
        self.explained_variance_ = squares / (rows.sum() - 1 if rows.sum() > 1 else rows.sum())
        self.explained_variance_ratio_ = np.asarray(fit.explained_variance_ratio).sum() * squares / (squares.sum() or 1)

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the scores under the same ``weights``."""
        return self.fit(X, y, weights, sample_weight).transform(X, weights)

    def _penalty(self) -> tuple[Any, Any] | None:
        return (self.ridge, self.singular_values_) if self.ridge else None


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
        self.constraints, self.center, self.max_steps = constraints, center, max_steps

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell. The means are those of the observed cells."""
        table, _ = self._validate(X)
        rows = _row_weights(sample_weight, X, len(table))
        counts = np.ones(len(table), table.dtype) if rows is None else rows.astype(table.dtype)
        constraints = [None] * min(2, *table.shape) if self.constraints is None else self.constraints
        free = isinstance(constraints, list | tuple) and all(item is None for item in constraints)
        means = np.ma.average(np.ma.masked_invalid(table), axis=0, weights=counts)
        self.mean_ = np.ma.filled(means, 0).astype(table.dtype) * bool(self.center)
        centred = table - self.mean_
        exact = _exact_scores(centred, counts, len(constraints)) if free else None
        with _as_an_estimator():
            fit = models.constrained_pca(
                centred,
                constraints,
                weights=None if rows is None else counts[:, None],
                init=None if exact is None else exact[0],
                max_steps=self.max_steps,
            )
            self.scores_, loadings = np.array(fit.scores), np.array(fit.loadings)
            self._keep(fit, len(constraints))
        if free:  # any rotation fits as well, so take the principal one
            self.scores_, values, axes = _principal_axes(self.scores_, loadings, counts)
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
        self.n_components, self.metric, self.level, self.ties = n_components, metric, level, ties
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``. In a precomputed table NaN marks a missing pair.

        ``weights`` has one for each pair, and is multiplied by the ``sample_weight`` of both objects. An object of
        weight 0 takes no part, and is placed afterwards.
        """
        precomputed = one_of(self.metric, "metric", ("euclidean", "precomputed")) == "precomputed"
        table, weights = self._validate(X, weights, ensure_min_samples=2)
        self._caution_y(y, weights, (len(table), len(table)))
        rows = _row_weights(sample_weight, X, len(table))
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
        with _as_an_estimator():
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
        with _as_an_estimator():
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
