"""When a run has converged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.tree import PyTree
from jaxmm.core.acceleration.base import Pair

# After this many steps without progress, rounding inside the map is what limits accuracy.
_PATIENCE = 10


class Watch(NamedTuple):
    """What the default rule remembers.

    ``gap`` estimates one minus the rate, so that ``residual / gap`` estimates the error that remains.
    """

    gap: Array
    least_residual: Array
    idle: Array
    vanished: Array  # steps for which the objective has been 0 but for its noise
    start_size: Array
    start_value: Array


def watch(x0: PyTree, value: Array) -> Watch:
    size = tree.norm(x0)
    unknown = jnp.full_like(size, jnp.inf)
    return Watch(jnp.ones_like(size), unknown, jnp.int32(0), jnp.int32(0), size, jnp.full_like(value, jnp.inf))


def near_limit(
    seen: Watch, old: Pair, new: Pair, value: Array, decrease: Array, rounding: Array
) -> tuple[Watch, Array]:
    """The default rule: are the estimated errors of both ``x`` and the objective small for their size?"""
    eps = tree.eps(new.point)
    size = tree.norm(new.point)
    blur = 2 * eps * size

    # With r = A(x) - x, the secant |r' - r| / |x' - x| is 1 - rate along the step, accelerated or not.
    # The estimate falls at once and recovers slowly, so that a slow direction is not soon forgotten.
    moved = tree.norm(tree.sub(new.point, old.point))
    secant = jnp.maximum(tree.norm(tree.sub(new.residual, old.residual)) - blur, 0) / moved
    measured = (moved > 0) & jnp.isfinite(secant) & jnp.isfinite(old.length)
    recovered = jnp.where(seen.idle >= _PATIENCE // 2, 2 * seen.gap + 1e-3, 1.1 * seen.gap + 1e-6)
    gap = jnp.where(measured, jnp.minimum(secant, jnp.minimum(recovered, 1)), seen.gap)

    progress = (new.length < seen.least_residual) | (decrease > rounding)
    idle = jnp.where(progress, 0, seen.idle + 1)
    stalled = idle >= _PATIENCE
    tight = max(5e-8, 100 * eps)
    tolerance = jnp.where(stalled, 100 * tight, tight).astype(size.dtype)
    start_value = jnp.where(jnp.isfinite(seen.start_value), seen.start_value, jnp.abs(value))

    # A limit of zero has no size of its own, so there the start sets the scale.
    close = new.length <= gap * (tolerance * size + 1e-16 * seen.start_size)
    contracting = measured & ((new.length < old.length) | stalled)
    level = decrease <= gap * tolerance * jnp.abs(value) + tight**2 * start_value + rounding
    # After a perfect fit, parameters that are surplus may drift on noise for ever.
    vanished = jnp.where(jnp.abs(value) < rounding, seen.vanished + 1, 0)
    seen = Watch(gap, jnp.minimum(seen.least_residual, new.length), idle, vanished, seen.start_size, start_value)
    return seen, (((close & contracting) | (new.length <= blur)) & level) | (vanished >= 5 * _PATIENCE)


def small_decrease(tolerances: dict[str, Any], value: Array, decrease: Array) -> Array:
    """Apply ``atol`` and ``rtol``, where given."""
    met = jnp.asarray(False)
    if "atol" in tolerances:
        met |= decrease <= tolerances["atol"]
    if "rtol" in tolerances:
        met |= decrease <= tolerances["rtol"] * jnp.abs(value)
    return met
