"""Giving the result of a run its derivatives."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.leaves import is_inexact
from jaxmm._numerics.tracing import Closure
from jaxmm._numerics.tree import PyTree
from jaxmm._numerics.undefined import constant_if, undefined_if
from jaxmm.core import implicit, unrolled
from jaxmm.core.evaluation import Functions
from jaxmm.core.loop import Loop
from jaxmm.core.problem import Side, Variables
from jaxmm.core.solution import Solution
from jaxmm.core.state import State


def differentiable(loop: Loop, state: State, start: Variables, failed: Array, inputs: PyTree) -> Solution:
    """Return the solution of a run that ended in ``state``. If it ``failed``, its derivatives are NaN."""
    functions = constant_if(failed, loop.functions)
    if loop.options.unrolled_steps is None:
        z, side = _as_fixed_point(loop, functions, state)
    else:
        z, side = _through_the_steps(loop, functions, state, *constant_if(failed, (start, loop.problem.side)))
        failed |= state._memory.diverted
    value = state.value
    if loop.evaluator.has_objective:
        now = functions.now(loop.last_step(state))
        minimized = implicit.known_value(functions.objective, (z, side, now), loop.problem.signed(value))
        value = loop.problem.signed(minimized)
    z, side, value = undefined_if(failed, (z, side, value), (loop.functions, inputs))
    return dataclasses.replace(state.solution, x=loop.problem.x(z, side), value=value, aux=side.aux.value)


def _as_fixed_point(loop: Loop, functions: Functions, state: State) -> tuple[Variables, Side]:
    z, side = state._iterate
    now = functions.now(loop.last_step(state))
    leaves, structure = jax.tree.flatten(side)

    def with_floats(floats: list[Array]) -> Side:
        given = iter(floats)
        return jax.tree.unflatten(structure, [next(given) if is_inexact(leaf) else leaf for leaf in leaves])

    def update(z: Variables, floats: list[Array]) -> tuple[Variables, list[Array]]:
        image, image_side = functions.update(z, with_floats(floats), now)
        return image, list(filter(is_inexact, jax.tree.leaves(image_side)))

    floats = list(filter(is_inexact, leaves))
    args = loop.args if now is None else now.value
    system = implicit.System(
        update=Closure.trace(update, z, floats),
        objective=Closure.trace(lambda z: functions.objective(z, side, now), z),
        directions=Closure.trace(lambda z: loop.problem.directions(z, side, args), z),
        residual=state.residual,
        start_size=state._memory.watch.start_size,
    )
    z, floats = implicit.fixed_point(system, z, floats)
    return z, with_floats(floats)


def _through_the_steps(
    loop: Loop, functions: Functions, state: State, start: Variables, side: Side
) -> tuple[Variables, Side]:
    most = loop.options.unrolled_steps
    assert most is not None
    if loop.options.accelerator is None:

        def plain_step(carry: tuple[Variables, Side, Array], wanted: Array) -> tuple[Variables, Side, Array]:
            z, side, k = constant_if(~wanted, carry)
            used = constant_if(~wanted, functions)
            return *used.update(z, side, used.now(k)), k + 1

        reached = unrolled.repeat(plain_step, (start, side, jnp.int32(0)), state.solution.steps, most)[:2]
    else:
        quiet = dataclasses.replace(loop.options, history=False, progress=False)
        again = Loop(loop.problem, functions, quiet, jax.lax.stop_gradient(loop.args))
        first = again.start(start, side, jnp.asarray(True))
        memory = first._memory._replace(pair=first._memory.pair._replace(point=start, image=start), sides=(side, side))
        first = dataclasses.replace(first, _memory=memory)
        reached = unrolled.repeat(again.differentiable_step, first, state.steps - first.steps, most + 1)._iterate
    return unrolled.moving_with(state._iterate, reached)
