"""The fits that ``tests.cases`` lacks, so that each kind of result, algorithm and argument is pickled once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

import jaxmm
from jaxmm import aspects, models, projections
from tests.cases import CASES, CODES, CRASH, DELTA, GROUPS, LATENT, RESPONSE, WEIGHTS, X, Y

STORED = sparse.csr_array(CRASH * (np.add.outer(np.arange(24), np.arange(7)) % 4 > 0))
CELLS = STORED.tocoo()
LONG = jaxmm.sparse_table([f"hour {k}" for k in CELLS.row], [f"day {k}" for k in CELLS.col], CELLS.data)
WORDS = pd.DataFrame(np.array(list("abcde"))[CODES.astype(int) + 2], columns=list("wxyz"))
PATH = np.array([[1], [np.nan], [np.nan], [0]])
ONE_FACTOR = np.vstack([np.eye(4), np.full(4, np.nan)])


def varied(name, **changes):
    case = CASES[name]
    return functools.partial(case.model, **case.arguments | changes)


def of_sparse(table, **settings):
    return functools.partial(models.weighted_lowrank, table, rank=2, ridge=1.0, **settings)


VARIANTS = {
    "weighted_lowrank-sparse": of_sparse(STORED, absent_weight=0),
    "weighted_lowrank-implicit": of_sparse(STORED, absent_weight=0.1),
    "weighted_lowrank-long": of_sparse(LONG, absent_weight=0, center=True, row_effects=True, effects_ridge=1.0),
    "weighted_lowrank-starts": varied("weighted_lowrank", x=pd.DataFrame(CRASH), starts=2, key=jax.random.key(0)),
    "tomography-sparse": varied("tomography", design=sparse.csr_array(np.abs(X[:24]))),
    "isotonic_regression-positions": varied("isotonic_regression", positions=np.arange(10) // 2, ties="primary"),
    "weighted_least_squares-product": varied(
        "weighted_least_squares", weights=lambda r: WEIGHTS @ r, projection=projections.isotonic, bound=9.0
    ),
    "generalized_least_squares-nonlinear": varied(
        "generalized_least_squares", design=lambda t: t[0] + jnp.exp(t[1] * np.arange(10) / 9), init=np.ones(2)
    ),
    "constrained_pca-subspace": varied("constrained_pca", constraints=[X[:24], projections.non_negative]),
    "smacof-spline": varied("smacof", level="spline", knots=1),
    "smacof-interval": varied("smacof", level="interval", starts=2, key=jax.random.key(0)),
    "smacof-anchors": varied("smacof", anchors=np.vstack([[0, 0], [3, 0], np.full((5, 2), np.nan)])),
    "sstress-elegant": varied("sstress", method="elegant"),
    "unfolding-squared": varied("unfolding", squared=True),
    "indscal-general": varied("indscal", transforms="general"),
    "regression-mad": varied("regression-huber", scale="mad"),
    "regression-lasso": varied("regression-huber", loss="squared", penalty="lasso"),
    "rasch-majorization": varied("rasch", method="majorization"),
    "mixed_model-slopes": varied("mixed_model", groups=[f"group {k}" for k in GROUPS], random_design=X[:, :2], y=Y),
    "quadratic_on_sphere-free": varied("quadratic_on_sphere", cone=None, b=RESPONSE),
    "homogeneity-words": varied("homogeneity", data=WORDS, levels="nominal"),
    "aspect-correlation": varied("aspect", function=aspects.multiple_correlation(0)),
    "aspect-path": varied("aspect", function=aspects.linear_system(PATH)),
    "aspect-latent": varied("aspect", function=aspects.linear_system(ONE_FACTOR, latent=1), data=LATENT.round()),
    "parafac-constrained": varied("parafac", constraints=["non_negative", None, projections.non_negative]),
    "nmf-squared": varied("nmf", loss="squared"),
    "curve_resolution-closure": varied("curve_resolution", unimodal=False, closure=True),
}

OTHERS = {
    "cross_validation": functools.partial(models.cross_validate_lowrank, CRASH, ranks=[1], ridges=[1.0], folds=3),
    "sparse_table": lambda: LONG,
    "diagnosis": lambda: models.smacof(DELTA).diagnose(),
}
