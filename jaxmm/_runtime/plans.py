"""A traced call as a sequence of programs, with loops on the host in between.

An untraced call is traced once, as a whole. Where it wants the host to drive a loop, it leaves a ``pause`` in the
jaxpr. A ``Plan`` cuts the jaxpr at its pauses.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, Primitive, Var

from jaxmm._runtime import context

Flat = Callable[..., Sequence[Any]]  # a function of arrays that returns a list of them
Constants = Mapping[Var, Any]


class Driver(Protocol):
    """What the host does at a pause."""

    @property
    def donated(self) -> int:
        """The piece may overwrite this many of its first arguments."""

    def __call__(self, piece: Flat, *operands: Array) -> Sequence[Any]: ...


class Builder(Protocol):
    """How the parts of a plan become functions."""

    def program(self, fn: Flat, inputs: list[Var], donated: list[int]) -> Flat: ...

    def piece(self, jaxpr: Any, constants: Constants, donated: int) -> Flat: ...


_PAUSE = Primitive("pause")
_PAUSE.multiple_results = True
_PAUSE.def_abstract_eval(lambda *_, types, **__: list(types))


def traced(fn: Callable[..., Any], *example: Any) -> tuple[Any, Any]:
    """Return the closed jaxpr of ``fn``, which may pause, and the shapes of its result."""
    return jax.make_jaxpr(lambda *args: context.directly(fn, *args, can_pause=True), return_shape=True)(*example)


def pause(driver: Driver, piece: Any, operands: Sequence[Any], types: Sequence[Any]) -> list[Array]:
    """Have the ``driver`` compute arrays of these ``types``, from a closed jaxpr and copies of the ``operands``."""
    return _PAUSE.bind(*piece.consts, *map(jnp.copy, operands), jaxpr=piece.jaxpr, driver=driver, types=tuple(types))


def is_pause(equation: Any) -> bool:
    return equation.primitive is _PAUSE


class _Part(NamedTuple):
    """A function from some of a plan's variables to others. At a pause it is the piece, for the ``driver`` to call."""

    run: Flat
    inputs: list[Any]
    outputs: list[Any]
    driver: Driver | None = None
    captured: int = 0  # the first inputs, which go straight to the piece


def _variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _needed(jaxpr: Any) -> list[Any]:
    """Return the pauses, and the equations that have an effect or lead to a result."""
    wanted = set(_variables(jaxpr.outvars))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or is_pause(equation) or not wanted.isdisjoint(equation.outvars):
            wanted.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _merged(jaxpr: Any, same: dict[Var, Any]) -> Any:
    """Keep one variable of those that are the ``same``. With no derivative, ``stop_gradient`` only makes another."""

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [same.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "stop_gradient":
            same.update(zip(equation.outvars, renamed(equation.invars), strict=True))
        else:
            equations.append(equation.replace(invars=renamed(equation.invars)))
    return jaxpr.replace(eqns=equations, outvars=renamed(jaxpr.outvars))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Parts to run in turn. Their variables are numbers, so that a plan holds nothing of its jaxpr."""

    parts: list[_Part]
    inputs: list[int]
    results: list[int]

    def __call__(self, *arrays: Any, instead: Flat | None = None) -> list[Any]:
        """``instead`` takes the place of every driver."""
        values = dict(zip(self.inputs, arrays, strict=True))
        for run, inputs, outputs, driver, captured in self.parts:
            given = [values[v] for v in inputs]
            if driver is None:
                results = run(*given)
            else:
                results = (instead or driver)(functools.partial(run, *given[:captured]), *given[captured:])
            values.update(zip(outputs, results, strict=True))
        return [values[v] for v in self.results]


def inputs_of(jaxpr: Any, constants: Constants) -> list[Var]:
    """Return the ``constvars`` that are not among the ``constants``, and then the ``invars``."""
    return [v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in constants]


def cut(jaxpr: Any, constants: Constants, builder: Builder, donated: int = 0) -> Plan:
    """Return a jaxpr as a function of its ``inputs_of``."""
    return _Cutting(_merged(jaxpr, {}), constants, builder, set(jaxpr.invars[:donated])).plan()


@dataclasses.dataclass(frozen=True)
class _Cutting:
    _jaxpr: Any
    _constants: Constants
    _builder: Builder
    _donated: set[Var]

    def plan(self) -> Plan:
        jaxpr = self._jaxpr
        # A result that is a constant gets a variable, and comes out of the last program as an array of its own.
        results = [Var(atom.aval) if self._is_constant(atom) else atom for atom in jaxpr.outvars]
        fixed = {v: atom for v, atom in zip(results, jaxpr.outvars, strict=True) if v is not atom}

        groups = [list(group) for _, group in itertools.groupby(_needed(jaxpr), lambda e: is_pause(e) and id(e))]
        if fixed and (not groups or is_pause(groups[-1][0])):
            groups.append([])
        numbers: dict[Var, int] = {}

        def numbered(variables: list[Var]) -> list[int]:
            return [numbers.setdefault(v, len(numbers)) for v in variables]

        parts: list[_Part] = []
        wanted = set(results)
        for group in reversed(groups):
            part = self._pause(*group) if any(map(is_pause, group)) else self._program(group, wanted, fixed)
            parts.insert(0, part._replace(inputs=numbered(part.inputs), outputs=numbered(part.outputs)))
            wanted.update(part.inputs)
            fixed = {}
        return Plan(parts, numbered(inputs_of(jaxpr, self._constants)), numbered(results))

    def _is_constant(self, atom: Any) -> bool:
        return isinstance(atom, Literal) or atom in self._constants

    def _program(self, equations: list[Any], wanted: set[Var], fixed: dict[Var, Any]) -> _Part:
        made = dict.fromkeys(v for equation in equations for v in equation.outvars)
        used = _variables([*(atom for equation in equations for atom in equation.invars), *fixed.values()])
        given = [v for v in dict.fromkeys(used) if v not in made]
        constants = {v: self._constants[v] for v in given if v in self._constants}
        inputs = [v for v in given if v not in constants]
        outputs = [v for v in made if v in wanted]
        jaxpr = self._jaxpr.replace(
            constvars=[], invars=[*constants, *inputs], outvars=[*outputs, *fixed.values()], eqns=equations
        )

        def evaluate(*arrays: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, [], *constants.values(), *arrays)

        donated = [k for k, v in enumerate(inputs) if v in self._donated]
        return _Part(self._builder.program(evaluate, inputs, donated), inputs, [*outputs, *fixed])

    def _pause(self, equation: Any) -> _Part:
        """Let XLA know of what the piece captures all that it would know without the pause.

        A constant is compiled in. An array is passed once, or the objective and the map could not share their work.
        """
        jaxpr = equation.params["jaxpr"]
        driver = equation.params["driver"]
        constants: dict[Var, Any] = {}
        captured: dict[Var, Var] = {}
        same = {}
        for inner, atom in zip(jaxpr.constvars, equation.invars, strict=False):
            if self._is_constant(atom):
                constants[inner] = atom.val if isinstance(atom, Literal) else self._constants[atom]
            elif captured.setdefault(atom, inner) is not inner:
                same[inner] = captured[atom]
                constants[inner] = None  # nothing will read it
        piece = self._builder.piece(_merged(jaxpr, same), constants, driver.donated)
        operands = equation.invars[len(jaxpr.constvars) :]
        return _Part(piece, [*captured, *operands], list(equation.outvars), driver, len(captured))
