"""One small problem for each model and method: a function of one array, that array, and how to spoil it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist, pdist

import jaxmm
from jaxmm import models


class Case(NamedTuple):
    """``arguments`` holds the data too, under the name ``varied``."""

    model: Callable
    varied: str
    arguments: dict

    @property
    def data(self):
        return self.arguments[self.varied]

    def fit(self, data, /, **options):
        """Fit other data, with the rest of the input in the same precision."""

        def cast(value):
            return value.astype(data.dtype) if isinstance(value, np.ndarray) and value.dtype.kind == "f" else value

        arguments = {name: cast(value) for name, value in self.arguments.items()}
        return self.model(**arguments | {self.varied: data} | options)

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
        names = ("fitted", "location", "means", "uniquenesses", "correlations", "eigenvalues", "covariances")
        values = next(getattr(fit, name) for name in names if hasattr(fit, name))
        values = values[0] if isinstance(values, tuple) else values
    return jnp.ravel(values) @ np.cos(np.arange(values.size) ** 2.0)


def case(model, **arguments):
    """The first argument is the one that varies."""
    return Case(model, next(iter(arguments)), arguments)


CRASH = jaxmm.datasets.crash()
RNG = np.random.default_rng(0)


def _lowrank(**settings):
    return case(models.weighted_lowrank, x=CRASH, weights=1 / CRASH, rank=2, **settings)


CASES = {
    "weighted_lowrank": _lowrank(),
    "weighted_lowrank-subspace": _lowrank(method="subspace", bound="row", center=True),
    "weighted_lowrank-cg": _lowrank(method="cg"),
    "weighted_lowrank-majorization": _lowrank(method="majorization"),
    "generalized_lowrank": case(models.generalized_lowrank, x=CRASH, rank=2, loss="poisson", center=True),
    "generalized_lowrank-negative_binomial": case(
        models.generalized_lowrank, x=CRASH, rank=1, loss="negative_binomial", center=True, row_effects=True
    ),
    # No residual may lie within a finite difference of the threshold, where the derivatives of the fit jump.
    "generalized_lowrank-huber": case(models.generalized_lowrank, x=CRASH, rank=2, loss="huber", ridge=3.0),
}

DESIGN, RESPONSE = RNG.standard_normal((10, 3)), RNG.standard_normal(10) + np.arange(10) / 3
WEIGHTS = np.cov(RNG.standard_normal((10, 40)))
CASES |= {
    "isotonic_regression": case(models.isotonic_regression, y=RESPONSE, weights=WEIGHTS),
    "weighted_least_squares": case(
        models.weighted_least_squares, y=RESPONSE, weights=WEIGHTS, projection=jaxmm.projections.sphere, bound="row_sum"
    ),
    "generalized_least_squares": case(
        models.generalized_least_squares, y=RESPONSE, design=DESIGN, weights=WEIGHTS, bound="gershgorin"
    ),
    "covariance_structure": case(
        models.covariance_structure,
        covariances=WEIGHTS,
        sigma=lambda t: t[0] + t[1] * np.eye(10),
        init=np.ones(2),
        bound="eigenvalue",
    ),
    "constrained_pca": case(models.constrained_pca, y=CRASH, constraints=["increasing", None]),
}

DELTA = pdist(RNG.standard_normal((7, 3)) * [3, 2, 1])
NEARLY_FLAT = cdist(*np.split(np.random.default_rng(2).standard_normal((13, 3)) * [3, 2, 1], [8]))
CASES |= {
    "smacof": case(models.smacof, dissimilarities=DELTA),
    "smacof-ordinal": case(models.smacof, dissimilarities=DELTA, level="ordinal", ndim=1, weights=RNG.random(21) + 1),
    "classical_scaling": case(models.classical_scaling, dissimilarities=DELTA),
    "sstress": case(models.sstress, dissimilarities=DELTA),
    "sstress-points": case(models.sstress, dissimilarities=DELTA, method="points", level="ordinal", ndim=1),
    "sstress-spline": case(models.sstress, dissimilarities=DELTA, method="points", level="spline", knots=1),
    "unfolding": case(models.unfolding, dissimilarities=np.sqrt(CRASH[:8, :5])),
    "unfolding-points": case(models.unfolding, dissimilarities=NEARLY_FLAT, squared=True, method="points"),
    "unfolding-four_blocks": case(models.unfolding, dissimilarities=NEARLY_FLAT, squared=True, method="four_blocks"),
    "full_weight_mds": case(models.full_weight_mds, dissimilarities=DELTA, weights=np.eye(21) + 0.1, bound="row_sum"),
    "replicated_mds": case(
        models.replicated_mds, replications=DELTA + RNG.random((9, 21)), shrinkage=0.5, bound="row_sum"
    ),
}

X, NOISE = np.column_stack([np.ones(30), RNG.standard_normal((30, 2))]), RNG.standard_normal(30)
GROUPS, COUNTS = np.arange(30) % 6, CRASH[:, 0]
Y = X @ [1, 2, 0] + NOISE + GROUPS
CASES |= {
    "regression-huber": case(models.regression, y=Y, design=X, loss="huber"),
    "regression-logistic": case(models.regression, design=X, y=NOISE > 0, loss="logistic"),
    "regression-quantile": case(models.regression, y=Y, design=X, loss="quantile", quantile=0.3, penalty="lasso"),
    "separable_least_squares": case(
        models.separable_least_squares, y=np.exp(X[:, 1]) + NOISE / 9, design=lambda t: jnp.exp(t * X[:, 1:2]), init=0.1
    ),
    "yates": case(models.yates, y=Y, design=X, weights=GROUPS),
    "weighted_median": case(models.weighted_median, y=Y[:29]),
    "spatial_median": case(models.spatial_median, points=X),
    "facility_location": case(models.facility_location, points=X, weights=RNG.random((2, 30)), links=1 - np.eye(2)),
    "rasch": case(models.rasch, responses=1.0 * (RNG.random((8, 12)) < 0.5)),
    "proportional_fitting": case(models.proportional_fitting, table=CRASH, margins=[0, 1]),
    "loglinear": case(models.loglinear, counts=COUNTS, design=X[:24]),
    "tomography": case(models.tomography, counts=COUNTS, design=np.abs(X[:24])),
    "poisson_mixture": case(models.poisson_mixture, counts=COUNTS, components=2),
    "gaussian_mixture": case(models.gaussian_mixture, x=X[:, 1:] + 3 * (GROUPS[:, None] % 2), components=2),
    "variance_components": case(models.variance_components, y=Y, design=X, covariances=[GROUPS[:, None] == GROUPS]),
    "mixed_model": case(models.mixed_model, y=Y, design=X, groups=GROUPS),
}

LATENT = RNG.standard_normal((60, 1)) + RNG.standard_normal((60, 4))
CODES, CORRELATIONS = np.round(LATENT).clip(-2, 2), np.corrcoef(LATENT.T)


def _levels(level, count=4):
    """A fit depends smoothly on its data only through a numerical variable."""
    return ["numerical", *[level] * (count - 1)]


CASES |= {
    "factor_analysis": case(models.factor_analysis, correlations=CORRELATIONS, factors=1),
    "data_factor_analysis": case(models.data_factor_analysis, y=LATENT, factors=1),
    "rayleigh_quotient": case(models.rayleigh_quotient, a=WEIGHTS),
    "rayleigh_quotient-coordinates": case(models.rayleigh_quotient, a=WEIGHTS, method="coordinates"),
    "quadratic_on_sphere": case(models.quadratic_on_sphere, a=WEIGHTS, b=-RESPONSE, cone=jaxmm.projections.isotonic),
    "canonical_correlation": case(models.canonical_correlation, x=LATENT, y=CODES[:, :2] ** 3),
    "homogeneity": case(models.homogeneity, data=CODES, levels=_levels("nominal")),
    "nonlinear_pca": case(models.nonlinear_pca, data=LATENT, ndim=1, levels="monotone_spline", knots=1),
    "aspect": case(models.aspect, data=CODES, function=jaxmm.aspects.determinant(), levels=_levels("ordinal")),
    "additive_regression": case(
        models.additive_regression, x=CODES[:, 1:], y=CODES[:, 0], levels=_levels("nominal", 3)
    ),
    "nonlinear_canonical": case(
        models.nonlinear_canonical, x=CODES[:, :2], y=CODES[:, 2:], levels=_levels("nominal", 2)
    ),
    "lineals": case(models.lineals, data=CODES, levels=_levels("nominal")),
    "ordinals": case(models.ordinals, data=CODES, levels=_levels("ordinal")),
}

TRIPLE = [RNG.random((size, 2)) + np.eye(size, 2) for size in (5, 4, 3)]
CUBE = np.einsum("ir,jr,kr->ijk", *TRIPLE) + RNG.standard_normal((5, 4, 3)) / 20
PEAKS = np.exp(-(((np.arange(9)[:, None] - [2.2, 5.6]) / 1.5) ** 2))
MIXTURES = PEAKS @ np.array([[3, 2, 1, 0, 0], [0, 0, 1, 2, 3]]) + RNG.standard_normal((9, 5)) / 10
POINTS = RNG.standard_normal((7, 2))
STRETCHED = np.stack([pdist(POINTS * stretch) for stretch in ([1, 2], [2, 1], [1, 1])]) + RNG.random((3, 21)) / 3


def _kernel(positions, values, weights):
    near = weights * jnp.exp(-((positions[:, None] - positions[None]) ** 2))
    return near @ values / (near.sum(axis=1) + 1)


def _exchangeable(t):
    return t[0] * jnp.eye(4, dtype=t.dtype) + t[1]


TALLIES = np.round(9 * MIXTURES).clip(0)
STORED = np.nonzero(TALLIES + (np.arange(5) == 1))  # with some zeros, and the cell that gets spoiled


@functools.wraps(models.nmf)
def _sparse_nmf(x, **settings):
    """Pass the stored cells in the sparse type that goes with the container of x."""
    rows, columns = STORED
    if isinstance(x, jax.Array):
        table = BCOO((x[STORED], np.transpose(STORED)), shape=x.shape)
    elif isinstance(x, pd.DataFrame):
        table = jaxmm.sparse_table(x.index[rows], x.columns[columns], x.to_numpy(float)[STORED])
    else:
        table = coo_array((np.asarray(x)[STORED], STORED), shape=TALLIES.shape)
    return models.nmf(table, **settings)


CASES |= {
    "parafac": case(models.parafac, x=CUBE, weights=RNG.random(CUBE.shape) + 1, rank=2),
    "tucker": case(models.tucker, x=CUBE, weights=RNG.random(CUBE.shape) + 1, ranks=(2, 2, 2)),
    "nmf": case(models.nmf, x=TALLIES, rank=2, loss="poisson"),
    "nmf-sparse": case(_sparse_nmf, x=TALLIES, rank=2, absent_weight=1),
    "nmf-sparse_poisson": case(_sparse_nmf, x=TALLIES, rank=2, absent_weight=1, loss="poisson", l1=0.1, l2=0.1),
    "curve_resolution": case(models.curve_resolution, x=MIXTURES, rank=2, unimodal=True),
    "logistic_pca": case(models.logistic_pca, weights=RNG.random((20, 4)) + 1, x=1.0 * (LATENT[:20] > 0), rank=1),
    "pls": case(models.pls, design=LATENT, y=CODES[:, :2] ** 3, components=2),
    "indscal": case(models.indscal, dissimilarities=STRETCHED),
    "rstress": case(models.rstress, dissimilarities=DELTA, power=0.5),
    "group_mds": case(
        models.group_mds,
        replications=DELTA + RNG.random((12, 21)),
        groups=np.arange(12) % 2,
        shrinkage=0.5,
        bound="row_sum",
    ),
    "multinormal": case(
        models.multinormal, x=LATENT + 1, mean=lambda m: m, covariance=_exchangeable, init=(0.5, np.ones(2))
    ),
    "array_normal": case(models.array_normal, x=LATENT.reshape(40, 2, 3)),
    "minimum_trace_factor_analysis": case(models.minimum_trace_factor_analysis, correlations=CORRELATIONS),
    "ace": case(models.ace, x=LATENT[:, 1:3], y=LATENT[:, 0], smoother=_kernel),
}

SPECTRUM, AXES = np.linalg.eigh(WEIGHTS)
VARIANTS = {
    "weighted_least_squares-indefinite": case(
        models.weighted_least_squares,
        y=RESPONSE / 20,
        weights=WEIGHTS - 0.5 * np.eye(10),
        projection=jaxmm.projections.simplex,
        bound="row_sum",
    ),
    "spatial_median-polyhedron": case(
        models.spatial_median, points=X[:, 1:], constraints=np.array([[1.0, 2], [2, 5], [3, 5]]), limits=-0.5
    ),
    "loglinear-coordinates": case(models.loglinear, counts=COUNTS, design=X[:24], method="coordinates"),
    "eigenpairs": case(models.eigenpairs, a=WEIGHTS, count=3),
    "modified_eigenproblem": case(
        models.modified_eigenproblem, vector=RESPONSE, eigenvalues=SPECTRUM, eigenvectors=AXES
    ),
}
CASES |= VARIANTS

# All models share one path, so CI makes the costly checks on one of each family.
REPRESENTATIVES = (
    "weighted_lowrank",
    "weighted_lowrank-cg",
    "isotonic_regression",
    "smacof",
    "regression-huber",
    "gaussian_mixture",
    "factor_analysis",
    "homogeneity",
    "parafac",
)
FURTHER_METHODS = ("generalized_lowrank-", "sstress-", "unfolding-", "nmf-")  # CI leaves their cases out


def cases(names, costly=False):
    """The tests of one case run in one process, where they share its compiled program."""

    def speed(name):
        if (costly and name not in REPRESENTATIVES) or name.startswith(FURTHER_METHODS) or name in VARIANTS:
            return pytest.mark.exhaustive
        return pytest.mark.portable if name == "smacof" else pytest.mark.thorough

    return [pytest.param(name, marks=[speed(name), pytest.mark.xdist_group(name)]) for name in names]
