"""When a run will get no further."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import tree
from jaxmm.core.stopping.measures import TOLERANCE, Step

_STEADY_STEPS = 20  # noise does not move the residual the same way this often
_STALL_STEPS = 200  # without progress, after which none is expected


class Progress(NamedTuple):
    """When the run last got anywhere."""

    least_residual: Array
    value: Array  # the objective then
    idle: Array  # steps since then
    trend: Array  # steps in a row in which the residual grew, or if negative shrank

    @property
    def has_stalled(self) -> Array:
        return self.idle >= _STALL_STEPS

    def after(self, step: Step) -> "Progress":
        growth = step.new.length - step.old.length
        trend = jnp.where(growth > 0, jnp.maximum(self.trend, 0) + 1, jnp.minimum(self.trend, 0) - 1)
        trend = jnp.where(jnp.abs(growth) > TOLERANCE * step.new.length, trend, 0)  # less would lead nowhere
        advanced = (step.new.length < self.least_residual) | (step.value < self.value - step.rounding)
        advanced |= jnp.abs(trend) >= _STEADY_STEPS
        return Progress(
            jnp.minimum(self.least_residual, step.new.length),
            jnp.where(advanced, step.value, self.value),
            jnp.where(advanced, 0, self.idle + 1),
            trend,
        )

    def afresh(self, wanted: Array) -> "Progress":
        return tree.where(wanted, none(self.least_residual, self.value), self)


def none(length: Array, value: Array) -> Progress:
    """Return the progress before any step, in the dtypes of a residual's ``length`` and of the objective."""
    return Progress(jnp.full_like(length, jnp.inf), jnp.full_like(value, jnp.inf), jnp.int32(0), jnp.int32(0))
