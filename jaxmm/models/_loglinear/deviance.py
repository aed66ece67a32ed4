"""The Poisson likelihood."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

_STIRLING_FROM = 50  # where three terms are exact in float64


def log_or_zero(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))


def deviance(counts: Array, means: Array, log_means: Array) -> Array:
    """Return each cell's term. In float32 the logarithms of a large count and its mean would cancel."""
    plain = counts * (log_or_zero(counts) - log_means) - counts + means
    if plain.dtype == jnp.float64:
        return 2 * plain
    near = jnp.abs(means - counts) < counts / 2
    excess = jnp.where(near, means - counts, 0)
    return 2 * jnp.where(near, excess - counts * jnp.log1p(excess / jnp.where(near, counts, 1)), plain)


def perfect_fits(counts: Array) -> Array:
    """Return the log-likelihood of each count at its own mean; for large ones by Stirling's series."""
    large = jnp.maximum(counts, _STIRLING_FROM)
    series = -jnp.log(2 * jnp.pi * large) / 2 - (1 - (1 - 2 / (7 * large**2)) / (30 * large**2)) / (12 * large)
    return jnp.where(counts < _STIRLING_FROM, counts * log_or_zero(counts) - counts - gammaln(counts + 1), series)


def saturated(counts: Array, weights: Array) -> Array:
    return jnp.sum(weights * perfect_fits(counts))
