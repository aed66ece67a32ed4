"""Running an algorithm: to the end, or a step at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.checks import Checks, ConvergenceWarning, checked
from jaxmm._numerics.inputs import as_arguments, as_iterate
from jaxmm._numerics.programs import compiled
from jaxmm._numerics.tracing import Closure
from jaxmm._numerics.tree import PyTree
from jaxmm._numerics.undefined import constant_if, undefined_if
from jaxmm.core import history, implicit
from jaxmm.core.acceleration import Accelerator
from jaxmm.core.algorithm import Algorithm, require_algorithm, settle_dtypes
from jaxmm.core.batching import batch, lowest
from jaxmm.core.loop import Loop
from jaxmm.core.options import MAX_STEPS, Options, SolveOptions, as_options
from jaxmm.core.solution import Solution, Status
from jaxmm.core.state import State
from jaxmm.core.symmetries import directions_at

_FAILURES = {
    Status.MAX_STEPS: "no convergence in {steps} steps; raise max_steps, try accelerate='auto', or diagnose the run",
    Status.ASCENT: "the objective rose after {steps} steps, so the update does not descend or the start is not "
    "feasible; the last good iterate is returned",
    Status.NONFINITE: "the objective or the update gave NaN or infinity after {steps} steps: the run diverged, left "
    "the domain, or an inner solver failed; the last good iterate is returned, at an objective of {value}",
    Status.STALLED: "the run stalled after {steps} steps, and x may not be a minimum: it cycles, its steps are lost in "
    "rounding, or a numerical minimizer is stuck at a kink or on the domain's edge; diagnose the run",
    Status.NO_MINIMUM: "the objective appears to have no minimum: after {steps} steps it is level at {value} while x "
    "runs off; add a penalty or a constraint",
}
_WITHOUT_DERIVATIVE = (Status.ASCENT, Status.NONFINITE, Status.INVALID_INPUT, Status.NO_MINIMUM)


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
) -> Solution:
    """Iterate ``algorithm`` from ``x0`` in one compiled loop.

    Only the stopping rules given apply, and any of them ends the run. With none given, the run ends when the
    error that remains, estimated from the observed contraction, is 5e-8 of the size of ``x`` (1e-5 in
    float32), or when a step is lost in rounding, which leaves an error of about ``eps / (1 - rate)``.
    ``x`` and ``value`` are differentiable in ``args`` and in closed-over values, as a fixed point.

    Args:
        algorithm: What to run.
        x0: The start, any pytree of real arrays; or a ``Solution`` to resume, whose counts and history go on.
        *args: Data for the algorithm's functions. Arrays and numbers are traced, anything else is static.
        max_steps: The most steps that this call may take.
        atol: Stop when a step lowers the objective by no more than this.
        rtol: Likewise, relative to the objective's absolute value.
        xtol: Stop when the 2-norm of ``A(x) - x`` is no more than this.
        stop: Stop when ``stop(state, *args)`` is true after a step; see ``State``.
        accelerate: ``None``, ``"auto"``, ``"anderson"``, ``"squarem"``, ``"momentum"``, ``"overrelaxation"``,
            or a configured accelerator such as ``Anderson(depth=3)``.
        history: ``True`` records objective and residual, ``"iterates"`` also ``x``, and a function of
            ``(x, *args)`` also its results. Each gets ``max_steps + 1`` entries.
        progress: Show a progress bar.

    An untraced call that does not converge warns with ``ConvergenceWarning``; a traced one only sets
    ``status``.

    >>> import jaxmm, jax.numpy as jnp
    >>> quartic = jaxmm.Algorithm(lambda x: x**4 - 10 * x**2, lambda x: jnp.cbrt(5 * x))
    >>> solution = jaxmm.solve(quartic, 3.0)
    >>> print(f"{solution.x:.3f}", solution.converged)
    2.236 True
    """
    require_algorithm(algorithm)
    given = SolveOptions(
        max_steps=max_steps, atol=atol, rtol=rtol, xtol=xtol, stop=stop, history=history, progress=progress
    )
    given["accelerate"] = accelerate
    earlier = x0 if isinstance(x0, Solution) else None
    x0 = as_iterate(x0 if earlier is None else earlier.x, "x0")
    return _solve(algorithm, as_options(given, accelerate=None), x0, as_arguments(args), earlier)


@checked
def _solve(
    checks: Checks,
    algorithm: Algorithm,
    options: Options,
    x0: PyTree,
    args: tuple[Any, ...],
    earlier: Solution | None,
) -> Solution:
    checks.finite(x0, "x0")
    solution = run(checks, algorithm, options, settle_dtypes(algorithm, x0, args), args)
    if earlier is None:
        return solution
    record = solution.history and history.join(earlier.history, earlier.steps, solution.history)
    steps, evaluations = earlier.steps + solution.steps, earlier.evaluations + solution.evaluations
    return dataclasses.replace(solution, steps=steps, evaluations=evaluations, history=record)


def check_options(checks: Checks, options: Options) -> None:
    for name, value in options.tolerances.items():
        checks.reject(~jnp.greater_equal(value, 0), f"{name} is {{value}}; it must be non-negative", value=value)


def report(checks: Checks, solution: Solution) -> None:
    details = {"steps": solution.steps, "value": solution.value}
    for status, message in _FAILURES.items():
        checks.caution(solution.status == int(status), message, ConvergenceWarning, **details)


def run(
    checks: Checks,
    algorithm: Algorithm,
    options: Options,
    x0: PyTree,
    args: tuple[Any, ...],
    warn: bool = True,
) -> Solution:
    """Solve inside a ``checked`` function. No step is taken if a check has rejected the input."""
    check_options(checks, options)
    loop = Loop(algorithm, options, x0, args)
    return _finish(checks, loop, algorithm, _outcome(loop, x0, checks.valid), args, warn)


def run_best(
    checks: Checks, algorithm: Algorithm, options: Options, starts: PyTree, args: tuple[Any, ...]
) -> tuple[Solution, Array]:
    """Like ``run``, from a stack of starts; return the lowest solution and the values of all."""
    check_options(checks, options)
    loop = Loop(algorithm, options, jax.tree.map(lambda a: a[0], starts), args)
    outcomes = batch(lambda x0: _outcome(loop, x0, checks.valid))(starts)
    values = outcomes.solution.value
    return _finish(checks, loop, algorithm, lowest(outcomes, values), args, True), values


class _Outcome(NamedTuple):
    solution: Solution
    residual: Array
    start_size: Array


def _outcome(loop: Loop, x0: PyTree, valid: Array) -> _Outcome:
    state = loop.run(loop.start(x0, valid))
    return _Outcome(state.solution, state.residual, state._memory.watch.start_size)


def _finish(
    checks: Checks, loop: Loop, algorithm: Algorithm, outcome: _Outcome, args: tuple[Any, ...], warn: bool
) -> Solution:
    """Report a failure, and attach the derivatives."""
    solution = outcome.solution
    failed = jnp.isin(solution.status, jnp.array(_WITHOUT_DERIVATIVE, jnp.int32))
    if warn:
        report(checks, solution)
        checks.failed |= failed

    frozen_objective = jax.lax.stop_gradient(loop.objective)
    known = implicit.accuracy(frozen_objective, solution.x, solution.value, outcome.residual, outcome.start_size)
    directions = Closure.trace(lambda z: directions_at(algorithm, z, args), solution.x)
    objective, update = constant_if(failed, (loop.objective, loop.update))
    x = implicit.fixed_point(update, directions, solution.x, known)
    value = implicit.known_value(objective, x, solution.value)
    x, value = undefined_if(failed, (x, value), (loop.objective, loop.update, checks.inputs))
    return dataclasses.replace(solution, x=x, value=value)


def withhold(checks: Checks, solution: Solution, doubt: Array, status: Status, message: str) -> Solution:
    """Where a model has reason to ``doubt`` that a run found a minimum, warn, and give it this ``status``."""
    checks.caution(doubt, message, ConvergenceWarning)
    if status in _WITHOUT_DERIVATIVE:
        checks.failed |= doubt
        x, value = undefined_if(doubt, (solution.x, solution.value), checks.inputs)
        solution = dataclasses.replace(solution, x=x, value=value)
    return dataclasses.replace(solution, status=jnp.where(doubt, jnp.int32(status), solution.status))


class Stepper(NamedTuple):
    """The pair that ``stepper`` returns.

    Attributes:
        init: ``init(x0, *args)`` gives the ``State`` at the start.
        step: ``step(state, *args)`` gives the ``State`` one step on, or the same state once it is ``done``.
    """

    init: Callable[..., State]
    step: Callable[..., State]


def stepper(algorithm: Algorithm, **options: Unpack[SolveOptions]) -> Stepper:
    """Return the ``init`` and ``step`` functions of the loop that ``solve`` runs with these options.

    No derivatives pass through the steps.

    >>> import jaxmm
    >>> init, step = jaxmm.stepper(jaxmm.Algorithm(lambda x: x**2, lambda x: x / 2))
    >>> state = step(step(init(8.0)))
    >>> print(state.x, state.steps)
    2.0 2
    """
    require_algorithm(algorithm)
    parsed = as_options(options, accelerate=None)
    return Stepper(
        lambda x0, *args: _init(algorithm, parsed, as_iterate(x0, "x0"), as_arguments(args)),
        lambda state, *args: _step(algorithm, parsed, state, as_arguments(args)),
    )


@checked
def _init(checks: Checks, algorithm: Algorithm, options: Options, x0: PyTree, args: tuple[Any, ...]) -> State:
    checks.finite(x0, "x0")
    check_options(checks, options)
    x0 = settle_dtypes(algorithm, x0, args)
    loop = Loop(algorithm, options, x0, args)
    return loop.run(loop.start(x0, checks.valid), until=lambda state: state.steps >= 0)


@compiled
def _step(algorithm: Algorithm, options: Options, state: State, args: tuple[Any, ...]) -> State:
    state = jax.lax.stop_gradient(state)
    return Loop(algorithm, options, state.x, args).run(state, until=lambda s: jnp.greater(s.steps, state.steps))
