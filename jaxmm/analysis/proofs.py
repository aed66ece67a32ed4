"""Proving that a surrogate dominates on a box, by subdivision.

On each cell the gap g(x, y) - f(x) is bounded from below by interval arithmetic: directly, and by Taylor's theorem with
bounds on the Hessian, whose error is of third order in the cell's size. Cells that stay in doubt are halved. A
surrogate with a few switches is proved case by case, since each of its branches is smooth.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._intervals.arithmetic import Interval, times
from jaxmm._intervals.enclosure import Enclosure, enclosed
from jaxmm._intervals.graph import Node, alike, ancestors, evaluate, variable
from jaxmm._intervals.idioms import Idioms
from jaxmm._intervals.rules import COMPARISONS, bounds_of
from jaxmm._linalg import lapack
from jaxmm._runtime import tree
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Flattened, Point
from jaxmm.core.algorithm import Algorithm

_MOST_CELLS = 400_000
_AT_ONCE = 512
_MOST_SWITCHES = 6  # entries of comparisons, whose outcomes are all tried
_SMALLEST_POWER = 0.6  # of eps, as a share of the box: a cell this small that is in doubt will stay so
_ROUNDING_ULPS = 64  # of the terms of a Taylor bound
_CLEARLY_BETTER = 0.9  # a halving must do this much better than that of the widest side to be preferred
_HOPELESS = 1e12  # times the tolerance: a larger doubt counts as this one


class Proof(NamedTuple):
    outcome: str  # "proved", "refuted" or "undecided"
    cells: int
    x: PyTree  # the counterexample, or the middle of the most doubtful cell
    y: PyTree
    value: float
    bound: float


def _least_of_taylor(level: Interval, slope: Interval, bend: Interval, radii: Array) -> Array:
    """Minimize the quadratic along each eigenvector of the middle Hessian, less what the bounds leave open."""
    pairs = jnp.outer(radii, radii)
    middle = jnp.nan_to_num(times((bend.low + bend.high) / 2, pairs), posinf=0, neginf=0)
    middle = (middle + middle.T) / 2
    gradient = jnp.nan_to_num(times((slope.low + slope.high) / 2, radii), posinf=0, neginf=0)
    open_bend = jnp.maximum(times(bend.high, pairs) - middle, middle - times(bend.low, pairs)).sum() / 2
    open_slope = jnp.maximum(times(slope.high, radii) - gradient, gradient - times(slope.low, radii)).sum()
    values, vectors = lapack.eigh(middle)
    slopes = jnp.abs(gradient @ vectors)
    reach = jnp.abs(vectors).sum(axis=0)
    moves = jnp.where(values * reach > slopes, slopes / jnp.where(values > 0, values, 1), reach)
    rounding = _ROUNDING_ULPS * tree.eps(radii) * (jnp.abs(level.low) + jnp.abs(gradient).sum() + jnp.abs(middle).sum())
    return level.low - moves @ (slopes - values * moves / 2) - open_bend - open_slope - rounding


class _Gap:
    """The graph of g(x, y) - f(x) at a pair of points, laid end to end."""

    def __init__(self, flat: Flattened, pair: Array):
        self.halves = [variable(half) for half in pair.reshape(2, -1)]
        self.result = Idioms().call(lambda x, y: flat.surrogate(x, y) - flat.objective(x), *self.halves)
        nodes = ancestors([self.result])
        self.twins = [group for group in alike(nodes) if group[0].name in COMPARISONS]
        if self.switches > _MOST_SWITCHES:
            self.twins = []

    @property
    def switches(self) -> int:
        return sum(group[0].value.size for group in self.twins)

    def assuming(self, case: Array) -> dict[Node, Array]:
        """Return what each comparison gives in the case with this number."""
        bits = ((case >> jnp.arange(self.switches)) & 1) == 1
        parts = jnp.split(bits, np.cumsum([group[0].value.size for group in self.twins], dtype=int))
        return {
            node: part.reshape(node.shape) for group, part in zip(self.twins, parts, strict=False) for node in group
        }

    def enclosure(self, low: Array, high: Array, assumed: dict[Node, Array]) -> Enclosure:
        given = dict(zip(self.halves, map(Interval, low.reshape(2, -1), high.reshape(2, -1)), strict=True))
        given |= {node: Interval.of(value) for node, value in assumed.items()}
        return Enclosure([self.result, *(parent for node in assumed for parent in node.parents)], given)

    def is_impossible(self, found: Enclosure, assumed: dict[Node, Array]) -> Array:
        """Does some comparison give the opposite of what is assumed, throughout the cell?"""
        impossible = jnp.asarray(False)
        for node, value in assumed.items():
            sure, possible = bounds_of(node, *(found[item] for item in node.inputs))
            is_defined = ~jnp.array([found.may_be_undefined(item) for item in node.inputs]).any()
            impossible |= is_defined & jnp.where(value, ~possible, sure).any()
        return impossible

    def least(self, low: Array, high: Array, case: Array) -> Array:
        """Return a lower bound in the part of a cell where the case holds."""
        assumed = self.assuming(case)
        found = self.enclosure(low, high, assumed)
        nodes = ancestors([self.result], list(assumed))
        smooth = []
        for half, first, last in zip(self.halves, low.reshape(2, -1), high.reshape(2, -1), strict=True):
            kinks = [found.has_kink(node) for node in nodes if half in ancestors([node], list(assumed))]
            smooth.append(~jnp.array([kink for kink in kinks if kink is not None], bool).any() | (first == last).all())

        def value(z: Array) -> Array:
            return evaluate([self.result], dict(zip(self.halves, z.reshape(2, -1), strict=True)) | assumed)[0]

        def bounded(fn: Callable[[Array], Any], first: Array, last: Array) -> Any:
            results, bounds = enclosed(fn, Interval(first, last))
            return jax.tree.map(bounds.__getitem__, results)

        # Expand in both x and y, or in one of them with the other as an interval.
        expanded = np.repeat([[True, True], [True, False], [False, True]], len(low) // 2, axis=1)
        middle = low / 2 + high / 2
        tangents = functools.partial(bounded, lambda z: (value(z), jax.jacfwd(value)(z)))
        levels, slopes = jax.vmap(tangents)(jnp.where(expanded, middle, low), jnp.where(expanded, middle, high))
        bend = bounded(jax.jacfwd(jax.jacfwd(value)), low, high)
        radii = jnp.maximum(high - middle, middle - low) * expanded
        taylor = jax.vmap(_least_of_taylor, (0, 0, None, 0))(levels, slopes, bend, radii)
        usable = jnp.stack([smooth[0] & smooth[1], *smooth]) & ~jnp.isnan(taylor)
        least = jnp.maximum(found[self.result].low, jnp.where(usable, taylor, -jnp.inf).max())
        least = jnp.where(found.may_be_undefined(self.result), -jnp.inf, least)
        return jnp.where(self.is_impossible(found, assumed), jnp.inf, least)


@compiled
def _count_switches(algorithm: Algorithm, at: Point, pair: Any) -> int:
    return _Gap(Flattened(Checks(), algorithm, at), pair).switches


@compiled
def _examine(algorithm: Algorithm, at: Point, domain: Any, lows: Any, highs: Any, cases: Any) -> tuple[Array, Array]:
    """Return a lower bound on the gap in each cell, and an upper one at its middle if that is feasible."""
    flat = Flattened(Checks(), algorithm, at)

    def one(low: Array, high: Array, case: Array) -> tuple[Array, Array]:
        middle = low / 2 + high / 2
        gap = _Gap(flat, middle)
        feasible = [flat.lies_in(domain, z) & jnp.allclose(flat.project(z), z, atol=0) for z in middle.reshape(2, -1)]
        at_middle = gap.enclosure(middle, middle, {})[gap.result].high
        return gap.least(low, high, case), jnp.where(feasible[0] & feasible[1], at_middle, jnp.inf)

    return jax.vmap(one)(lows, highs, cases)


@compiled
def _at_pair(algorithm: Algorithm, at: Point, z: Any) -> tuple[PyTree, PyTree, Array, Array]:
    flat = Flattened(Checks(), algorithm, at)
    x, y = z.reshape(2, -1)
    return flat.unravel(x), flat.unravel(y), flat.objective(x), flat.surrogate(x, y)


def _halved(lows: np.ndarray, highs: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the two halves of each cell along each of the sides: cells × sides × 2 × coordinates."""
    cut = (sides[:, None] == np.arange(lows.shape[1]))[:, None]
    lows, highs = lows[:, None, None], highs[:, None, None]
    middles = lows / 2 + highs / 2
    second = np.array([[False], [True]])
    return np.where(cut & second, middles, lows), np.where(cut & ~second, middles, highs)


class _Cells(NamedTuple):
    lows: np.ndarray
    highs: np.ndarray
    cases: np.ndarray
    bounds: np.ndarray

    def taken(self, index: Any) -> "_Cells":
        return _Cells(*(part[index] for part in self))

    @property
    def middles(self) -> np.ndarray:
        return self.lows / 2 + self.highs / 2


def _best_halves(halves: _Cells, widest: np.ndarray, tolerance: float) -> _Cells:
    """Choose for each cell the side whose halving leaves least doubt, and return the halves that still have some."""
    doubts = np.clip(-halves.bounds / tolerance, 1, _HOPELESS).sum(axis=2)
    each = np.arange(len(doubts))
    is_better = doubts.min(axis=1) < _CLEARLY_BETTER * doubts[each, widest]
    chosen = halves.taken((each, np.where(is_better, doubts.argmin(axis=1), widest)))
    return chosen.taken(chosen.bounds < -tolerance)


def prove(algorithm: Algorithm, at: Point, domain: Any, low: np.ndarray, high: np.ndarray, tolerance: float) -> Proof:
    """The corners are those of x and then y. The most doubtful cells go first, so that a fault is soon found."""
    sides = np.flatnonzero(high > low) if np.any(high > low) else np.array([0])
    widths = np.where(high > low, high - low, 1)[sides]
    count = 2 ** int(_count_switches(algorithm, at, low))
    waiting = _Cells(np.tile(low, (count, 1)), np.tile(high, (count, 1)), np.arange(count), np.full(count, -np.inf))
    examined = 0

    def outcome(name: str, pair: np.ndarray) -> Proof:
        x, y, value, bound = _at_pair(algorithm, at, pair)
        return Proof(name, examined, x, y, float(value), float(bound))

    while len(waiting.bounds):
        now, later = map(
            waiting.taken, np.split(np.argsort(waiting.bounds, kind="stable"), [_AT_ONCE // (2 * len(sides))])
        )
        shares = (now.highs - now.lows)[:, sides] / widths
        if examined >= _MOST_CELLS or (examined and shares[0].max() < np.finfo(low.dtype).eps ** _SMALLEST_POWER):
            return outcome("undecided", now.middles[0])
        lows, highs = _halved(now.lows, now.highs, sides)
        cases = np.broadcast_to(now.cases[:, None, None], lows.shape[:3])
        padded = [np.resize(part, (_AT_ONCE, *part.shape[3:])) for part in (lows, highs, cases)]
        least, at_middle = (
            np.asarray(part)[: cases.size].reshape(cases.shape) for part in _examine(algorithm, at, domain, *padded)
        )
        examined += cases.size
        halves = _Cells(lows, highs, cases, np.where(np.isnan(least), -np.inf, least))
        if np.any(at_middle < -tolerance):
            return outcome("refuted", halves.middles.reshape(cases.size, -1)[np.nanargmin(at_middle)])
        waiting = _Cells(
            *map(np.concatenate, zip(_best_halves(halves, shares.argmax(axis=1), tolerance), later, strict=True))
        )
    return outcome("proved", low)
