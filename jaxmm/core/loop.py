"""The loop. Each pass calls the map once and the objective once, at one trial point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.minimize import frozen
from jaxmm._numerics.tracing import Closure
from jaxmm._numerics.tree import PyTree
from jaxmm.core import history, progress, rounding, saddles, stopping
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.algorithm import Algorithm, objective_at, shaped_like, update_at
from jaxmm.core.inner import InnerSolve
from jaxmm.core.options import Options
from jaxmm.core.solution import Status
from jaxmm.core.state import Memory, State

# Near the limit the objective can no longer rank points. Within this share of its rounding, the residual decides.
_TIE = 1 / 4


class _Trial(NamedTuple):
    """A point that was given to the map: a plain step, an extrapolation, or else a probe of the noise."""

    pair: Pair
    value: Array
    plain: Array
    bold: Array
    daring: Array  # it could lead to a point that the map repels


class _Judgement(NamedTuple):
    accepted: Array
    nonfinite: Array  # a plain step gave NaN or infinity
    rise: Array  # of a plain step, where it exceeds the noise known so far; else 0


class Loop:
    """An algorithm bound to its arguments and options, while it is being traced.

    A pass turns a trial point y into the pair (y, A(y)). If y is known to be feasible it is the candidate
    iterate, so that f and A are evaluated together and share their terms. An extrapolated y may not be
    feasible; without ``Algorithm.project`` the candidate is therefore A(y). Either way the plain step is to
    try the image of the last accepted pair.
    """

    def __init__(self, algorithm: Algorithm, options: Options, x: PyTree, args: tuple[Any, ...]):
        self.objective = Closure.trace(lambda z: objective_at(algorithm, z, args), x)
        self.update = Closure.trace(lambda z: update_at(algorithm, z, args), x)
        # Derivatives are attached to the result afterwards; none pass through the iterations.
        self._f = jax.lax.stop_gradient(self.objective)
        self._map = jax.lax.stop_gradient(self.update)
        self._options = options
        self._args = args
        self._project = algorithm.project
        self._inner = algorithm.update if isinstance(algorithm.update, InnerSolve) else None
        self._at_image = options.accelerator is not None and algorithm.project is None
        self._zero = jnp.zeros((), jax.eval_shape(self._f, x).dtype)
        self._eps = tree.eps((x, self._zero))

    def start(self, x0: PyTree, valid: Array) -> State:
        """Return the state before any call of the map. Where y is the candidate, the first pass visits x0."""
        x0 = jax.lax.stop_gradient(x0)
        options = self._options
        unknown = self._zero + jnp.inf
        value = jnp.where(valid, self._f(x0) if self._at_image else unknown, jnp.nan)
        steps = jnp.int32(0 if self._at_image else -1)
        status = _first_that_holds(
            (~valid, Status.INVALID_INPUT),
            (~(value > -jnp.inf), Status.NONFINITE),
            (steps >= options.max_steps, Status.MAX_STEPS),
        )
        pair = Pair(x0, x0, jnp.array(jnp.inf, tree.dtype(x0)))
        record = None
        if options.history:
            first = history.entry(options, x0, value, pair.length * jnp.nan, self._args)
            record = history.write(history.blank(first, options.history_length), jnp.int32(0), first, valid)
        memory = Memory(
            pair=pair,
            best=value,
            plain_next=jnp.asarray(True),
            daring=jnp.asarray(False),
            noise=rounding.quiet(value),
            watch=stopping.watch(x0, value),
            accelerator=None if options.accelerator is None else options.accelerator._start(x0),
        )
        done = status != Status.RUNNING.value
        return State(value, unknown, steps, jnp.int32(0), status, done, record, memory, self._at_image)

    def run(self, state: State, until: Callable[[State], Array] | None = None) -> State:
        """Make passes until the run ends or ``until`` holds."""
        options = self._options

        def going(state: State) -> Array:
            return ~state.done if until is None else ~state.done & ~until(state)

        def passes(state: State) -> State:
            return jax.lax.while_loop(going, self._pass, state)

        if options.accelerator is not None and options.stop is None:
            state = jax.lax.while_loop(going, lambda state: self._leave_saddle(passes(state)), state)
        else:
            state = passes(state)
        if options.progress:
            progress.finish(state.steps)
        return self._confirm_inner_solve(state)

    def _pass(self, state: State) -> State:
        memory = state._memory
        slack = rounding.allowance(memory.noise, state.value, self._eps)
        trial = self._propose(state)
        judgement = self._judge(state, trial, slack)
        accepted = judgement.accepted

        first = state.steps < 0
        decrease = jnp.where(first, jnp.inf, state.value - trial.value)
        step = stopping.Step(memory.pair, trial.pair, trial.plain, trial.value, decrease, slack)
        watch, met = self._apply_rules(memory.watch, step, first)
        small = stopping.small_decrease(self._options.tolerances, step)
        memory = Memory(
            pair=tree.where(accepted, trial.pair, memory.pair),
            best=jnp.where(accepted, jnp.minimum(memory.best, trial.value), memory.best),
            plain_next=~accepted | small | ~jnp.isfinite(trial.pair.length),
            daring=memory.daring | (accepted & trial.daring),
            noise=self._probe_noise(state, trial, judgement),
            watch=tree.where(accepted, watch, memory.watch),
            accelerator=self._learn(memory, trial, accepted),
        )
        state = dataclasses.replace(
            state,
            value=jnp.where(accepted | first, trial.value, state.value),
            decrease=jnp.where(accepted, decrease, state.decrease),
            steps=state.steps + accepted.astype(jnp.int32),
            evaluations=state.evaluations + 1,
            _memory=memory,
        )
        state = self._record(state, accepted | (state.steps < 0))
        return self._conclude(state, step, judgement, met)

    def _propose(self, state: State) -> _Trial:
        """Choose the next point and try it."""
        memory = state._memory
        accelerator = self._options.accelerator
        point = memory.pair.image
        bold = daring = jnp.asarray(False)
        if accelerator is not None:
            proposal, bold = accelerator._propose(memory.accelerator, memory.pair)
            bold &= ~memory.plain_next
            feasible = self._feasible(proposal, memory.pair)
            daring = accelerator._may_cancel(memory.accelerator, memory.pair)
            daring |= saddles.is_daring(memory.pair, proposal, feasible)
            point = tree.where(bold, feasible, point)
        probing = memory.noise.probing
        point = tree.where(probing, rounding.nudge(memory.pair.point, memory.noise), point)
        return _Trial(*self._evaluate(point), plain=~bold & ~probing, bold=bold, daring=bold & daring)

    def _feasible(self, proposal: PyTree, near: Pair) -> PyTree:
        if self._project is None:
            return keep_inside(proposal, near)
        return jax.lax.stop_gradient(shaped_like(self._project(proposal, *self._args), proposal, "project"))

    def _evaluate(self, point: PyTree) -> tuple[Pair, Array]:
        image = self._map(point)
        pair = Pair(point, image, tree.norm(tree.sub(image, point)))
        return pair, self._f(self._candidate(pair))

    def _candidate(self, pair: Pair) -> PyTree:
        return pair.image if self._at_image else pair.point

    def _judge(self, state: State, trial: _Trial, slack: Array) -> _Judgement:
        """Accept a plain step unless it rises by more than ``slack``, and an extrapolation only if it is better."""
        memory, value = state._memory, trial.value
        # A line search can stall just short of overflow, so a value that far down counts as infinite.
        finite = (value > jnp.finfo(value.dtype).min * self._eps) & (value < jnp.inf)
        finite &= jnp.isfinite(tree.norm(self._candidate(trial.pair)))
        finite |= (state.steps < 0) & (value == jnp.inf)  # a start outside the domain, which the first step may mend

        # Rises are measured from the best value, so that many small ones cannot add up unnoticed.
        rise = value - memory.best
        tied_and_closer = (rise <= _TIE * slack) & (trial.pair.length < memory.pair.length)
        better = ((rise <= 0) | tied_and_closer) & jnp.isfinite(trial.pair.length)
        accepted = finite & jnp.where(trial.bold, better, trial.plain & ~(rise > slack))
        suspect = trial.plain & finite & ~accepted
        return _Judgement(accepted, trial.plain & ~finite, jnp.where(suspect, rise, 0))

    def _probe_noise(self, state: State, trial: _Trial, judgement: _Judgement) -> rounding.Noise:
        spread = jnp.abs(trial.value - state.value)
        return rounding.observe(state._memory.noise, judgement.rise, spread, state.value, self._eps)

    def _learn(self, memory: Memory, trial: _Trial, accepted: Array) -> PyTree:
        if self._options.accelerator is None:
            return None
        usable = accepted & jnp.isfinite(memory.pair.length)
        return self._options.accelerator._observe(memory.accelerator, memory.pair, trial.pair, trial.bold, usable)

    def _apply_rules(self, watch: stopping.Watch, step: stopping.Step, first: Array) -> tuple[stopping.Watch, Array]:
        """Would this step, if accepted, meet a tolerance or the default rule?"""
        tolerances = self._options.tolerances
        watch = stopping.follow(watch, step)
        if self._options.default_rule:
            watch, met = stopping.near_limit(watch, step)
            return watch, met & ~first
        # A poor extrapolation also gains little, so only a plain step can meet atol or rtol.
        met = stopping.small_decrease(tolerances, step) & step.plain & ~first
        if "xtol" in tolerances:
            met |= step.new.length <= tolerances["xtol"]
        return watch, met

    def _record(self, state: State, wanted: Array) -> State:
        if self._options.progress:
            progress.show(state.steps, state.value)
        if state.history is None:
            return state
        entry = history.entry(self._options, state.x, state.value, state.residual, self._args)
        record = history.write(state.history, jnp.maximum(state.steps, 0), entry, wanted)
        return dataclasses.replace(state, history=record)

    def _conclude(self, state: State, step: stopping.Step, judgement: _Judgement, met: Array) -> State:
        """Decide whether the run goes on."""
        options, watch = self._options, state._memory.watch
        if options.stop is not None:
            verdict = jnp.asarray(options.stop(state, *self._args))
            if verdict.shape != () or verdict.dtype != bool:
                raise ValueError(f"stop returned {verdict.dtype}{list(verdict.shape)}; it must return one boolean")
            met |= verdict & (state.steps > 0)
        met &= judgement.accepted & jnp.isfinite(state.value)
        stalled = judgement.accepted & stopping.has_stalled(watch, step) & options.may_stall & ~met
        stalled |= met & watch.contraction.adrift
        status = _first_that_holds(
            (judgement.nonfinite, Status.NONFINITE),
            (state._memory.noise.exhausted, Status.ASCENT),
            (stalled & stopping.is_running_away(watch, step.new.image), Status.NO_MINIMUM),
            (stalled, Status.STALLED),
            (met, Status.CONVERGED),
            (state.steps >= options.max_steps, Status.MAX_STEPS),
        )
        return _with_status(state, status)

    def _leave_saddle(self, state: State) -> State:
        """If extrapolation has converged to a point that the map would leave, end the last step lower instead."""
        memory, accelerator = state._memory, self._options.accelerator
        assert accelerator is not None
        # A lower point must gain more than one more step would.
        margin = rounding.allowance(memory.noise, state.value, self._eps) + 2 * jnp.abs(state.decrease)

        def evaluate(point: PyTree, guarded: Array) -> tuple[Pair, Array]:
            feasible = self._feasible(point, memory.pair)
            return self._evaluate(tree.where(guarded, feasible, point) if self._project is None else feasible)

        escape = saddles.search(
            evaluate,
            memory.pair,
            size=jnp.maximum(tree.norm(memory.pair.point), memory.watch.start_size),
            below=memory.best - margin,
            wanted=memory.daring & (state.status == Status.CONVERGED.value),
        )
        found = escape.found
        memory = memory._replace(
            pair=tree.where(found, escape.pair, memory.pair),
            best=jnp.where(found, escape.value, memory.best),
            watch=tree.where(found, stopping.watch(escape.pair.point, escape.value), memory.watch),
            accelerator=accelerator._forget(memory.accelerator, found),
        )
        state = dataclasses.replace(
            state,
            value=jnp.where(found, escape.value, state.value),
            evaluations=state.evaluations + escape.evaluations,
            _memory=memory,
        )
        resumed = _first_that_holds((state.steps >= self._options.max_steps, Status.MAX_STEPS))
        return _with_status(self._record(state, found), jnp.where(found, resumed, state.status))

    def _confirm_inner_solve(self, state: State) -> State:
        if self._inner is None:
            return state
        inner = self._inner
        is_stuck = frozen(lambda x, residual: inner.is_stuck(x, self._args, residual), state.x, state.residual)
        stuck = (state.status == Status.CONVERGED.value) & is_stuck(state.x, state.residual)
        return _with_status(state, jnp.where(stuck, jnp.int32(Status.STALLED), state.status))


def _first_that_holds(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(Status.RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def _with_status(state: State, status: Array) -> State:
    return dataclasses.replace(state, status=status, done=status != Status.RUNNING.value)
