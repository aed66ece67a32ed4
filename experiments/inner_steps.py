"""How many inner steps towards one majorizer are best? ``python -m experiments.inner_steps``."""

from functools import partial

import jax
import numpy as np
from scipy.spatial.distance import pdist
from tensorly.datasets import load_covid19_serology

import jaxmm
from experiments.benchmarks.harness import device, duration, warm
from jaxmm import models

COUNTS = (1, 2, 4, 8)


def problems():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((500, 8)) @ rng.standard_normal((8, 200)) + rng.standard_normal((500, 200))
    lowrank = partial(models.weighted_lowrank, rank=5, method="subspace", bound="row")
    yield "Low rank, 500 × 200, weights within a factor 2", partial(lowrank, table, 1 + rng.random(table.shape))
    yield "Low rank, 500 × 200, half missing", partial(lowrank, table, rng.random(table.shape) < 0.5)
    serology = np.asarray(load_covid19_serology().tensor)
    yield (
        "Tucker, serology, a fifth missing",
        partial(models.tucker, serology, rng.random(serology.shape) > 0.2, ranks=(3, 2, 3)),
    )
    delta = pdist(rng.standard_normal((40, 3)) * [3, 2, 1])
    weights = np.linalg.inv(0.5 ** np.abs(np.arange(len(delta))[:, None] - np.arange(len(delta))))
    yield "MDS of 40 objects, full weights", partial(models.full_weight_mds, delta, weights, bound="row_sum")
    yield "Constrained PCA, crash table", partial(models.constrained_pca, jaxmm.datasets.crash(), ["increasing", None])


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\n| Problem | Acceleration | {' | '.join(map(str, COUNTS))} |\n|---|---|{'---|' * len(COUNTS)}")
    for name, model in problems():
        for accelerate in (None, "auto"):
            runs = [warm(partial(model, inner_steps=count, accelerate=accelerate), budget=1) for count in COUNTS]
            assert np.allclose([fit.loss for fit, *_ in runs], runs[0][0].loss, rtol=1e-7), name
            cells = [f"{fit.steps} steps, {duration(seconds)}" for fit, _, seconds in runs]
            print(f"| {name} | {accelerate or 'none'} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
