"""Running an algorithm to its end."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data import screens
from jaxmm._data.checks import Checks, checked
from jaxmm._data.findings import literally
from jaxmm._data.inputs import as_arguments, as_iterate
from jaxmm._runtime import context, tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core import evaluation, history, loop
from jaxmm.core.acceleration import Accelerator
from jaxmm.core.algorithm import Algorithm, require_algorithm
from jaxmm.core.derivatives.attach import differentiable
from jaxmm.core.iteration import Iteration
from jaxmm.core.layout import Layout
from jaxmm.core.minimization import Minimization
from jaxmm.core.options import MAX_STEPS, Options, SolveOptions, as_options
from jaxmm.core.recipes import is_built_in
from jaxmm.core.reports import has_failed, overrule, report
from jaxmm.core.schedule import Schedule, arguments_at
from jaxmm.core.solution import Solution
from jaxmm.core.space import Product
from jaxmm.core.state import State, with_status
from jaxmm.core.status import Status
from jaxmm.core.stopping.runaway import Runaway


def solve(
    algorithm: Algorithm,
    x0: PyTree,
    *args: Any,
    max_steps: int | Array = MAX_STEPS,
    atol: float | Array | None = None,
    rtol: float | Array | None = None,
    xtol: float | Array | None = None,
    stop: Callable[..., Array] | None = None,
    accelerate: str | Accelerator | None = None,
    history: bool | str | Callable[..., Any] = False,
    progress: bool = False,
    aux: PyTree = None,
    schedule: Schedule | None = None,
    derivatives: str = "implicit",
) -> Solution:
    """Iterate ``algorithm`` from ``x0`` in one compiled loop.

    If you give stopping rules, only those apply, and any one of them ends the run. By default, the run ends when the
    estimated error of ``x`` is below 5e-8 of its size (1e-5 in float32) or below the rounding error, the objective has
    levelled off, and every entry of ``x`` has settled. The manual states this rule in full. ``x`` and ``value`` can be
    differentiated with respect to ``args``, and to values that the functions read from an enclosing scope.

    A run that does not converge gives a ``ConvergenceWarning``. Inside ``jax.jit``, ``jax.vmap`` or ``jaxmm.batch`` it
    cannot warn, so look at ``status``.

    Args:
        algorithm: What to run.
        x0: The start: an array, or a nesting of dicts, tuples and lists of arrays. Pass a ``Solution`` to resume its
            run; its counts, history, aux and schedule then continue.
        *args: Data for the algorithm's functions. Arrays and numbers can change between calls without a new
            compilation. Anything else becomes part of the compiled code.
        max_steps: The most steps that this call may take.
        atol: Stop when a step lowers the objective by no more than this.
        rtol: Stop when a step lowers the objective by no more than this fraction of its absolute value.
        xtol: Stop when the 2-norm of ``A(x) - x`` is no more than this.
        stop: Stop when ``stop(state, *args)`` is true after a step; see ``State``.
        accelerate: ``None``, ``"auto"``, ``"anderson"``, ``"squarem"``, ``"momentum"``, ``"overrelaxation"``,
            ``"quasi_newton"``, ``"daarem"``, a configured one such as ``Anderson(depth=3)``, or your ``Accelerator``.
        history: ``True`` records objective and residual, ``"iterates"`` also ``x``, and a function of
            ``(x, *args)`` also its results. Each gets ``max_steps + 1`` entries.
        progress: Show a progress bar.
        aux: The first value of the extra state, for an algorithm that ``has_aux``.
        schedule: ``schedule(step, *args)`` gives the tuple of arguments for each step, counted from 0. Descent is
            judged within a step, and the default rule waits until the arguments have stopped changing.
        derivatives: ``"implicit"`` differentiates the fixed point. ``"unrolled"`` differentiates the steps taken,
            also in ``x0``, with memory for about ``2 * sqrt(max_steps)`` iterates.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> quartic = jaxmm.Algorithm(lambda x: x**4 - 10 * x**2, lambda x: jnp.cbrt(5 * x))
        >>> solution = jaxmm.solve(quartic, 3.0)
        >>> print(f"{solution.x:.3f}", solution.converged)
        2.236 True
    """
    require_algorithm(algorithm)
    given = SolveOptions(max_steps=max_steps, atol=atol, rtol=rtol, xtol=xtol, stop=stop, accelerate=accelerate)
    given.update(SolveOptions(history=history, progress=progress, derivatives=derivatives))
    earlier = x0 if isinstance(x0, Solution) else None
    if earlier is not None:
        x0 = earlier.x
        aux = earlier.aux if aux is None else aux
    options = as_options(given, accelerate=None, schedule=schedule)
    return _solve(algorithm, options, as_iterate(x0, "x0"), as_arguments(aux), as_arguments(args), earlier)


@checked
def _solve(
    checks: Checks,
    algorithm: Algorithm,
    options: Options,
    x0: PyTree,
    aux: PyTree,
    args: tuple[Any, ...],
    earlier: Solution | None,
) -> Solution:
    checks.finite(x0, "x0")
    if earlier is None:
        return run(checks, algorithm, options, x0, args, aux=aux, is_users=True)
    solution = run(checks, algorithm, options, x0, args, aux=aux, first_step=earlier.steps, is_users=True)
    record = solution.history and history.join(earlier, solution)
    steps = earlier.steps + solution.steps
    evaluations = earlier.evaluations + solution.evaluations
    return dataclasses.replace(solution, steps=steps, evaluations=evaluations, history=record)


def check_options(checks: Checks, options: Options) -> None:
    for name, value in options.tolerances.items():
        checks.screen(screens.below_zero, f"{name} is {{value}}; it must be non-negative", value)


def admit_start(checks: Checks, problem: Minimization) -> None:
    """Reject a start outside the space. For a built-in algorithm, whose space the user never chose, project it."""
    if (space := problem.space) is None:
        return
    if is_built_in(problem.algorithm):
        moves = zip(space.excludes(problem.start), space.project(problem.start), problem.start, strict=True)
        problem.start = [jnp.where(outside, nearest, own) for outside, nearest, own in moves]
    for name, own, outside in zip(space.names, space.spaces, space.excludes(problem.start), strict=True):
        checks.reject(outside, literally(f"x0{name} lies outside {own}; start inside the algorithm's space"))


def _unless_outside(checks: Checks, space: Product, state: State) -> State:
    outside = jnp.stack(space.excludes(state._iterate[0])).any() & checks.valid & ~has_failed(state.status)
    message = "x has left the algorithm's space; the update must return points inside it"
    solution = overrule(checks, state.solution, outside, Status.STALLED, message)
    return with_status(state, solution.status)


def bind(
    algorithm: Algorithm,
    options: Options,
    x0: PyTree,
    aux: PyTree,
    args: tuple[Any, ...],
    first_step: Array | int = 0,
    layout: Layout | None = None,
    runaway: Runaway | None = None,
) -> Iteration:
    problem = Minimization(algorithm, x0, aux, arguments_at(options.schedule, jnp.int32(0), args), layout)
    return Iteration(problem, evaluation.trace(problem, args, options.schedule, first_step), options, args, runaway)


def run(
    checks: Checks,
    algorithm: Algorithm,
    options: Options,
    x0: PyTree,
    args: tuple[Any, ...],
    warn: bool = True,
    *,
    aux: PyTree = None,
    first_step: Array | int = 0,
    runaway: Runaway | None = None,
    is_users: bool = False,
) -> Solution:
    """Solve inside a ``checked`` function. No step is taken if a check has rejected the input.

    A run that ``is_users``, and not a model's, is checked to begin and end in its space.
    """
    check_options(checks, options)
    iteration = bind(algorithm, options, x0, aux, args, first_step, runaway=runaway)
    problem = iteration.problem
    if is_users:
        admit_start(checks, problem)
    state = loop.run(iteration, iteration.start(problem.start, problem.side, checks.valid))
    state = _after_second_try(checks, iteration, state)
    if warn:
        report(checks, algorithm, state.solution)
    if is_users and problem.space is not None:
        state = _unless_outside(checks, problem.space, state)
    if context.is_direct():  # no transformation could ask for a derivative
        return state.solution
    return differentiable(iteration, state, problem.start, has_failed(state.status), checks.inputs)


def _after_second_try(checks: Checks, first: Iteration, state: State) -> State:
    """Run again if a model's fit has run off, and it knows another road. Unrolled steps must come from the start."""
    runaway = first.runaway
    if runaway is None or runaway.second_try is None or first.options.unrolled_steps is not None:
        return state
    problem = first.problem
    second_try = runaway.second_try
    needed = (state.status == Status.NO_MINIMUM.value) | runaway.offenders(state.solution).any()

    def again(state: State) -> State:
        iteration = Iteration(problem, first.functions, first.options, first.args, second_try.runaway())
        start, _ = problem.layout.select(jax.tree.leaves(second_try.start()))
        later = loop.run(iteration, iteration.start(start, problem.side, needed))
        return tree.where(later.solution.converged, later, state)

    return checks.seldom("second try", needed, again, state)
