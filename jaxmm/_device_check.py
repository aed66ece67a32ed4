"""``python -m jaxmm --check``: does the default device agree with the CPU, and how fast is it?"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist

from jaxmm import datasets, models
from jaxmm._runtime import xla
from jaxmm.core.batching import batch

_AGREEMENT = 1e-3  # of the losses, relatively; a sum in float32 on the device is set against float64 on the CPU


def _weighted_by_counts(counts: Any) -> models.LowRankFit:
    return models.weighted_lowrank(counts, 1 / counts, rank=2)


def _problems() -> Iterator[tuple[str, Callable[..., Any], tuple[Any, ...]]]:
    """Yield a name, a model and its data."""
    rng = np.random.default_rng(0)
    partial = functools.partial
    x = rng.random((1000, 5)) @ rng.standard_normal((5, 100)) + 0.1 * rng.standard_normal((1000, 100))
    stored = sparse.csr_array(x * (rng.random(x.shape) < 0.3))
    cube = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 30, 3))) + rng.standard_normal((30, 30, 30))
    clusters = rng.standard_normal((6000, 4)) + 4 * rng.integers(0, 3, (6000, 1))
    y = x[:, :3].sum(axis=1) + rng.standard_normal(1000)
    resamples = np.maximum(rng.poisson(datasets.crash(), (512, 24, 7)), 1.0)
    yield "Low rank", partial(models.weighted_lowrank, rank=5), (x, rng.random(x.shape))
    yield "Sparse low rank", partial(models.weighted_lowrank, rank=24, ridge=10.0, absent_weight=0), (stored,)
    yield "Full weights", models.isotonic_regression, (y[:50], np.eye(50) + 0.1)
    yield "Scaling", models.smacof, (pdist(clusters[:200] * [3, 2, 0.1, 0.1]),)
    yield "Regression", partial(models.regression, penalty="lasso", strength=100.0), (x, y)
    yield "Likelihood", partial(models.gaussian_mixture, components=3), (clusters,)
    yield "Multivariate", partial(models.factor_analysis, factors=1), (np.corrcoef(clusters.T),)
    yield "Optimal scaling", partial(models.homogeneity, ndim=1), (np.round(clusters / 3),)
    yield "Factorizations", partial(models.parafac, rank=3), (cube,)
    yield "A batch of 512", batch(_weighted_by_counts), (resamples,)


def _timed(model: Callable[..., Any], data: tuple[Any, ...], dtype: Any, device: Any) -> tuple[Any, float, float]:
    """Return the fit, and the seconds of the first call and of the second."""
    seconds = []
    with jax.default_device(device):
        for _ in range(2):
            began = time.perf_counter()
            fit = jax.block_until_ready(model(*(part.astype(dtype) for part in data)))
            seconds.append(time.perf_counter() - began)
    return fit, seconds[0], seconds[1]


def report() -> bool:
    """Print a table, and tell whether all its rows agree."""
    device = jax.devices()[0]
    print(", ".join(map(" ".join, xla.versions().items())))
    print(f"float32 on {device.device_kind} ({device.platform}), against float64 on the CPU\n")
    print(f"{'':<18}{'agrees':>7}{'difference':>12}{'first call':>12}{'warm':>11}{'on the CPU':>12}")
    verdicts = []
    for name, model, data in _problems():
        try:
            fit, first, warm = _timed(model, data, np.float32, device)
            expected, _, on_cpu = _timed(model, data, np.float64, jax.devices("cpu")[0])
        except Exception as error:  # the other rows are still worth having
            print(f"{name:<18}{'no':>7}  {type(error).__name__}: {error}", flush=True)
            verdicts.append(False)
            continue
        difference = np.abs(np.asarray(fit.loss) / np.asarray(expected.loss) - 1).max()
        verdicts.append(bool(difference < _AGREEMENT and np.all(fit.converged)))
        times = f"{first:>10.1f} s{1e3 * warm:>8.1f} ms{1e3 * on_cpu:>9.1f} ms"
        print(f"{name:<18}{'yes' if verdicts[-1] else 'no':>7}{difference:>12.1e}{times}", flush=True)
    return all(verdicts)
