"""Pictures of algorithms and their runs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxmm._data.inputs import as_count, one_of
from jaxmm.analysis.comparison import Comparison
from jaxmm.analysis.diagnosis import Diagnosis
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.solution import History, Solution
from jaxmm.models import Fit
from jaxmm.plot._canvas import require, titled

_COSTS = {"steps": "step", "evaluations": "calls of the map", "objective_evaluations": "calls of the objective"}


def convergence(
    runs: Solution | Fit | Mapping[str, Solution | Fit],
    *,
    rates: Mapping[str, float] | None = None,
    ax: Axes | None = None,
    x: str = "steps",
    y: str = "residual",
    best: float | None = None,
) -> Axes:
    """Plot the progress of one or several named runs, which need ``history=True``.

    Args:
        runs: A solution or fit, or a dict that names several.
        rates: A dict from the name of a run to its predicted rate of convergence; a fit with ``accelerate=None``
            supplies its own. Each is drawn as a dashed line in a plot of the residual against steps.
        ax: Where to draw.
        x: ``"steps"``, ``"evaluations"`` of the map, or ``"objective_evaluations"``. The last two include those at
            points that the run tried and did not keep, so they are the fair ones for comparing accelerators.
        y: ``"residual"``, the length of a plain step, or ``"gap"``, the distance of the objective from ``best``.
            A gap of 0 has no place on the logarithmic axis, and is left out.
        best: The optimal value; by default the best at which any of the runs ends.
    """
    x = one_of(x, "x", _COSTS)
    y = one_of(y, "y", ("residual", "gap"))
    named = runs if isinstance(runs, Mapping) else {"run": runs}
    histories = {name: _history(name, run) for name, run in named.items()}
    if best is not None and (y != "gap" or np.ndim(best) or not np.isfinite(best)):
        raise ValueError(f"best is {best!r}; it must be one finite number, and goes with y='gap'")
    if y == "gap" and best is None:
        best = _best_value(histories.values())
    ax = titled(ax, _COSTS[x], "|A(x) - x|" if y == "residual" else "|f(x) - best|")
    for name, history in histories.items():
        costs = np.arange(len(history.value)) if x == "steps" else getattr(history, x)
        if costs is None:
            raise ValueError(f"the history of {name!r} was stored without its evaluations; solve again")
        heights = np.asarray(history.residual) if best is None else np.abs(np.asarray(history.value, float) - best)
        shown = heights > 0
        (line,) = ax.semilogy(np.asarray(costs)[shown], heights[shown], label=name)
        if (x, y) == ("steps", "residual") and shown.any():
            run = named[name]
            rate = (rates or {}).get(name, run.rate() if isinstance(run, Fit) and not history.accelerated else None)
            if rate is not None and rate > 0:
                _draw_rate(ax, costs[shown], heights[shown], float(rate), line.get_color())
    ax.legend()
    return ax


def _history(name: str, run: Solution | Fit) -> History:
    history = (run.solution if isinstance(run, Fit) else run).history
    if history is None:
        raise ValueError(f"{name!r} has no history; solve with history=True")
    if np.ndim(history.value) != 1:
        raise ValueError(f"{name!r} is a batch of runs; take one, as in jax.tree.map(lambda a: a[0], runs)")
    return history


def _best_value(histories: Iterable[History]) -> float:
    """Return the lowest last value, or the highest if the runs go up."""
    courses = [values[np.isfinite(values)] for values in (np.asarray(history.value, float) for history in histories)]
    courses = [values for values in courses if len(values)]
    rises = sum(values[-1] - values[0] for values in courses) > 0
    return (max if rises else min)((values[-1] for values in courses), default=np.nan)


def _draw_rate(ax: Axes, steps: np.ndarray, lengths: np.ndarray, rate: float, color: Any) -> None:
    """Draw the geometric sequence that ends in the last of the lengths."""
    heights = np.log(lengths[-1]) + (steps - steps[-1]) * np.log(rate)
    shown = heights <= np.log(10 * lengths.max())
    ax.semilogy(steps[shown], np.exp(heights[shown]), "--", color=color, lw=1, label=f"rate {rate:.3f}")


def _path(
    algorithm: Algorithm, x0: float, args: tuple[Any, ...], steps: int, interval: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first iterates of a map of one number, and a grid around them."""
    if np.ndim(x0) != 0:
        raise ValueError("x0 must be one number: this plot is for a function of one variable")
    if algorithm.has_aux:
        raise ValueError("the algorithm has has_aux=True, so its map depends on more than one variable")
    path = [float(x0)]
    update = jax.jit(lambda x: algorithm.update(x, *args))
    for _ in range(as_count(steps, "steps")):
        path.append(float(update(path[-1])))
    margin = 0.4 * (np.nanmax(path) - np.nanmin(path)) or 1
    low, high = interval or (np.nanmin(path) - margin, np.nanmax(path) + margin)
    return np.array(path), np.linspace(low, high, 300)


def majorization(
    algorithm: Algorithm,
    x0: float,
    *args: Any,
    steps: int = 3,
    interval: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot an objective of one variable with its majorizers at the first ``steps`` iterates."""
    surrogate = algorithm.surrogate
    if surrogate is None or algorithm.objective is None:
        raise ValueError("algorithm has no surrogate; build it with jaxmm.majorize or jaxmm.majorizers")
    path, grid = _path(algorithm, x0, args, steps, interval)
    ax = titled(ax, "x", "objective")
    objective = jax.vmap(lambda x, f=algorithm.objective: f(x, *args))
    ax.plot(grid, objective(grid), "k", lw=2, label="objective")
    limits = ax.get_ylim()
    for k, y in enumerate(path[:-1]):
        (line,) = ax.plot(grid, jax.vmap(lambda x, y=y: surrogate(x, y, *args))(grid), lw=1, label=f"majorizer {k + 1}")
        ax.plot([y], objective(np.array([y])), "o", color=line.get_color())
    ax.set_ylim(limits)
    ax.legend()
    return ax


def cobweb(
    algorithm: Algorithm,
    x0: float,
    *args: Any,
    steps: int = 10,
    interval: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a map of one variable, the diagonal, and the iterates' path between them."""
    path, grid = _path(algorithm, x0, args, steps, interval)
    ax = titled(ax, "x", "A(x)")
    ax.plot(grid, grid, color="0.6", lw=1)
    ax.plot(grid, jax.vmap(lambda x: algorithm.update(x, *args))(grid), "k", lw=2)
    ax.plot(np.repeat(path, 2)[:-1], np.repeat(path, 2)[1:], lw=1, marker="o", markevery=[0])
    return ax


def spectrum(found: Diagnosis | Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the eigenvalues of the map's Jacobian, for a fit or a diagnosis, with a circle at the convergence rate."""
    require(found, isinstance(found, Diagnosis | Fit), "spectrum", "any fit, or the result of jaxmm.diagnose")
    found = found.diagnose() if isinstance(found, Fit) else found
    ax = titled(ax, "real part", "imaginary part")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.plot(circle.real, circle.imag, color="0.6", lw=1)
    ax.plot(found.rate * circle.real, found.rate * circle.imag, "--", lw=1, label=f"rate {found.rate:.3f}")
    ax.plot(found.eigenvalues.real, found.eigenvalues.imag, "o", ms=4)
    ax.set_aspect("equal")
    ax.legend(loc="upper right")
    return ax


def profile(
    result: Comparison | Sequence[Comparison] | Mapping[Any, Comparison],
    *,
    up_to: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the performance profiles (Dolan and Moré 2002) of a comparison, or of several joined.

    A method's curve is the share of the problems that it solved within a factor of the fewest evaluations. The axis
    runs ``up_to`` a given factor, by default past the largest, so that each curve ends at the share solved.
    """
    result = result if isinstance(result, Comparison) else Comparison.join(result)
    ratios = {name: own[np.isfinite(own)] for name, own in result.ratios.items()}
    if up_to is None:
        up_to = max(2, *(1.2 * own.max(initial=1) for own in ratios.values()))
    if not 1 < up_to < np.inf:
        raise ValueError(f"up_to is {up_to}; it must be a finite factor above 1")
    ax = titled(ax, "evaluations, as a multiple of the fewest", "share of problems solved")
    for k, (name, own) in enumerate(ratios.items()):
        factors = np.unique([1, *own[own < up_to], up_to])
        dashes = ("-", "--", "-.", ":")[k % 4]  # for print without colour, and for curves that coincide
        ax.step(factors, result.profile(factors)[name], where="post", ls=dashes, label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.10g}")
    ax.set(xlim=(1, up_to), ylim=(-0.02, 1.02))
    ax.legend(loc="best")
    return ax
