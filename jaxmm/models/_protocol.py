"""The one function that fits every model.

    read (host)  ->  prepare  ->  loop  ->  finish  ->  label (host)

A model declares its inputs, and supplies ``prepare``. That returns an ``Algorithm``, its start and arguments, and
``finish``.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from jax import Array

from jaxmm._data.checks import Checks, deferred
from jaxmm._data.declarations import Start
from jaxmm._data.findings import naming
from jaxmm._data.inputs import is_whole
from jaxmm._data.intake import Declaration
from jaxmm._data.origins import Centring
from jaxmm._runtime.tracing import is_traced, when
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, as_options
from jaxmm.core.solution import Solution, Status
from jaxmm.core.starts import Draw, run_from_starts
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.models._fit import Fit

F = TypeVar("F", bound=Fit)

Fields = dict[str, Any]


class Amendment(NamedTuple):
    """Work on a fit that is seldom ``needed``. An untraced call compiles ``amend(fit, *given)`` only when it is."""

    needed: Array
    amend: Callable[..., Any]
    given: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Prepared(Generic[F]):
    """What a model makes of its data.

    Attributes:
        result: The class of the fit.
        algorithm: What to run.
        start: The first iterate.
        args: The algorithm's arguments.
        finish: Gives the fit's own fields for a solution. With those may come a ``solution`` whose status it has
            overruled, what is to be ``_kept`` for predictions and standard errors, and an ``amendment``.
        draw: Gives a random start for a key; by default the first one, disturbed.
        is_spurious: Tells of an iterate that it must not win among many starts, though its loss be least.
        runaway: Tells that the loss has no minimum.
        run: In place of the usual run, ``run(checks, algorithm, options, start, args)``.
    """

    result: type[F]
    algorithm: Algorithm
    start: PyTree
    args: tuple[Any, ...]
    finish: Callable[[Solution], Fields]
    draw: Draw | None = None
    _: dataclasses.KW_ONLY
    is_spurious: Callable[[PyTree], Array] | None = None
    runaway: Runaway | None = None
    run: Callable[..., Solution] | None = None

    def solve(self, checks: Checks, options: Options) -> Solution:
        given = (checks, self.algorithm, options, self.start, self.args)
        if self.run is not None:
            return self.run(*given)
        runs_off = None if self.runaway is None else self.runaway.runs_off
        solution = run_from_starts(*given, self.draw, is_spurious=self.is_spurious, runs_off=runs_off)
        return solution if self.runaway is None else self.runaway.explain(checks, solution)


class Model(Generic[F]):
    """A function that takes the arguments of ``prepare`` after the checks, and the ``options``, ``starts`` and ``key``.

    The positional arguments are traced, after they have been read as declared. The keywords are compiled in.
    """

    def __init__(self, prepare: Callable[..., Prepared[F]], declaration: Declaration, accelerate: str | None):
        self._prepare = prepare
        self._declaration = declaration
        self._accelerate = accelerate
        self._attempt = deferred(self._fit)

    def __call__(
        self,
        *inputs: Any,
        options: Mapping[str, Any],
        starts: int | None = None,
        key: Array | None = None,
        **settings: Any,
    ) -> F:
        solver = as_options(options, accelerate=self._accelerate, starts=starts, key=key)
        settings = {name: int(value) if is_whole(value) else value for name, value in settings.items()}
        converted, reader = self._declaration.read(inputs, settings | {"options": solver})
        attempt = functools.partial(self._attempt, solver, *converted, **settings)

        (fit, amendment), report = attempt()
        if "again" in self._declaration.keywords and not is_traced(fit.status) and int(fit.status) == Status.NO_MINIMUM:
            second = attempt(again=True)
            if second[0][0].converged:
                (fit, amendment), report = second
        with naming(reader.axes.shown):
            report()
        if amendment is not None:
            fit = when(amendment.needed, lambda fit: amendment.amend(fit, *amendment.given), fit)

        fit = reader.restored(fit)
        fit._keep_labels(reader.axes.labels("rows"), reader.axes.labels("columns"))
        return fit

    def _fit(self, checks: Checks, options: Options, *inputs: Any, **settings: Any) -> tuple[F, Amendment | None]:
        start = self._declaration.inputs.get("init")
        if isinstance(start, Start) and start.finite:
            checks.finite(inputs[self._declaration.positional.index("init")], "init")
        if "options" in self._declaration.keywords:
            settings["options"] = options
        prepared = self._prepare(checks, *inputs, **settings)
        solution = prepared.solve(checks, options)
        own = prepared.finish(solution)
        amendment = own.pop("amendment", None)
        shared: Fields = {"solution": solution, "algorithm": prepared.algorithm, "args": prepared.args, "_kept": None}
        shared = {name: own.pop(name, usual) for name, usual in shared.items()}
        return prepared.result(**shared, **checks.blank(own)), amendment


def model(
    *centrings: Centring, accelerate: str | None = "auto", square_if: str = ""
) -> Callable[[Callable[..., Prepared[F]]], Model[F]]:
    """Make a model of ``prepare(checks, *inputs, **settings)``, whose annotations declare its inputs.

    If ``prepare`` has the keyword ``options``, it is given those of the run. If it has ``again``, an untraced fit
    that ends without a minimum gets a second try with that set.
    """
    return lambda prepare: Model(prepare, Declaration(prepare, centrings, square_if), accelerate)
