"""A model's own sign that its loss has no minimum: some parts of the fit run off while the loss falls."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._runtime.tree import PyTree
from jaxmm.core.reports import has_given_up, overrule
from jaxmm.core.solution import Solution, Status


@dataclasses.dataclass(frozen=True)
class Runaway:
    """The default limits suit sizes in units of the largest datum.

    Attributes:
        sizes: Gives the size of each part of an iterate that could run off.
        message: The warning, which lists the parts.
        limit: A larger size ends the run.
        suspect: A larger size explains why a run has failed.
        shown: Gives the iterate with its parts in the fit's order.
        details: Gives more figures for the message.
    """

    sizes: Callable[[PyTree], Array]
    message: str
    limit: float = 100
    suspect: float = 5
    shown: Callable[[PyTree], PyTree] = lambda x: x
    details: Callable[[PyTree], dict[str, Array]] = lambda x: {}

    def runs_off(self, x: PyTree) -> Array:
        return jnp.any(self.sizes(x) > self.limit)

    def explain(self, checks: Checks, solution: Solution) -> Solution:
        """Name the parts, if the limit has ended the run or it has failed on the same road."""
        x = self.shown(jax.lax.stop_gradient(solution.x))
        offenders = (self.sizes(x) > self.suspect) & has_given_up(solution) & checks.valid
        return overrule(checks, solution, offenders, Status.NO_MINIMUM, self.message, details=self.details(x))
