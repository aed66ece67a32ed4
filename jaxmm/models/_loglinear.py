"""Poisson models for counts: log-linear ones, and tomography."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, DataWarning, checked
from jaxmm._numerics.designs import caution_collinear, centring, undetermined
from jaxmm._numerics.inputs import as_array, as_count, as_design
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, solve_regular
from jaxmm._numerics.minimize import step_length
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tracing import when
from jaxmm._numerics.whitening import whitening
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.models._fit import Fit, RegressionFit, assemble, result

_LEAST_COUNT = 0.5  # added to the counts for a start, so that a zero has a logarithm
_MOST_AXES = 16

Axes = tuple[int, ...]


@result
class TableFit(Fit):
    """The result of ``proportional_fitting``.

    Attributes:
        fitted: The table with the required margins.
    """

    fitted: Array


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))


def _deviance(counts: Array, means: Array, log_means: Array) -> Array:
    return 2 * jnp.sum(counts * (_log(counts) - log_means) - counts + means)


def _axes(numbers: Any) -> str:
    """Name the axes of a table, or of one of its margins."""
    return " ".join({0: "rows", 1: "columns"}.get(k, f"categories-on-axis-{k}") for k in np.atleast_1d(numbers))


@intake(table="|".join(_axes(range(ndim)) for ndim in range(1, _MOST_AXES)), margins=_axes)
def proportional_fitting(
    table: ArrayLike, margins: Sequence[Any] | Mapping[Any, ArrayLike], **options: Unpack[SolveOptions]
) -> TableFit:
    """Scale a table until it has given margins, one margin at a time.

    Args:
        table: Counts. NaN marks a structural zero, which stays 0; a 0 is data.
        margins: A list of axes or tuples of axes, such as ``[(0, 1), 2]``, fits the log-linear model that keeps
            these margins of ``table``, and ``loss`` is its deviance. A dict from such axes to target margins
            scales ``table`` itself to them, and ``loss`` ends at -2 times the information divergence from it.
        **options: Keywords of ``jaxmm.solve``.

    >>> import jaxmm
    >>> print(jaxmm.models.proportional_fitting([[3, 1], [3, 5]], [0, 1]).fitted.round(4))
    [[2. 2.]
     [4. 4.]]
    """
    table = as_array(table, "table")
    kept = [tuple(as_count(a, "an axis in margins", 0, table.ndim - 1) for a in np.atleast_1d(m)) for m in margins]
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
    return _proportional(table, targets, as_options(options, accelerate="auto"), summed=summed)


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
            targets[k] > 0, logs[k] + _log(divide(targets[k], _scaled(logs, base).sum(axes, keepdims=True))), 0
        )
    # Overlapping margins can trade effects. Giving each effect to the first margin that has it settles that.
    for first, second in reversed(list(itertools.combinations(range(len(logs)), 2))):
        shared = logs[second].mean(summed[first], keepdims=True)
        logs[first], logs[second] = logs[first] + shared, logs[second] - shared
    return logs


@checked
def _proportional(
    checks: Checks, table: Array, given: list[Array] | None, options: Options, *, summed: tuple[Axes, ...]
) -> TableFit:
    counts, present = checks.observed(table, None, "table")
    checks.non_negative(counts, "table")
    if given is None:
        targets, base = [counts.sum(axes, keepdims=True) for axes in summed], present
        constant = 2 * jnp.sum(counts * _log(counts) - counts)
    else:
        for target in given:
            checks.non_negative(target, "margins")
        targets = [jnp.expand_dims(t, axes) for t, axes in zip(given, summed, strict=True)]
        base, constant = counts, -2 * counts.sum()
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
    algorithm = Algorithm(_dual, functools.partial(_scale_margins, summed=summed), project=unconstrained)
    args = (base, targets, constant)
    solution = run(checks, algorithm, options, [jnp.zeros_like(target) for target in targets], args)
    return assemble(TableFit, checks, solution, algorithm, args, fitted=_scaled(solution.x, base))


@intake(Intercept(None), design="rows columns", counts="rows")
def loglinear(design: ArrayLike, counts: ArrayLike, **options: Unpack[SolveOptions]) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(exp(design @ coef))``, by safeguarded Newton steps.

    NaN marks a structural zero, whose fit is 0. If sampling zeros send coefficients to infinity, a ``DataWarning``
    names the cells whose fit tends to 0, and the status is ``NO_MINIMUM``.
    """
    counts = as_array(counts, "counts", ndim=1)
    return _loglinear(as_design(design, "design", counts), counts, as_options(options, accelerate="auto"))


def _loglinear_deviance(coef: Array, design: Array, counts: Array, present: Array) -> Array:
    return _deviance(counts, present * jnp.exp(design @ coef), design @ coef)


def _newton_update(coef: Array, design: Array, counts: Array, present: Array, basis: Array) -> Array:
    """Solve in a basis that makes the design orthonormal, and halve the step until the deviance falls."""
    means = present * jnp.exp(design @ coef)
    whitened = design @ basis
    move = basis @ solve_regular((whitened.T * means) @ whitened, (counts - means) @ whitened)
    return coef + step_length(lambda c: _loglinear_deviance(c, design, counts, present), coef, move) * move


_LOGLINEAR = Algorithm(
    lambda coef, design, counts, present, _: _loglinear_deviance(coef, design, counts, present),
    _newton_update,
    project=unconstrained,
)


@checked
def _loglinear(checks: Checks, design: Array, counts: Array, options: Options) -> RegressionFit:
    design, counts, present = checks.regression(design, counts, None, "counts")
    checks.non_negative(counts, "counts")
    centred = centring(design, present)
    rows = centred.apply(design)
    basis = whitening(rows)
    caution_collinear(checks, design, jnp.diagonal(undetermined(rows, basis)))
    args = (rows, counts, present, basis)
    start = basis @ ((present * jnp.log(checks.zeroed(counts) + _LEAST_COUNT)) @ (rows @ basis))
    solution = run(checks, _LOGLINEAR, options, start, args)
    fitted = present * jnp.exp(rows @ solution.x)
    vanishing = (present > 0) & (counts == 0) & (fitted < tree.eps(counts) ** 0.5 * counts.mean()) & checks.valid
    vanishing = when(vanishing.any(), lambda cells: cells & _decide_a_direction(cells, rows @ basis), vanishing)
    message = "the fit of cells {which} tends to 0, so some coefficients have no finite estimate"
    solution = withhold(checks, solution, vanishing, Status.NO_MINIMUM, message, DataWarning)
    return assemble(RegressionFit, checks, solution, _LOGLINEAR, args, coef=centred.to_old(solution.x), fitted=fitted)


def _decide_a_direction(cells: Array, orthonormal: Array) -> Array:
    """Can the coefficients move so that only these cells change? If not, their fit is small but has a limit."""
    rows = jax.lax.stop_gradient(orthonormal) * cells[:, None]
    return lapack.eigvalsh(rows.T @ rows)[-1] > 1 - tree.eps(rows) ** 0.5


@intake(design="rows columns", counts="rows")
def tomography(design: ArrayLike, counts: ArrayLike, **options: Unpack[SolveOptions]) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(design @ coef)`` over ``coef >= 0``, for a non-negative design.

    Jensen's inequality separates the intensities, which gives the EM algorithm of Shepp and Vardi.
    """
    counts = as_array(counts, "counts", ndim=1)
    return _tomography(as_design(design, "design", counts), counts, as_options(options, accelerate="auto"))


def _emission_deviance(coef: Array, design: Array, counts: Array) -> Array:
    return _deviance(counts, design @ coef, jnp.log(jnp.where(counts > 0, design @ coef, 1)))


def _emission_step(coef: Array, design: Array, counts: Array) -> Array:
    return coef * divide(divide(counts, design @ coef) @ design, design.sum(axis=0))


_EMISSION = Algorithm(_emission_deviance, _emission_step)


@checked
def _tomography(checks: Checks, design: Array, counts: Array, options: Options) -> RegressionFit:
    design, counts, _ = checks.regression(design, counts, None, "counts")
    checks.non_negative(counts, "counts")
    checks.non_negative(design, "design")
    checks.reject((counts > 0) & ~design.any(axis=1), "counts{at} is positive but its row of design is 0")
    start = divide(counts.sum() / design.shape[1], design.sum(axis=0))  # each column explains an equal share
    solution = run(checks, _EMISSION, options, start, (design, counts))
    return assemble(
        RegressionFit, checks, solution, _EMISSION, (design, counts), coef=solution.x, fitted=design @ solution.x
    )
