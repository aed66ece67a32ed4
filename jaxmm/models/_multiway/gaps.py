"""Arrays with gaps on which the loss has no minimum: it falls while the fit of some missing cells runs off."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.checks import Checks
from jaxmm.core.reports import has_given_up, withhold
from jaxmm.core.solution import Solution, Status
from jaxmm.majorizers._cells import Cells

# In units of the largest datum: a fit that ends the run, and one that explains why a run has failed.
_RUNAWAY = 100
_SUSPECT = 5
_MESSAGE = (
    "the fit of the missing cell x{at} runs off: the loss appears to have no minimum, or none that the data "
    "determine; lower the rank, or drop the slices with the most gaps"
)


class Guard(NamedTuple):
    limits: Array  # the largest datum in the missing cells, and infinity in the others

    @classmethod
    def of(cls, table: Cells) -> "Guard | None":
        """Return ``None`` for an array that is known to be complete."""
        if table.weights is None:
            return None
        largest = jnp.abs(jax.lax.stop_gradient(table.values)).max()
        return cls(jnp.where((table.weights == 0) & (largest > 0), largest, jnp.inf))

    def runs_off(self, fitted: Array) -> Array:
        return jnp.any(jnp.abs(fitted) > _RUNAWAY * self.limits)

    def explain(self, checks: Checks, solution: Solution, fitted: Array) -> Solution:
        """Name a cell of a run that the guard has ended, or that has failed on the same road."""
        cells = (jnp.abs(fitted) > _SUSPECT * self.limits) & has_given_up(solution) & checks.valid
        return withhold(checks, solution, cells, Status.NO_MINIMUM, _MESSAGE)
