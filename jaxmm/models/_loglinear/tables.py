"""Iterative proportional fitting."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_count, as_like, as_weights
from jaxmm._numerics.intake import ANY_AXES, axis_names, intake
from jaxmm._numerics.linalg import divide
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._loglinear.deviance import log_or_zero, saturated
from jaxmm.models._statistics import Statistics, Tally, with_statistics

Axes = tuple[int, ...]


@result
class TableFit(Fit):
    """The result of ``proportional_fitting``.

    Attributes:
        fitted: The table with the required margins.
    """

    fitted: Array


@intake(table=ANY_AXES, margins=axis_names, weights=ANY_AXES, init=ANY_AXES, start="fitted")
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
        margins: A list of axes or tuples of axes, such as ``[(0, 1), 2]``, fits the log-linear model that keeps
            these margins of ``table``, and ``loss`` is its deviance. A dict from such axes to target margins
            scales ``table`` itself to them, and ``loss`` ends at -2 times the information divergence from it.
        weights: One for each cell, on its term of the loss. The margins are then those of the weighted table.
        init: A fit, or a fitted table.
        **options: Keywords of ``jaxmm.solve``.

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
    table = as_array(table, "table")
    kept = [
        tuple(as_count(a, "an axis in margins", 0, table.ndim - 1) for a in np.atleast_1d(m).tolist()) for m in margins
    ]
    if not kept or any(list(axes) != sorted(set(axes)) for axes in kept):
        raise ValueError("margins must name at least one margin, each by distinct axes in rising order")
    targets = None
    if isinstance(margins, Mapping):
        shapes = [tuple(table.shape[a] for a in axes) for axes in kept]
        targets = [
            as_array(t, f"margins[{k}]", shape=s, dtype=table.dtype)
            for (k, t), s in zip(margins.items(), shapes, strict=True)
        ]
    summed = tuple(tuple(a for a in range(table.ndim) if a not in axes) for axes in kept)
    return _proportional(
        table,
        targets,
        as_weights(weights, table),
        as_like(init, "init", table),
        as_options(options, accelerate="auto"),
        summed=summed,
    )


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
            targets[k] > 0, logs[k] + log_or_zero(divide(targets[k], _scaled(logs, base).sum(axes, keepdims=True))), 0
        )
    # Overlapping margins can trade effects. Giving each effect to the first margin that has it settles that.
    for first, second in reversed(list(itertools.combinations(range(len(logs)), 2))):
        shared = logs[second].mean(summed[first], keepdims=True)
        logs[first], logs[second] = logs[first] + shared, logs[second] - shared
    return logs


@checked
def _proportional(
    checks: Checks,
    table: Array,
    given: list[Array] | None,
    weights: Array | None,
    init: Array | None,
    options: Options,
    *,
    summed: tuple[Axes, ...],
) -> TableFit:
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
    algorithm = _by_margins(summed, given is None)
    args = (base, targets, constant)
    start = [jnp.zeros_like(target) for target in targets]
    if init is not None:
        checks.non_negative(init, "init")
        start = _nearest_effects(divide(present * init, base), summed)
    solution = run(checks, algorithm, options, start, args)
    fitted = divide(_scaled(solution.x, base), present)
    kept = {"saturated": saturated(plain, present), "cells": jnp.count_nonzero(present)}
    return assemble(TableFit, checks, solution, algorithm, args, kept, fitted=fitted)


def _nearest_effects(ratios: Array, summed: tuple[Axes, ...]) -> list[Array]:
    """Split the logarithms among the margins. That is exact for a table of the model which has no zero."""
    rest = log_or_zero(ratios)
    effects = []
    for axes in summed:
        effects.append(divide(rest.sum(axes, keepdims=True), (ratios > 0).sum(axes, rest.dtype, keepdims=True)))
        rest = (rest - effects[-1]) * (ratios > 0)
    return effects


def _table_tally(summed: tuple[Axes, ...], fit: TableFit) -> Tally:
    """The parameters are those of the model for a table without structural zeros."""
    shape = fit.fitted.shape
    margins = [[a for a in range(len(shape)) if a not in axes] for axes in summed]
    effects = {part for axes in margins for size in range(len(axes) + 1) for part in itertools.combinations(axes, size)}
    parameters = sum(math.prod(shape[a] - 1 for a in effect) for effect in effects)
    return Tally(fit._kept["cells"], jnp.asarray(parameters), fit._kept["saturated"] - fit.loss / 2)


@recipe
def _by_margins(summed: tuple[Axes, ...], is_likelihood: bool) -> Algorithm:
    algorithm = Algorithm(_dual, functools.partial(_scale_margins, summed=summed), project=unconstrained)
    return with_statistics(algorithm, Statistics(functools.partial(_table_tally, summed) if is_likelihood else None))
