"""One small problem for each model and method: a function of one array, that array, and how to spoil it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import pdist

import jaxmm
from jaxmm import models


class Case(NamedTuple):
    fit: Callable
    data: np.ndarray

    @property
    def spoiled(self):
        data = self.data.copy()
        data.flat[1] = np.inf
        return data

    @property
    def direction(self):
        """A change of the data that keeps its ties, zeros and symmetry."""
        return self.data * np.cos(7 * self.data / self.data.std())


def fitted_quantity(fit):
    """Return a mix of fitted values that no symmetry of the model changes."""
    if hasattr(fit, "embedding") or hasattr(fit, "rows"):
        points = fit.embedding if hasattr(fit, "embedding") else jnp.vstack([fit.rows, fit.columns])
        values = jnp.sum((points[:, None] - points[None]) ** 2, axis=-1)
    elif hasattr(fit, "vector"):
        values = fit.vector**2
    else:
        names = ("fitted", "location", "means", "uniquenesses", "correlations", "eigenvalues")
        values = next(getattr(fit, name) for name in names if hasattr(fit, name))
    return values.ravel() @ np.cos(np.arange(values.size) ** 2.0)


CRASH = jaxmm.datasets.crash()


def _lowrank(**settings):
    return Case(lambda x, **options: models.weighted_lowrank(x, 1 / CRASH, rank=2, **settings, **options), CRASH)


CASES = {
    "weighted_lowrank": _lowrank(),
    "weighted_lowrank-subspace": _lowrank(method="subspace", bound="row", center=True),
    "weighted_lowrank-majorization": _lowrank(method="majorization"),
}

RNG = np.random.default_rng(0)
DESIGN, RESPONSE = RNG.standard_normal((10, 3)), RNG.standard_normal(10) + np.arange(10) / 3
WEIGHTS = np.cov(RNG.standard_normal((10, 40)))
CASES |= {
    "isotonic_regression": Case(partial(models.isotonic_regression, weights=WEIGHTS), RESPONSE),
    "weighted_least_squares": Case(
        partial(models.weighted_least_squares, weights=WEIGHTS, projection=jaxmm.projections.sphere, bound="row_sum"),
        RESPONSE,
    ),
    "generalized_least_squares": Case(
        partial(models.generalized_least_squares, DESIGN, weights=WEIGHTS, bound="gershgorin"), RESPONSE
    ),
    "covariance_structure": Case(
        partial(
            models.covariance_structure, sigma=lambda t: t[0] + t[1] * np.eye(10), init=np.ones(2), bound="eigenvalue"
        ),
        WEIGHTS,
    ),
    "constrained_pca": Case(partial(models.constrained_pca, constraints=["increasing", None]), CRASH),
}

DELTA = pdist(RNG.standard_normal((7, 3)) * [3, 2, 1])
CASES |= {
    "smacof": Case(models.smacof, DELTA),
    "smacof-ordinal": Case(partial(models.smacof, level="ordinal", ndim=1, weights=RNG.random(21) + 1), DELTA),
    "classical_scaling": Case(models.classical_scaling, DELTA),
    "sstress": Case(models.sstress, DELTA),
    "unfolding": Case(models.unfolding, np.sqrt(CRASH[:8, :5])),
    "full_weight_mds": Case(partial(models.full_weight_mds, weights=np.eye(21) + 0.1, bound="row_sum"), DELTA),
    "replicated_mds": Case(partial(models.replicated_mds, shrinkage=0.5, bound="row_sum"), DELTA + RNG.random((9, 21))),
}

X, NOISE = np.column_stack([np.ones(30), RNG.standard_normal((30, 2))]), RNG.standard_normal(30)
GROUPS, COUNTS = np.arange(30) % 6, CRASH[:, 0]
Y = X @ [1, 2, 0] + NOISE + GROUPS
CASES |= {
    "regression-huber": Case(partial(models.regression, X, loss="huber"), Y),
    "regression-logistic": Case(partial(models.regression, y=NOISE > 0, loss="logistic"), X),
    "regression-quantile": Case(partial(models.regression, X, loss="quantile", quantile=0.3, penalty="lasso"), Y),
    "separable_least_squares": Case(
        partial(models.separable_least_squares, lambda t: jnp.exp(t * X[:, 1:2]), init=0.1), np.exp(X[:, 1]) + NOISE / 9
    ),
    "yates": Case(partial(models.yates, X, weights=GROUPS), Y),
    "weighted_median": Case(models.weighted_median, Y[:29]),
    "spatial_median": Case(models.spatial_median, X),
    "facility_location": Case(partial(models.facility_location, weights=RNG.random((2, 30)), links=1 - np.eye(2)), X),
    "rasch": Case(models.rasch, 1.0 * (RNG.random((8, 12)) < 0.5)),
    "proportional_fitting": Case(partial(models.proportional_fitting, margins=[0, 1]), CRASH),
    "loglinear": Case(partial(models.loglinear, X[:24]), COUNTS),
    "tomography": Case(partial(models.tomography, np.abs(X[:24])), COUNTS),
    "poisson_mixture": Case(partial(models.poisson_mixture, components=2), COUNTS),
    "gaussian_mixture": Case(partial(models.gaussian_mixture, components=2), X[:, 1:] + 3 * (GROUPS[:, None] % 2)),
    "variance_components": Case(partial(models.variance_components, X, covariances=[GROUPS[:, None] == GROUPS]), Y),
    "mixed_model": Case(partial(models.mixed_model, X, groups=GROUPS), Y),
}

LATENT = RNG.standard_normal((60, 1)) + RNG.standard_normal((60, 4))
CODES, CORRELATIONS = np.round(LATENT).clip(-2, 2), np.corrcoef(LATENT.T)


def _levels(level, count=4):
    """A fit depends smoothly on its data only through a numerical variable."""
    return ["numerical", *[level] * (count - 1)]


CASES |= {
    "factor_analysis": Case(partial(models.factor_analysis, factors=1), CORRELATIONS),
    "data_factor_analysis": Case(partial(models.data_factor_analysis, factors=1), LATENT),
    "rayleigh_quotient": Case(models.rayleigh_quotient, WEIGHTS),
    "rayleigh_quotient-coordinates": Case(partial(models.rayleigh_quotient, method="coordinates"), WEIGHTS),
    "quadratic_on_sphere": Case(
        partial(models.quadratic_on_sphere, b=-RESPONSE, cone=jaxmm.projections.isotonic), WEIGHTS
    ),
    "canonical_correlation": Case(partial(models.canonical_correlation, y=CODES[:, :2] ** 3), LATENT),
    "homogeneity": Case(partial(models.homogeneity, levels=_levels("nominal")), CODES),
    "nonlinear_pca": Case(partial(models.nonlinear_pca, ndim=1, levels="monotone_spline", knots=1), LATENT),
    "aspect": Case(partial(models.aspect, function=jaxmm.aspects.determinant(), levels=_levels("ordinal")), CODES),
    "additive_regression": Case(
        lambda x, **options: models.additive_regression(x[:, 1:], x[:, 0], levels=_levels("nominal", 3), **options),
        CODES,
    ),
    "nonlinear_canonical": Case(
        lambda x, **options: models.nonlinear_canonical(x[:, :2], x[:, 2:], levels=_levels("nominal", 2), **options),
        CODES,
    ),
    "lineals": Case(partial(models.lineals, levels=_levels("nominal")), CODES),
    "ordinals": Case(partial(models.ordinals, levels=_levels("ordinal")), CODES),
}
