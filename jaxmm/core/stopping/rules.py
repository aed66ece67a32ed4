"""When a run has converged.

The error that remains is about |A(x) - x| / gap, where the gap is 1 - rate in the slowest direction that has shown.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.minimization import Minimization
from jaxmm.core.stopping import entries, progress
from jaxmm.core.stopping.measures import SLACK, TOLERANCE, Accuracy, Step, secant
from jaxmm.core.stopping.progress import Progress

_ZERO = 1e-16  # a limit of zero has no size of its own, so this share of the start's counts as zero
_RECOVERY = 2  # the growth of the gap in a step, while the objective falls by much and the map is still changing
_PATIENCE = 10  # after this many steps without progress, rounding inside the map is what limits accuracy
_VANISHED_STEPS = 50  # after a perfect fit, parameters that are surplus may drift on noise for ever
_RUNAWAY_GROWTH = 1.5  # of x while the objective is all but level


class StoppingState(NamedTuple):
    """What the rules remember."""

    progress: Progress
    gap: Array
    adrift: Array  # the latest long move left the residual as it was, so that rounding hides a coarse error
    vanished: Array  # steps in a row for which the objective was 0 but for its noise
    start_size: Array
    start_value: Array
    level_size: Array  # of x, when the objective last fell by much

    @property
    def is_perfect(self) -> Array:
        return self.vanished >= _VANISHED_STEPS

    def size(self, x: PyTree) -> Array:
        return tree.norm(x) + _ZERO / Accuracy.of(x).tolerance * self.start_size

    def error(self, pair: Pair) -> Array:
        """Estimate the relative error of ``x``."""
        rounding = tree.eps(pair.point) * tree.norm(pair.point)
        return safe_divide(pair.length + rounding, self.gap * self.size(pair.point))


def start(x0: PyTree, value: Array) -> StoppingState:
    size = tree.norm(x0)
    unknown = jnp.full_like(value, jnp.inf)
    gap = jnp.ones_like(size)
    return StoppingState(progress.none(size, value), gap, jnp.asarray(False), jnp.int32(0), size, unknown, size)


def afresh(seen: StoppingState, wanted: Array) -> StoppingState:
    """Where ``wanted``, forget the progress. The gap stays: a slow direction may take long to show itself again."""
    vanished = jnp.where(wanted, 0, seen.vanished)
    return seen._replace(progress=seen.progress.afresh(wanted), adrift=seen.adrift & ~wanted, vanished=vanished)


def _change(step: Step) -> Array:
    return tree.norm(optax.tree.sub(step.new.residual, step.old.residual))


def follow(seen: StoppingState, step: Step) -> StoppingState:
    """Take in a step, whatever the rules."""
    accuracy = Accuracy.of(step.new.point)
    size = tree.norm(step.new.point)
    moved = tree.norm(optax.tree.sub(step.new.point, step.old.point))
    change = _change(step)
    measured = (moved > 0) & jnp.isfinite(change) & jnp.isfinite(step.old.length)

    start_value = jnp.where(jnp.isfinite(seen.start_value), seen.start_value, jnp.abs(step.value))
    is_steep = step.decrease > tree.eps(step.new.point) ** 0.5 * start_value
    # Without an objective, only a step that is long for the size of x shows that the map is still changing.
    is_changing = is_steep | ((start_value == 0) & (step.new.length > accuracy.coarse * size))
    known = jnp.where(is_changing, jnp.minimum(_RECOVERY * seen.gap, 1), seen.gap)
    gap = jnp.minimum(secant(change, moved, accuracy.blur * size), known)
    is_long = measured & (moved > accuracy.coarse * size)
    return StoppingState(
        progress=seen.progress.after(step),
        gap=jnp.where(measured, gap, seen.gap),
        adrift=jnp.where(is_long, accuracy.coarse * change < accuracy.blur * moved, seen.adrift),
        vanished=jnp.where(jnp.abs(step.value) < step.rounding, seen.vanished + 1, 0),
        start_size=seen.start_size,
        start_value=start_value,
        level_size=jnp.where(is_steep, tree.norm(step.new.image), seen.level_size),
    )


def _has_waited(seen: StoppingState, step: Step) -> Array:
    """Steps that are lost in rounding can still add up. Has the objective been level for long enough to tell?

    Over n steps it falls by n × gap times what remains, and that must have been more than its rounding could hide.
    The objective of a perfect fit may never tell. Once the run has stalled, the error of x then decides alone.
    """
    idle = seen.progress.idle
    share = seen.gap * (idle + 2)
    accuracy = Accuracy.of(step.new.point)
    would_show = share * accuracy.brisk * jnp.abs(step.value) >= step.rounding
    has_nothing_left = (step.new.length == 0) | (jnp.abs(step.value) < accuracy.tolerance**2 * seen.start_value)
    is_accurate = seen.progress.has_stalled & (seen.error(step.new) <= accuracy.tolerance)
    return (share > 1) | ((idle >= _PATIENCE) & would_show) | has_nothing_left | is_accurate


def _negligible(seen: StoppingState, gap: Array, value: Array, tolerance: float) -> Array:
    """Return the decrease in a step after which the objective is within the tolerance of its limit."""
    return gap * tolerance * jnp.abs(value) + tolerance**2 * seen.start_value


def near_limit(seen: StoppingState, step: Step, x0: PyTree, problem: Minimization) -> Array:
    """The default rule: are the errors of ``x`` and the objective small, and is no entry of ``x`` left behind?"""
    accuracy = Accuracy.of(x0)
    tolerance = accuracy.tolerance
    length = step.new.length
    size = tree.norm(step.new.point)
    idle = seen.progress.idle >= _PATIENCE

    contracted = length <= seen.gap * tolerance * seen.size(step.new.point)
    # A residual that shrinks by less than the gap predicts lies in a slower direction.
    contracted &= (length < (1 - seen.gap / 2) * step.old.length) & jnp.isfinite(step.old.length)
    contracted &= step.old.length > accuracy.blur * size

    # In noise a plain step lengthens the residual as often as not, and changes it by as much as its length.
    noisy = idle & step.plain & (length >= step.old.length) & (_change(step) > length / 2)
    tolerable = length <= jnp.minimum(seen.gap * accuracy.coarse, accuracy.brisk) * size
    at_floor = ((noisy & tolerable) | (length <= accuracy.blur * size)) & _has_waited(seen, step)

    negligible = _negligible(seen, seen.gap, step.value, tolerance) + step.rounding
    # XLA may round the objective differently for each use, and so show a decrease at a point at rest.
    level = (step.decrease <= negligible) | idle

    def entries_agree(_: Array) -> Array:
        creep = entries.creep(step, x0) & ~seen.progress.has_stalled
        at_rest = idle & step.plain
        if problem.algorithm._projects:  # the boundary is feasible, so 0 is a value like any other
            return ~creep
        if problem.space is None:
            return ~creep & ~entries.lack_digits(step, seen.gap, at_rest)
        positive = problem.space.positive_parts
        if not (start := positive(x0)):
            return ~creep
        old, new = (Pair(positive(pair.point), positive(pair.image), pair.length) for pair in (step.old, step.new))
        own = step._replace(old=old, new=new)
        unsettled = entries.unsettled_logs(own, start, seen.gap, at_rest, seen.progress.has_stalled)
        return ~creep & ~unsettled & ~entries.lack_digits(own, seen.gap, at_rest)

    met = (contracted | at_floor) & level
    return when(met, entries_agree, met) | seen.is_perfect


def with_probed_gap(
    seen: StoppingState, pair: Pair, gap: Array, value: Array, decrease: Array
) -> tuple[StoppingState, Array]:
    """Take in the ``gap`` that probes around the limit have found. Tell whether it refutes convergence.

    ``decrease`` is that of the last step, beyond rounding. It shows an error that large entries of x would hide.
    """
    accuracy = Accuracy.of(pair.point)
    refutes = pair.length > jnp.maximum(accuracy.brisk * gap, accuracy.blur) * seen.size(pair.point)
    refutes &= SLACK * gap < seen.gap
    # Each refutation at least halves the gap, so there can only be a few.
    refutes |= (decrease > _negligible(seen, gap, value, accuracy.tolerance)) & (2 * gap < seen.gap)
    return seen._replace(gap=jnp.minimum(gap, seen.gap)), refutes & ~seen.is_perfect


def small_decrease(tolerances: dict[str, Any], step: Step) -> Array:
    """Apply ``atol`` and ``rtol``, where given."""
    met = jnp.asarray(False)
    if "atol" in tolerances:
        met |= step.decrease <= tolerances["atol"]
    if "rtol" in tolerances:
        met |= step.decrease <= tolerances["rtol"] * jnp.abs(step.value)
    return met


def is_running_away(seen: StoppingState, pair: Pair) -> Array:
    """Has x grown under a level objective? It must still move, or its gap be too small for a slow approach."""
    size = tree.norm(pair.image)
    has_no_end = (pair.length > Accuracy.of(pair.point).tolerance * size) | (seen.gap < TOLERANCE)
    return (size > _RUNAWAY_GROWTH * seen.level_size) & has_no_end
