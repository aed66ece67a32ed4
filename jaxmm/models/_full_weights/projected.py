"""Weighted least squares over a set that has a projection."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Categories, Start, Vector
from jaxmm._data.inputs import as_array, one_of
from jaxmm._data.intake import Reader
from jaxmm._data.origins import Shift
from jaxmm._data.positions import as_coordinates, as_places_like, as_ranks
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import Static, is_traced
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import disturbed
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._full_weights.indefinite import watching
from jaxmm.models._full_weights.metric import (
    DEFAULT_BOUND,
    Bound,
    FullWeights,
    Metric,
    metric,
)
from jaxmm.models._protocol import Prepared, model
from jaxmm.projections._ties import TIES, fit_ranked, ranking


@result
class ProjectionFit(Fit):
    """The result of ``weighted_least_squares`` and ``isotonic_regression``.

    Attributes:
        fitted: The best point of the set.
    """

    fitted: Array = estimate()

    def predict(self, positions: Any) -> Array:
        """Return an isotonic fit at new ``positions``: interpolated linearly, and constant beyond the known ones."""
        if not self._kept:
            raise ValueError(
                "only isotonic_regression can predict; if this fit is from an earlier release, fit it again"
            )
        if self.status.ndim:
            return jax.vmap(lambda member: member.predict(positions))(self)
        places = as_places_like(positions, "positions", self._kept["scale"].value)
        places = as_array(places, "positions")
        level = self.fitted[0]  # in float64 on the host, if the data were centred there
        rises = _interpolated(places, self._kept["places"], as_array(self.fitted - level, "fitted"), *self.args)
        return level + (np.asarray(rises) if isinstance(level, np.generic) and not is_traced(rises) else rises)

    def _observations(self) -> Any:
        problem, *_ = self.args
        return np.count_nonzero(problem.observed)


@compiled
def _interpolated(new: Array, places: Array, fitted: Array, problem: Metric, *_: Any) -> Array:
    """The fits of tied positions, which primary and tertiary ties let differ, are averaged; missing ones skipped."""
    weights = problem.bound
    if not callable(problem.weights):
        weights = problem.weights if problem.weights.ndim == 1 else jnp.diagonal(problem.weights)
    places = jnp.where(weights > 0, places, jnp.where(weights > 0, places, -jnp.inf).max())
    places, fitted, weights = jnp.stack([places, fitted, weights])[:, jnp.argsort(places)]
    first = jnp.searchsorted(places, places)
    means = safe_divide(*(jax.ops.segment_sum(part, first, len(first))[first] for part in (weights * fitted, weights)))
    return jnp.where(jnp.isnan(new), jnp.nan, jnp.interp(new, places, means)).astype(fitted.dtype)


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

    If W is indefinite the minimum may be a local one, so try ``starts``. The loss may also fall without bound. A search
    far from ``y`` looks for that, and if it succeeds the status is ``NO_MINIMUM`` and ``fitted`` is the distant point.

    Args:
        y: The data. For a NaN, its row and column of W count as 0.
        weights: W, a symmetric matrix. A positive semi-definite one may also be given as a function that multiplies
            a vector by it, or as a vector if it is diagonal.
        projection: ``projection(y, weights)`` returns the point of the set that minimizes ``Σ weights * (x - y)²``,
            as the functions of ``jaxmm.projections`` do. Write your own with ``jax.numpy`` in place of NumPy.
        bound: D, for which D - W is positive semi-definite: the name of a method of ``bounds.diagonal``, a number, or
            the diagonal as a vector. If W is a function, give a number or a vector. The default is ``"min_trace"``,
            or the quicker ``"gershgorin"`` if ``y`` has over 64 entries and the run is accelerated.
        init: A fit or a start, which is projected first; by default ``y``, or for an indefinite W the best point
            that the search has found.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    return _on_any_set(y, weights, bound, init, projection=projection, starts=starts, key=key, options=options)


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
        weights: W, as for ``weighted_least_squares`` but positive semi-definite; by default the identity.
        increasing: Whether the fit rises or falls.
        bound: The diagonal bound on W, as for ``weighted_least_squares``.
        init: A fit or a start, which is projected first.
        positions: A predictor to order by; by default the index.
        ties: The rule for equal positions; see ``projections.isotonic``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    settings: dict[str, Any] = {"ties": one_of(ties, "ties", TIES), "increasing": bool(increasing)}
    return _on_monotone_set(y, weights, bound, init, positions, **settings, options=options)


def _isotonic(y: Array, weights: Array, ranks: Any = None, *, ties: str, increasing: bool) -> Array:
    return fit_ranked(y, weights, ranks, ties, increasing)


def _loss(x: Array, problem: Metric, *extra: Any) -> Array:
    return problem.loss(x)


def _update(projection: Callable[..., Array], x: Array, problem: Metric, *extra: Any) -> Array:
    return projection(problem.target(x), problem.bound, *extra)


@recipe("projected_least_squares")
def _projecting(projection: Callable[..., Array]) -> Algorithm:
    return Algorithm(
        _loss,
        functools.partial(_update, projection),
        surrogate=lambda x, y, problem, *_: problem.surrogate(x, y),
        minimizes=True,
    )


@recipe("isotonic_regression")
def _monotone(ties: str, increasing: bool) -> Algorithm:
    return _projecting(functools.partial(_isotonic, ties=ties, increasing=increasing))


def _prepared(
    checks: Checks, algorithm: Algorithm, projection: Callable[..., Array], init: Any, problem: Metric, *extra: Any
) -> Prepared[ProjectionFit]:
    start = projection(jax.lax.stop_gradient(problem.y if init is None else init), problem.bound, *extra)
    if jnp.shape(start) != problem.y.shape:
        raise ValueError(f"projection returned shape {jnp.shape(start)}; it must return that of y, {problem.y.shape}")

    def draw(key: Array) -> Array:
        return projection(disturbed(key, problem.y), problem.bound, *extra)

    first = start.astype(problem.y.dtype)
    return Prepared(ProjectionFit, algorithm, first, (problem, *extra), lambda solution: {"fitted": solution.x}, draw)


@model()
def _on_any_set(
    checks: Checks,
    y: Vector,
    weights: FullWeights,
    bound: Bound,
    init: Annotated[Any, Start("rows", fields="fitted")],
    *,
    projection: Callable[..., Array],
) -> Prepared[ProjectionFit]:
    problem = metric(checks, y, weights, bound, any_signs=True)
    prepared = _prepared(checks, _projecting(projection), projection, init, problem)
    return watching(checks, prepared, problem, projection, keeps_start=init is not None)


def _as_positions(reader: Reader, positions: Any, name: str) -> Array | None:
    """The run needs only their ranks. Their values go straight to the fit, for its predictions."""
    ranks = as_ranks(reader, positions, name)
    places, scale = as_coordinates(np.arange(reader.lengths["rows"]) if positions is None else positions, name)
    kept = {"places": as_array(places, name, dtype=reader.dtype), "scale": Static(scale)}
    reader.restores.append(lambda fit: dataclasses.replace(fit, _kept=kept))
    return ranks


@model(Shift("y", ("fitted",), ("init",)))
def _on_monotone_set(
    checks: Checks,
    y: Vector,
    weights: FullWeights,
    bound: Bound,
    init: Annotated[Any, Start("rows", fields="fitted")],
    positions: Annotated[Any, Categories("rows", _as_positions)],
    *,
    ties: str,
    increasing: bool,
) -> Prepared[ProjectionFit]:
    problem = metric(checks, y, weights, bound)
    checks.finite(positions, "positions")
    extra = () if positions is None else (ranking(positions),)
    projection = functools.partial(_isotonic, ties=ties, increasing=increasing)
    return _prepared(checks, _monotone(ties, increasing), projection, init, problem, *extra)
