"""Finite mixtures, by EM."""

import dataclasses
import math
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import control, lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_count, as_parts, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, from_upper, root
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.spectral import truncate_psd
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.majorizers import em
from jaxmm.models._fit import Fit, assemble, result

# With this many rows and up to this many columns, a step is two matrix products with a table of second moments.
# That takes (columns + 3) / 2 times the memory of the data, and cancels digits that float32 cannot spare.
_MOMENTS_FROM_ROWS = 5000
_MOMENTS_UP_TO_COLUMNS = 16


@result
class MixtureFit(Fit):
    """The result of the mixture models. ``loss`` is minus the log-likelihood.

    Attributes:
        proportions: The mixing proportions.
        means: The mean of each component.
        covariances: For Gaussian components, their covariance matrices.
        posterior: For each observation, the probability of each component; for a missing one, the proportions.
        collapsed: Which components have no mass left, or a variance on its floor. A ``DataWarning`` names them.
    """

    proportions: Array
    means: Array
    covariances: Array | None
    posterior: Array
    collapsed: Array


class _Mixture(NamedTuple):
    proportions: Array
    means: Array
    covariances: Array | None


class _Sample(NamedTuple):
    x: Array
    weights: Array
    constant: Array  # the part of the log density that no parameter affects
    floor: Array | None
    moments: Array | None = None  # the rows of x and of the products of its pairs of rows, where those pay


@intake(counts="rows", weights="rows")
def poisson_mixture(
    counts: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> MixtureFit:
    """Fit a mixture of Poisson distributions.

    ``weights`` are frequencies, and ``init`` is a fit or ``(proportions, means)``.
    """
    counts = as_array(counts, "counts", ndim=1)
    k = as_count(components, "components", 1, len(counts))
    start = as_parts(init, "init", {"proportions": (k,), "means": (k,)}, counts.dtype)
    return _poisson(counts, as_weights(weights, counts), start, as_options(options, accelerate="auto"), k=k)


@intake(Shift("x", ("means",), ("init",), part=1), x="rows columns | rows", weights="rows")
def gaussian_mixture(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int,
    init: Any = None,
    min_variance: ArrayLike = 1e-6,
    **options: Unpack[SolveOptions],
) -> MixtureFit:
    """Fit a mixture of Gaussian distributions with full covariance matrices.

    Args:
        x: A row for each observation. A row with a NaN is missing.
        weights: The frequency of each row.
        components: How many there are.
        init: A fit or ``(proportions, means, covariances)``; by default those of a deterministic k-means partition.
        min_variance: The least variance in any direction, with the columns of ``x`` scaled to variance 1.
            Without such a floor the likelihood is unbounded.
        **options: Keywords of ``jaxmm.solve``.
    """
    x = as_array(x, "x", ndim=(1, 2))
    x = x.reshape(len(x), -1)
    k, d = as_count(components, "components", 1, len(x)), x.shape[1]
    start = as_parts(init, "init", {"proportions": (k,), "means": (k, d), "covariances": (k, d, d)}, x.dtype)
    floor = as_array(min_variance, "min_variance", ndim=0, dtype=x.dtype)
    return _gaussian(x, as_weights(weights, x[:, 0]), start, floor, as_options(options, accelerate="auto"), k=k)


def _squared_distances(whiteners: Array, means: Array, sample: _Sample) -> Array:
    """Return |W (x - mean)|² for each component and observation."""
    centres = whiteners @ means[..., None]
    if sample.moments is None:
        z = (whiteners.reshape(-1, len(sample.x)) @ sample.x).reshape(*means.shape, -1) - centres
        return jnp.sum(z * z, axis=1)
    first, second = np.triu_indices(len(sample.x))
    quadratic = (whiteners.mT @ whiteners)[:, first, second] * np.where(first == second, 1, 2)
    linear = -2 * (whiteners.mT @ centres)[..., 0]
    return jnp.hstack([linear, quadratic]) @ sample.moments + jnp.sum(centres**2, axis=1)


def _moments(x: Array) -> Array | None:
    if x.dtype != jnp.float64 or x.shape[1] < _MOMENTS_FROM_ROWS or len(x) > _MOMENTS_UP_TO_COLUMNS:
        return None
    first, second = np.triu_indices(len(x))
    return jnp.vstack([x, x[first] * x[second]])


def _log_joint(mixture: _Mixture, sample: _Sample) -> Array:
    """Components run along the first axis until the end, which keeps the long axis contiguous."""
    proportions, means, covariances = mixture
    if covariances is None:
        logs = sample.x * jnp.log(means)[:, None] - means[:, None]
    else:
        factors = lapack.cholesky(covariances)
        inverses = lapack.solve_triangular(
            factors, jnp.broadcast_to(jnp.eye(len(sample.x), dtype=means.dtype), factors.shape), lower=True
        )
        volumes = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        logs = -_squared_distances(inverses, means, sample) / 2 - volumes
    return (logs + jnp.log(proportions)[:, None] + sample.constant).T


def _feasible(mixture: _Mixture, sample: _Sample) -> _Mixture:
    """Keep proportions and Poisson means just above 0, and raise variances to the floor, which is their best value."""
    tiny = tree.eps(mixture) ** 2
    proportions = jnp.maximum(mixture.proportions, tiny)
    proportions /= proportions.sum()
    if mixture.covariances is None or sample.floor is None:
        return _Mixture(proportions, jnp.maximum(mixture.means, tiny), None)
    d, floor = len(sample.x), sample.floor
    lifted = jax.vmap(lambda c: truncate_psd(c, d, floor) + floor * jnp.eye(d, dtype=c.dtype))(mixture.covariances)
    return _Mixture(proportions, mixture.means, lifted)


def _m_step(posterior: Array, old: Any, sample: _Sample) -> _Mixture:
    masses = posterior.sum(axis=0)
    if sample.moments is not None:
        d = len(sample.x)
        means, products = jnp.split(divide(posterior.T @ sample.moments.T, masses[:, None]), [d], axis=1)
        return _feasible(
            _Mixture(masses, means, from_upper(products.T, d).T - means[:, :, None] * means[:, None]), sample
        )
    means = divide(sample.x @ posterior, masses).T

    def covariance(share: Array, mean: Array) -> Array:
        centred = sample.x - mean[:, None]
        return (centred * share) @ centred.T

    covariances = None
    if sample.floor is not None:
        covariances = divide(jax.lax.map(lambda pair: covariance(*pair), (posterior.T, means)), masses[:, None, None])
    return _feasible(_Mixture(masses, means, covariances), sample)


def _project(mixture: _Mixture, sample: _Sample) -> _Mixture:
    """An extrapolation that leaves the parameter space is refused: on the boundary a component would be lost."""
    positive = (mixture.proportions > 0).all() & (mixture.covariances is not None or (mixture.means > 0).all())
    return _feasible(mixture._replace(proportions=jnp.where(positive, mixture.proportions, jnp.nan)), sample)


_EM: Algorithm = dataclasses.replace(em(_log_joint, _m_step, weights=lambda sample: sample.weights), project=_project)


def _k_means(x: Array, weights: Array, k: int) -> Array:
    """Return memberships from greedy k-means++ seeds, drawn by a fixed sequence, and ten of Lloyd's steps."""

    def squares(centres: Array) -> Array:
        return jnp.maximum(jnp.sum(x**2, axis=0) - 2 * centres @ x + jnp.sum(centres**2, axis=1, keepdims=True), 0)

    def seed(nearest: Array, i: Array) -> tuple[Array, Array]:
        mass = jnp.cumsum(weights * jnp.where(i == 0, 1, nearest))
        trials = x.T[jnp.searchsorted(mass, mass[-1] * (tree.pseudo_random(jnp.zeros(4, x.dtype), i) + 1) / 2)]
        reached = jnp.minimum(nearest, squares(trials))
        best = jnp.argmin(reached @ weights)
        return reached[best], trials[best]

    def members(centres: Array) -> Array:
        return weights * (jnp.argmin(squares(centres), axis=0) == jnp.arange(k)[:, None])

    def move(_: int, centres: Array) -> Array:
        share = members(centres)
        return jnp.where(
            share.any(axis=1, keepdims=True), divide(share @ x.T, share.sum(axis=1, keepdims=True)), centres
        )

    seeds = control.scan(seed, jnp.full_like(weights, jnp.inf), jnp.arange(k))[1]
    # A little of every row goes to every component, so that none starts out degenerate.
    return (members(control.fori_loop(0, 10, move, seeds)) + 1e-3 * weights).T


def _fit(checks: Checks, sample: _Sample, start: _Mixture | None, options: Options, k: int) -> MixtureFit:
    frozen = jax.lax.stop_gradient(sample)
    if start is None:
        start = _m_step(_k_means(jnp.atleast_2d(frozen.x), frozen.weights, k), None, frozen)
    checks.positive(start.proportions, "init's proportions")
    solution = run(checks, _EM, options, _feasible(start, frozen), (sample,))
    mixture = solution.x
    collapsed = mixture.proportions < tree.eps(mixture) ** 0.5
    if sample.floor is not None:
        least = lapack.eigvalsh(checks.zeroed(jax.lax.stop_gradient(mixture.covariances)))[:, 0]
        collapsed |= least < 1.01 * sample.floor + 8 * tree.eps(mixture)
    checks.caution(collapsed, "components {which} have collapsed; try fewer components or another start")
    posterior = jnp.where(sample.weights[:, None] > 0, jax.nn.softmax(_log_joint(mixture, sample)), mixture.proportions)
    return assemble(
        MixtureFit, checks, solution, _EM, (sample,), **mixture._asdict(), posterior=posterior, collapsed=collapsed
    )


@checked
def _poisson(
    checks: Checks, counts: Array, weights: Array | None, init: Any, options: Options, *, k: int
) -> MixtureFit:
    counts, weights = checks.observed(counts, weights, "counts")
    checks.non_negative(counts, "counts")
    checks.reject(~weights.any(), "counts has no observed entry")
    if init is not None:
        checks.positive(init[1], "init's means")
    sample = _Sample(counts, weights, -jax.scipy.special.gammaln(counts + 1), None)
    return _fit(checks, sample, init and _Mixture(init[0], init[1], None), options, k)


@checked
def _gaussian(
    checks: Checks, x: Array, weights: Array | None, init: Any, floor: Array, options: Options, *, k: int
) -> MixtureFit:
    x, weights = checks.rows(x, weights, "x")
    checks.positive(floor, "min_variance")
    centre = jax.lax.stop_gradient(weights @ x / weights.sum())
    spread = jax.lax.stop_gradient(root(weights @ (x - centre) ** 2 / weights.sum()))
    checks.varying(spread, jnp.abs(centre), "x")
    scale, constant = jnp.outer(spread, spread), -jnp.log(spread).sum() - len(spread) * math.log(2 * math.pi) / 2
    if init is not None:
        checks.finite(init, "init")
        init = _Mixture(init[0], (init[1] - centre) / spread, init[2] / scale)
    standard = ((x - centre) / spread).T
    fit = _fit(checks, _Sample(standard, weights, constant, floor, _moments(standard)), init, options, k)
    assert fit.covariances is not None
    return dataclasses.replace(fit, means=centre + spread * fit.means, covariances=scale * fit.covariances)
