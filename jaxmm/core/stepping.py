"""Running an algorithm a step at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_arguments, as_iterate
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tree import PyTree
from jaxmm.core import loop
from jaxmm.core.algorithm import Algorithm, require_algorithm
from jaxmm.core.driver import admit_start, bind, check_options
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.schedule import Schedule
from jaxmm.core.state import State


class Stepper(NamedTuple):
    """The pair that ``stepper`` returns.

    Attributes:
        init: ``init(x0, *args, aux=None)`` gives the ``State`` at the start.
        step: ``step(state, *args)`` gives the ``State`` one step on, or the same state once it is ``done``.
    """

    init: Callable[..., State]
    step: Callable[..., State]


def stepper(algorithm: Algorithm, *, schedule: Schedule | None = None, **options: Unpack[SolveOptions]) -> Stepper:
    """Return the ``init`` and ``step`` functions of the loop that ``solve`` runs with these options.

    ``init(x0, *args)`` returns a ``State``, and ``step(state, *args)`` returns the next one; repeat that until
    ``state.done``. JAX cannot differentiate through these steps.

    Examples:
        >>> import jaxmm
        >>> init, step = jaxmm.stepper(jaxmm.Algorithm(lambda x: x**2, lambda x: x / 2))
        >>> state = step(step(init(8.0)))
        >>> print(state.x, state.steps)
        2.0 2
    """
    require_algorithm(algorithm)
    parsed = as_options(options, accelerate=None, schedule=schedule)
    if parsed.unrolled_steps is not None:
        raise ValueError("no derivatives pass through a stepper; use solve for derivatives='unrolled'")

    def init(x0: PyTree, *args: Any, aux: PyTree = None) -> State:
        return _init(algorithm, parsed, as_iterate(x0, "x0"), as_arguments(aux), as_arguments(args))

    return Stepper(init, lambda state, *args: _step(algorithm, parsed, state, as_arguments(args)))


@checked
def _init(
    checks: Checks, algorithm: Algorithm, options: Options, x0: PyTree, aux: PyTree, args: tuple[Any, ...]
) -> State:
    checks.finite(x0, "x0")
    check_options(checks, options)
    iteration = bind(algorithm, options, x0, aux, args)
    admit_start(checks, iteration.problem)
    start = iteration.start(iteration.problem.start, iteration.problem.side, checks.valid)
    return loop.run(iteration, start, until=lambda state: state.steps >= 0)


@compiled
def _step(algorithm: Algorithm, options: Options, state: State, args: tuple[Any, ...]) -> State:
    state = jax.lax.stop_gradient(state)

    def has_moved(later: State) -> Array:
        return later.steps > state.steps

    iteration = bind(algorithm, options, state.x, state.aux, args, layout=state._layout)
    return loop.run(iteration, state, until=has_moved)
