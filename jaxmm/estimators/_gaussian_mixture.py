"""A Gaussian mixture as a scikit-learn estimator."""

from typing import Any, Self

import jax
import numpy as np

from jaxmm import models
from jaxmm._data.inputs import as_count, one_of
from jaxmm.core.options import MAX_STEPS
from jaxmm.estimators._base import _Estimator, as_an_estimator, row_weights
from jaxmm.models._mixtures.fit import evaluate
from jaxmm.models._mixtures.parts import Mixture
from jaxmm.models._mixtures.run import free_parameters

# These come after the import of the base, which says what to install if they are missing.
# isort: split
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

_COVARIANCES = {"full": "full", "tied": "tied", "diag": "diagonal", "diagonal": "diagonal", "spherical": "spherical"}


class GaussianMixture(DensityMixin, _Estimator):
    """A mixture of normal distributions by ``models.gaussian_mixture``. NaN marks a missing cell, in every method.

    The first of the ``n_init`` starts is deterministic; ``random_state`` seeds the other starts and ``sample``.

    Attributes:
        weights_: The mixing proportions.
        means_: A row for each component.
        covariances_: Shaped as in scikit-learn, for a ``covariance_type`` of ``"full"``, ``"tied"``, ``"diag"`` or
            ``"spherical"``.
        converged_: Whether the run converged.
        loss_: Minus the log-likelihood.
        n_iter_: The steps taken.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        min_variance: float = 1e-6,
        n_init: int = 1,
        random_state: Any = None,
        max_steps: int = MAX_STEPS,
    ):
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.min_variance = min_variance
        self.n_init = n_init
        self.random_state = random_state
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit ``X``. ``sample_weight`` is the frequency of each row."""
        covariance = _COVARIANCES[one_of(self.covariance_type, "covariance_type", tuple(_COVARIANCES))]
        table, _ = self._validate(X, ensure_min_samples=2)
        rows = row_weights(sample_weight, X, len(table))
        k = as_count(self.n_components, "n_components", 1, len(table), f" for X of shape {table.shape}")
        starts: dict[str, Any] = {}
        if as_count(self.n_init, "n_init", 1) > 1:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
            starts = {"starts": self.n_init, "key": jax.random.key(seed)}
        with as_an_estimator():
            fit = models.gaussian_mixture(
                table,
                None if rows is None else rows.astype(table.dtype),
                components=k,
                covariance=covariance,
                min_variance=self.min_variance,
                max_steps=self.max_steps,
                **starts,
            )
            self._keep(fit, k)
            self.converged_ = bool(fit.converged)
        self.weights_ = np.array(fit.proportions)
        self.means_ = np.array(fit.means)
        matrices = np.asarray(fit.covariances)
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        own = {"full": matrices, "tied": matrices[0], "diagonal": variances, "spherical": variances[:, 0]}
        self.covariances_ = own[covariance].copy()
        self._free_shape = np.shape(fit.solution.x.covariances)
        return self

    def _mixture(self, dtype: Any) -> Mixture:
        parts = (self.weights_, self.means_, self.covariances_.reshape(self._free_shape))
        return Mixture._make(part.astype(dtype) for part in parts)

    def _evaluate(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        table, _ = self._validate(X, reset=False)
        mixture = self._mixture(table.dtype)
        with as_an_estimator():
            logs, posterior = evaluate(table, mixture, diagonal=not mixture.has_matrices)
        return np.array(logs), np.array(posterior)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each component, given the observed cells of each row."""
        return self._evaluate(X)[1]

    def transform(self, X: Any) -> np.ndarray:
        """Return the same probabilities, as features for the next step of a pipeline."""
        return self.predict_proba(X)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable component of each row."""
        return self.predict_proba(X).argmax(axis=1)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log density of the observed cells of each row."""
        return self._evaluate(X)[0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean of ``score_samples``."""
        return float(self.score_samples(X).mean())

    def aic(self, X: Any) -> float:
        """Return Akaike's criterion on ``X``; lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * free_parameters(self._mixture(float)))

    def bic(self, X: Any) -> float:
        """Return Schwarz's criterion on the rows of ``X`` that have an observed cell; lower is better."""
        deviance = -2 * self.score_samples(X).sum()
        rows = np.sum(~np.isnan(self._validate(X, reset=False)[0]).all(axis=1))
        return float(deviance + free_parameters(self._mixture(float)) * np.log(rows))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return random rows from the mixture, and the component of each."""
        check_is_fitted(self)
        rng = check_random_state(self.random_state)
        shares = self.weights_.astype(float)
        labels = rng.choice(len(shares), as_count(n_samples, "n_samples", 1), p=shares / shares.sum())
        with as_an_estimator():
            roots = np.linalg.cholesky(np.asarray(self._mixture(float).matrices()))
        rows = rng.standard_normal((n_samples, self.n_features_in_))
        for k, root in enumerate(roots):
            rows[labels == k] = self.means_[k] + rows[labels == k] @ root.T
        return rows.astype(self.means_.dtype), labels
