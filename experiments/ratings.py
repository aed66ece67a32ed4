"""Predict held-out MovieLens ratings, beside cmfrec: ``python -m experiments.ratings [PICTURE]``."""

import sys
import warnings

import cmfrec
import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import jaxmm
from experiments.benchmarks.harness import once
from experiments.benchmarks.ratings import movielens

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jaxmm.DataWarning)  # of the films that only the held-out ratings have

cells = movielens().tocoo()
held_out = np.random.default_rng(0).random(cells.nnz) < 0.1
training = sparse.coo_array((cells.data[~held_out], (cells.row[~held_out], cells.col[~held_out])), shape=cells.shape)
tested = held_out & np.isin(cells.col, training.col)  # of other films, neither fit can know anything
rows, columns, truth = cells.row[tested], cells.col[tested], cells.data[tested]
model = {"center": True, "row_effects": True, "effects_ridge": 5.0, "absent_weight": 0}

choice, seconds = once(
    lambda: jaxmm.models.cross_validate_lowrank(training, ranks=[2, 5, 10], ridges=[40, 25, 18, 13, 9, 6], **model)
)
print(f"{choice}, from {choice.errors.size} fits in {seconds:.0f} s")
if len(sys.argv) > 1:
    jaxmm.plot.cross_validation(choice)
    plt.savefig(sys.argv[1], dpi=90, bbox_inches="tight")

fit = jaxmm.models.weighted_lowrank(training, rank=10, ridge=choice.ridge, **model)
penalties = np.array([model["effects_ridge"]] * 2 + [choice.ridge] * 4)  # on the two biases, and on its four factors
peer = cmfrec.CMF(k=10, lambda_=penalties, niter=50, use_float=False, verbose=False).fit(sparse.coo_matrix(training))
predictions = {
    "the mean": training.data.mean(),
    "jaxmm": fit.predict(rows, columns),
    "cmfrec": peer.predict(rows, columns),
}
for name, predicted in predictions.items():
    print(f"RMSE of {name} on {len(truth)} ratings: {np.sqrt(np.mean((predicted - truth) ** 2)):.4f}")
