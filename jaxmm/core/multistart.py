"""The best of many starts."""

from typing import Any, NamedTuple, Unpack

from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_arguments, as_iterate
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, require_algorithm
from jaxmm.core.batching import batch
from jaxmm.core.driver import check_options, run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.schedule import Schedule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import best_of
from jaxmm.core.status import Status


class Multistart(NamedTuple):
    """The result of ``multistart``.

    Attributes:
        best: The ``Solution`` with the best objective.
        solutions: One ``Solution`` whose fields have an entry for each start.
    """

    best: Solution
    solutions: Solution

    @property
    def values(self) -> Array:
        """The objective that each start reached."""
        return self.solutions.value


def multistart(
    algorithm: Algorithm,
    starts: PyTree,
    *args: Any,
    aux: PyTree = None,
    schedule: Schedule | None = None,
    **options: Unpack[SolveOptions],
) -> Multistart:
    """Solve from each of the ``starts``, which are stacked along a leading axis, as one ``batch``. All share ``aux``.

    Examples:
        >>> import jaxmm, numpy as np
        >>> tilted = jaxmm.majorizers.local_quadratic(lambda x: (x**2 - 1) ** 2 + x / 2)
        >>> print(f"{jaxmm.multistart(tilted, np.array([2.0, -2.0])).best.x:.2f}")
        -1.06
    """
    require_algorithm(algorithm)
    progress = options.pop("progress", False)
    settings = as_options(options, accelerate=None, schedule=schedule)
    run_all = batch(_one_start, (None, None, 0, None, None), progress=progress)
    solutions = run_all(algorithm, settings, as_iterate(starts, "starts"), as_arguments(aux), as_arguments(args))
    return _choose(algorithm, settings, solutions)


@checked
def _one_start(
    checks: Checks, algorithm: Algorithm, options: Options, x0: PyTree, aux: PyTree, args: tuple[Any, ...]
) -> Solution:
    checks.finite(x0, "starts")
    return run(checks, algorithm, options, x0, args, aux=aux, is_users=True)


@checked
def _choose(checks: Checks, algorithm: Algorithm, options: Options, solutions: Solution) -> Multistart:
    check_options(checks, options)
    checks.reject(
        (solutions.status == int(Status.INVALID_INPUT)).all(),
        "none of the starts is finite and inside the algorithm's space",
    )
    return Multistart(best_of(checks, algorithm, solutions), solutions)
