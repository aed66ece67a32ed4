"""Non-negative factorization, as an estimator."""

from typing import Any, Self

import numpy as np

from jaxmm import models
from jaxmm._data.frames import is_sparse
from jaxmm._data.inputs import as_count
from jaxmm._data.sparse.long_table import SparseTable, in_columns
from jaxmm.core.options import MAX_STEPS
from jaxmm.estimators._base import FLOATS, _Estimator, as_an_estimator, precision_of
from jaxmm.models._multiway.nonnegative import fit_scores

# These come after the import of the base, which says what to install if they are missing.
# isort: split
from sklearn.utils.validation import check_array, check_is_fitted


class NMF(_Estimator):
    """Non-negative factors with cell weights, missing cells and penalties, as described for ``models.nmf``.

    Sparse input needs an ``absent_weight``: 0 if absent cells are missing, 1 if they are zeros.

    Attributes:
        components_: The loadings, as rows, largest component first. Without a penalty they have length 1.
        loss_: The weighted sum of squares or deviance, with the penalties.
        n_iter_: The steps taken.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        loss: str = "squared",
        l1: float | tuple[float, float] | None = None,
        l2: float | tuple[float, float] | None = None,
        absent_weight: float | None = None,
        max_steps: int = MAX_STEPS,
    ):
        self.n_components = n_components
        self.loss = loss
        self.l1 = l1
        self.l2 = l2
        self.absent_weight = absent_weight
        self.max_steps = max_steps

    def _table(self, X: Any, weights: Any, reset: bool) -> tuple[Any, Any]:
        if not is_sparse(X):
            return self._validate(X, weights, reset)
        if len(X.shape) != 2:
            raise ValueError(f"X has shape {X.shape}; a sparse table must have 2 dimensions")
        if reset:
            self._expect_columns(X, None, reset)
        elif isinstance(X, SparseTable):
            columns = getattr(self, "feature_names_in_", self._sparse_columns)
            X = X if columns is None else in_columns(X, columns, "X")
        self._expect_width(X.shape[1], reset)
        return X, weights

    def _absent_weight(self, X: Any) -> float | None:
        return self.absent_weight if is_sparse(X) else None

    def fit(self, X: Any, y: Any = None, weights: Any = None) -> Self:
        """Fit ``X``, in which NaN marks a missing cell. ``weights`` are by cell, row or column."""
        self.fit_transform(X, y, weights)
        return self

    def fit_transform(self, X: Any, y: Any = None, weights: Any = None) -> np.ndarray:
        """Fit, and return the scores."""
        table, weights = self._table(X, weights, reset=True)
        self._caution_y(y, weights, table.shape)
        rank = as_count(self.n_components, "n_components", 1, min(table.shape), f" for X of shape {table.shape}")
        settings: dict[str, Any] = {"loss": self.loss, "l1": self.l1, "l2": self.l2, "max_steps": self.max_steps}
        with as_an_estimator():
            fit = models.nmf(table, weights, rank=rank, absent_weight=self._absent_weight(X), **settings)
            self._keep(fit, rank)
            self.components_ = np.array(fit.loadings).T
            self._sparse_columns = fit.column_labels
            return np.array(fit.scores)

    def transform(self, X: Any, weights: Any = None) -> np.ndarray:
        """Return the non-negative scores that fit each row best, under the loss and the penalties of the fit.

        Rows may be incomplete or sparse. Columns in which all components are 0, such as unseen words, do not count.
        """
        check_is_fitted(self)
        table, weights = self._table(X, weights, reset=False)
        loadings: np.ndarray = self.components_.T.astype(precision_of(table))
        inputs = (table, weights, self._absent_weight(X), loadings, self.l1, self.l2)
        with as_an_estimator():
            fit = fit_scores(*inputs, rank=loadings.shape[1], loss=self.loss, options={"max_steps": self.max_steps})
            return np.array(fit.scores)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the complete rows that these scores stand for."""
        check_is_fitted(self)
        return check_array(X, dtype=FLOATS) @ self.components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.absent_weight is not None
        return tags
