"""The models in bad units. Each has its loss written out here, for SciPy to polish the fit with."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.spatial.distance import pdist

import jaxmm
from experiments.trust.algorithms import scales, with_gaps
from experiments.trust.polish import GAIN, ULPS, least_value
from jaxmm import models


class Family(NamedTuple):
    draw: Callable  # the data, for a generator
    fit: Callable  # of the data
    parameters: Callable  # of a fit
    loss: Callable  # of the parameters and the data
    lower: float = -np.inf
    size: float | None = None  # to compare a gain with, where the loss has no natural zero


def covariances(rng):
    x = rng.standard_normal((100, 2)) @ rng.standard_normal((2, 8)) + rng.standard_normal((100, 8))
    return (np.cov((x * scales(rng, 2, 8)).T),)


def factor_loss(loadings, s):
    """No communality may exceed its variance."""
    variances = jnp.diagonal(s)[:, None]
    loadings *= jnp.sqrt(variances / jnp.maximum(jnp.sum(loadings**2, axis=1, keepdims=True), variances))
    return jnp.sum(jnp.triu(s - loadings @ loadings.T, 1) ** 2)


def positive_table(rng):
    return ((rng.random((16, 2)) @ rng.random((2, 6)) + 0.1 * rng.random((16, 6))) * scales(rng, 2.5, 6),)


def far_table(rng):
    table = rng.standard_normal((20, 2)) @ rng.standard_normal((2, 6)) + 0.3 * rng.standard_normal((20, 6))
    return (with_gaps(rng, table + 10 ** rng.uniform(0, 3, 6), 0.1),)


def table_loss(factors, x):
    return jnp.sum(jnp.where(jnp.isnan(x), 0, jnp.nan_to_num(x) - factors[0] @ factors[1].T) ** 2)


def cube(rng):
    factors = [rng.standard_normal((size, 2)) for size in (6, 5, 4)]
    return ((np.einsum("ir,jr,kr->ijk", *factors) + 0.1 * rng.standard_normal((6, 5, 4))) * scales(rng, 1.5, 4),)


def design_and_signal(rng, rows=40):
    """The first column is constant; the others have their own units and origins."""
    basis = rng.standard_normal((rows, 3))
    columns = (basis + 10 ** rng.uniform(0, 3, 3)) * scales(rng, 3, 3)
    return np.column_stack([np.ones(rows), columns]), basis @ rng.uniform(-1, 1, 3)


def outliers(rng):
    design, signal = design_and_signal(rng)
    return design, signal + rng.standard_t(2, len(signal))


def huber_loss(coef, design, y):
    size = jnp.abs(y - design @ coef)
    return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 1 / 2))


def counts(rng):
    design, signal = design_and_signal(rng)
    return design, 1.0 * rng.poisson(np.exp(signal + rng.uniform(1, 6)))


def poisson_loss(coef, design, y):
    logs = design @ coef
    return jnp.sum(jnp.exp(logs) - y - y * (logs - jnp.log(jnp.maximum(y, 1))))


GROUPS = np.arange(40) // 5


def grouped(rng):
    design, signal = design_and_signal(rng)
    return design, signal + rng.standard_normal(40) + (rng.standard_normal(8) * 10 ** rng.uniform(0, 3))[GROUPS]


def mixed_loss(parameters, design, y):
    coef, between, within = parameters
    residuals = (y - design @ coef).reshape(8, 5)
    means = residuals.mean(axis=1, keepdims=True)
    of_means = within**2 + 5 * between**2
    squares = jnp.sum((residuals - means) ** 2) / within**2 + 5 * jnp.sum(means**2) / of_means
    return (squares + 8 * jnp.log(of_means) + 32 * jnp.log(within**2)) / 2


def clusters(rng):
    x = rng.standard_normal((60, 2)) + 4 * (np.arange(60) % 2)[:, None]
    return ((x + 10 ** rng.uniform(0, 3, 2)) * scales(rng, 3, 2),)


def mixture_loss(parameters, x):
    logits, means, (first, slope, second) = parameters
    u, v = jnp.moveaxis(x[:, None] - means, -1, 0)
    logs = -((u / first) ** 2 + ((v - slope * u) / second) ** 2) / 2 - jnp.log(jnp.abs(first * second))
    return -jax.nn.logsumexp(logs + jax.nn.log_softmax(logits), axis=1).sum()


def mixture_parameters(fit):
    """Describe each covariance by the regression of the second variable on the first."""
    (a, b), (_, c) = jnp.moveaxis(fit.covariances, 0, -1)
    return jnp.log(fit.proportions), fit.means, (jnp.sqrt(a), b / a, jnp.sqrt(c - b**2 / a))


def dissimilarities(rng):
    delta = pdist(rng.standard_normal((10, 3)) * scales(rng, 1, 3)) * np.exp(0.1 * rng.standard_normal(45))
    return (delta * scales(rng, 3),)


def relative_stress(points, delta):
    first, second = np.triu_indices(len(points), 1)
    return jnp.sum((jnp.linalg.norm(points[first] - points[second], axis=1) / delta - 1) ** 2)


def two_factors(fit):
    return fit.scores, fit.loadings


def coef_of(fit):
    return fit.coef


FAMILIES = {
    "factor analysis": Family(
        covariances, lambda s: models.factor_analysis(s, factors=2), lambda fit: fit.loadings, factor_loss
    ),
    "NMF": Family(positive_table, lambda x: models.nmf(x, rank=2), two_factors, table_loss, lower=0),
    "low rank, far columns": Family(far_table, lambda x: models.weighted_lowrank(x, rank=2), two_factors, table_loss),
    "PARAFAC": Family(
        cube,
        lambda x: models.parafac(x, rank=2),
        lambda fit: fit.factors,
        lambda factors, x: jnp.sum((x - jnp.einsum("ir,jr,kr->ijk", *factors)) ** 2),
    ),
    "Huber regression": Family(
        outliers, lambda *data: models.regression(*data, loss="huber", scale=1), coef_of, huber_loss
    ),
    "log-linear": Family(counts, models.loglinear, coef_of, poisson_loss),
    "mixed model": Family(
        grouped,
        lambda *data: models.mixed_model(*data, GROUPS),
        lambda fit: (fit.coef, jnp.sqrt(fit.covariance[0, 0]), jnp.sqrt(fit.error_variance)),
        mixed_loss,
        size=40,
    ),
    "Gaussian mixture": Family(
        clusters, lambda x: models.gaussian_mixture(x, components=2), mixture_parameters, mixture_loss, size=60
    ),
    "MDS, weights 1/d²": Family(
        dissimilarities, lambda delta: models.smacof(delta, delta**-2), lambda fit: fit.embedding, relative_stress
    ),
}


def trial(name, dtype, count, seed):
    """Return the statuses of ``count`` fits, and whether each is at a minimum."""
    family = FAMILIES[name]
    rng = np.random.default_rng([seed, list(FAMILIES).index(name), np.dtype(dtype).itemsize])
    data = [np.array(part, dtype) for part in zip(*(family.draw(rng) for _ in range(count)), strict=True)]

    def run(*data):
        fit = family.fit(*data)
        return family.parameters(fit), fit.status

    found, statuses = jaxmm.batch(run)(*data)
    found, data = jax.tree.map(lambda stack: np.asarray(stack, float), (found, data))
    _, unravel = ravel_pytree(jax.tree.map(lambda stack: stack[0], found))
    points = np.hstack([stack.reshape(count, -1) for stack in jax.tree.leaves(found)])

    def loss(point, *data):
        return family.loss(unravel(point), *data)

    with_gradient = jax.jit(jax.value_and_grad(loss))
    with_curvatures = jax.jit(lambda *given: (loss(*given), jnp.abs(jnp.diagonal(jax.hessian(loss)(*given)))))

    def is_minimum(point, *data):
        value, curvatures = map(np.asarray, with_curvatures(point, *data))
        if not np.isfinite(value + curvatures.sum()):
            return False
        size = family.size or value
        units = np.sqrt(size / np.where(curvatures > 0, curvatures, 1))
        lowest = least_value(lambda z: with_gradient(z, *data), point, units, size, family.lower, has_gradient=True)
        rounding = curvatures @ (ULPS * np.finfo(dtype).eps * point) ** 2
        return value - lowest <= GAIN[dtype] * size + rounding

    return np.asarray(statuses), np.array(list(map(is_minimum, points, *data)))
