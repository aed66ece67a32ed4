"""Giving the result of a run its derivatives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tracing import Closure
from jaxmm._runtime.tree import PyTree
from jaxmm._runtime.undefined import constant_if, undefined_if
from jaxmm.core import schedule
from jaxmm.core.acceleration.protocol import AcceleratorState
from jaxmm.core.acceptance import Trial
from jaxmm.core.derivatives import implicit, stationary, unrolled
from jaxmm.core.evaluation import Evaluator, Functions
from jaxmm.core.iteration import Iteration
from jaxmm.core.minimization import Side, Variables
from jaxmm.core.solution import Solution
from jaxmm.core.state import Memory, Phase, State, with_status
from jaxmm.core.status import Status


def differentiable(iteration: Iteration, state: State, start: Variables, failed: Array, inputs: PyTree) -> Solution:
    """Return the solution of a run that ended in ``state``. If it ``failed``, its derivatives are NaN."""
    functions = constant_if(failed, iteration.functions)
    if iteration.options.unrolled_steps is None:
        z, side = _as_fixed_point(iteration, functions, state)
    else:
        z, side = _through_the_steps(iteration, functions, state, *constant_if(failed, (start, iteration.problem.side)))
        failed |= state._memory.escaped
    value = state.value
    if iteration.evaluator.has_objective:
        step_args = functions.args_at(state._last_step)
        minimized = implicit.known_value(functions.objective, (z, side, step_args), iteration.problem.signed(value))
        value = iteration.problem.signed(minimized)
    z, side, value = undefined_if(failed, (z, side, value), (iteration.functions, inputs))
    return dataclasses.replace(state.solution, x=iteration.problem.x(z, side), value=value, aux=side.aux.value)


def _as_fixed_point(iteration: Iteration, functions: Functions, state: State) -> tuple[Variables, Side]:
    z, side = state._iterate
    step_args = functions.args_at(state._last_step)
    leaves, structure = jax.tree.flatten(side)

    def with_floats(floats: list[Array]) -> Side:
        given = iter(floats)
        return jax.tree.unflatten(structure, [next(given) if is_inexact(leaf) else leaf for leaf in leaves])

    def update(z: Variables, floats: list[Array]) -> tuple[Variables, list[Array]]:
        image, image_side = functions.update(z, with_floats(floats), step_args)
        return image, list(filter(is_inexact, jax.tree.leaves(image_side)))

    floats = list(filter(is_inexact, leaves))
    args = iteration.args if step_args is None else step_args.value
    space = iteration.problem.space
    system = implicit.System(
        update=Closure.trace(update, z, floats),
        objective=Closure.trace(lambda z: functions.objective(z, side, step_args), z),
        directions=Closure.trace(lambda z: iteration.problem.directions(z, side, args), z),
        tangent=Closure.trace(lambda z, v: v if space is None else space.tangent(z, v), z, z),
        residual=state.residual,
        start_size=state._memory.stopping.start_size,
        is_bare=jnp.asarray(not iteration.evaluator.has_objective),
    )
    if stationary.applies(iteration.problem.algorithm, z):
        return stationary.stationary_point(system, z), side
    z, floats = implicit.fixed_point(system, z, floats)
    return z, with_floats(floats)


def _through_the_steps(
    iteration: Iteration, functions: Functions, state: State, start: Variables, side: Side
) -> tuple[Variables, Side]:
    most = iteration.options.unrolled_steps
    assert most is not None
    if iteration.options.accelerator is None:

        def plain_step(carry: tuple[Variables, Side, Array], wanted: Array) -> tuple[Variables, Side, Array]:
            z, side, k = constant_if(~wanted, carry)
            used = constant_if(~wanted, functions)
            return *used.update(z, side, used.args_at(k)), k + 1

        reached = unrolled.repeat(plain_step, (start, side, jnp.int32(0)), state.solution.steps, most)[:2]
    else:
        quiet = dataclasses.replace(iteration.options, history=False, progress=False)
        again = Iteration(iteration.problem, functions, quiet, jax.lax.stop_gradient(iteration.args))
        first = again.start(start, side, jnp.asarray(True))
        memory = first._memory._replace(pair=first._memory.pair._replace(point=start, image=start), sides=(side, side))
        first = dataclasses.replace(first, _memory=memory)
        reached = unrolled.repeat(
            functools.partial(_step_again, again), first, state.steps - first.steps, most + 1
        )._iterate
    return unrolled.moving_with(state._iterate, reached)


def _step_again(iteration: Iteration, state: State, wanted: Array) -> State:
    """Take one step, through which derivatives pass. Rejected trials come first, and take no part in them."""
    still = with_status(jax.lax.stop_gradient(state), jnp.int32(Status.RUNNING))
    searched = still._memory.phase == Phase.SEARCH.value
    phase = jnp.where(searched, jnp.int32(Phase.STEP), still._memory.phase)
    opening = still._memory._replace(phase=phase, plain_next=still._memory.plain_next | searched)
    still = dataclasses.replace(still, _memory=opening)

    def rejected(last_two: tuple[State, State]) -> Array:
        return wanted & (last_two[1].steps == still.steps) & ~last_two[1].done

    before, after = control.while_loop(rejected, lambda two: (two[1], iteration.one_pass(two[1])[0]), (still, still))
    functions = constant_if(~wanted, iteration.functions)
    evaluator = Evaluator(iteration.problem, functions, accelerated=True)
    step_args = functions.args_at(still.steps)
    last_args = iteration.last_args(still)

    def try_from(memory: Memory) -> tuple[Trial, AcceleratorState | None]:
        if step_args is not None and last_args is not None:
            memory = iteration.forget(memory, schedule.differ(step_args, last_args))
        memory = constant_if(~wanted, unrolled.moving_with(memory, state._memory))
        return iteration.try_point(evaluator, memory, step_args)

    # The accelerator learns in the step's first pass, whatever becomes of its proposal. The last pass moves.
    _, learned = try_from(opening)
    assert after._memory.accelerator is not None
    was_dropped = ~after._memory.accelerator.accepted
    trial, _ = try_from(before._memory._replace(plain_next=before._memory.plain_next | was_dropped))
    moved = after._memory._replace(pair=trial.evaluation.pair, sides=trial.evaluation.sides, accelerator=learned)
    return dataclasses.replace(after, _memory=unrolled.moving_with(after._memory, moved))
