"""Weighted least squares over a set that has a projection."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_like, one_of
from jaxmm._numerics.intake import METRIC, intake
from jaxmm._numerics.linalg import divide
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.positions import as_coordinates, as_places_like, as_positions
from jaxmm._numerics.programs import compiled
from jaxmm._numerics.tracing import Static, is_traced
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import disturbed, run_from_starts
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, Metric, as_metric_inputs, metric
from jaxmm.projections._ties import TIES, fit_ranked, ranking


@result
class ProjectionFit(Fit):
    """The result of ``weighted_least_squares`` and ``isotonic_regression``.

    Attributes:
        fitted: The best point of the set.
    """

    fitted: Array

    def predict(self, positions: Any) -> Array:
        """Return an isotonic fit at new ``positions``: linear between the known ones, and level beyond them."""
        if not self._kept:
            raise ValueError("only a fit of isotonic_regression by this release can predict")
        if self.status.ndim:
            return jax.vmap(lambda member: member.predict(positions))(self)
        places = as_places_like(positions, "positions", self._kept["scale"].value)
        places = as_array(places, "positions")
        level = self.fitted[0]  # in float64 on the host, if the data were centred there
        rises = _interpolated(places, self._kept["places"], as_array(self.fitted - level, "fitted"), self.args[0])
        return level + (np.asarray(rises) if isinstance(level, np.generic) and not is_traced(rises) else rises)


@compiled
def _interpolated(new: Array, places: Array, fitted: Array, problem: Metric) -> Array:
    """The fits of tied positions, which primary and tertiary ties let differ, are averaged; missing ones skipped."""
    weights = problem.bound
    if not callable(problem.weights):
        weights = problem.weights if problem.weights.ndim == 1 else jnp.diagonal(problem.weights)
    places = jnp.where(weights > 0, places, jnp.where(weights > 0, places, -jnp.inf).max())
    places, fitted, weights = jnp.stack([places, fitted, weights])[:, jnp.argsort(places)]
    first = jnp.searchsorted(places, places)
    means = divide(*(jax.ops.segment_sum(part, first, len(first))[first] for part in (weights * fitted, weights)))
    return jnp.where(jnp.isnan(new), jnp.nan, jnp.interp(new, places, means)).astype(fitted.dtype)


@intake(y="rows", weights=METRIC, bound="rows", init="rows", start="fitted")
def weighted_least_squares(
    y: ArrayLike,
    weights: ArrayLike | Callable[[Array], Array] | None,
    projection: Callable[[Array, Array], Array],
    *,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> ProjectionFit:
    """Minimize ``(y - x)'W(y - x)`` over a set, by projecting ``x + D⁻¹W(y - x)`` in the diagonal metric D.

    Args:
        y: The data. For a NaN, its row and column of W count as 0.
        weights: W: a positive semi-definite matrix, its diagonal, or a function that multiplies a vector by it.
        projection: ``projection(y, weights)`` projects on the set, as the functions of ``jaxmm.projections`` do.
        bound: D: a method of ``bounds.diagonal``, a number or a vector. A function W needs one of the last two.
            Left at its default, an accelerated fit of over 64 entries takes ``"gershgorin"``, which is quicker there.
        init: A fit or a start, which is projected first; by default ``y``.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``ProjectionFit``.

    References:
        Kiers (1997); De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.weighted_least_squares([1, -1], [[2, 1], [1, 2]], jaxmm.projections.non_negative)
        >>> print(fit.fitted.round(4))
        [0.5 0. ]
    """
    if not callable(projection):
        raise ValueError(f"projection is {projection!r}; it must be a function of (y, weights)")
    y = as_array(y, "y", ndim=1)
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    inputs = (y, *as_metric_inputs(y, weights, bound, settings), as_like(init, "init", y))
    return _fit(*inputs, None, settings, projection=projection)


@intake(
    Shift("y", ("fitted",), ("init",)),
    y="rows",
    weights=METRIC,
    bound="rows",
    init="rows",
    positions="rows",
    start="fitted",
)
def isotonic_regression(
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    increasing: bool = True,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: Any = None,
    positions: ArrayLike | None = None,
    ties: str = "secondary",
    **options: Unpack[SolveOptions],
) -> ProjectionFit:
    """Minimize ``(y - x)'W(y - x)`` over the monotone ``x``.

    Args:
        y: The data; NaN marks a missing entry.
        weights: W, as for ``weighted_least_squares``; by default the identity.
        increasing: The direction.
        bound: The diagonal bound on W, as for ``weighted_least_squares``.
        init: A fit or a start, which is projected first.
        positions: A predictor to order by; by default the index.
        ties: The rule for equal positions; see ``projections.isotonic``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``ProjectionFit``.

    References:
        Barlow, Bartholomew, Bremner and Brunk (1972); De Leeuw (2017), *Some Majorization Theory for Weighted Least
        Squares*.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.isotonic_regression([1, 3, 2], [1, 1, 3]).fitted)
        [1.   2.25 2.25]
    """
    y = as_array(y, "y", ndim=1)
    settings = as_options(options, accelerate="auto")
    inputs = (y, *as_metric_inputs(y, weights, bound, settings), as_like(init, "init", y))
    order = None if positions is None else as_positions(positions, "positions", len(y))
    fit = _fit(*inputs, order, settings, projection=(one_of(ties, "ties", TIES), bool(increasing)))
    places, scale = as_coordinates(np.arange(len(y)) if positions is None else positions, "positions")
    kept = {"places": as_array(places, "positions", dtype=y.dtype), "scale": Static(scale)}
    return dataclasses.replace(fit, _kept=kept)


def _isotonic(y: Array, weights: Array, ranks: Any = None, *, ties: str, increasing: bool) -> Array:
    return fit_ranked(y, weights, ranks, ties, increasing)


def _loss(x: Array, problem: Metric, *extra: Any) -> Array:
    return problem.loss(x)


def _update(projection: Callable[..., Array], x: Array, problem: Metric, *extra: Any) -> Array:
    return projection(problem.target(x), problem.bound, *extra)


@recipe
def _projecting(projection: Callable[..., Array]) -> Algorithm:
    return Algorithm(
        _loss,
        functools.partial(_update, projection),
        surrogate=lambda x, y, problem, *_: problem.surrogate(x, y),
        minimizes=True,
    )


@recipe
def _monotone(ties: str, increasing: bool) -> Algorithm:
    return _projecting(functools.partial(_isotonic, ties=ties, increasing=increasing))


@checked
def _fit(
    checks: Checks,
    y: Array,
    weights: Any,
    bound: Any,
    init: Array | None,
    positions: Array | None,
    options: Options,
    *,
    projection: Callable[..., Array] | tuple[str, bool],
) -> ProjectionFit:
    """``projection`` is the user's, or the ties and the direction of an isotonic fit."""
    algorithm = _projecting(projection) if callable(projection) else _monotone(*projection)
    if not callable(projection):
        projection = functools.partial(_isotonic, ties=projection[0], increasing=projection[1])
    problem = metric(checks, y, weights, bound)
    checks.finite(init, "init")
    checks.finite(positions, "positions")
    extra = () if positions is None else (ranking(positions),)
    start = projection(jax.lax.stop_gradient(problem.y if init is None else init), problem.bound, *extra)
    if jnp.shape(start) != y.shape:
        raise ValueError(f"projection returned shape {jnp.shape(start)}; it must return that of y, {y.shape}")
    args = (problem, *extra)

    def draw(key: Array) -> Array:
        return projection(disturbed(key, problem.y), problem.bound, *extra)

    solution = run_from_starts(checks, algorithm, options, start.astype(y.dtype), args, draw)
    return assemble(ProjectionFit, checks, solution, algorithm, args, fitted=solution.x)
