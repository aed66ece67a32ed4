"""Points that minimize a weighted sum of distances."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.graphs import least_linked, spread_labels
from jaxmm._numerics.inputs import as_array, as_like, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.minimize import newton_step
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.selection import middle_points
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.majorizers import am_gm
from jaxmm.models._fit import Fit, assemble, result

_LEAST_BLUR_POWER = 0.6  # of eps: below the accuracy of a fit, yet clear of the rounding of its distances


@result
class LocationFit(Fit):
    """The result of the location models.

    Attributes:
        location: The median, or a row for each facility.
    """

    location: Array


@intake(Shift("y", ("location",), ("init",)), y="rows", weights="rows", start="location")
def weighted_median(
    y: ArrayLike, weights: ArrayLike | None = None, *, init: Any = None, **options: Unpack[SolveOptions]
) -> LocationFit:
    """Minimize ``Σ weights * |y - location|``: ``spatial_median`` on a line, started from the middle of the data.

    Args:
        y: The values; NaN marks a missing one.
        weights: One for each.
        init: A fit or a start. Without one, the result is the midpoint where a whole interval is optimal.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``LocationFit``.

    References:
        Weiszfeld (1937).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.weighted_median([1, 2, 9], [1, 1, 3]).location)
        9.0
    """
    y = as_array(y, "y", ndim=1)
    return _median(y, as_weights(weights, y), as_like(init, "init", y[0]), as_options(options, accelerate="auto"))


@intake(
    Shift("points", ("location",), ("init",)), points="rows columns", weights="rows", init="columns", start="location"
)
def spatial_median(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> LocationFit:
    """Minimize ``Σ weights * |points - location|``.

    This is Weiszfeld's majorization, except that the distance to the nearest point is kept exact. An iterate can
    therefore land on a data point, and stays there only if that is the optimum.

    Args:
        points: A row for each; one with a NaN is missing.
        weights: One for each point.
        init: A fit, or the first location.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``LocationFit``.

    References:
        Weiszfeld (1937).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.spatial_median([[0, 1], [2, 1], [1, 0], [1, 9]]).location.round(3))
        [1. 1.]
    """
    points = as_array(points, "points", ndim=2)
    start = None if init is None else as_array(init, "init", shape=points.shape[1:], dtype=points.dtype)
    return _median(points, as_weights(weights, points[:, 0]), start, as_options(options, accelerate="auto"))


def _lengths(vectors: Array) -> Array:
    return root(jnp.sum(vectors**2, axis=-1))


def _total_distance(x: Array, points: Array, weights: Array) -> Array:
    return weights @ _lengths(points - x)


def _nearest_point(x: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the nearest point that has a weight, and which rows lie there."""
    nearest = points[jnp.argmin(jnp.where(weights > 0, _lengths(points - x), jnp.inf))]
    return nearest, jnp.all(points == nearest, axis=1)


def _weiszfeld(x: Array, points: Array, weights: Array) -> Array:
    nearest, same = _nearest_point(x, points, weights)
    pulls = divide(weights * ~same, _lengths(points - x))
    force = pulls @ (points - nearest)
    excess = jnp.maximum(_lengths(force) - weights @ same, 0)
    return nearest + divide(excess, _lengths(force)) * divide(force, pulls.sum())


def _between_points(x: Array, points: Array, weights: Array) -> Array:
    """On a line, an optimum that is no data point lies in an interval of optima."""
    return jnp.full((1, 1), jnp.all((points[:, 0] != x) | (weights == 0)), x.dtype)


_MEANS = am_gm(lambda x, points, weights: weights**2 * jnp.sum((points - x) ** 2, axis=1))


def _median_surrogate(x: Array, y: Array, points: Array, weights: Array) -> Array:
    assert _MEANS.surrogate is not None
    _, same = _nearest_point(y, points, weights)
    return _total_distance(x, points, weights * same) + _MEANS.surrogate(x, y, points, weights * ~same)


@recipe
def _medians(on_a_line: bool) -> Algorithm:
    symmetries = _between_points if on_a_line else None
    return Algorithm(_total_distance, _weiszfeld, surrogate=_median_surrogate, minimizes=True, symmetries=symmetries)


@checked
def _median(checks: Checks, data: Array, weights: Array | None, init: Array | None, options: Options) -> LocationFit:
    name = "y" if data.ndim == 1 else "points"
    points, weights = checks.rows(data.reshape(len(data), -1), weights, name)
    checks.finite(init, "init")
    if init is not None:
        start = init.reshape(-1)
    elif data.ndim == 1:
        start = points[middle_points(*jax.lax.stop_gradient((points[:, 0], weights)))].mean(axis=0)
    else:
        start = weights @ points / weights.sum()
    algorithm = _medians(data.ndim == 1)
    solution = run(checks, algorithm, options, start, (points, weights))
    # Within an interval of optima the result moves with the midpoint, which the map knows nothing of.
    moved = start + jax.lax.stop_gradient(solution.x - start) if data.ndim == 1 and init is None else solution.x
    location = moved.reshape(data.shape[1:])
    return assemble(LocationFit, checks, solution, algorithm, (points, weights), location=location)


@intake(
    Shift("points", ("location",), ("init",)),
    points="rows columns",
    weights="facilities rows",
    links="facilities facilities",
    init="facilities columns",
    start="location",
)
def facility_location(
    points: ArrayLike,
    weights: ArrayLike,
    links: ArrayLike | None = None,
    *,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> LocationFit:
    """Minimize ``Σ weights * |location - points| + Σ links * |location - location|``, for several facilities.

    At the optimum facilities often coincide with points or each other, where Weiszfeld's step would stick. So distances
    are blurred to ``sqrt(d² + e²)``, and ``e``, a part of the iterate, halves with each step.

    Args:
        points: A row for each fixed point.
        weights: ``weights[k, i]`` ties facility k to point i.
        links: The symmetric ``links[k, l]`` ties facility k to facility l; each pair counts once.
        init: A fit, or the first locations.
        **options: Keywords of ``jaxmm.solve``, with ``accelerate=None``.

    Returns:
        A ``LocationFit``.

    References:
        Eyster, White and Wierwille (1973).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.facility_location([[1], [4], [5]], [[1, 1, 1], [3, 1, 1]]).location.round(3).ravel())
        [4. 1.]
    """
    points = as_array(points, "points", ndim=2)
    ties = as_array(weights, "weights", ndim=2, dtype=points.dtype, masked=0)
    k = len(ties)
    as_array(ties, "weights", shape=(k, len(points)))
    links = (
        jnp.zeros((k, k), points.dtype)
        if links is None
        else as_array(links, "links", shape=(k, k), dtype=points.dtype, masked=0)
    )
    start = None if init is None else as_array(init, "init", shape=(k, points.shape[1]), dtype=points.dtype)
    return _facilities(points, ties, links, start, as_options(options, accelerate=None))


def _blurred(x: Array, blur: Array, points: Array) -> Array:
    return jnp.sqrt(jnp.sum((x[:, None] - jnp.vstack([points, x])) ** 2, axis=-1) + blur**2)


def _cost(state: tuple[Array, Array], points: Array, weights: Array, links: Array, least: Array) -> Array:
    return jnp.sum(jnp.hstack([weights, links / 2]) * _blurred(*state, points))


def _relocate(state: tuple[Array, Array], points: Array, weights: Array, links: Array, least: Array) -> Any:
    """Majorize by the inequality of the means; a Newton step then keeps up with the shrinking blur."""
    x = state[0]
    blur = jnp.maximum(state[1] / 2, least)
    fixed, mutual = jnp.split(jnp.hstack([weights, links]) / _blurred(x, blur, points), [len(points)], axis=1)
    force = (
        fixed @ points - fixed.sum(axis=1, keepdims=True) * x + jnp.sum(mutual[..., None] * (x - x[:, None]), axis=1)
    )
    x += lapack.solve(jnp.diag(fixed.sum(axis=1) + mutual.sum(axis=1)) - mutual, force)
    polished = newton_step(lambda z: _cost((z.reshape(x.shape), blur), points, weights, links, least), x.ravel())
    return polished.reshape(x.shape), blur


def _squared_costs(state: tuple[Array, Array], points: Array, weights: Array, links: Array, least: Array) -> Array:
    return (jnp.hstack([weights, links / 2]) * _blurred(*state, points)) ** 2


@recipe
def _relocating() -> Algorithm:
    return Algorithm(_cost, _relocate, surrogate=am_gm(_squared_costs).surrogate)


@checked
def _facilities(
    checks: Checks, points: Array, weights: Array, links: Array, init: Array | None, options: Options
) -> LocationFit:
    checks.weights(weights)
    checks.non_negative(links, "links")
    checks.finite(init, "init")
    k = len(links)
    links = checks.symmetric(links, "links") * ~jnp.eye(k, dtype=bool)
    points, present = checks.rows(points, weights.any(axis=0).astype(points.dtype), "points")
    weights *= present
    groups = spread_labels(lambda labels: least_linked(links > 0, labels, k), k)
    adrift = jax.ops.segment_sum(weights.sum(axis=1), groups, k)[groups] == 0
    checks.reject(adrift, "facilities {which} are tied to no fixed point, directly or through links")
    centre, spread = jax.lax.stop_gradient(
        (present @ points / present.sum(), root(points.var(axis=0, where=present[:, None] > 0).sum()))
    )
    spread = jnp.where(spread > 0, spread, tree.eps(points))
    args = (points - centre, weights, links, tree.eps(points) ** _LEAST_BLUR_POWER * spread)
    start = jnp.zeros((k, len(centre)), points.dtype) if init is None else init - centre
    solution = run(checks, _relocating(), options, (start, spread), args)
    return assemble(LocationFit, checks, solution, _relocating(), args, location=solution.x[0] + centre)
