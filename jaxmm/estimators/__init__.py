"""scikit-learn estimators. They take and return NumPy arrays or data frames, in the precision of their input."""

import sys
from typing import Any, Self

import jax
import numpy as np

from jaxmm import models
from jaxmm._data.declarations import PAIRS
from jaxmm._data.inputs import as_array, one_of
from jaxmm._runtime.pickling import publish
from jaxmm.core.options import MAX_STEPS
from jaxmm.estimators._axes import exact_scores, principal_axes
from jaxmm.estimators._base import FLOATS, _Estimator, as_an_estimator, precision_of, row_weights
from jaxmm.estimators._gaussian_mixture import GaussianMixture
from jaxmm.estimators._nmf import NMF
from jaxmm.estimators._weighted_pca import WeightedPCA
from jaxmm.models._lowrank.new_rows import RowModel
from jaxmm.models._mds.placing import place

# These come after the import of the base, which says what to install if they are missing.
# isort: split
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.utils.validation import check_array, check_is_fitted

__all__ = ["MDS", "NMF", "ConstrainedPCA", "GaussianMixture", "WeightedPCA"]


class ConstrainedPCA(_Estimator):
    """Principal components under the ``constraints`` of ``models.constrained_pca``; by default two without any.

    The constraints apply only to the rows that were fitted. ``fit_transform`` returns their constrained scores, while
    ``transform`` computes scores without constraints.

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

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the regression of each row, which may be incomplete, on the components."""
        check_is_fitted(self)
        table, weights = self._validate(X, weights, reset=False)
        model = RowModel(self.mean_.astype(precision_of(table)), self.components_.T.astype(precision_of(table)))
        with as_an_estimator():
            return np.array(model.transform(table, weights, None))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=FLOATS) @ self.components_ + self.mean_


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


publish(sys.modules[__name__])
