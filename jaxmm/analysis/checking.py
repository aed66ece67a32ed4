"""Testing that an algorithm majorizes and descends."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmm._data.inputs import require_positive
from jaxmm._intervals.boxes import as_box
from jaxmm._runtime.leaves import is_inexact, ravel
from jaxmm._runtime.tracing import Static, is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.counterexamples import SUPPORT_POINTS, worst_trials
from jaxmm.analysis.linearization import Point, as_point
from jaxmm.analysis.proofs import Proof, prove
from jaxmm.core.algorithm import Algorithm

_TRACED = "check needs the values of its input; call it outside jax.jit, jax.vmap, jax.grad and jaxmm.batch"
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
    """What ``check`` found. Print it for a short report. ``if verdict:`` is the same as ``if verdict.ok:``.

    Attributes:
        tests: For each test that applies, whether it passed.
        counterexample: The ``Counterexample`` of the first test that failed, or ``None``.
        conclusive: False if nothing failed, but the objective's rounding is so coarse that it could hide a fault,
            or a proof was asked for and not found.
        proof: With a ``box``: ``"proved"``, ``"refuted"`` or ``"undecided"``. Otherwise ``None``.
    """

    tests: dict[str, bool]
    counterexample: Counterexample | None
    conclusive: bool = True
    proof: str | None = None
    _account: str = ""  # of the proof
    _fixed_support: bool = False

    @property
    def ok(self) -> bool:
        """Whether every test passed and the verdict is ``conclusive``."""
        return self.counterexample is None and self.conclusive

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        found = self.counterexample
        if found is None and self.proof is not None:
            return self._account
        if not self.conclusive:
            return (
                "Inconclusive: the objective is so large compared with its changes that rounding could hide a fault. "
                "Subtract a constant from it, or use float64."
            )
        if found is None:
            note = "" if "touching" in self.tests else " The algorithm has no surrogate to test."
            where = "the given point" if self._fixed_support else f"{SUPPORT_POINTS} points"
            return f"Passed {', '.join(self.tests)} at {where}. That is evidence, not proof.{note}"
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
    box: tuple[PyTree, PyTree] | None = None,
    tolerance: float = 1e-6,
    fixed_support: bool = False,
) -> Verdict:
    """Look for a counterexample to majorization or descent. A pass is evidence, and with a ``box`` it is proof.

    The support points ``y`` are the given ``x``, its first iterates and some points around it. The tests at each are:

    - Touching, tangency and curvature: the surrogate has the objective's value and slope, and curves at least as much.
    - Domination: it is at least the objective, wherever ``algorithm.majorizes`` claims so, and is not NaN near ``y``.
      The search goes along the step and in many other directions, over nine orders of magnitude in distance.
    - Descent: the step does not raise the objective.
    - Minimization: the step minimizes the surrogate. If ``algorithm.minimizes`` is false, it need only move.

    For an algorithm that maximizes, the values reported are those of minus its objective and surrogate.

    Args:
        algorithm: The algorithm. Without a surrogate only descent is tested.
        x: A feasible point, which also sets the scale of the search.
        *args: The data, as for ``solve``.
        domain: ``domain(x, *args)`` tells whether the claims are meant to hold at a point. By default they are
            wherever the objective is finite, in the algorithm's ``space`` and after its ``project``.
        key: A random seed, such as ``jax.random.key(1)``, to get other trial points than the default ones.
        aux: For an algorithm that ``has_aux``, the value at which ``aux`` is held fixed.
        box: Two corners ``(lower, upper)``, shaped like ``x`` or broadcast to it. The tests then stay within the box.
            It is subdivided until interval arithmetic shows ``g(x, y) >= f(x) - tolerance`` for all ``x`` and ``y`` in
            it, or a counterexample turns up, or 400,000 pieces leave the question open. This works for up to four
            variables in ``x`` and ``y`` together. The functions must be ones that ``bounds.enclose`` can bound.
        tolerance: The absolute tolerance of that proof.
        fixed_support: Take the given ``x`` as the only support point ``y``. That halves the variables of a proof.

    Returns:
        A ``Verdict``.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> jaxmm.check(jaxmm.majorizers.quadratic(jnp.cos, 0.9), 2.0).ok
        False
    """
    at = as_point(algorithm, x, aux, args)
    if algorithm.objective is None or not algorithm.descends:
        raise ValueError("this algorithm promises no descent, so there is nothing to check; try jaxmm.diagnose")
    if box is None:
        return _searched(algorithm, at, domain, key, fixed_support)
    if algorithm.surrogate is None or algorithm.majorizes != "everywhere":
        raise ValueError("a proof needs an algorithm whose surrogate claims to majorize everywhere")
    require_positive(tolerance, "tolerance")
    lower, upper, point = _corners(box, at)
    verdict = _searched(algorithm, at, Partial(_within, Static(domain), lower, upper), key, fixed_support)
    low, high = (np.concatenate([corner, point if fixed_support else corner]) for corner in (lower, upper))
    return _with_proof(verdict, prove(algorithm, at, domain, low, high, float(tolerance)), tolerance, fixed_support)


def _corners(box: Any, at: Point) -> tuple[np.ndarray, ...]:
    """Return the box's corners and x, flattened."""
    if not isinstance(box, list | tuple) or len(box) != 2:
        raise ValueError("box must be a pair (lower, upper) of corners like x")
    if is_traced((box, at)):
        raise TypeError(_TRACED)
    point = np.asarray(ravel(at.x)[0])
    corners = []
    for corner in as_box(*box):
        try:
            spread = jax.tree.map(
                lambda end, part: jax.tree.map(lambda a: np.broadcast_to(end, np.shape(a)), part), corner, at.x
            )
        except ValueError:
            raise ValueError(f"the corners of box must be shaped like x, {jax.tree.map(np.shape, at.x)}") from None
        corners.append(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(spread)]).astype(point.dtype))
    if corners[0].shape != point.shape or not np.isfinite(corners).all():
        raise ValueError("a proof needs a finite box, and an x of real numbers only")
    if not np.all((corners[0] <= point) & (point <= corners[1])):
        raise ValueError("x must lie in the box, whose lower corner comes first")
    return *corners, point


def _within(domain: Static, lower: Array, upper: Array, x: PyTree, *args: Any) -> Array:
    z = ravel(x)[0]
    return ((lower <= z) & (z <= upper)).all() & (domain.value is None or domain.value(x, *args))


def _with_proof(verdict: Verdict, proof: Proof, tolerance: float, fixed_support: bool) -> Verdict:
    tests = verdict.tests
    found = verdict.counterexample
    if proof.outcome == "refuted":
        tests = tests | {"domination": False}
        found = Counterexample("domination", proof.x, proof.y, proof.value, proof.bound)
    x, y = (jax.tree.map(_shown, point) for point in (proof.x, proof.y))
    claim = f"g(x, y) >= f(x) - {tolerance:g} for " + (
        f"all x in the box and y = {y}" if fixed_support else "all x and y in the box"
    )
    account = f"Proved with {proof.cells:,} cells: {claim}."
    if proof.outcome == "undecided":
        account = (
            f"Undecided: {proof.cells:,} cells neither prove nor refute {claim}. "
            f"The bound is least certain near x = {x}, y = {y}. "
            "Try a smaller box, a larger tolerance or fixed_support=True, and replace any 0 / 0 by a series."
        )
    return Verdict(tests, found, proof.outcome != "undecided" or found is not None, proof.outcome, account)


def _searched(algorithm: Algorithm, at: Point, domain: Any, key: Array | None, fixed_support: bool) -> Verdict:
    trials, blind = worst_trials(algorithm, at, domain, key, bool(fixed_support))
    if is_traced(trials):
        raise TypeError(_TRACED)
    tests = {name: not trials[name].excess > 1 for name in _FAULTS if name in trials}
    for name in (name for name, passed in tests.items() if not passed):
        trial = trials[name]
        return Verdict(tests, Counterexample(name, trial.x, trial.y, float(trial.larger), float(trial.smaller)))
    return Verdict(tests, None, conclusive=not blind, _fixed_support=bool(fixed_support))
