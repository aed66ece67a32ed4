"""One pass of the loop. It calls the map once and the objective once, at a point that the run's phase chooses."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm.core import acceptance, history, schedule
from jaxmm.core.acceleration import protocol
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.acceleration.protocol import AcceleratorState
from jaxmm.core.acceptance import Judgement, Trial
from jaxmm.core.evaluation import Evaluation, Evaluator, Functions, StepArgs
from jaxmm.core.minimization import Args, Minimization, Side, Variables
from jaxmm.core.options import MAX_STEPS, Options
from jaxmm.core.state import Memory, Phase, State, first_that_holds, with_status
from jaxmm.core.status import Status
from jaxmm.core.stopping import rounding, rules, saddles
from jaxmm.core.stopping.measures import Step
from jaxmm.core.stopping.runaway import Runaway


class Iteration:
    """A problem bound to its arguments and options, while it is being traced.

    The plain step is to try the image of the last accepted pair. No derivatives pass through a run; they are attached
    to its result afterwards.
    """

    def __init__(
        self, problem: Minimization, functions: Functions, options: Options, args: Args, runaway: Runaway | None = None
    ):
        algorithm = problem.algorithm
        if algorithm.objective is None and options.tolerances.keys() - {"xtol"}:
            raise ValueError("atol and rtol need an objective, and this algorithm has none; use xtol")
        if not algorithm.descends and options.accelerator is not None:
            raise ValueError(
                "the steps of this algorithm need not descend, so an extrapolation cannot be judged by the "
                "objective; pass accelerate=None"
            )
        self.problem = problem
        self.functions = functions
        self.options = options
        self.args = args
        self.evaluator = Evaluator(problem, jax.lax.stop_gradient(functions), options.accelerator is not None)
        self.runaway = runaway
        self._descends = algorithm.descends and algorithm.objective is not None
        is_guarded = options.stop is None and self._descends
        self.seeks_saddles = is_guarded and saddles.is_worth_seeking(options.accelerator, problem.start)
        self._zero = jnp.zeros((), functions.objective.outputs[0].dtype)
        self.eps = tree.eps((problem.start, self._zero))
        if (arguments := self.evaluator.functions.arguments) is not None:
            horizon = jnp.maximum(options.max_steps, MAX_STEPS).astype(jnp.int32)
            self._settling_step = schedule.settling_step(arguments, horizon)

    def start(self, z: Variables, side: Side, valid: Array) -> State:
        """Return the state before any call of the map. Where y is the candidate, the first pass evaluates the start."""
        z, side = jax.lax.stop_gradient((z, side))
        evaluator = self.evaluator
        options = self.options
        unknown = value = self._zero + jnp.inf
        if evaluator.at_image and evaluator.has_objective:
            value = evaluator.functions.objective(z, side, evaluator.functions.args_at(jnp.int32(0)))
        value = jnp.where(valid, value, jnp.nan)
        steps = jnp.int32(0 if evaluator.at_image else -1)
        status = first_that_holds(
            (~valid, Status.INVALID_INPUT),
            (~(value > -jnp.inf), Status.NONFINITE),
            (steps >= options.max_steps, Status.MAX_STEPS),
        )
        memory = Memory(
            phase=jnp.int32(Phase.STEP),
            start=z,
            pair=Pair(z, z, jnp.array(jnp.inf, tree.dtype(z))),
            sides=(side, side),
            best=value,
            plain_next=jnp.asarray(True),
            may_be_saddle=jnp.asarray(False),
            escaped=jnp.asarray(False),
            noise=rounding.quiet(value),
            stopping=rules.start(z, value),
            accelerator=None if options.accelerator is None else protocol.start(options.accelerator, z),
        )
        done = status != Status.RUNNING.value
        reported = self.problem.signed(value)
        layout = self.problem.layout
        state = State(reported, unknown, steps, jnp.int32(0), status, done, None, memory, evaluator.at_image, layout)
        if not options.history:
            return state
        first = history.entry(options, state.x, reported, state.residual * jnp.nan, self._cost(state), self.args)
        record = history.write(history.blank(first, options.history_length), jnp.int32(0), first, valid)
        return dataclasses.replace(state, history=record)

    def last_args(self, state: State) -> StepArgs:
        """Return the arguments that the iterate was made for."""
        return self.evaluator.functions.args_at(state._last_step)

    def one_pass(self, state: State, probe: Variables | None = None) -> tuple[State, Evaluation]:
        """Try a point, and move there if it is a step that passes. ``probe`` is the point of a saddle probe."""
        is_probe = state._memory.phase == Phase.SADDLE_PROBE.value
        step_args = self.evaluator.functions.args_at(jnp.where(is_probe, state._last_step, state.steps))
        state, changed, settled = self._reschedule(state, step_args)
        value = self.problem.signed(state.value)
        slack = rounding.allowance(state._memory.noise, value, self.eps)
        trial, accelerator = self.try_point(self.evaluator, state._memory, step_args, probe)
        judgement = self._judge(state, trial, slack)
        new = trial.evaluation
        decrease = jnp.where(state.steps < 0, jnp.inf, value - new.value)
        step = Step(state._memory.pair, new.pair, trial.plain, new.value, decrease, slack)
        stopping, met = self._apply_rules(state, step, settled)
        state = self._update(state, trial, judgement, step, stopping, accelerator)
        if changed is not None:
            state = dataclasses.replace(state, _memory=self.forget(state._memory, changed))
        state = self.record(state, judgement.accepted | (state.steps < 0))
        state = self._conclude(state, step, judgement, met, settled)
        return self._charge(state, is_probe | state.done), new

    def _reschedule(self, state: State, step_args: StepArgs) -> tuple[State, Array | None, Array | bool]:
        """Value the iterate under this step's arguments. Tell whether they have changed, and whether they are final."""
        before = self.last_args(state)
        if step_args is None or before is None:
            return state, None, True
        changed = schedule.differ(step_args, before)
        settled = ~changed & (state.steps >= self._settling_step)
        memory = self.forget(state._memory, changed)
        value = state.value
        if self._descends:
            anew = self.evaluator.functions.objective(memory.pair.image, memory.sides[1], step_args)
            anew = jnp.where(jnp.isnan(anew), jnp.inf, anew)
            value = jnp.where(changed, self.problem.signed(anew), value)
            memory = memory._replace(best=jnp.where(changed, anew, memory.best))
        else:  # a residual cannot be compared with one under other arguments
            memory = memory._replace(plain_next=memory.plain_next | changed)
        return dataclasses.replace(state, value=value, _memory=memory), changed, settled

    def forget(self, memory: Memory, wanted: Array) -> Memory:
        """Where ``wanted``, drop what was learned of the map: the run has other arguments, or is somewhere else."""
        own = memory.accelerator
        if own is not None and self.options.accelerator is not None:
            own = own._replace(memory=self.options.accelerator._forget(own.memory, wanted))
        return memory._replace(stopping=rules.afresh(memory.stopping, wanted), accelerator=own)

    def try_point(
        self, evaluator: Evaluator, memory: Memory, step_args: StepArgs, probe: Variables | None = None
    ) -> tuple[Trial, AcceleratorState | None]:
        """Choose the point for this phase, and evaluate it. Also return what the accelerator has learned."""
        accelerator = self.options.accelerator
        is_step = memory.phase == Phase.STEP.value
        point = memory.pair.image
        side = memory.sides[1]
        extrapolated = unsafe = jnp.asarray(False)
        own = memory.accelerator
        if accelerator is not None and own is not None:
            asked = is_step & ~memory.plain_next
            proposal, learned = protocol.ask(accelerator, own, memory.pair, asked)
            reach = tree.norm(optax.tree.sub(proposal, point))
            extrapolated = (reach > 0) & jnp.isfinite(reach)
            own = AcceleratorState(learned, jnp.where(asked, jnp.isfinite(reach), own.accepted))
            feasible = evaluator.feasible(proposal, memory.pair, side, step_args)
            unsafe = accelerator._could_cancel(learned) | saddles.could_reach_saddle(memory.pair, proposal, feasible)
            point = tree.where(extrapolated, feasible, point)
        if probe is not None:
            point, side = tree.where(memory.phase == Phase.SADDLE_PROBE.value, (probe, memory.sides[0]), (point, side))
        for_noise = memory.phase == Phase.NOISE_PROBE.value
        if step_args is None:
            nudged = (rounding.nudge(memory.pair.point, memory.noise), memory.sides[0])
            point, side = tree.where(for_noise, nudged, (point, side))
            evaluation = evaluator.evaluate(point, side, step_args)
        else:  # the iterate is not the image of any point under these arguments, so the objective is probed directly
            instead = (for_noise, rounding.nudge(point, memory.noise), side)
            evaluation = evaluator.evaluate(point, side, step_args, instead)
        return Trial(evaluation, is_step & ~extrapolated, extrapolated, extrapolated & unsafe), own

    def _judge(self, state: State, trial: Trial, slack: Array) -> Judgement:
        memory = state._memory
        value = trial.evaluation.value
        finite = acceptance.is_finite(value, tree.norm(self.evaluator.candidate(trial.evaluation)[0]), self.eps)
        if not self._descends:
            return acceptance.by_residual(trial, finite, memory.pair.length)
        finite |= (state.steps < 0) & (value == jnp.inf)  # a start outside the domain, which the first step may mend
        return acceptance.by_descent(trial, finite, memory.best, memory.pair.length, slack)

    def _apply_rules(self, state: State, step: Step, settled: Array | bool) -> tuple[rules.StoppingState, Array]:
        """Would this step, if accepted, meet a tolerance or the default rule?"""
        tolerances = self.options.tolerances
        has_moved = state.steps >= 0
        # Where steps need not descend, the objective says nothing of progress.
        seen = step if self._descends else step._replace(value=self._zero, decrease=self._zero, rounding=self._zero)
        stopping = rules.follow(state._memory.stopping, seen)
        if self.options.default_rule:
            met = rules.near_limit(stopping, seen, state._memory.start, self.problem)
            return stopping, met & has_moved & settled
        # A poor extrapolation also gains little, so only a plain step can meet atol or rtol.
        met = rules.small_decrease(tolerances, step) & step.plain & has_moved
        if "xtol" in tolerances:
            met |= step.new.length <= tolerances["xtol"]
        return stopping, met

    def _update(
        self,
        state: State,
        trial: Trial,
        judgement: Judgement,
        step: Step,
        stopping: rules.StoppingState,
        accelerator: AcceleratorState | None,
    ) -> State:
        """Move to the trial point if it was accepted. A probe never is."""
        old = state._memory
        new = trial.evaluation
        accepted = judgement.accepted
        value = self.problem.signed(state.value)
        small = rules.small_decrease(self.options.tolerances, step)
        if accelerator is not None:
            accelerator = accelerator._replace(accepted=accelerator.accepted & (accepted | ~trial.extrapolated))
        memory = old._replace(
            pair=tree.where(accepted, new.pair, old.pair),
            sides=tree.where(accepted, new.sides, old.sides),
            best=jnp.where(accepted, jnp.minimum(old.best, new.value), old.best),
            plain_next=~accepted | small | ~jnp.isfinite(new.pair.length),
            may_be_saddle=old.may_be_saddle | (accepted & trial.may_reach_saddle),
            noise=rounding.observe(old.noise, judgement.rise, jnp.abs(step.decrease), value, self.eps),
            stopping=tree.where(accepted, stopping, old.stopping),
            accelerator=accelerator,
        )
        return dataclasses.replace(
            state,
            value=self.problem.signed(jnp.where(accepted | (state.steps < 0), new.value, value)),
            decrease=jnp.where(accepted, step.decrease, state.decrease),
            steps=state.steps + accepted.astype(jnp.int32),
            evaluations=state.evaluations + 1,
            _memory=memory,
        )

    def record(self, state: State, wanted: Array) -> State:
        """Where ``wanted``, write the iterate into the history."""
        if state.history is None:
            return state
        entry = history.entry(self.options, state.x, state.value, state.residual, self._cost(state), self.args)
        record = history.write(state.history, jnp.maximum(state.steps, 0), entry, wanted)
        return dataclasses.replace(state, history=record)

    def _cost(self, state: State) -> history.Cost:
        """Count the calls so far. The objective is also taken at a start that no pass values, and to reschedule."""
        evaluator = self.evaluator
        each_pass = 1 + (self._descends and self.functions.arguments is not None)
        objective = (each_pass * state.evaluations + evaluator.at_image) * evaluator.has_objective
        return history.Cost(state.evaluations, objective)

    def _charge(self, state: State, wanted: Array) -> State:
        """Where ``wanted``, add to the last step the calls made since: the probes of a limit, or a failed step."""
        if state.history is None:
            return state
        record = history.write_cost(state.history, jnp.maximum(state.steps, 0), self._cost(state), wanted)
        return dataclasses.replace(state, history=record)

    def _conclude(self, state: State, step: Step, judgement: Judgement, met: Array, settled: Array | bool) -> State:
        """Decide whether the run goes on, and in which phase."""
        options = self.options
        memory = state._memory
        if options.stop is not None:
            verdict = jnp.asarray(options.stop(state, *self.args))
            if verdict.shape != () or verdict.dtype != bool:
                raise ValueError(f"stop returned {verdict.dtype}{list(verdict.shape)}; it must return one boolean")
            met |= verdict & (state.steps > 0)
        met &= judgement.accepted & jnp.isfinite(state.value)
        stalled = judgement.accepted & memory.stopping.progress.has_stalled & options.may_stall & settled & ~met
        if options.default_rule:
            stalled |= met & memory.stopping.adrift & ~memory.stopping.is_perfect
        runs_off = (
            (stalled | memory.noise.exhausted) & rules.is_running_away(memory.stopping, memory.pair) & self._descends
        )
        if self.runaway is not None:
            runs_off |= (state.steps > 0) & ~memory.noise.exhausted & self.runaway.runs_off(state.x)
        status = first_that_holds(
            (judgement.nonfinite, Status.NONFINITE),
            (runs_off, Status.NO_MINIMUM),
            (memory.noise.exhausted, Status.ASCENT),
            (stalled, Status.STALLED),
            (met, Status.CONVERGED),
            (state.steps >= options.max_steps, Status.MAX_STEPS),
        )
        phase = jnp.where(memory.noise.probing, jnp.int32(Phase.NOISE_PROBE), jnp.int32(Phase.STEP))
        if self.seeks_saddles:
            searching = memory.phase == Phase.SADDLE_PROBE.value
            searching |= memory.may_be_saddle & (status == Status.CONVERGED.value)
            phase = jnp.where(searching, jnp.int32(Phase.SEARCH), phase)
            status = jnp.where(searching, jnp.int32(Status.RUNNING), status)
        return with_status(dataclasses.replace(state, _memory=memory._replace(phase=phase)), status)
