"""Telling a real rise of the objective from rounding.

An objective that is a difference of large terms, or the loss of a perfect fit, is far noisier than its own
size suggests. So before a rise counts as ascent, the loop spends a few passes on points that differ from the
iterate only in their last bits, and takes the spread of their values as the objective's noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree

_PROBES = 8  # enough that one of them lands far out in the noise
_NUDGE_ULPS = 64  # enough to change the rounding of every term
_SUM_ULPS = 16  # the rounding of a sum of terms of one sign
_LEAST_RELATIVE_NOISE = 1e-13  # in float64, a margin that spares most runs the probes
_NOISE_MARGIN = 8  # the largest of many rises exceeds the largest of a few probes


class Noise(NamedTuple):
    """The noise measured so far, a rise that it does not yet explain, and the probes spent on that rise."""

    level: Array
    rise: Array
    probes: Array

    @property
    def probing(self) -> Array:
        return self.rise > 0

    @property
    def exhausted(self) -> Array:
        return self.probing & (self.probes >= _PROBES)


def quiet(value: Array) -> Noise:
    return Noise(jnp.zeros_like(value), jnp.zeros_like(value), jnp.int32(0))


def allowance(noise: Noise, value: Array, eps: float) -> Array:
    """Return the largest rise from ``value`` that is put down to rounding."""
    size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    return max(_SUM_ULPS * eps, _LEAST_RELATIVE_NOISE) * size + _NOISE_MARGIN * noise.level


def nudge(x: PyTree, noise: Noise) -> PyTree:
    """Return the next probe near ``x``, with the same zeros and signs."""
    size = _NUDGE_ULPS * tree.eps(x)
    return jax.tree.map(lambda a, s: a + size * s * a, x, tree.pseudo_random(x, noise.probes))


def observe(noise: Noise, rise: Array, spread: Array, value: Array, eps: float) -> Noise:
    """Take in one pass: a probe's distance ``spread`` from ``value``, or else a step's suspect ``rise``."""
    level = jnp.where(noise.probing & jnp.isfinite(spread), jnp.maximum(noise.level, spread), noise.level)
    rise = jnp.where(noise.probing, noise.rise, rise)
    unexplained = rise > allowance(noise._replace(level=level), value, eps)
    return Noise(level, jnp.where(unexplained, rise, 0), jnp.where(noise.probing, noise.probes + 1, 0))
