"""The quadratic that majorizes stress."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm.majorizers import cauchy_schwarz

# A vector for each pair, whose length is the pair's distance.
Links = Callable[..., Array]

_ATTRACTION = cauchy_schwarz(lambda x, links, pulls: pulls[..., None] * links(x))


def blurred(differences: Array, blur: Array) -> Array:
    """Give the differences one more coordinate, whose square is the ``blur`` of the distances."""
    return jnp.concatenate([differences, jnp.full_like(differences[..., :1], jnp.sqrt(blur))], axis=-1)


def stress_surrogate(x: object, y: object, links: Links, targets: Array, weights: Array) -> Array:
    """Majorize Σ w (t - d)²: the term -2 t d by Cauchy-Schwarz where t > 0, and by AM-GM where t < 0 (Heiser)."""
    assert _ATTRACTION.surrogate is not None
    squares = jnp.sum(links(x) ** 2, axis=-1)
    old = safe_sqrt(jnp.sum(links(y) ** 2, axis=-1))
    attraction = _ATTRACTION.surrogate(x, y, links, 2 * weights * jnp.maximum(targets, 0))
    repulsion = jnp.sum(weights * jnp.maximum(-targets, 0) * safe_divide(squares + old**2, old))
    return jnp.sum(weights * (targets**2 + squares)) + attraction + repulsion
