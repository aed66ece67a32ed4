"""The loop. Each pass calls the map once and the objective once, at one trial point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.tracing import Closure
from jaxmm._numerics.tree import PyTree
from jaxmm.core import history, progress, rounding, stopping
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.algorithm import Algorithm, objective_at, shaped_like, update_at
from jaxmm.core.options import Options
from jaxmm.core.solution import History, Solution, Status

_RUNNING = int(Status.MAX_STEPS)


class _Memory(NamedTuple):
    pair: Pair
    best: Array
    plain_next: Array
    noise: rounding.Noise
    watch: stopping.Watch
    accelerator: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run in progress: what ``stop`` is given, and what ``stepper`` passes along.

    Attributes:
        value: The objective at ``x``.
        decrease: How much the last step lowered it.
        steps: The number of steps so far.
        evaluations: The number of calls of the map so far.
        status: A ``Status`` code; ``MAX_STEPS`` for as long as no rule is met.
        done: Whether the run has ended.
        history: The ``History`` so far, if one was asked for.
    """

    value: Array
    decrease: Array
    steps: Array
    evaluations: Array
    status: Array
    done: Array
    history: History | None
    _memory: _Memory = dataclasses.field(repr=False)
    _at_image: bool = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self._memory.pair.image if self._at_image else self._memory.pair.point

    @property
    def residual(self) -> Array:
        """The 2-norm of ``A(x) - x`` at the latest accepted point given to the map."""
        return self._memory.pair.length

    @property
    def solution(self) -> Solution:
        """The run so far as a ``Solution``."""
        steps = jnp.maximum(self.steps, 0)
        return Solution(self.x, self.value, steps, self.evaluations, self.status, self.history)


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
        self._f, self._map = jax.lax.stop_gradient((self.objective, self.update))
        self._options, self._args, self._project = options, args, algorithm.project
        self._at_image = options.accelerator is not None and algorithm.project is None
        self._zero = jnp.zeros((), jax.eval_shape(self._f, x).dtype)
        self._eps = tree.eps((x, self._zero))

    def start(self, x0: PyTree, valid: Array) -> State:
        """Return the state before any call of the map. Where y is the candidate, the first pass visits x0."""
        x0, options = jax.lax.stop_gradient(x0), self._options
        unknown = self._zero + jnp.inf
        value = jnp.where(valid, self._f(x0) if self._at_image else unknown, jnp.nan)
        status = jnp.where(valid, jnp.where(value > -jnp.inf, _RUNNING, Status.NONFINITE), Status.INVALID_INPUT)
        steps = jnp.int32(0 if self._at_image else -1)
        pair = Pair(x0, x0, jnp.array(jnp.inf, tree.dtype(x0)))
        record = None
        if options.history:
            first = history.entry(options, x0, value, pair.length * jnp.nan, self._args)
            record = history.write(history.blank(first, options.history_length), jnp.int32(0), first, valid)
        learned = None if options.accelerator is None else options.accelerator._start(x0)
        memory = _Memory(pair, value, jnp.asarray(True), rounding.quiet(value), stopping.watch(x0, value), learned)
        done = (status != _RUNNING) | (steps >= options.max_steps)
        return State(
            value,
            unknown,
            steps,
            jnp.int32(0),
            status.astype(jnp.int32),
            done,
            record,
            memory,
            self._at_image,
        )

    def run(self, state: State, until: Callable[[State], Array] | None = None) -> State:
        """Make passes until the run ends or ``until`` holds."""
        going = (lambda s: ~s.done) if until is None else (lambda s: ~s.done & ~until(s))
        state = jax.lax.while_loop(going, self._pass, state)
        if self._options.progress:
            progress.finish(state.steps)
        return state

    def _trial(self, state: State) -> tuple[PyTree, Array]:
        """Return the next point to try, and whether it is an extrapolation."""
        memory, accelerator = state._memory, self._options.accelerator
        trial, bold = memory.pair.image, jnp.asarray(False)
        if accelerator is not None:
            proposal, bold = accelerator._propose(memory.accelerator, memory.pair)
            bold &= ~memory.plain_next
            if self._project is None:
                proposal = keep_inside(proposal, memory.pair)
            else:
                proposal = shaped_like(self._project(proposal, *self._args), trial, "project")
            trial = tree.where(bold, jax.lax.stop_gradient(proposal), trial)
        return tree.where(memory.noise.probing, rounding.nudge(memory.pair.point, memory.noise), trial), bold

    def _pass(self, state: State) -> State:
        options, memory, old = self._options, state._memory, state._memory.pair
        trial, bold = self._trial(state)
        image = self._map(trial)
        new = Pair(trial, image, tree.norm(tree.sub(image, trial)))
        candidate = image if self._at_image else trial
        value = self._f(candidate)

        # Rises are measured from the best value, so that many small ones cannot add up unnoticed.
        first, plain = state.steps < 0, ~bold & ~memory.noise.probing
        rise, slack = value - memory.best, rounding.allowance(memory.noise, state.value, self._eps)
        # A line search can stall just short of overflow, so a value that far down counts as infinite.
        finite = (value > jnp.finfo(value.dtype).min * self._eps) & (value < jnp.inf)
        finite &= jnp.isfinite(tree.norm(candidate))
        finite |= first & (value == jnp.inf)  # a start outside the domain, which the first step may mend
        # Near the limit the objective can no longer rank points, and the residual decides.
        better = (rise <= 0) | ((rise <= slack / 4) & (new.length < old.length))
        accept = finite & jnp.where(bold, better & jnp.isfinite(new.length), plain & ~(rise > slack))
        suspect = jnp.where(plain & finite & ~accept, rise, 0)
        noise = rounding.observe(memory.noise, suspect, jnp.abs(value - state.value), state.value, self._eps)

        decrease = jnp.where(first, jnp.inf, state.value - value)
        watch, met = memory.watch, jnp.asarray(False)
        if not options.tolerances and options.stop is None:
            watch, met = stopping.near_limit(watch, old, new, value, decrease, slack)
            watch, met = tree.where(accept, watch, memory.watch), met & ~first
        if "xtol" in options.tolerances:
            met |= new.length <= options.tolerances["xtol"]
        # A poor extrapolation also gains little, so only a plain step can meet atol or rtol.
        small = stopping.small_decrease(options.tolerances, value, decrease) & ~first
        met |= small & plain

        learned = memory.accelerator
        if options.accelerator is not None:
            learned = options.accelerator._observe(learned, old, new, bold, accept & jnp.isfinite(old.length))
        plain_next = ~accept | small | ~jnp.isfinite(new.length)
        best = jnp.where(accept, jnp.minimum(memory.best, value), memory.best)
        state = dataclasses.replace(
            state,
            value=jnp.where(accept | first, value, state.value),
            decrease=jnp.where(accept, decrease, state.decrease),
            steps=state.steps + accept,
            evaluations=state.evaluations + 1,
            _memory=_Memory(tree.where(accept, new, old), best, plain_next, noise, watch, learned),
        )
        return self._conclude(state, accept, met, plain & ~finite)

    def _conclude(self, state: State, accepted: Array, met: Array, nonfinite: Array) -> State:
        """Record the pass and decide whether the run goes on."""
        options, record = self._options, state.history
        if record is not None:
            entry = history.entry(options, state.x, state.value, state.residual, self._args)
            record = history.write(record, jnp.maximum(state.steps, 0), entry, accepted | (state.steps < 0))
            state = dataclasses.replace(state, history=record)
        if options.stop is not None:
            verdict = jnp.asarray(options.stop(state, *self._args))
            if verdict.shape != () or verdict.dtype != bool:
                raise ValueError(f"stop returned {verdict.dtype}{list(verdict.shape)}; it must return one boolean")
            met |= verdict & (state.steps > 0)
        if options.progress:
            progress.show(state.steps, state.value)
        status = jnp.where(accepted & met & jnp.isfinite(state.value), Status.CONVERGED, _RUNNING)
        status = jnp.where(state._memory.noise.exhausted, Status.ASCENT, status)
        status = jnp.where(nonfinite, Status.NONFINITE, status).astype(jnp.int32)
        done = (status != _RUNNING) | (state.steps >= options.max_steps)
        return dataclasses.replace(state, status=status, done=done)
