"""Iterative proportional fitting."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import ANY_AXES, Data, Start, Weights, axis_names
from jaxmm._data.inputs import as_count
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import Static
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.status import Status
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._loglinear.deviance import log_or_zero, saturated
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics

Axes = tuple[int, ...]


@result
class TableFit(Fit):
    """The result of ``proportional_fitting``.

    Attributes:
        fitted: The table with the required margins.
    """

    fitted: Array = estimate()


def proportional_fitting(
    table: ArrayLike,
    margins: Sequence[Any] | Mapping[Any, ArrayLike],
    *,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> TableFit:
    """Scale a table until it has given margins, one margin at a time.

    Args:
        table: Counts. NaN marks a structural zero, which stays 0; a 0 is data.
        margins: A list or a dict. A list such as ``[(0, 1), 2]`` names margins by their axes, counted from 0. It fits
            the log-linear model that keeps these margins of ``table``, and ``loss`` is the deviance. A dict such as
            ``{0: row_totals, 1: column_totals}`` rakes ``table`` to the given totals, and ``loss`` ends at -2 times
            the Kullback-Leibler divergence of the result from ``table``.
        weights: A weight for each cell, which multiplies its term of the loss. The margins are then those of the
            weighted table.
        init: A fit, or a fitted table.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``TableFit``.

    References:
        Deming and Stephan (1940).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.proportional_fitting([[3, 1], [3, 5]], [0, 1]).fitted.round(4))
        [[2. 2.]
         [4. 4.]]
    """
    return _fit(table, margins, weights, init, options=options)


def _scaled(logs: list[Array], base: Array) -> Array:
    return base * jnp.exp(tree.total(logs))


def _dual(logs: list[Array], base: Array, targets: list[Array], constant: Array) -> Array:
    return constant + 2 * (_scaled(logs, base).sum() - tree.dot(targets, logs))


def _scale_margins(
    logs: list[Array], base: Array, targets: list[Array], constant: Array, *, summed: tuple[Axes, ...]
) -> Any:
    logs = list(logs)
    for k, axes in enumerate(summed):
        logs[k] = jnp.where(
            targets[k] > 0,
            logs[k] + log_or_zero(safe_divide(targets[k], _scaled(logs, base).sum(axes, keepdims=True))),
            0,
        )
    # Overlapping margins can trade effects. Giving each effect to the first margin that has it settles that.
    for first, second in reversed(list(itertools.combinations(range(len(logs)), 2))):
        shared = logs[second].mean(summed[first], keepdims=True)
        logs[first], logs[second] = logs[first] + shared, logs[second] - shared
    return logs


def _as_start(reader: Reader, init: Any, name: str) -> Array | None:
    return None if init is None else reader.array(init, name, axis_names(range(reader.first.ndim)))


def _as_margins(reader: Reader, margins: Any, name: str) -> tuple[Static, list[Array] | None]:
    """Return the axes that each margin sums over, and the margins' totals if those are given."""
    ndim = reader.first.ndim
    kept = [[as_count(a, "an axis in margins", 0, ndim - 1) for a in np.atleast_1d(m).tolist()] for m in margins]
    if not kept or any(axes != sorted(set(axes)) for axes in kept):
        raise ValueError("margins must name at least one margin, each by distinct axes in rising order")
    summed = Static(tuple(tuple(a for a in range(ndim) if a not in axes) for axes in kept))
    if not isinstance(margins, Mapping):
        return summed, None
    return summed, [reader.array(totals, f"{name}[{axes}]", axis_names(axes)) for axes, totals in margins.items()]


@model()
def _fit(
    checks: Checks,
    table: Annotated[Array, Data(ANY_AXES)],
    margins: Annotated[Any, Data(axis_names, _as_margins)],
    weights: Annotated[Any, Weights(ANY_AXES)],
    init: Annotated[Any, Start(ANY_AXES, _as_start, fields="fitted")],
) -> Prepared[TableFit]:
    summed, given = margins[0].value, margins[1]
    plain, present = checks.observed(table, weights, "table")
    checks.non_negative(plain, "table")
    counts = present * plain
    if given is None:
        targets = [counts.sum(axes, keepdims=True) for axes in summed]
        base = present
        constant = 2 * jnp.sum(counts * log_or_zero(plain) - counts)
    else:
        for target in given:
            checks.non_negative(target, "margins")
        targets = [jnp.expand_dims(t, axes) for t, axes in zip(given, summed, strict=True)]
        base = counts
        constant = -2 * counts.sum()
        for (a, a_axes), (b, b_axes) in itertools.combinations(zip(targets, summed, strict=True), 2):
            clash = (
                jnp.abs(a.sum(b_axes, keepdims=True) - b.sum(a_axes, keepdims=True)).max() > 64 * tree.eps(a) * a.sum()
            )
            checks.reject(clash, "margins disagree where they overlap, or in their totals; rescale them to agree")
    for target in targets:
        base *= target > 0
    for target, axes in zip(targets, summed, strict=True):
        checks.reject(
            jnp.any((target > 0) & ~base.any(axes, keepdims=True)),
            "margins has a positive total for cells that must be 0",
        )
    start = [jnp.zeros_like(target) for target in targets]
    if init is not None:
        checks.non_negative(init, "init")
        start = _nearest_effects(safe_divide(present * init, base), summed)

    def finish(solution: Solution) -> Fields:
        if given is not None:
            solution = _unless_infeasible(checks, solution, counts, targets[0].sum())
        kept = {"saturated": saturated(plain, present), "cells": jnp.count_nonzero(present)}
        return {"fitted": safe_divide(_scaled(solution.x, base), present), "solution": solution, "_kept": kept}

    return Prepared(TableFit, _by_margins(summed, given is None), start, (base, targets, constant), finish)


def _unless_infeasible(checks: Checks, solution: Solution, base: Array, total: Array) -> Solution:
    """If some table had the margins, the loss could not fall below -2 times its divergence, which is bounded."""
    smallest = jnp.min(base, where=base > 0, initial=jnp.inf)
    most_divergence = total * jnp.maximum(jnp.log(total / smallest), 0) + base.sum()
    ran_off = (solution.status == Status.NONFINITE.value) | (solution.status == Status.NO_MINIMUM.value)
    infeasible = checks.valid & (ran_off | (solution.value < -2 * most_divergence))
    message = (
        "no table appears to have both these margins and the zeros of this one; change the margins, or put a small "
        "count in the cells that need not be 0"
    )
    return overrule(checks, solution, infeasible, Status.NO_MINIMUM, message)


def _nearest_effects(ratios: Array, summed: tuple[Axes, ...]) -> list[Array]:
    """Split the logarithms among the margins. That is exact for a table of the model which has no zero."""
    rest = log_or_zero(ratios)
    effects = []
    for axes in summed:
        effects.append(safe_divide(rest.sum(axes, keepdims=True), (ratios > 0).sum(axes, rest.dtype, keepdims=True)))
        rest = (rest - effects[-1]) * (ratios > 0)
    return effects


def _table_tally(summed: tuple[Axes, ...], fit: TableFit, *_: Any) -> Tally:
    """The parameters are those of the model for a table without structural zeros."""
    shape = fit.fitted.shape
    margins = [[a for a in range(len(shape)) if a not in axes] for axes in summed]
    effects = {part for axes in margins for size in range(len(axes) + 1) for part in itertools.combinations(axes, size)}
    parameters = sum(math.prod(shape[a] - 1 for a in effect) for effect in effects)
    return Tally(fit._kept["cells"], jnp.asarray(parameters), fit._kept["saturated"] - fit.loss / 2)


@recipe("proportional_fitting")
def _by_margins(summed: tuple[Axes, ...], is_likelihood: bool) -> Algorithm:
    algorithm = Algorithm(_dual, functools.partial(_scale_margins, summed=summed), project=unconstrained)
    return with_statistics(algorithm, Statistics(functools.partial(_table_tally, summed) if is_likelihood else None))
