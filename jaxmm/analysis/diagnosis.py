"""Why an algorithm is slow, and whether it stopped at a minimum: the report and its verdicts."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Point, as_point
from jaxmm.analysis.probes import Evidence, gather_evidence
from jaxmm.analysis.surrogate_rate import surrogate_evidence
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.solution import History, Solution

_NAMED_SHARE = 0.05  # of the slowest direction; the report does not name a leaf with less
_LEAST_MOVE = 1e-3  # in a direction of length 1, a smaller entry is what the run has left of a 0
_SAME_COST = 0.01  # two rates agree if their steps per digit differ by less than this part, or by less than is shown


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What ``diagnose`` found. ``str`` gives it in a few lines.

    Attributes:
        kind: ``"superlinear"``, ``"linear"``, ``"sublinear"``, ``"unstable"`` or ``"not a fixed point"``; or
            ``"unknown"``, with a warning, where the Jacobian is not finite or its spectrum was not found.
        rate: The largest modulus of an eigenvalue that belongs to no symmetry, declared or found.
        eigenvalues: The eigenvalues by falling modulus, on the tangent space and without the declared symmetries: all
            of them for up to 200 variables, otherwise the leading few.
        slowest_direction: The eigenvector that goes with ``rate``, as a pytree of length 1.
        flat_directions: How many of the eigenvalues are 1 because nearby points are equally good fixed points.
        steps_per_digit: The steps that one more correct digit of ``x`` takes.
        observed_rate: The factor by which the last steps shrank, if ``x`` was an unaccelerated run with a history.
        relaxation: The best factor for ``OverRelaxation``, if convergence is linear.
        relaxed_rate: The rate with that factor.
        residual: The 2-norm of ``A(x) - x``.
        lower_point: A nearby output of the map whose objective is clearly lower, if one was found. It shows
            that ``x`` is no local minimum; its absence proves nothing. When maximizing, it is a higher one.
        surrogate_rate: The rate if each step minimized the surrogate exactly, without the flat directions. It is
            ``None`` without a surrogate, away from a fixed point, and where ``jaxmm.surrogate_rate`` fails, which
            then says why.
    """

    kind: str
    rate: float
    eigenvalues: np.ndarray
    slowest_direction: PyTree
    flat_directions: int
    steps_per_digit: float
    observed_rate: float | None
    relaxation: float | None
    relaxed_rate: float | None
    residual: float
    lower_point: PyTree
    _maximize: bool = False
    surrogate_rate: float | None = None
    _towards_bound: bool = False  # the slowest direction moves an entry that the surrogate's rate leaves out

    @property
    def slowest_leaves(self) -> dict[str, float]:
        """Each leaf's share of the squared length of ``slowest_direction``, largest first, by names like ``x['a']``."""
        shares = {
            f"x{jax.tree_util.keystr(path)}": float(np.sum(np.abs(np.asarray(leaf)) ** 2))
            for path, leaf in jax.tree.leaves_with_path(self.slowest_direction)
            if is_inexact(leaf)
        }
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def _beside_the_surrogate(self, rate: float) -> str:
        if self._towards_bound:
            return f"The slowest direction leads to a bound. Along that bound, the surrogate's rate is {rate:.6f}."
        steps = _steps_per_digit(rate)
        if math.isclose(steps, self.steps_per_digit, rel_tol=_SAME_COST, abs_tol=0.05) and self.kind != "unknown":
            return f"The surrogate's rate is {rate:.6f} too: minimizing it more exactly would gain nothing."
        cost = f": {steps:.1f} steps per digit" if rate < 1 else ""
        return f"Exact steps would have the surrogate's rate, {rate:.6f}{cost}."

    def __repr__(self) -> str:
        headline = {
            "superlinear": f"Superlinear convergence: the rate is {self.rate:.2g}.",
            "linear": f"Linear convergence at rate {self.rate:.6f}: {self.steps_per_digit:.1f} steps per digit.",
            "sublinear": f"Sublinear convergence: the rate, {self.rate:.6f} here, tends to 1 at the limit.",
            "unstable": f"An unstable fixed point, such as a saddle: errors grow by a factor of {self.rate:.6f}.",
            "not a fixed point": f"x is not a fixed point: the map moves it by {self.residual:.3g}, and the local "
            f"rate of {self.rate:.6f} need not be that of the limit.",
            "unknown": "Unknown convergence: the Jacobian at x is not finite, or its spectrum was not found.",
        }
        shown = (f"{v.real:.4f}" if abs(v.imag) < 5e-5 else f"{v:.4f}" for v in self.eigenvalues[:6])
        lines = [headline[self.kind]]
        if len(self.eigenvalues):
            lines.append(f"Leading eigenvalues: {', '.join(shown)}.")
        if len(leaves := self.slowest_leaves) > 1 and self.kind not in ("superlinear", "unknown"):
            least = min(_NAMED_SHARE, max(leaves.values()) / 2)
            named = (f"{name} ({share:.0%})" for name, share in leaves.items() if share >= least)
            lines.append(f"The slowest direction lies in {', '.join(itertools.islice(named, 6))}.")
        if self.surrogate_rate is not None:
            lines.append(self._beside_the_surrogate(self.surrogate_rate))
        if self.flat_directions:
            lines.append(
                f"{self.flat_directions} flat direction(s), left out of the rate: the solution is not unique. "
                "Declare them as symmetries."
            )
        if self.observed_rate is not None and self.kind == "unknown":
            lines.append(f"Observed rate {self.observed_rate:.6f}.")
        elif self.observed_rate is not None:
            lines.append(f"Observed rate {self.observed_rate:.6f}, against {self.rate:.6f} in theory.")
        if self.relaxation is not None:
            lines.append(f"Over-relaxation by {self.relaxation:.3f} would give rate {self.relaxed_rate:.6f}.")
        optimum, better = ("maximum", "higher") if self._maximize else ("minimum", "lower")
        if self.lower_point is not None:
            lines.append(f"x is not a {optimum}: the objective is {better} at a nearby point, kept as lower_point.")
        elif self.kind in ("superlinear", "linear", "sublinear"):
            lines.append(f"No {better} point was found nearby.")
        return "\n".join(lines)


def diagnose(
    algorithm: Algorithm,
    x: PyTree,
    *args: Any,
    history: History | None = None,
    domain: Callable[..., Array] | None = None,
    aux: PyTree = None,
) -> Diagnosis:
    """Examine the map near ``x``: how fast it converges there, why, and whether to a minimum.

    ``x`` may be a ``Solution``, whose history and aux are then used. The search for a lower point needs to know which
    points are feasible, so pass ``domain(x, *args)`` if some are not. Without it, a point counts only if it is an
    output of the update, and lies beyond no boundary that the update itself cannot cross.

    This function cannot be called inside ``jax.jit``, ``jax.vmap`` or ``jaxmm.batch``. Use ``rate`` there.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> quartic = jaxmm.Algorithm(lambda x: x**4 - 10 * x**2, lambda x: jnp.cbrt(5 * x))
        >>> print(jaxmm.diagnose(quartic, 5**0.5))
        Linear convergence at rate 0.333333: 2.1 steps per digit.
        Leading eigenvalues: 0.3333.
        Over-relaxation by 1.500 would give rate 0.000000.
        No lower point was found nearby.
    """
    if history is None and isinstance(x, Solution):
        history = x.history
    at = as_point(algorithm, x, aux, args)
    evidence = gather_evidence(algorithm, at, domain)
    if is_traced(evidence):
        raise TypeError("diagnose cannot be traced; call it outside jit and vmap, or use jaxmm.rate")
    found = jax.tree.map(np.asarray, evidence._replace(direction=None, lower_point=None))
    values = found.values[~np.isnan(found.values)]
    kind = _kind(found)
    rate = float(found.rate)
    relaxation, relaxed_rate = _best_relaxation(found.live_values) if kind == "linear" else (None, None)
    compared = algorithm.surrogate is not None and kind != "not a fixed point"
    surrogate_rate, towards_bound = _surrogate_rate(algorithm, at, found) if compared else (None, False)
    return Diagnosis(
        kind=kind,
        rate=rate,
        eigenvalues=values if values.imag.any() else values.real,
        slowest_direction=evidence.direction,
        flat_directions=int(found.flat.sum()),
        steps_per_digit=math.inf if kind == "sublinear" else _steps_per_digit(rate),
        observed_rate=_observed_rate(history, float(found.eps * found.size)),
        relaxation=relaxation,
        relaxed_rate=relaxed_rate,
        residual=float(found.residual),
        lower_point=evidence.lower_point if found.lower else None,
        _maximize=algorithm.maximize,
        surrogate_rate=surrogate_rate,
        _towards_bound=towards_bound and kind not in ("superlinear", "unknown"),
    )


def _steps_per_digit(rate: float) -> float:
    return math.inf if not rate < 1 else -1 / math.log10(rate) if rate > 0 else 0.0


def _surrogate_rate(algorithm: Algorithm, at: Point, found: Evidence) -> tuple[float | None, bool]:
    """Return the rate, if there is one, and whether the slowest direction moves an entry that it leaves out."""
    try:
        rate, held = surrogate_evidence(algorithm, at, found.flat_vectors[found.flat] if found.flat.any() else None)
    except (NotImplementedError, TypeError, ValueError):  # JAX has no Hessian, which the rest of the report can spare
        return None, False
    if np.isnan(rate):
        return None, False
    return float(rate), bool(np.any(np.abs(found.vector[np.asarray(held)]) > _LEAST_MOVE))


def _kind(found: Evidence) -> str:
    if np.isnan(found.rate):
        return "unknown"
    unit = max(1e-13, 30 * float(found.eps))
    near = max(1e-3, 10 * float(found.eps) ** 0.5)
    gap = max(abs(1 - complex(found.value)), unit)
    # A limit of zero gives no scale to judge a distance by; there the origin itself must be fixed.
    still = found.residual <= near * found.size or (found.origin_fixed and found.size <= near)
    if found.origin_fixed and found.rate > 0.99 and found.gap_ratio < 0.7:
        still |= found.residual <= 10 * near * found.size
    if not still:
        return "not a fixed point"
    if found.rate > 1 + unit:
        return "unstable"
    if found.rate >= 1 - unit or (found.rate > 0.99 and found.gap_ratio < 0.7):
        return "sublinear"
    if found.residual / gap > near * found.size and not (found.origin_fixed and found.size <= near):
        return "not a fixed point"
    return "superlinear" if found.rate <= max(1e-5, unit) or found.rate_ratio < 0.1 else "linear"


def _best_relaxation(values: np.ndarray) -> tuple[float, float]:
    """Minimize max |1 - w (1 - λ)|, which is convex in w, by ternary search."""
    gaps = 1 - values[~np.isnan(values)].astype(complex)
    low = 0.0
    high = 2 / np.abs(gaps).max()

    def radius(factor: float) -> float:
        return float(np.abs(1 - factor * gaps).max())

    for _ in range(80):
        left = (2 * low + high) / 3
        right = (low + 2 * high) / 3
        low, high = (low, right) if radius(left) < radius(right) else (left, high)
    return float(low), radius(low)


def _observed_rate(history: History | None, blur: float) -> float | None:
    """Return the mean contraction over the last few residuals that stand clear of rounding."""
    if history is None or history.accelerated:
        return None
    residuals = np.asarray(history.residual)
    clear = residuals[residuals > 1e3 * blur]
    span = min(10, len(clear) // 2)
    return float((clear[-1] / clear[-1 - span]) ** (1 / span)) if span else None
