"""Running several methods on many problems, and judging them all by the best value found.

No history is kept. Each method runs once to its end, which gives the best values, and again until it is near those.
"""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.checks import DataWarning
from jaxmm._data.inputs import as_arguments, as_iterate, as_values, require_positive
from jaxmm._runtime import context
from jaxmm._runtime import progress as bars
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.comparison import Comparison
from jaxmm.analysis.races import Ends, Entrant, race
from jaxmm.analysis.rates import rate
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.batching import batch
from jaxmm.core.minimization import Args, Minimization
from jaxmm.core.options import as_options
from jaxmm.core.status import Status
from jaxmm.core.stopping.measures import Accuracy

Method = Algorithm | tuple[Algorithm, Mapping[str, Any]]

_OPTIONS = ("accelerate", "max_steps", "atol", "rtol", "xtol", "stop", "aux")
_STAGES = 3  # for each method: to its end, to the target, and on from where it fell short


def compare(
    methods: Mapping[str, Method],
    starts: PyTree,
    *args: Any,
    tolerance: float = 1e-8,
    scale: Any = None,
    best: Any = None,
    in_axes: Any = 0,
    rates: bool = True,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Run each method on each problem, and count its calls of the map until it is near the best value found.

    A method has solved a problem once ``|f(x) - best| <= tolerance * |best|``, whatever its status. ``best`` is the
    best value at which any method ends. The default stopping rule does not keep a method from going on to that
    target, but ``max_steps`` does, and so does a rule among its own options.

    Args:
        methods: A dict from each method's name to an ``Algorithm``, or to a pair ``(algorithm, options)``. All must
            have the same objective.
        starts: The start of each problem, stacked along the first axis of every array.
        *args: The data of each problem, stacked likewise.
        tolerance: How near the objective must come to its best value. It is raised to the objective's rounding error,
            which in float32 is 2e-6 or more.
        scale: What the tolerance is relative to, for all problems or for each. By default that is ``|best|``, or
            ``|f(start) - best|`` where the best value cannot be told from 0.
        best: Optimal values that you know, one for all problems or one for each. They are used unless a method does
            better.
        in_axes: As for ``batch``, over ``(starts, *args)``. ``None`` marks what all problems share.
        rates: Also compute the rate of each unaccelerated update, which must be differentiable for that.
        progress: Show a progress bar.
        **options: Defaults for every method: ``accelerate``, ``max_steps``, ``atol``, ``rtol``,
            ``xtol`` and ``stop`` as for ``solve``, and ``aux``, stacked like the starts.

    Examples:
        >>> import jaxmm, numpy as np
        >>> shrink = jaxmm.Algorithm(lambda x, r: 1 + x**2, lambda x, r: r * x)
        >>> result = jaxmm.compare({"plain": shrink}, np.ones(2), np.array([0.1, 0.5]), tolerance=1e-3, progress=False)
        >>> print(result.evaluations["plain"])
        [2. 5.]
    """
    if not context.is_outermost():
        raise ValueError("compare times its runs, so it cannot be called inside jit, vmap, grad or batch")
    require_positive(tolerance, "tolerance", zero=True)
    if np.ndim(tolerance):
        raise ValueError(f"tolerance has shape {np.shape(tolerance)}; it is one number, and scale can vary by problem")
    entrants, first_values = _enter(methods, starts, args, in_axes, options)
    count = len(first_values)
    sign = -1 if next(iter(entrants.values())).algorithm.maximize else 1
    if scale is not None:
        scale = _for_each(scale, "scale", count)
        require_positive(scale, "scale")
    known = sign * _for_each(np.nan if best is None else best, "best", count).astype(first_values.dtype)
    if np.isinf(known).any():
        raise ValueError(f"best[{np.argmax(np.isinf(known))}] is infinite; it must be finite, or NaN if it is unknown")
    nowhere = np.full_like(first_values, -np.inf)

    with bars.members(_STAGES * len(entrants) * count, progress) as advance:
        ends = {}
        for name, entrant in entrants.items():
            ends[name] = race(entrant, nowhere)
            advance(count)
        if all(end.ended_as(Status.INVALID_INPUT).all() for end in ends.values()):
            raise ValueError("none of the starts is finite and inside the algorithm's space")
        leader = _leader(list(ends.values()))
        leader = leader._replace(value=np.fmin(leader.value, known))
        is_zero = _is_zero(leader, first_values) & (scale is None)
        if scale is None:
            scale = np.where(is_zero, _descent(leader, first_values), np.abs(leader.value))
        margin = np.maximum(tolerance * scale, leader.noise)
        targets = np.where(np.isnan(leader.value), nowhere, leader.value + margin).astype(nowhere.dtype)

        evaluations, seconds, last = {}, {}, {}
        for name, entrant in entrants.items():
            began = time.perf_counter()
            timed = race(entrant, targets)
            seconds[name] = time.perf_counter() - began
            last[name] = _persisted(entrant, timed, targets)
            evaluations[name] = np.where(last[name].value <= targets, last[name].evaluations, np.inf)
            advance(count)

        outcomes = {}
        for name, entrant in entrants.items():
            outcomes[name] = _outcomes(_referee(entrant.algorithm, entrants, evaluations), last[name], targets)
            advance(count)

    return Comparison(
        evaluations=evaluations,
        outcomes=outcomes,
        values={name: sign * end.value for name, end in ends.items()},
        seconds=seconds,
        rates=_rates(entrants, ends, targets) if rates else {name: np.full(count, np.nan) for name in entrants},
        best=sign * leader.value,
        targets=sign * np.where(np.isnan(leader.value), np.nan, targets),
        tolerance=float(tolerance),
        _is_zero=is_zero,
        _is_rounded=leader.noise > tolerance * scale,
        _is_unsettled=np.isfinite(leader.value) & ~(known <= targets) & ~_any_converged(list(ends.values()), targets),
    )


def _as_method(name: str, method: Method, shared: Mapping[str, Any]) -> tuple[Algorithm, dict[str, Any]]:
    algorithm, own = method if isinstance(method, tuple | list) and len(method) == 2 else (method, {})
    if not isinstance(algorithm, Algorithm) or not isinstance(own, Mapping):
        raise TypeError(
            f"methods[{name!r}] is {method!r}; it must be an Algorithm, or a pair (algorithm, dict of options)"
        )
    if algorithm.objective is None:
        raise ValueError(f"methods[{name!r}] has no objective, and that is what methods are judged by")
    options = {**shared, **own}
    for key in options.keys() - _OPTIONS:
        raise TypeError(f"unexpected option {key!r} for {name!r}; a compared method takes {', '.join(_OPTIONS)}")
    return algorithm, options


@compiled
def _begin(algorithm: Algorithm, x0: PyTree, aux: PyTree, args: Args) -> tuple[PyTree, PyTree, Array]:
    """Return the start in the types that the loop gives it, which are those of an end too, and its value."""
    problem = Minimization(algorithm, x0, aux, args)
    value = problem.objective(problem.start, problem.side, args)
    return problem.x(problem.start, problem.side), problem.side.aux.value, value


def _enter(
    methods: Mapping[str, Method], starts: PyTree, args: Args, in_axes: Any, shared: Mapping[str, Any]
) -> tuple[dict[str, Entrant], np.ndarray]:
    """Check the methods, and give each its problems. Return the values at the starts too."""
    if not isinstance(methods, Mapping):
        raise TypeError(f"methods is {methods!r}; it must be a dict that gives each method a name")
    if not methods:
        raise ValueError("methods is empty; it needs at least one")
    axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * (1 + len(args))
    if len(axes) != 1 + len(args):
        raise ValueError(f"in_axes is {in_axes!r}; it needs an entry for the starts and one for each of the args")
    starts, args = as_iterate(starts, "starts"), as_arguments(args)
    parsed = {name: _as_method(name, method, shared) for name, method in methods.items()}
    if len({algorithm.maximize for algorithm, _ in parsed.values()}) > 1:
        raise ValueError("some of the methods maximize and some minimize; they must all have the same objective")

    entrants, values = {}, {}
    for name, (algorithm, given) in parsed.items():
        aux = as_arguments(given.pop("aux", None))
        aux_axes = jax.tree.map(lambda leaf: 0 if np.ndim(leaf) else None, aux)
        options = as_options(given, accelerate=None)
        for rule, value in options.tolerances.items():
            require_positive(value, f"{rule} of {name!r}", zero=True)
        x0, aux, values[name] = batch(_begin, (None, axes[0], aux_axes, axes[1:]))(algorithm, starts, aux, args)
        entrants[name] = Entrant(algorithm, options, x0, aux, args, axes[1:])
    return entrants, _common_values(jax.device_get(list(values.values())), list(values))


def _common_values(values: list[np.ndarray], names: list[str]) -> np.ndarray:
    """Return the first method's values at the starts. Objectives that differ by a constant would rank nothing."""
    first = values[0]
    rounding = Accuracy.of(values).brisk
    typical = np.median(np.abs(first[np.isfinite(first)])) if np.isfinite(first).any() else 0
    for name, own in zip(names, values, strict=True):
        differs = np.isfinite(first) & np.isfinite(own) & ~np.isclose(own, first, rounding, rounding * typical)
        if differs.any():
            warn(
                f"{names[0]!r} and {name!r} have different objectives at the start of problem {np.argmax(differs)}; "
                "the comparison holds only if their objectives agree at a solution, constants included",
                DataWarning,
            )
    return first


def _for_each(given: Any, name: str, count: int) -> np.ndarray:
    values = np.asarray(as_values(given, name), float)
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {values.shape}; it must be a number, or one for each of {count} problems")
    return values


def _choose(choice: np.ndarray, ends: list[Ends]) -> Ends:
    """Take each problem's end from the run that ``choice`` names."""

    def take(*leaves: Any) -> Any:
        chosen = leaves[0]
        if not isinstance(chosen, Array | np.ndarray):
            return chosen
        where = jnp.where if isinstance(chosen, Array) else np.where
        for k, leaf in enumerate(leaves[1:], start=1):
            chosen = where((choice == k).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, chosen)
        return chosen

    return jax.tree.map(take, *ends)


def _lowest(ends: list[Ends]) -> Ends:
    """Return the lowest end of each problem. Its value is NaN if all have failed, perhaps without leaving the start."""
    values = np.array([end.value for end in ends])
    lowest = _choose(np.argmin(np.where(np.isfinite(values), values, np.inf), axis=0), ends)
    return lowest._replace(value=np.where(np.all([end.failed for end in ends], axis=0), np.nan, lowest.value))


def _leader(ends: list[Ends]) -> Ends:
    """Return the numbers of the lowest ends, with the most noise that a sound run has measured at that level."""
    leader = _lowest([end._replace(x=None, aux=None) for end in ends])
    at_level = [np.where(~end.failed & (end.value - end.noise <= leader.value), end.noise, 0) for end in ends]
    return leader._replace(noise=np.max([leader.noise, *at_level], axis=0))


def _descent(leader: Ends, first_values: np.ndarray) -> np.ndarray:
    """How far the best value lies below the start; a start outside the domain gives no scale but 1."""
    return np.where(np.isfinite(first_values), first_values, leader.value + 1) - leader.value


def _is_zero(leader: Ends, first_values: np.ndarray) -> np.ndarray:
    """Is the best value tiny beside the start's, and within the error of x? A far start alone does not make it so."""
    is_tiny = np.abs(leader.value) <= Accuracy.of(first_values).tolerance * _descent(leader, first_values)
    return is_tiny & ~(leader.resolution + leader.noise < np.abs(leader.value))


def _any_converged(ends: list[Ends], targets: np.ndarray) -> np.ndarray:
    return np.any([end.ended_as(Status.CONVERGED) & (end.value <= targets) for end in ends], axis=0)


def _persisted(entrant: Entrant, ends: Ends, targets: np.ndarray) -> Ends:
    """Run again, and further, where the default rule has ended a run short of its target."""
    short = ends.ended_as(Status.CONVERGED) & (ends.value > targets)
    if not entrant.options.default_rule or not short.any():
        return ends
    further = race(entrant, targets, short, persist_from=ends.steps)
    return _choose(further.value <= targets, [ends, further])


def _referee(algorithm: Algorithm, entrants: dict[str, Entrant], evaluations: dict[str, np.ndarray]) -> Entrant:
    """Return the most successful method with this map, under the default rule and the most steps that any may take."""

    def rank(name: str) -> tuple[bool, float, float]:
        solved = np.isfinite(evaluations[name])
        needs_compiling = not entrants[name].options.default_rule
        return needs_compiling, -solved.sum(), evaluations[name][solved].sum()

    chosen = entrants[min((name for name, own in entrants.items() if own.algorithm is algorithm), key=rank)]
    max_steps = max(own.options.max_steps for own in entrants.values())
    return chosen._replace(options=dataclasses.replace(chosen.options, max_steps=max_steps, tolerances={}, stop=None))


def _outcomes(referee: Entrant, ends: Ends, targets: np.ndarray) -> np.ndarray:
    """Tell why runs have missed. One is elsewhere if the referee, going on from its end, comes to rest too high."""
    solved = ends.value <= targets
    elsewhere = missed = ~solved & ~ends.failed
    if missed.any():
        rest = race(referee._replace(starts=ends.x, aux=ends.aux), targets, missed)
        # The way back to a start at the limit is too short to show the resolution, so the first run's counts too.
        doubt = rest.noise + np.nan_to_num(np.fmax(rest.resolution, ends.resolution))
        elsewhere = missed & rest.is_limit & (rest.value - doubt > targets)
    cases = {"solved": solved, "failed": ends.failed, "elsewhere": elsewhere, "slow": ends.ended_as(Status.MAX_STEPS)}
    return np.select(list(cases.values()), list(cases), "stopped")


def _rate_of_one(algorithm: Algorithm, x: PyTree, aux: PyTree, args: Args) -> Array:
    return rate(algorithm, x, *args, aux=aux)


def _rates(entrants: dict[str, Entrant], ends: dict[str, Ends], targets: np.ndarray) -> dict[str, np.ndarray]:
    """Take the rate of each map once, at the lowest point that it has led to, if a run has converged there."""
    rates: dict[str, np.ndarray] = {}
    for name, (algorithm, _, _, _, args, axes) in entrants.items():
        if name in rates:
            continue
        alike = [other for other, own in entrants.items() if own.algorithm is algorithm]
        lowest = _lowest([ends[other] for other in alike])
        is_limit = _any_converged([ends[other] for other in alike], np.fmax(targets, lowest.value + lowest.noise))
        try:
            found = np.asarray(batch(_rate_of_one, (None, 0, 0, axes))(algorithm, lowest.x, lowest.aux, args))
        except (NotImplementedError, TypeError, ValueError) as error:
            warn(f"the map of {name!r} has no rate; pass rates=False to leave it out. JAX says: {error}", DataWarning)
            found = np.full(len(targets), np.nan)
        rates |= dict.fromkeys(alike, np.where(is_limit, found, np.nan))
    return {name: rates[name] for name in entrants}
