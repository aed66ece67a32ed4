"""The EM algorithm of a mixture."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.spectral import truncate_psd
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm.core.algorithm import Algorithm
from jaxmm.majorizers import em
from jaxmm.models._loglinear.deviance import deviance
from jaxmm.models._mixtures import diagonals, gaps
from jaxmm.models._mixtures.matrices import means_and_covariances, squared_distances, would_cancel
from jaxmm.models._mixtures.parts import WITH_MATRICES, Mixture, Sample, structured


def _log_joint(mixture: Mixture, sample: Sample) -> Array:
    """Return a row for each component, without the sample's constant."""
    proportions, means, covariances = mixture
    if covariances is None:
        return jnp.log(proportions)[:, None] - deviance(sample.x, means[:, None], jnp.log(means)[:, None]) / 2
    if not mixture.has_matrices:
        return jnp.log(proportions)[:, None] + diagonals.log_densities(means, covariances, sample.x, sample.observed)
    if sample.observed is not None:
        return gaps.log_joint(mixture, sample)
    factors = lapack.cholesky(mixture.matrices())
    inverses = lapack.solve_triangular(
        factors, jnp.broadcast_to(jnp.eye(len(sample.x), dtype=means.dtype), factors.shape), lower=True
    )
    peaks = jnp.log(proportions) - jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    return peaks[:, None] - squared_distances(inverses, means, sample.x, sample.moments) / 2


def _e_step(mixture: Mixture, sample: Sample) -> tuple[Array, Array]:
    """Return the log density of each observation, and its row of posterior probabilities.

    The observations stay on the last axis until the end, which takes half the time of the layout in ``em``.
    """
    logs = _log_joint(mixture, sample)
    peak = jax.lax.stop_gradient(logs.max(axis=0))
    joint = jnp.exp(logs - peak)
    marginal = joint.sum(axis=0)
    return jnp.log(marginal) + peak + sample.constant, (joint / marginal).T


def feasible(mixture: Mixture, sample: Sample) -> Mixture:
    """Keep proportions and Poisson means just above 0, and raise variances to the floor, which is their best value."""
    tiny = tree.eps(mixture) ** 2
    proportions = jnp.maximum(mixture.proportions, tiny)
    proportions /= proportions.sum()
    floor = sample.floor
    if mixture.covariances is None or floor is None:
        return Mixture(proportions, jnp.maximum(mixture.means, tiny), None)
    if not mixture.has_matrices:
        return Mixture(proportions, mixture.means, jnp.maximum(mixture.covariances, floor))
    d = len(sample.x)
    lifted = jax.vmap(lambda c: truncate_psd(c, d, floor) + floor * jnp.eye(d, dtype=c.dtype))(mixture.covariances)
    return Mixture(proportions, mixture.means, lifted)


def _moments(posterior: Array, sample: Sample) -> Mixture:
    """Return the mass, the mean and the covariance matrix of each component's share of the rows."""
    if sample.observed is None:
        return Mixture(posterior.sum(axis=0), *means_and_covariances(posterior, sample.x, sample.moments))
    return Mixture(posterior.sum(axis=0), *gaps.first_moments(posterior, sample.x, sample.observed))


def _with_enough_digits(fn: Callable[[Sample], Any], sample: Sample, *read: Mixture) -> Any:
    """Return ``fn(sample)``. Redo it without the moments if a mixture that it reads or returns is too tight."""
    found = fn(sample)
    if sample.moments is None:
        return found
    mixtures = [*read, found] if isinstance(found, Mixture) else read
    is_tight = jnp.stack([would_cancel(mixture) for mixture in mixtures]).any()
    return when(is_tight, lambda _: fn(sample.without_moments()), found)


def m_step(posterior: Array, sample: Sample, covariance: str) -> Mixture:
    """Return the best mixture for a weighted posterior. For matrices and rows with gaps it is only a start."""
    masses = posterior.sum(axis=0)
    if sample.floor is None:
        return feasible(Mixture(masses, safe_divide(sample.x @ posterior, masses), None), sample)
    if covariance in WITH_MATRICES:
        moments = _with_enough_digits(functools.partial(_moments, posterior), sample)
        return feasible(structured(moments, covariance), sample)
    spherical = covariance == "spherical"
    best = diagonals.means_and_variances(posterior, sample.x, sample.observed, spherical)
    return feasible(Mixture(masses, *best), sample)


def _project(mixture: Mixture, sample: Sample) -> Mixture:
    """An extrapolation that leaves the parameter space is refused: on the boundary a component would be lost."""
    positive = (mixture.proportions > 0).all() & (mixture.covariances is not None or (mixture.means > 0).all())
    return feasible(mixture._replace(proportions=jnp.where(positive, mixture.proportions, jnp.nan)), sample)


def space(gaussian: bool, covariance: str) -> Any:
    spreads = spaces.positive_definite() if covariance in WITH_MATRICES else spaces.positive()
    parts: Any = (spaces.real(), spreads) if gaussian else (spaces.positive(), None)
    return Mixture._make((spaces.simplex(), *parts))


def _by_the_quickest_route(fn: Callable[[Mixture, Sample], Any]) -> Callable[[Mixture, Sample], Any]:
    """Call ``fn`` as for complete data with their moments, and again where there are gaps or those would cancel.

    The first call stands outside the branches, for only there can the objective and the step share their pass.
    """

    def routed(mixture: Mixture, sample: Sample) -> Any:
        if mixture.covariances is None or not mixture.has_matrices:
            return fn(mixture, sample)
        found = _with_enough_digits(functools.partial(fn, mixture), sample._replace(observed=None), mixture)
        if sample.observed is not None:
            found = when(~sample.observed.all(), lambda _: fn(mixture, sample), found)
        return found

    return routed


@_by_the_quickest_route
def log_densities(mixture: Mixture, sample: Sample) -> Array:
    return _e_step(mixture, sample)[0]


@_by_the_quickest_route
def posterior(mixture: Mixture, sample: Sample) -> Array:
    return jnp.where(sample.weights[:, None] > 0, _e_step(mixture, sample)[1], mixture.proportions)


@_by_the_quickest_route
def _loss(mixture: Mixture, sample: Sample) -> Array:
    return -jnp.sum(sample.weights * _e_step(mixture, sample)[0])


@_by_the_quickest_route
def _expected_moments(mixture: Mixture, sample: Sample) -> Mixture:
    if sample.observed is not None:
        return gaps.expected_moments(mixture, sample)
    return _moments(sample.weights[:, None] * _e_step(mixture, sample)[1], sample)


def _step(mixture: Mixture, sample: Sample, *, covariance: str) -> Mixture:
    if mixture.has_matrices:
        return feasible(structured(_expected_moments(mixture, sample), covariance), sample)
    return m_step(sample.weights[:, None] * _e_step(mixture, sample)[1], sample, covariance)


def _complete_loss(mixture: Mixture, expected: Mixture) -> Array:
    """Return minus the log-likelihood of labelled, complete rows with the ``expected`` moments, up to a constant."""
    offsets = expected.means - mixture.means
    squares = expected.matrices() + offsets[:, :, None] * offsets[:, None]
    factors = lapack.cholesky(mixture.matrices())
    distances = jnp.trace(lapack.cho_solve(factors, squares), axis1=1, axis2=2)
    volumes = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    return expected.proportions @ (distances / 2 + volumes - jnp.log(mixture.proportions))


def _surrogate(x: Mixture, y: Mixture, sample: Sample) -> Array:
    """Jensen's inequality over the components and, where the columns depend on each other, over the gaps too."""
    if y.has_matrices and sample.observed is not None:
        expected = _expected_moments(y, sample)
        return _loss(y, sample) + _complete_loss(x, expected) - _complete_loss(y, expected)
    jensen: Any = em(lambda mixture, own: (_log_joint(mixture, own) + own.constant).T, weights=sample.weights)
    return jensen.surrogate(x, y, sample.without_moments())


def algorithm(gaussian: bool, covariance: str) -> Algorithm:
    step = functools.partial(_step, covariance=covariance)
    where = space(gaussian, covariance)
    return Algorithm(_loss, step, project=_project, surrogate=_surrogate, minimizes=True, space=where)
