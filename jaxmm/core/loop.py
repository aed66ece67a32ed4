"""The loop. Each pass calls the map once and the objective once, at one trial point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import control, interrupts, members, tree
from jaxmm._numerics.minimize import frozen
from jaxmm._numerics.one_kernel import as_one_kernel
from jaxmm._numerics.tracing import when
from jaxmm._numerics.undefined import constant_if
from jaxmm.core import acceptance, history, progress, rounding, saddles, schedule, stopping, unrolled
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.acceptance import Judgement, Trial
from jaxmm.core.evaluation import Evaluator, Functions, Now, Visit
from jaxmm.core.inner import InnerSolve
from jaxmm.core.options import MAX_STEPS, Options
from jaxmm.core.problem import Args, Problem, Side, Variables
from jaxmm.core.solution import Status
from jaxmm.core.state import Memory, State, first_that_holds, with_status

RunsOff = Callable[[Any], Array]  # a model's own sign, in x, that the objective has no minimum


class Loop:
    """A problem bound to its arguments and options, while it is being traced.

    The plain step is to try the image of the last accepted pair. No derivatives pass through a run; they are attached
    to its result afterwards.
    """

    def __init__(
        self, problem: Problem, functions: Functions, options: Options, args: Args, runs_off: RunsOff | None = None
    ):
        algorithm = problem.algorithm
        if algorithm.objective is None and options.tolerances.keys() - {"xtol"}:
            raise ValueError("atol and rtol need an objective, and this algorithm has none; use xtol")
        if not algorithm.descends and options.accelerator is not None:
            raise ValueError("the steps of this algorithm need not descend, so nothing could guard an acceleration")
        self.problem = problem
        self.functions = functions
        self.options = options
        self.args = args
        self._runs_off = runs_off
        self.evaluator = Evaluator(problem, jax.lax.stop_gradient(functions), options.accelerator is not None)
        self._descends = algorithm.descends and algorithm.objective is not None
        self._zero = jnp.zeros((), functions.objective.outputs[0].dtype)
        self._eps = tree.eps((problem.start, self._zero))
        if (arguments := self.evaluator.functions.arguments) is not None:
            horizon = jnp.maximum(options.max_steps, MAX_STEPS).astype(jnp.int32)
            self._settling_step = schedule.settling_step(arguments, horizon)

    def start(self, z: Variables, side: Side, valid: Array) -> State:
        """Return the state before any call of the map. Where y is the candidate, the first pass visits the start."""
        z, side = jax.lax.stop_gradient((z, side))
        evaluator = self.evaluator
        options = self.options
        unknown = value = self._zero + jnp.inf
        if evaluator.at_image and evaluator.has_objective:
            value = evaluator.objective(z, side, evaluator.functions.now(jnp.int32(0)))
        value = jnp.where(valid, value, jnp.nan)
        steps = jnp.int32(0 if evaluator.at_image else -1)
        status = first_that_holds(
            (~valid, Status.INVALID_INPUT),
            (~(value > -jnp.inf), Status.NONFINITE),
            (steps >= options.max_steps, Status.MAX_STEPS),
        )
        memory = Memory(
            pair=Pair(z, z, jnp.array(jnp.inf, tree.dtype(z))),
            sides=(side, side),
            best=value,
            plain_next=jnp.asarray(True),
            daring=jnp.asarray(False),
            diverted=jnp.asarray(False),
            forced=jnp.asarray(False),
            noise=rounding.quiet(value),
            watch=stopping.watch(z, value),
            accelerator=None if options.accelerator is None else options.accelerator._start(z),
        )
        done = status != Status.RUNNING.value
        reported = self.problem.signed(value)
        layout = self.problem.layout
        state = State(reported, unknown, steps, jnp.int32(0), status, done, None, memory, evaluator.at_image, layout)
        if not options.history:
            return state
        first = history.entry(options, state.x, reported, state.residual * jnp.nan, self.args)
        record = history.write(history.blank(first, options.history_length), jnp.int32(0), first, valid)
        return dataclasses.replace(state, history=record)

    def run(self, state: State, until: Callable[[State], Array] | None = None) -> State:
        """Make passes until the run ends or ``until`` holds."""
        options = self.options
        interrupt = interrupts.offered()

        def going(state: State) -> Array:
            onward = ~state.done & ~interrupts.is_set(interrupt, state.evaluations)
            return onward if until is None else onward & ~until(state)

        def passes(state: State) -> State:
            return members.while_loop(going, self._pass, state)

        def passes_and_search(carry: tuple[State, saddles.Search]) -> tuple[State, saddles.Search]:
            state = passes(carry[0])
            suspect = state._memory.daring & (state.status == Status.CONVERGED.value)
            return when(suspect | carry[1].going, lambda carry: self._search_step(*carry), (state, carry[1]))

        def with_search(state: State) -> State:
            start = (state, saddles.idle(self._visit_of(state)))
            return control.while_loop(lambda carry: going(carry[0]), passes_and_search, start)[0]

        if options.accelerator is not None and options.stop is None and self._descends:
            state = as_one_kernel(with_search, state)
        else:
            state = passes(state)
        if options.progress:
            progress.finish(state.steps)
        return self._confirm_inner_solve(state)

    def last_step(self, state: State) -> Array:
        """Return the number of the step whose arguments the iterate was made for."""
        return jnp.maximum(state.steps - 1, 0)

    def _pass(self, state: State) -> State:
        now = self.evaluator.functions.now(state.steps)
        state, changed, settled = self._reschedule(state, now)
        memory = state._memory
        value = self.problem.signed(state.value)
        slack = rounding.allowance(memory.noise, value, self._eps)
        trial = self._propose(self.evaluator, memory, now)
        judgement = self._judge(state, trial, slack)
        accepted = judgement.accepted

        first = state.steps < 0
        visit = trial.visit
        decrease = jnp.where(first, jnp.inf, value - visit.value)
        step = stopping.Step(memory.pair, visit.pair, trial.plain, visit.value, decrease, slack)
        watch, met = self._apply_rules(memory.watch, step, first, settled)
        small = stopping.small_decrease(self.options.tolerances, step)
        memory = Memory(
            pair=tree.where(accepted, visit.pair, memory.pair),
            sides=tree.where(accepted, visit.sides, memory.sides),
            best=jnp.where(accepted, jnp.minimum(memory.best, visit.value), memory.best),
            plain_next=~accepted | small | ~jnp.isfinite(visit.pair.length),
            daring=memory.daring | (accepted & trial.daring),
            diverted=memory.diverted,
            forced=memory.forced,
            noise=rounding.observe(memory.noise, judgement.rise, jnp.abs(decrease), value, self._eps),
            watch=tree.where(accepted, watch, memory.watch),
            accelerator=self._learn(memory, trial, accepted),
        )
        state = dataclasses.replace(
            state,
            value=self.problem.signed(jnp.where(accepted | first, visit.value, value)),
            decrease=jnp.where(accepted & ~memory.forced, decrease, state.decrease),
            steps=state.steps + accepted.astype(jnp.int32),
            evaluations=state.evaluations + 1,
            _memory=memory if changed is None else self._forget(memory, changed),
        )
        state = self._record(state, (accepted & ~memory.forced) | (state.steps < 0))
        return self._conclude(state, step, judgement, met, settled)

    def _reschedule(self, state: State, now: Now) -> tuple[State, Array | None, Array | bool]:
        """Value the iterate under this step's arguments. Tell whether they have changed, and whether they are final."""
        before = self.evaluator.functions.now(self.last_step(state))
        if now is None or before is None:
            return state, None, True
        changed = schedule.differ(now, before)
        settled = ~changed & (state.steps >= self._settling_step)
        memory = self._forget(state._memory, changed)
        value = state.value
        if self._descends:
            anew = self.evaluator.objective(memory.pair.image, memory.sides[1], now)
            anew = jnp.where(jnp.isnan(anew), jnp.inf, anew)
            value = jnp.where(changed, self.problem.signed(anew), value)
            memory = memory._replace(best=jnp.where(changed, anew, memory.best))
        else:  # a residual cannot be compared with one under other arguments
            memory = memory._replace(plain_next=memory.plain_next | changed)
        return dataclasses.replace(state, value=value, _memory=memory), changed, settled

    def _forget(self, memory: Memory, wanted: Array) -> Memory:
        """Where ``wanted``, drop what was learned of the map: the run has other arguments, or is somewhere else."""
        accelerator = self.options.accelerator
        return memory._replace(
            watch=stopping.afresh(memory.watch, wanted),
            accelerator=None if accelerator is None else accelerator._forget(memory.accelerator, wanted),
        )

    def _propose(self, evaluator: Evaluator, memory: Memory, now: Now) -> Trial:
        """Choose the next point and try it."""
        accelerator = self.options.accelerator
        point = memory.pair.image
        side = memory.sides[1]
        bold = daring = jnp.asarray(False)
        if accelerator is not None:
            proposal, bold, may_cancel = accelerator._propose(memory.accelerator, memory.pair)
            bold &= ~memory.plain_next
            feasible = evaluator.feasible(proposal, memory.pair, side, now)
            daring = may_cancel | saddles.is_daring(memory.pair, proposal, feasible)
            point = tree.where(bold, feasible, point)
        probing = memory.noise.probing
        if now is None:
            probe = (rounding.nudge(memory.pair.point, memory.noise), memory.sides[0])
            point, side = tree.where(probing, probe, (point, side))
            visit = evaluator.visit(point, side, now)
        else:  # the iterate is not the image of any point under these arguments, so the objective is probed directly
            visit = evaluator.visit(point, side, now, instead=(probing, rounding.nudge(point, memory.noise), side))
        return Trial(visit, ~bold & ~probing, bold, bold & daring)

    def _judge(self, state: State, trial: Trial, slack: Array) -> Judgement:
        memory = state._memory
        value = trial.visit.value
        finite = acceptance.is_finite(value, tree.norm(self.evaluator.candidate(trial.visit)[0]), self._eps)
        if not self._descends:
            return acceptance.by_residual(trial, finite, memory.pair.length)
        finite |= (state.steps < 0) & (value == jnp.inf)  # a start outside the domain, which the first step may mend
        best = jnp.where(memory.forced, jnp.inf, memory.best)
        return acceptance.by_descent(trial, finite | memory.forced, best, memory.pair.length, slack)

    def _learn(self, memory: Memory, trial: Trial, accepted: Array) -> object:
        if self.options.accelerator is None:
            return None
        usable = accepted & jnp.isfinite(memory.pair.length)
        return self.options.accelerator._observe(memory.accelerator, memory.pair, trial.visit.pair, trial.bold, usable)

    def _apply_rules(
        self, watch: stopping.Watch, step: stopping.Step, first: Array, settled: Array | bool
    ) -> tuple[stopping.Watch, Array]:
        """Would this step, if accepted, meet a tolerance or the default rule?"""
        tolerances = self.options.tolerances
        # Where steps need not descend, the objective says nothing of progress.
        seen = step if self._descends else step._replace(value=self._zero, decrease=self._zero, rounding=self._zero)
        watch = stopping.follow(watch, seen)
        if self.options.default_rule:
            watch, met = stopping.near_limit(watch, seen)
            return watch, met & ~first & settled
        # A poor extrapolation also gains little, so only a plain step can meet atol or rtol.
        met = stopping.small_decrease(tolerances, step) & step.plain & ~first
        if "xtol" in tolerances:
            met |= step.new.length <= tolerances["xtol"]
        return watch, met

    def _record(self, state: State, wanted: Array) -> State:
        if self.options.progress:
            progress.show(state.steps, state.value)
        if state.history is None:
            return state
        entry = history.entry(self.options, state.x, state.value, state.residual, self.args)
        record = history.write(state.history, jnp.maximum(state.steps, 0), entry, wanted)
        return dataclasses.replace(state, history=record)

    def _conclude(
        self, state: State, step: stopping.Step, judgement: Judgement, met: Array, settled: Array | bool
    ) -> State:
        """Decide whether the run goes on."""
        options = self.options
        watch = state._memory.watch
        if options.stop is not None:
            verdict = jnp.asarray(options.stop(state, *self.args))
            if verdict.shape != () or verdict.dtype != bool:
                raise ValueError(f"stop returned {verdict.dtype}{list(verdict.shape)}; it must return one boolean")
            met |= verdict & (state.steps > 0)
        met &= judgement.accepted & jnp.isfinite(state.value)
        stalled = judgement.accepted & stopping.has_stalled(watch) & options.may_stall & settled & ~met
        stalled |= met & watch.contraction.adrift
        runs_off = stalled & stopping.is_running_away(watch, step.new.image) & self._descends
        if self._runs_off is not None:
            runs_off |= (state.steps > 0) & self._runs_off(state.x)
        status = first_that_holds(
            (state._memory.forced, Status.CONVERGED),
            (judgement.nonfinite, Status.NONFINITE),
            (state._memory.noise.exhausted, Status.ASCENT),
            (runs_off, Status.NO_MINIMUM),
            (stalled, Status.STALLED),
            (met, Status.CONVERGED),
            (state.steps >= options.max_steps, Status.MAX_STEPS),
        )
        return with_status(state, status)

    def _visit_of(self, state: State) -> Visit:
        return Visit(state._memory.pair, state._memory.sides, self.problem.signed(state.value))

    def _search_step(self, state: State, search: saddles.Search) -> tuple[State, saddles.Search]:
        """Begin or advance the search around a limit. Its trials are forced passes, so the map is compiled once.

        In the end the run stands where it did, converged; or its last step ends lower instead, and it goes on.
        """
        memory = state._memory
        tried = self._visit_of(state)
        # A lower point must gain more than one more step would.
        margin = rounding.allowance(memory.noise, tried.value, self._eps) + 2 * jnp.abs(state.decrease)
        size = jnp.maximum(tree.norm(memory.pair.point), memory.watch.start_size)
        begun = saddles.begin(tried, size, memory.best - margin)
        search = tree.where(search.going, saddles.advance(search, tried), begun)

        here = search.here
        now = self.evaluator.functions.now(self.last_step(state))
        point, guarded = saddles.next_point(search)
        feasible = self.evaluator.feasible(point, here.pair, here.sides[0], now)
        point = tree.where(guarded, feasible, point) if self.functions.project is None else feasible
        forced = here._replace(pair=here.pair._replace(image=point), sides=(here.sides[0], here.sides[0]))
        pair, sides, value = tree.where(search.going, forced, tree.where(search.found, tried, here))
        memory = memory._replace(
            pair=pair,
            sides=sides,
            best=value,
            plain_next=jnp.asarray(True),
            diverted=memory.diverted | search.found,
            forced=search.going,
        )
        state = dataclasses.replace(state, value=self.problem.signed(value), _memory=self._forget(memory, search.found))
        status = first_that_holds(
            (~search.going & ~search.found, Status.CONVERGED),
            (search.found & (state.steps >= self.options.max_steps), Status.MAX_STEPS),
        )
        state = with_status(self._record(state, search.found), status)
        return dataclasses.replace(state, steps=state.steps - search.going.astype(jnp.int32)), search

    def _confirm_inner_solve(self, state: State) -> State:
        inner = self.problem.algorithm.update
        if not isinstance(inner, InnerSolve) or self.problem.algorithm.has_aux:
            return state

        def is_stuck(z: Variables, side: Side, now: Now, residual: Array) -> Array:
            args = self.args if now is None else now.value
            return inner.is_stuck(self.problem.x(z, side), args, residual, tree.norm(z))

        inputs = (*state._iterate, self.evaluator.functions.now(self.last_step(state)), state.residual)
        stuck = (state.status == Status.CONVERGED.value) & frozen(is_stuck, *inputs)(*inputs)
        return with_status(state, jnp.where(stuck, jnp.int32(Status.STALLED), state.status))

    def differentiable_step(self, state: State, wanted: Array) -> State:
        """Take one step, through which derivatives pass. Rejected trials come first, and take no part in them."""
        still = with_status(jax.lax.stop_gradient(state), jnp.int32(Status.RUNNING))

        def rejected(last_two: tuple[State, State]) -> Array:
            return wanted & (last_two[1].steps == still.steps) & ~last_two[1].done

        before, after = control.while_loop(rejected, lambda two: (two[1], self._pass(two[1])), (still, still))
        memory = unrolled.moving_with(before._memory, state._memory)
        memory, functions = constant_if(~wanted, (memory, self.functions))
        # The first pass has no residual to extrapolate from, and zero times that infinity would be NaN.
        memory = memory._replace(pair=memory.pair._replace(length=jnp.nan_to_num(memory.pair.length, posinf=1)))
        evaluator = Evaluator(self.problem, functions, self.options.accelerator is not None)
        trial = self._propose(evaluator, memory, functions.now(still.steps))
        learned = self._learn(memory, trial, jnp.isfinite(before.residual))
        moved = after._memory._replace(pair=trial.visit.pair, sides=trial.visit.sides, accelerator=learned)
        return dataclasses.replace(after, _memory=unrolled.moving_with(after._memory, moved))
