"""One method on many problems, each run until its objective reaches a target or the run ends.

Targets and limits are traced, so one compiled program serves every run that a comparison makes of a method.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core import loop
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.batching import batch
from jaxmm.core.driver import admit_start, bind
from jaxmm.core.iteration import Iteration
from jaxmm.core.minimization import Args
from jaxmm.core.options import Options
from jaxmm.core.state import State
from jaxmm.core.status import Status
from jaxmm.core.stopping import rounding
from jaxmm.core.stopping.measures import Accuracy, Step

NEVER = np.iinfo(np.int32).max


class Entrant(NamedTuple):
    """A method with its problems. ``starts`` and ``aux`` are stacked, and ``axes`` are the mapped ones of ``args``."""

    algorithm: Algorithm
    options: Options
    starts: PyTree
    aux: PyTree
    args: Args
    axes: tuple[Any, ...]


class Goal(NamedTuple):
    """What ends each run."""

    target: Any  # of the value to be minimized
    max_steps: Any
    persist_from: Any  # from this step on the stopping rule is not heeded


class Ends(NamedTuple):
    """Where the runs ended. Values are those to be minimized, and all but ``x`` and ``aux`` are on the host."""

    x: PyTree
    aux: PyTree
    value: Any  # NaN outside the algorithm's space
    noise: Any  # the rounding of the value
    resolution: Any  # the change in the value over the distance by which a converged x may be off
    is_limit: Any  # more steps would not lower the value
    evaluations: Any  # the calls of the map that it took to find x
    steps: Any
    status: Any

    def ended_as(self, *statuses: Status) -> np.ndarray:
        return np.isin(self.status, statuses)

    @property
    def failed(self) -> np.ndarray:
        return self.ended_as(Status.ASCENT, Status.NONFINITE, Status.INVALID_INPUT) | ~np.isfinite(self.value)


class _TowardsGoal(Iteration):
    """A run whose stopping rule gives way to a goal."""

    def __init__(self, plain: Iteration, goal: Goal):
        options = dataclasses.replace(plain.options, max_steps=goal.max_steps)
        super().__init__(plain.problem, plain.functions, options, plain.args)
        self._goal = goal

    def _apply_rules(self, state: State, step: Step, settled: Array | bool) -> tuple[Any, Array]:
        stopping, met = super()._apply_rules(state, step, settled)
        # At the target the rule would start a search for saddles, whose probes are no part of getting there.
        return stopping, met & (step.value > self._goal.target) & (state.steps + 1 < self._goal.persist_from)


def _resolution(iteration: Iteration, state: State) -> Array:
    """Move towards the start, which keeps to a convex feasible set."""
    z, side = state._iterate
    back = optax.tree.sub(iteration.problem.start, z)
    distance = Accuracy.of(z).brisk * state._memory.stopping.size(z)
    nearby = tree.step(z, jnp.minimum(safe_divide(distance, tree.norm(back)), 1), back)
    return jnp.abs(iteration.problem.objective(nearby, side, iteration.args) - iteration.problem.signed(state.value))


def _is_limit(state: State) -> Array:
    """A stall is a limit if x is accurate. Steps that are lost in rounding far from one are not."""
    memory = state._memory
    is_accurate = memory.stopping.error(memory.pair) <= Accuracy.of(memory.start).brisk
    has_ended = (state.status == Status.CONVERGED.value) | (state.status == Status.NO_MINIMUM.value)
    return has_ended | ((state.status == Status.STALLED.value) & is_accurate)


@checked
def _run_one(
    checks: Checks, algorithm: Algorithm, options: Options, goal: Goal, x0: PyTree, aux: PyTree, args: Args
) -> Ends:
    checks.finite(x0, "starts")
    iteration = _TowardsGoal(bind(algorithm, options, x0, aux, args), goal)
    problem = iteration.problem
    admit_start(checks, problem)
    start = iteration.start(problem.start, problem.side, checks.valid)
    state = loop.run(iteration, start, until=lambda state: problem.signed(state.value) <= goal.target)

    value = problem.signed(state.value)
    if problem.space is not None:
        value = jnp.where(jnp.stack(problem.space.excludes(state._iterate[0])).any(), jnp.nan, value)
    memory = state._memory
    # Unless the iterate is an image, the loop has already called the map on it, for the sake of the next step.
    looks_ahead = not iteration.evaluator.at_image
    return Ends(
        x=state.x,
        aux=state.aux,
        value=value,
        noise=rounding.allowance(memory.noise, value, iteration.eps),
        resolution=_resolution(iteration, state),
        is_limit=_is_limit(state),
        evaluations=state.evaluations - looks_ahead,
        steps=state.steps,
        status=state.status,
    )


def race(entrant: Entrant, targets: np.ndarray, wanted: Any = True, persist_from: Any = NEVER) -> Ends:
    """Run the problems that are ``wanted``. The others take no step, so that the batch keeps its shape."""
    algorithm, options, starts, aux, args, axes = entrant
    max_steps = np.where(wanted, options.max_steps, 0)
    goal = Goal(targets, *(np.broadcast_to(n, targets.shape).astype(np.int32) for n in (max_steps, persist_from)))
    x, aux, *numbers = batch(_run_one, (None, None, 0, 0, 0, axes))(algorithm, options, goal, starts, aux, args)
    return Ends(x, aux, *jax.device_get(numbers))
