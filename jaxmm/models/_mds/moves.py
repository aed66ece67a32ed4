"""The best moves of one point x, for the loss Σ w (t - |x - y|²)² with the ``others`` y held still."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime import tree
from jaxmm._solvers.secular import argmin_on_sphere, argmin_with_quartic
from jaxmm.models._mds.polynomials import quartic_argmin


def best_shift(offsets: Array, residuals: Array, weights: Array) -> Array:
    """Return the t that minimizes Σ w (r + 2 t u - t²)² along the last axis, u being the others' offsets."""
    mass = weights.sum(axis=-1)

    def mean(values: Array) -> Array:
        return safe_divide(jnp.sum(weights * values, axis=-1), mass)

    return quartic_argmin(-4 * mean(offsets), mean(4 * offsets**2 - 2 * residuals), 4 * mean(residuals * offsets))


def _unless_worse(new: Array, x: Array, others: Array, targets: Array, weights: Array) -> Array:
    """Stay at x if ``new`` is worse, as it can be by rounding where the loss is flat. The derivative stays new's."""
    offsets = x[None] - others
    growth = (2 * offsets + (new - x)[None]) @ (new - x)  # of the squared distances, without cancellation
    rise = weights @ (growth * (growth - 2 * (targets - jnp.sum(offsets**2, axis=1))))
    return new + jax.lax.stop_gradient(jnp.where(rise > 0, x - new, 0))


def best_point(x: Array, others: Array, targets: Array, weights: Array) -> Array:
    """Return the global minimum.

    Measure z = x and u = y from the others' weighted mean, and let r = t - |u|². In weighted means, the loss is then
    (|z|² - mean r)² + 4 mean (z'u)² + 4 z' mean(r u), plus a constant.
    """
    shares = safe_divide(weights, weights.sum())
    centre = shares @ others
    u = others - centre[None]
    r = targets - jnp.sum(u**2, axis=1)
    weighted = shares[:, None] * u
    square = shares @ r
    z = argmin_with_quartic(2 * weighted.T @ u, (square - r) @ weighted, square, x - centre)
    return _unless_worse(centre + z, x, others, targets, weights)


def _polar(x: Array) -> tuple[Array, Array]:
    """Return the length and the direction. The origin gets an irregular one, which no symmetry of the data blocks."""
    length = safe_sqrt(x @ x)
    direction = jnp.where(length > 0, x, tree.pseudo_random(x, 0))
    return length, direction / jnp.sqrt(direction @ direction)


def best_length(x: Array, others: Array, targets: Array, weights: Array) -> Array:
    """Return the global minimum on the line through the origin."""
    _, direction = _polar(x)
    offsets = others - x[None]
    return x + direction * best_shift(offsets @ direction, targets - jnp.sum(offsets**2, axis=1), weights)


def best_direction(x: Array, others: Array, targets: Array, weights: Array) -> Array:
    """Return the global minimum at the length a. With x = a z and r = t - a² - |y|² the loss is Σ w (r + 2a z'y)²."""
    length, direction = _polar(x)
    r = targets - length**2 - jnp.sum(others**2, axis=1)
    weighted = safe_divide(weights, weights.sum())[:, None] * others
    return length * argmin_on_sphere(2 * length * weighted.T @ others, -r @ weighted, direction)
