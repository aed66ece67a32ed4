"""Compiling a jaxpr that may pause.

A large call is cut: what comes before a loop, the loop's slice, and what comes after are programs of their own. For a
small call, passing arrays between those would cost more than its arithmetic. It is replayed instead. The smallest
calls begin with a draft, which is quick to compile.
"""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmm._runtime import interrupts, packing, xla
from jaxmm._runtime.compilers import Compiler, described, is_ahead_of_time
from jaxmm._runtime.drafts import Draft
from jaxmm._runtime.guards import Guard, guards_of
from jaxmm._runtime.jaxprs import equations, largest_array
from jaxmm._runtime.memory import require_memory
from jaxmm._runtime.packing import Packed
from jaxmm._runtime.plans import Constants, Flat, Plan, cut, inputs_of, is_pause
from jaxmm._runtime.slices import Slices, one_slice_each

# Entries in a call's largest array.
_TINY = 64  # a kernel's time is that of starting it, so optimizing its code gains nothing
_BRIEF = 512  # it gains too little for a call that has not proved long
_DRAFTED = 8192  # unoptimized, a pass takes up to about a millisecond
_SMALL = 2**17  # what surrounds the loops takes a small part of a slice

_REMEDY = "use float32, fewer dimensions or less data, a sparse table if it has gaps, or accelerate=None"


class Executable(NamedTuple):
    """A traced call, compiled."""

    run: Flat
    need: int  # bytes of memory, where those are known
    guards: list[Guard]

    def __call__(self, *arrays: Any) -> Sequence[Any]:
        for guard in self.guards:
            guard(arrays)
        require_memory(self.need, _REMEDY)
        return self.run(*arrays)


def executable(name: str, closed: Any, may_draft: bool) -> Executable:
    jaxpr = closed.jaxpr
    size = largest_array(jaxpr)
    ahead_of_time = is_ahead_of_time(closed.in_avals)
    has_kernels = any(map(xla.is_one_kernel_mark, equations(jaxpr)))
    loops = [equation.params["driver"] for equation in _quiet_loops(jaxpr)]
    is_one_run = bool(loops) and not has_kernels and not any(loop.of_runs for loop in loops)
    is_draft = may_draft and ahead_of_time and is_one_run and size <= _DRAFTED
    extras: tuple[xla.CompilerOptions, ...] = ()
    if has_kernels:
        extras = (xla.NO_LIBRARY_CALLS,)
    elif is_draft or size <= (_BRIEF if may_draft else _TINY):
        extras = (xla.UNOPTIMIZED, xla.ONE_CORE, xla.NO_LIBRARY_CALLS)
    if is_draft and np.dtype(np.float32) not in {aval.dtype for aval in closed.out_avals}:  # it has no digits to spare
        extras += (xla.PLAIN_SUMS,)
    compiler = Compiler(name, xla.cpu_options(*extras), ahead_of_time)
    # The owner of a host array may change it before a late part is compiled.
    values = (np.array(value) if isinstance(value, np.ndarray) and value.ndim else value for value in closed.consts)
    constants = dict(zip(jaxpr.constvars, values, strict=True))
    run: Flat
    if is_draft:
        plan = cut(jaxpr, constants, _Inline())
        run = Draft(plan, _types(jaxpr.invars), compiler, entries=size if size > _TINY else 0)
    else:
        builder = _Compiling(compiler, may_replay=size <= _SMALL and jax.device_count() == 1)
        run = builder.piece(jaxpr, constants, donated=0)
    return Executable(run, compiler.need, guards_of(jaxpr))


def _quiet_loops(jaxpr: Any) -> list[Any]:
    """Return the pauses if all are loops in slices, and nothing would show that the call is made more than once."""
    pauses = list(filter(is_pause, jaxpr.eqns))
    drivers = [equation.params["driver"] for equation in pauses]
    is_quiet = not jaxpr.effects and all(isinstance(driver, Slices) and not driver.has_bar for driver in drivers)
    return pauses if is_quiet else []


def _types(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [described(variable.aval) for variable in variables]


@dataclasses.dataclass(frozen=True)
class _Compiling:
    compiler: Compiler
    may_replay: bool

    def program(self, fn: Flat, inputs: list[Any], donated: list[int]) -> Flat:
        return self.compiler.program(fn, _types(inputs), donated)

    def piece(self, jaxpr: Any, constants: Constants, donated: int) -> Flat:
        if self.may_replay and (pauses := _quiet_loops(jaxpr)):
            loops = [equation.params["driver"] for equation in pauses]
            types = (_types(inputs_of(jaxpr, constants)), [_types(equation.outvars) for equation in pauses])
            return _Replay(cut(jaxpr, constants, _Inline()), loops, *types, self.compiler)
        return cut(jaxpr, constants, self, donated)


class _Inline:
    """Leaves a plan to be traced as part of another program."""

    def program(self, fn: Flat, inputs: list[Any], donated: list[int]) -> Flat:
        return fn

    def piece(self, jaxpr: Any, constants: Constants, donated: int) -> Flat:
        return cut(jaxpr, constants, self)


class _Replay:
    """One program makes the whole call, with a slice of each loop. Most small calls need no more.

    If a loop has not ended, the program is run again, with the saved carries in place of the loops' starts.
    """

    def __init__(
        self, plan: Plan, loops: list[Slices], inputs: list[Any], carries: list[list[Any]], compiler: Compiler
    ):
        self._paces = [loop.pace for loop in loops]
        self._carries = [[(leaf.shape, leaf.dtype) for leaf in carry] for carry in carries]
        self._blank: list[list[Array]] = []

        def program(arrays: Sequence[Array], saved: list[list[Array]], orders: Array) -> tuple[Any, ...]:
            """``orders`` holds the number of loops to resume, and then the passes for each loop."""

            def begin(k: int, start: Sequence[Array]) -> tuple[Sequence[Array], Array]:
                return jax.lax.cond(orders[0] > k, lambda: saved[k], lambda: list(start)), orders[k + 1]

            results, carries, reached = one_slice_each(plan, arrays, begin)
            return results, Packed.of(carries), reached

        self._program = compiler.program(
            program, (tuple(inputs), carries, jax.ShapeDtypeStruct((len(loops) + 1,), np.int32))
        )

    def _placeholders(self) -> list[list[Array]]:
        """Return carries for a program that resumes none. The user may have deleted all live arrays."""
        if not self._blank or self._blank[0][0].is_deleted():
            zeros = [[packing.zeros(*leaf) for leaf in carry] for carry in self._carries]
            self._blank = jax.device_put(zeros)
        return self._blank

    def _time_the_rest(self, arrays: Sequence[Any]) -> None:
        """Tell the paces what a slice of no passes takes."""
        began = time.perf_counter()
        jax.block_until_ready(self._program(arrays, self._placeholders(), np.zeros(len(self._paces) + 1, np.int32)))
        for pace in self._paces:
            pace.overhead = time.perf_counter() - began

    def __call__(self, *arrays: Any) -> Sequence[Array]:
        saved = self._placeholders()
        reached = 0
        lengths = [pace.first for pace in self._paces]
        while True:
            began = time.perf_counter()
            results, carries, reached = self._program(arrays, saved, np.array([reached, *lengths], np.int32))
            reached = int(reached)
            seconds = time.perf_counter() - began
            if not reached:
                for pace in self._paces:
                    pace.note_last(seconds)
                return results
            interrupts.poll()
            if not self._paces[0].overhead:
                self._time_the_rest(arrays)
            lengths[reached - 1] = self._paces[reached - 1].after(lengths[reached - 1], seconds)
            saved = carries.unpacked()
