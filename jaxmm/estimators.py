"""scikit-learn estimators. They take and return NumPy arrays or data frames, in the precision of their input."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxmm import models
from jaxmm._numerics.checks import DataWarning, warn
from jaxmm._numerics.frames import has_marked_cells, is_container, read
from jaxmm._numerics.inputs import as_count, as_values, as_weights, one_of
from jaxmm._numerics.intake import CELL_WEIGHTS, PAIRS, SQUARE, align
from jaxmm._numerics.labels import Axes, have_same_members
from jaxmm.core.options import MAX_STEPS
from jaxmm.models._lowrank.scoring import score_rows

try:
    from scipy.sparse import issparse
    from scipy.spatial.distance import pdist
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'jaxmm.estimators needs scikit-learn: pip install scikit-learn, or ".[sklearn]" in a clone'
    ) from error

__all__ = ["MDS", "ConstrainedPCA", "WeightedPCA"]

_FLOATS = [np.float64, np.float32]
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
        square = self.__sklearn_tags__().input_tags.pairwise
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
        if weights is None and y is not None and np.shape(y) == shape:
            warn("y is ignored, and has the shape of weights; if it holds those, pass it as weights=", DataWarning)

    def _keep(self, fit: models.Fit, width: int) -> None:
        self.loss_, self.n_iter_, self._n_features_out = float(fit.loss), int(fit.steps), width

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Components(_Estimator):
    components_: np.ndarray
    mean_: np.ndarray

    def _penalty(self) -> tuple[Any, Any] | None:
        return None

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete, on the components."""
        check_is_fitted(self)
        X, weights = self._validate(X, weights, reset=False)
        with _as_an_estimator():
            mean, *known = jax.tree.map(
                lambda a: np.asarray(a, X.dtype), (self.mean_, self.components_.T, self._penalty())
            )
            return np.array(score_rows(X - mean, as_weights(weights, X), *known))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=_FLOATS) @ self.components_ + self.mean_


class WeightedPCA(_Components):
    """Principal components with cell weights and missing cells, by ``models.weighted_lowrank``.

    Attributes:
        components_: Orthonormal rows.
        singular_values_: Those of the fit.
        mean_: The column effects.
        loss_: The weighted sum of squares.
        n_iter_: The steps taken.
    """

    def __init__(
        self, n_components: int = 2, *, center: bool = True, ridge: float | None = None, max_steps: int = MAX_STEPS
    ):
        self.n_components, self.center, self.ridge, self.max_steps = n_components, center, ridge, max_steps

    def fit(self, X: Any, y: Any = None, weights: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell; ``weights`` are by cell, row or column."""
        X, weights = self._validate(X, weights)
        self._caution_y(y, weights, X.shape)
        rank = as_count(self.n_components, "n_components", 1, min(X.shape), f" for X of shape {X.shape}")
        with _as_an_estimator():
            fit = models.weighted_lowrank(
                X, weights, rank=rank, center=self.center, ridge=self.ridge, max_steps=self.max_steps
            )
            self.components_, self.mean_ = np.array(fit.loadings).T, np.array(fit.mean)
            self.singular_values_ = np.array(fit.singular_values)
            self._keep(fit, rank)
        return self

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None) -> np.ndarray:
        """Fit, and return the scores under the same weights."""
        return self.fit(X, y, weights).transform(X, weights)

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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell."""
        X, _ = self._validate(X)
        constraints = [None] * min(2, *X.shape) if self.constraints is None else self.constraints
        self.mean_ = np.ma.masked_invalid(X).mean(axis=0).filled(0).astype(X.dtype) * bool(self.center)
        with _as_an_estimator():
            fit = models.constrained_pca(X - self.mean_, constraints, max_steps=self.max_steps)
            self.scores_, self.components_ = np.array(fit.scores), np.array(fit.loadings).T
            self._keep(fit, len(constraints))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return the constrained scores."""
        return self.fit(X).scores_.copy()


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

    def fit(self, X: Any, y: Any = None, weights: Any = None) -> Self:
        """Fit ``X``. In a precomputed table NaN marks a missing pair; ``weights`` has one for each pair."""
        given = one_of(self.metric, "metric", ("euclidean", "precomputed")) == "precomputed"
        X, weights = self._validate(X, weights, ensure_min_samples=2)
        self._caution_y(y, weights, (len(X), len(X)))
        with _as_an_estimator():
            table = X if given else pdist(X).astype(X.dtype)
            fit = models.smacof(
                table, weights, ndim=self.n_components, level=self.level, ties=self.ties, max_steps=self.max_steps
            )
            self.embedding_, self.stress1_ = np.array(fit.embedding), float(fit.stress1)
            self._keep(fit, self.n_components)
        return self

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None) -> np.ndarray:
        """Fit, and return the embedding."""
        return self.fit(X, y, weights).embedding_.copy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.pairwise = self.metric == "precomputed"
        return tags
