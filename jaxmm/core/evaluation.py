"""A problem's functions, traced once, and the trial of one point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.leaves import Frozen
from jaxmm._numerics.tracing import Closure
from jaxmm.core import schedule
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.problem import Args, Problem, Side, Variables

Now = Frozen | None  # the arguments of one step, under a schedule


class Visit(NamedTuple):
    """A point with its image, what goes along with each, and the value to be minimized at the candidate iterate."""

    pair: Pair
    sides: tuple[Side, Side]
    value: Array


class Functions(NamedTuple):
    """The first three take variables, their ``Side`` and a ``Now``; ``arguments`` gives that for a step of the run."""

    objective: Closure
    update: Closure
    project: Closure | None
    arguments: Closure | None

    def now(self, step: Array) -> Now:
        return None if self.arguments is None else self.arguments(step)


def trace(problem: Problem, args: Args, rule: schedule.Schedule | None, first_step: Array | int) -> Functions:
    arguments = None
    now = None
    if rule is not None:
        zero = jnp.int32(0)
        arguments = Closure.trace(lambda k: Frozen.of(schedule.arguments_at(rule, first_step + k, args)), zero)
        now = jax.eval_shape(arguments, zero)

    def traced(method: str) -> Closure:
        def call(z: Variables, side: Side, now: Now) -> object:
            return getattr(problem, method)(z, side, args if now is None else now.value)

        return Closure.trace(call, problem.start, problem.side, now)

    project = None if problem.algorithm.project is None else traced("project")
    return Functions(traced("objective"), traced("update"), project, arguments)


class Evaluator:
    """Turns a trial point y into the pair (y, A(y)), and one of the two into the candidate iterate.

    If y is known to be feasible it is the candidate, so that f and A are evaluated together and share their terms.
    It is A(y) if y may be an extrapolation that is infeasible or out of step with what is carried along, and under a
    schedule, where y was made for other arguments.
    """

    def __init__(self, problem: Problem, functions: Functions, accelerated: bool):
        self.functions = functions
        self.has_objective = problem.algorithm.objective is not None
        unsafe = functions.project is None or bool(jax.tree.leaves(problem.side))
        self.at_image = (accelerated and unsafe) or functions.arguments is not None

    def visit(
        self, point: Variables, side: Side, now: Now, instead: tuple[Array, Variables, Side] | None = None
    ) -> Visit:
        """Try a point. Where the first of ``instead`` is true, the objective is taken at the rest of it."""
        image, image_side = self.functions.update(point, side, now)
        pair = Pair(point, image, tree.norm(tree.sub(image, point)))
        visit = Visit(pair, (side, image_side), pair.length)
        if not self.has_objective:
            return visit
        valued = self.candidate(visit)
        if instead is not None:
            valued = tree.where(instead[0], instead[1:], valued)
        return visit._replace(value=self.objective(*valued, now))

    def objective(self, z: Variables, side: Side, now: Now) -> Array:
        return self.functions.objective(z, side, now)

    def candidate(self, visit: Visit) -> tuple[Variables, Side]:
        return (visit.pair.image, visit.sides[1]) if self.at_image else (visit.pair.point, visit.sides[0])

    def feasible(self, proposal: Variables, near: Pair, side: Side, now: Now) -> Variables:
        if self.functions.project is None:
            return keep_inside(proposal, near)
        return self.functions.project(proposal, side, now)
