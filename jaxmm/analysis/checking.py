"""Testing that an algorithm majorizes and descends."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmm._numerics.leaves import is_inexact
from jaxmm._numerics.tracing import is_traced
from jaxmm._numerics.tree import PyTree
from jaxmm.analysis.counterexamples import SUPPORT_POINTS, worst_trials
from jaxmm.analysis.linearization import as_point
from jaxmm.core.algorithm import Algorithm

# In the order of blame: a fault in one usually breaks those after it too.
_FAULTS = {
    "touching": "g(y, y) = {0} differs from f(y) = {1}",
    "tangency": "the slopes of g and f differ at y, and f(x) = {0} exceeds its bound {1}",
    "curvature": "g curves less than f at y, and f(x) = {0} exceeds its bound {1}",
    "domination": "f(x) = {0} exceeds its bound {1}",
    "descent": "at x = A(y) the objective is {0}, against f(y) = {1}",
    "minimization": "the update does not minimize the surrogate: g(A(y), y) = {0}, but g(x, y) = {1}",
}


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """A pair of points at which a test fails.

    Attributes:
        test: ``"touching"``, ``"tangency"``, ``"curvature"``, ``"domination"``, ``"descent"`` or
            ``"minimization"``.
        x: The point at which the objective is too high; for ``"descent"``, ``A(y)``; for ``"minimization"``, one
            at which the surrogate is lower than at ``A(y)``.
        y: The support point.
        value: What was found: ``f(x)``; for ``"touching"``, ``g(y, y)``; for ``"minimization"``, ``g(A(y), y)``.
        bound: What it should not exceed, or for ``"touching"``, equal.
    """

    test: str
    x: PyTree
    y: PyTree
    value: float
    bound: float


def _shown(leaf: Any) -> Any:
    return np.array2string(np.asarray(leaf), precision=8, threshold=8) if is_inexact(leaf) else leaf


@dataclasses.dataclass(frozen=True, repr=False)
class Verdict:
    """What ``check`` found. It is true if ``ok``, and ``str`` gives it in a few lines.

    Attributes:
        tests: For each test that applies, whether it passed.
        counterexample: The ``Counterexample`` of the first test that failed, or ``None``.
        conclusive: False if nothing failed, but the objective's rounding is so coarse that it could hide a fault.
    """

    tests: dict[str, bool]
    counterexample: Counterexample | None
    conclusive: bool = True

    @property
    def ok(self) -> bool:
        """Whether every test passed, and had the power to fail."""
        return self.counterexample is None and self.conclusive

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        found = self.counterexample
        if not self.conclusive:
            return (
                "Inconclusive: the objective is so large beside its variation that rounding could hide a fault. "
                "Take its constant off, or use float64."
            )
        if found is None:
            note = "" if "touching" in self.tests else " The algorithm has no surrogate to test."
            return f"Passed {', '.join(self.tests)} at {SUPPORT_POINTS} points. That is evidence, not proof.{note}"
        x, y = (jax.tree.map(_shown, p) for p in (found.x, found.y))
        failed = ", ".join(name for name, passed in self.tests.items() if not passed)
        fault = _FAULTS[found.test].format(f"{found.value:.12g}", f"{found.bound:.12g}")
        return f"Failed {failed}: {fault}.\nx = {x}\ny = {y}"


def check(
    algorithm: Algorithm,
    x: PyTree,
    *args: Any,
    domain: Callable[..., Array] | None = None,
    key: Array | None = None,
    aux: PyTree = None,
) -> Verdict:
    """Look for a counterexample to majorization or descent. Finding none is evidence, not proof.

    At ``x``, at its first iterates and at points around it, the tests are: the surrogate touches the objective;
    is tangent to it; curves at least as much; dominates it, along the step and in many directions over nine
    orders of magnitude, and after a search for the worst violation; the step descends; and it minimizes the
    surrogate, or if ``algorithm.minimizes`` is false at least moves. A surrogate that is NaN near ``y`` fails.

    Args:
        algorithm: The algorithm. Without a surrogate only descent is tested.
        x: A feasible point, which also sets the scale of the search.
        *args: As for ``solve``.
        domain: ``domain(x, *args)`` tells whether the claims are meant to hold at a point. By default they are
            wherever the objective is finite, after the algorithm's ``project``.
        key: A random key, for other trial points than the default ones.
        aux: For an algorithm that ``has_aux``, the value at which that is held.

    For an algorithm that maximizes, the values reported are those of minus its objective and surrogate.

    >>> import jaxmm, jax.numpy as jnp
    >>> jaxmm.check(jaxmm.majorizers.quadratic(jnp.cos, 0.9), 2.0).ok
    False
    """
    at = as_point(algorithm, x, aux, args)
    if algorithm.objective is None or not algorithm.descends:
        raise ValueError("this algorithm promises no descent, so there is nothing to check; try jaxmm.diagnose")
    trials, blind = worst_trials(algorithm, at, domain, key)
    if is_traced(trials):
        raise TypeError("check cannot be traced; call it outside jit and vmap")
    tests = {name: not trials[name].excess > 1 for name in _FAULTS if name in trials}
    for name in (name for name, passed in tests.items() if not passed):
        trial = trials[name]
        return Verdict(tests, Counterexample(name, trial.x, trial.y, float(trial.larger), float(trial.smaller)))
    return Verdict(tests, None, conclusive=not blind)
