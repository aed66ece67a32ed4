"""Telling the user of a run that did not converge."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks, ConvergenceWarning
from jaxmm._runtime.undefined import undefined_if
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.solution import Solution
from jaxmm.core.status import Status

_WITHOUT_DERIVATIVE = (Status.ASCENT, Status.NONFINITE, Status.INVALID_INPUT, Status.NO_MINIMUM)
_STEPS_TO_TELL = 1000  # a run that was cut shorter than this has not failed

_FAILURES = {
    Status.MAX_STEPS: (
        "no convergence in {steps} steps; raise max_steps, pass accelerate='auto' if the run had no "
        "acceleration, or call jaxmm.diagnose"
    ),
    Status.NONFINITE: "the objective or the update gave NaN or infinity after {steps} steps: the run diverged, left "
    "the domain, or an inner solver failed; the last good iterate is returned, at an objective of {value}",
    Status.STALLED: "the run stalled after {steps} steps, and x may not be a minimum: it cycles, its steps are lost in "
    "rounding, or a numerical minimizer is stuck at a kink or on the domain's edge; call jaxmm.diagnose",
    Status.NO_MINIMUM: (
        "the objective appears to have no minimum: after {steps} steps it has levelled off at {value} while x "
        "keeps growing; add a penalty or a constraint"
    ),
}


def has_failed(status: Array) -> Array:
    """Is there no solution to differentiate?"""
    return jnp.isin(status, jnp.array(_WITHOUT_DERIVATIVE, jnp.int32))


def has_given_up(solution: Solution) -> Array:
    """Has the run failed to converge, and not just for being cut short?"""
    cut_short = (solution.status == Status.MAX_STEPS.value) & (solution.steps < _STEPS_TO_TELL)
    return ~solution.converged & ~cut_short


def report(checks: Checks, algorithm: Algorithm, solution: Solution) -> None:
    """Warn of a run that has not converged, and note if it has left no solution to differentiate."""
    checks.failed |= has_failed(solution.status)

    def warn(condition: Array, message: str) -> None:
        checks.caution(condition, message, ConvergenceWarning, steps=solution.steps, value=solution.value)

    for status, message in _FAILURES.items():
        warn(solution.status == status.value, message)
    went, should, remedy = (
        ("fell", "ascend", "minimized, drop") if algorithm.maximize else ("rose", "descend", "maximized, pass")
    )
    wrong_way = (
        f"the objective {went} after {{steps}} steps, so the update does not {should} or the start is not feasible; "
        "the last good iterate is returned"
    )
    ascent = solution.status == Status.ASCENT.value
    warn(ascent & (solution.steps > 0), wrong_way)
    warn(ascent & (solution.steps == 0), f"{wrong_way}. If the objective is to be {remedy} maximize=True in Algorithm")


def overrule(
    checks: Checks,
    solution: Solution,
    offenders: Array,
    status: Status,
    message: str,
    category: type[Warning] = ConvergenceWarning,
    details: Mapping[str, Array] | None = None,
) -> Solution:
    """If any ``offenders`` cast doubt on a minimum, give the run this ``status``, and this warning only."""
    doubt = jnp.any(offenders)
    checks.retract(doubt, ConvergenceWarning)
    checks.caution(offenders, message, category, **details or {})
    if status in _WITHOUT_DERIVATIVE:
        checks.failed |= doubt
        x, value = undefined_if(doubt, (solution.x, solution.value), checks.inputs)
        solution = dataclasses.replace(solution, x=x, value=value)
    return dataclasses.replace(solution, status=jnp.where(doubt, jnp.int32(status), solution.status))
