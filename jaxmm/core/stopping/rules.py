"""When a run has converged, and when it will get no further."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Pair

_TOLERANCE = 5e-8  # of x, relative to its size: what the default rule promises
_TOLERANCE_ULPS = 100  # the promise in float32
_BLUR_ULPS = 2  # a residual below this is the rounding of x itself
_ZERO = 1e-16  # a limit of zero has no size of its own, so this share of the start's counts as zero

# A slow direction can hide under the residual of faster ones. One of rate 1 - 1e-8 and an error of 1e-4 leaves this
# relative residual; above it, a run that has met slow directions must meet the rule a few times in a row.
_CONCLUSIVE_RESIDUAL = 1e-12
_SLOW_GAP = 0.02
_CONFIRMATIONS = 2
_RECOVERY = 1.1  # the growth of the estimated gap in a step, so that a slow direction is not soon forgotten
_STEEP_RECOVERY = 2  # the same while the objective falls by much, and the map is still changing
_CLEAR = 32  # a change of the residual within this many blurs is mostly rounding, and no reason to recover

_PATIENCE = 10  # after this many steps without progress, rounding inside the map is what limits accuracy
_NOISY_MAP = 100  # how far that may exceed the tolerance
_VANISHED_STEPS = 50  # after a perfect fit, parameters that are surplus may drift on noise for ever
_STEADY_STEPS = 20  # noise does not move the residual the same way this often
_LEAST_TREND = 1e-8  # a smaller relative change of the residual would lead nowhere in any number of steps
_STALL_STEPS = 200  # without progress, after which none is expected

_WRONG = 1e-3  # a relative error in x that is never called convergence
_WRONG_ULPS = 1e5  # the same in float32, which leaves room for a rate of 0.9999
_RUNAWAY_GROWTH = 1.5  # of x while the objective is all but level


class Step(NamedTuple):
    """An accepted step, as the rules see it."""

    old: Pair
    new: Pair
    plain: Array
    value: Array
    decrease: Array
    rounding: Array  # of the objective


class Progress(NamedTuple):
    """When the run last got anywhere."""

    least_residual: Array
    value: Array  # the objective then
    idle: Array  # steps since then
    trend: Array  # steps in a row in which the residual grew, or if negative shrank


class Contraction(NamedTuple):
    """What the default rule has learned of the map."""

    gap: Array  # an estimate of one minus the rate, so that residual / gap estimates the error that remains
    adrift: Array  # the latest long move left the residual as it was, so that rounding hides a large error
    streak: Array  # steps in a row for which the estimated error was small
    vanished: Array  # steps in a row for which the objective was 0 but for its noise


class StoppingState(NamedTuple):
    """What the rules remember."""

    progress: Progress
    contraction: Contraction
    start_size: Array
    start_value: Array
    level_size: Array  # of x, when the objective last fell by much


def start(x0: PyTree, value: Array) -> StoppingState:
    size = tree.norm(x0)
    unknown = jnp.full_like(value, jnp.inf)
    none = jnp.int32(0)
    progress = Progress(jnp.full_like(size, jnp.inf), unknown, none, none)
    contraction = Contraction(jnp.ones_like(size), jnp.asarray(False), none, none)
    return StoppingState(progress, contraction, size, unknown, size)


def afresh(seen: StoppingState, wanted: Array) -> StoppingState:
    """Where ``wanted``, keep only the scales."""
    blank = start(seen.start_size, seen.start_value)
    progress, contraction = tree.where(wanted, (blank.progress, blank.contraction), (seen.progress, seen.contraction))
    return seen._replace(progress=progress, contraction=contraction)


def follow(seen: StoppingState, step: Step) -> StoppingState:
    """Take in a step, whatever the rules."""
    least_residual, marked_value, idle, trend = seen.progress
    trend = jnp.where(step.new.length > step.old.length, jnp.maximum(trend, 0) + 1, jnp.minimum(trend, 0) - 1)
    trend = jnp.where(jnp.abs(step.new.length - step.old.length) > _LEAST_TREND * step.new.length, trend, 0)
    advanced = (step.new.length < least_residual) | (step.value < marked_value - step.rounding)
    advanced |= jnp.abs(trend) >= _STEADY_STEPS
    progress = Progress(
        jnp.minimum(least_residual, step.new.length),
        jnp.where(advanced, step.value, marked_value),
        jnp.where(advanced, 0, idle + 1),
        trend,
    )
    start_value = jnp.where(jnp.isfinite(seen.start_value), seen.start_value, jnp.abs(step.value))
    level_size = jnp.where(_is_steep(step, start_value), tree.norm(step.new.image), seen.level_size)
    return seen._replace(progress=progress, start_value=start_value, level_size=level_size)


def near_limit(seen: StoppingState, step: Step) -> tuple[StoppingState, Array]:
    """The default rule: are the estimated errors of both ``x`` and the objective small for their size?"""
    old = step.old
    new = step.new
    known = seen.contraction
    eps = tree.eps(new.point)
    size = tree.norm(new.point)
    blur = _BLUR_ULPS * eps * size

    # With r = A(x) - x, the secant |r' - r| / |x' - x| is 1 - rate along the step, accelerated or not.
    moved = tree.norm(optax.tree.sub(new.point, old.point))
    change = tree.norm(optax.tree.sub(new.residual, old.residual))
    measured = (moved > 0) & jnp.isfinite(change) & jnp.isfinite(old.length)
    recovery = jnp.where(_is_steep(step, seen.start_value), _STEEP_RECOVERY, _RECOVERY)
    recovered = jnp.where(change > _CLEAR * blur, recovery * known.gap, known.gap)
    gap = jnp.where(measured, jnp.minimum(_secant(change, moved, blur), jnp.minimum(recovered, 1)), known.gap)
    wrong = max(_WRONG, _WRONG_ULPS * eps) * size
    adrift = jnp.where(measured & (moved > wrong), change * wrong < blur * moved, known.adrift)

    tolerance = max(_TOLERANCE, _TOLERANCE_ULPS * eps)
    close = new.length <= gap * (tolerance * size + _ZERO * seen.start_size)
    streak = jnp.where(close & measured, known.streak + 1, 0)
    conclusive = (gap > _SLOW_GAP) | (new.length <= _CONCLUSIVE_RESIDUAL * size) | (streak > _CONFIRMATIONS)
    contracted = close & measured & conclusive & (new.length < old.length)
    # In noise a plain step lengthens the residual as often as not, and changes it by as much as its length.
    noisy = step.plain & (new.length >= old.length) & (change > new.length / 2)
    tolerable = new.length <= jnp.minimum(gap * wrong, _NOISY_MAP * tolerance * size)
    idle = seen.progress.idle >= _PATIENCE
    at_floor = idle & noisy & tolerable
    level = step.decrease <= gap * tolerance * jnp.abs(step.value) + tolerance**2 * seen.start_value + step.rounding
    level |= idle  # XLA may round the objective differently for each use, and so show a decrease at a point at rest
    vanished = jnp.where(jnp.abs(step.value) < step.rounding, known.vanished + 1, 0)
    perfect = vanished >= _VANISHED_STEPS

    met = ((contracted | at_floor | (new.length <= blur)) & level) | perfect
    return seen._replace(contraction=Contraction(gap, adrift & ~perfect, streak, vanished)), met


def _secant(change: Array, moved: Array, blur: Array) -> Array:
    """Err on the low side, except where the change is lost in rounding, which only bounds the secant."""
    return jnp.where(change > 2 * blur, change - blur, change + blur) / moved


def _is_steep(step: Step, start_value: Array) -> Array:
    return step.decrease > tree.eps(step.new.point) ** 0.5 * start_value


def small_decrease(tolerances: dict[str, Any], step: Step) -> Array:
    """Apply ``atol`` and ``rtol``, where given."""
    met = jnp.asarray(False)
    if "atol" in tolerances:
        met |= step.decrease <= tolerances["atol"]
    if "rtol" in tolerances:
        met |= step.decrease <= tolerances["rtol"] * jnp.abs(step.value)
    return met


def has_stalled(seen: StoppingState) -> Array:
    return seen.progress.idle >= _STALL_STEPS


def is_running_away(seen: StoppingState, x: PyTree) -> Array:
    return tree.norm(x) > _RUNAWAY_GROWTH * seen.level_size
