"""What a run returns."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.core.status import Status, explanation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """The course of a run. Entry ``k`` of each field is taken after ``k`` steps, and is NaN past the end.

    Attributes:
        value: The objective.
        residual: The 2-norm of ``A(x) - x`` at the latest point given to the map.
        x: The iterates, with ``history="iterates"``; ``None`` for a part of ``x`` that is not optimized.
        record: The results of ``fn(x, *args)`` as floats, with ``history=fn``.
        accelerated: Whether the run was accelerated, in which case its speed does not show the rate of the plain
            update.
        evaluations: The calls of the map so far, as floats, with rejected trials and probes. The last entry includes
            the calls after the last step, so it equals ``Solution.evaluations``.
        objective_evaluations: The calls of the objective so far, counted in the same way.
    """

    value: Array
    residual: Array
    x: PyTree = None
    record: PyTree = None
    accelerated: bool = dataclasses.field(default=False, metadata={"static": True})
    evaluations: Array | None = None
    objective_evaluations: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of ``solve``, a pytree.

    Attributes:
        x: The last accepted iterate.
        value: The objective at ``x``. With a schedule, it has the last step's arguments. Without an objective, it is
            the 2-norm of ``A(x) - x`` at the latest point given to the map.
        steps: The number of accepted steps.
        evaluations: The number of calls of the map. Without acceleration that is ``steps + 1``, because the loop looks
            one step ahead.
        status: A ``Status`` code.
        history: A ``History``, if one was asked for.
        aux: The extra state, for an algorithm that ``has_aux``.
        error: An estimate of the distance from ``x`` to its limit, relative to the size of ``x``.
    """

    x: PyTree
    value: Array
    steps: Array
    evaluations: Array
    status: Array
    history: History | None = None
    aux: PyTree = None
    _start_values: Array | None = None  # of all the runs that this is the best of
    error: Array = dataclasses.field(default=np.float32(np.nan), kw_only=True)  # type: ignore[assignment]

    @property
    def converged(self) -> Array:
        """Whether the status is ``CONVERGED``."""
        return self.status == int(Status.CONVERGED)

    def explain(self) -> str:
        """Describe the status in words. For a batch, count each status and say how to see the cause for one member."""
        return explanation(self.status)

    def __repr__(self) -> str:
        return f"Solution({summary(self, 'value')})"


def summary(solution: Solution, value_name: str) -> str:
    """Describe one run or a batch of runs in a line."""
    if is_traced(solution) or not isinstance(solution.status, Array | np.ndarray | np.generic):
        return f"{value_name}={solution.value}, steps={solution.steps}, status={solution.status}"
    status = np.asarray(solution.status)
    if status.ndim == 0:
        name = Status(int(status)).name
        return f"{value_name}={float(solution.value):.10g}, steps={int(solution.steps)}, status={name}"
    counts = (f"{np.sum(status == code)} {code.name}" for code in Status if np.any(status == code))
    return f"batch={status.shape}, {', '.join(counts)}"
