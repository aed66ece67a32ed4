"""Points that minimize a weighted sum of distances."""

from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Matrix, RowWeights, Setting, Start, Vector, Weights
from jaxmm._data.origins import Shift
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.graphs import least_linked, spread_labels
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import when
from jaxmm._solvers.hildreth import limits_about, nearest_face, nearest_point, onto_face
from jaxmm._solvers.minimize import newton_step
from jaxmm._solvers.roots import as_root
from jaxmm._solvers.selection import middle_points
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.majorizers import am_gm
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes
from jaxmm.projections._polyhedron import Limits, feasible_point, inequalities

_SHIFT = Shift("points", ("location",), ("init",))
_LEAST_BLUR_POWER = 0.6  # of eps: below the accuracy of a fit, yet clear of the rounding of its distances


@result
class LocationFit(Fit):
    """The result of the location models.

    Attributes:
        location: The median, or a row for each facility.
    """

    location: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"location": "columns | facilities columns"}

    def _observations(self) -> Any:
        _, weights, *_ = self.args
        return np.count_nonzero(np.atleast_2d(weights).any(axis=0))


def weighted_median(
    y: ArrayLike, weights: ArrayLike | None = None, *, init: Any = None, **options: Unpack[SolveOptions]
) -> LocationFit:
    """Find the weighted median, which minimizes ``Σ weights * |y - location|``.

    Args:
        y: The values; NaN marks a missing one.
        weights: One for each value.
        init: A fit or a start. Without one, the result is the midpoint where a whole interval is optimal.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``LocationFit``.

    References:
        Weiszfeld (1937).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.weighted_median([1, 2, 9], [1, 1, 3]).location)
        9.0
    """
    return _on_a_line(y, weights, init, options=options)


def spatial_median(
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    constraints: ArrayLike | None = None,
    limits: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> LocationFit:
    """Minimize ``Σ weights * |points - location|``, the weighted sum of the Euclidean distances to the points.

    This is Weiszfeld's majorization, except that the distance to the nearest point is kept exact. An iterate can
    therefore land on a data point, and stays there only if that is the optimum.

    Args:
        points: A row of coordinates for each point. A row with a NaN is missing.
        weights: One for each point.
        constraints: A matrix with a row for each linear inequality: ``constraints @ location <= limits``.
        limits: The right-hand side of each inequality, or one for all; by default 0.
        init: A fit, or the first location.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``LocationFit``.

    References:
        Weiszfeld (1937); Voss and Eckhardt (1980).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.spatial_median([[0, 1], [2, 1], [1, 0], [1, 9]]).location.round(3))
        [1. 1.]
    """
    if constraints is not None:
        return _in_polyhedron(points, weights, constraints, 0.0 if limits is None else limits, init, options=options)
    if limits is not None:
        raise ValueError("limits is given without constraints; pass both, for constraints @ location <= limits")
    return _in_space(points, weights, init, options=options)


def _lengths(vectors: Array) -> Array:
    return safe_sqrt(jnp.sum(vectors**2, axis=-1))


def _total_distance(x: Array, points: Array, weights: Array, *polyhedron: Array) -> Array:
    return weights @ _lengths(points - x)


def _nearest_point(x: Array, points: Array, weights: Array) -> tuple[Array, Array]:
    """Return the nearest point that has a weight, and which rows lie there."""
    nearest = points[jnp.argmin(jnp.where(weights > 0, _lengths(points - x), jnp.inf))]
    return nearest, jnp.all(points == nearest, axis=1)


def _weiszfeld(x: Array, points: Array, weights: Array) -> Array:
    nearest, same = _nearest_point(x, points, weights)
    pulls = safe_divide(weights * ~same, _lengths(points - x))
    force = pulls @ (points - nearest)
    excess = jnp.maximum(_lengths(force) - weights @ same, 0)
    return nearest + safe_divide(excess, _lengths(force)) * safe_divide(force, pulls.sum())


def _between_points(x: Array, points: Array, weights: Array) -> Array:
    """On a line, an optimum that is no data point lies in an interval of optima."""
    return jnp.full((1, 1), jnp.all((points[:, 0] != x) | (weights == 0)), x.dtype)


_MEANS = am_gm(lambda x, points, weights: weights**2 * jnp.sum((points - x) ** 2, axis=1))


def _median_surrogate(x: Array, y: Array, points: Array, weights: Array, *polyhedron: Array) -> Array:
    assert _MEANS.surrogate is not None
    _, same = _nearest_point(y, points, weights)
    return _total_distance(x, points, weights * same) + _MEANS.surrogate(x, y, points, weights * ~same)


@recipe("median")
def _medians(on_a_line: bool) -> Algorithm:
    symmetries = _between_points if on_a_line else None
    return Algorithm(_total_distance, _weiszfeld, surrogate=_median_surrogate, minimizes=True, symmetries=symmetries)


@model(Shift("y", ("location",), ("init",)))
def _on_a_line(
    checks: Checks, y: Vector, weights: RowWeights, init: Annotated[Any, Start("", fields="location")]
) -> Prepared[LocationFit]:
    points, weights = checks.rows(y[:, None], weights, "y")
    if init is not None:
        return Prepared(LocationFit, _medians(True), init[None], (points, weights), lambda s: {"location": s.x[0]})
    start = points[middle_points(*jax.lax.stop_gradient((points[:, 0], weights)))].mean(axis=0)

    def finish(solution: Solution) -> Fields:
        """Within an interval of optima the result moves with the midpoint, which the map knows nothing of."""
        return {"location": (start + jax.lax.stop_gradient(solution.x - start))[0]}

    return Prepared(LocationFit, _medians(True), start, (points, weights), finish)


@model(_SHIFT)
def _in_space(
    checks: Checks, points: Matrix, weights: RowWeights, init: Annotated[Any, Start("columns", fields="location")]
) -> Prepared[LocationFit]:
    points, weights = checks.rows(points, weights, "points")
    start = weights @ points / weights.sum() if init is None else init
    return Prepared(LocationFit, _medians(False), start, (points, weights), lambda solution: {"location": solution.x})


def _on_boundary(x: Array, points: Array, weights: Array, constraints: Array, limits: Array) -> Array:
    """Minimize the surrogate ``w |z| + s |z - c|² / 2`` over the polyhedron, where z runs from the nearest point.

    The minimum is the projection z(t) of t c, for the t in [0, 1] at which ``s (1 - t) |z(t)| = w t``. The left side
    is the larger before that t and the smaller after it, so bisection finds it.
    """
    nearest, same = _nearest_point(x, points, weights)
    pulls = safe_divide(weights * ~same, _lengths(points - x))
    centre = safe_divide(pulls @ (points - nearest), pulls.sum())
    room = limits_about(nearest, constraints, limits)

    def imbalance(t: Array, z: Array) -> Array:
        return pulls.sum() * (1 - t) * _lengths(z) - (weights @ same) * t

    def bisect(low: Array, width: Array) -> tuple[Array, None]:
        t = low + width
        return jnp.where(imbalance(t, nearest_point(t * centre, constraints, room)) > 0, t, low), None

    widths = 0.5 ** np.arange(1, jnp.finfo(x.dtype).nmant + 1, dtype=x.dtype)
    low, _ = control.scan(bisect, jnp.zeros((), x.dtype), jnp.asarray(widths))
    face = nearest_face(low * centre, constraints, room)

    def projected(t: Array) -> Array:
        return onto_face(t * centre, constraints, limits - constraints @ nearest, face)

    return nearest + projected(as_root(lambda t: jnp.where(low > 0, imbalance(t[0], projected(t)), t), low[None]))


def _weiszfeld_within(x: Array, points: Array, weights: Array, constraints: Array, limits: Array) -> Array:
    free = _weiszfeld(x, points, weights)
    is_outside = jnp.any(constraints @ free > limits)
    return when(is_outside, lambda _: _on_boundary(x, points, weights, constraints, limits), free)


@recipe("constrained_median")
def _constrained_median() -> Algorithm:
    return Algorithm(
        _total_distance,
        _weiszfeld_within,
        surrogate=_median_surrogate,
        minimizes=True,
        project=lambda x, points, weights, *polyhedron: nearest_point(x, *polyhedron),
    )


@model()
def _in_polyhedron(
    checks: Checks,
    points: Matrix,
    weights: RowWeights,
    constraints: Annotated[Array, Setting("inequalities columns", optional=False)],
    limits: Limits,
    init: Annotated[Any, Start("columns", fields="location")],
) -> Prepared[LocationFit]:
    points, weights = checks.rows(points, weights, "points")
    polyhedron = inequalities(checks, constraints, limits)
    start = feasible_point(checks, weights @ points / weights.sum() if init is None else init, *polyhedron)
    args = (points, weights, *polyhedron)
    return Prepared(LocationFit, _constrained_median(), start, args, lambda solution: {"location": solution.x})


def facility_location(
    points: ArrayLike,
    weights: ArrayLike,
    links: ArrayLike | None = None,
    *,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> LocationFit:
    """Place several facilities so that their weighted distances to fixed points and to each other add up to the least.

    At the optimum facilities often coincide with points or each other, where Weiszfeld's step would stick. So distances
    are blurred to ``sqrt(d² + e²)``, and ``e`` is halved with each step until it is negligible.

    Args:
        points: A row for each fixed point.
        weights: ``weights[k, i]`` multiplies the distance from facility k to point i.
        links: A symmetric matrix. ``links[k, l]`` multiplies the distance from facility k to l; each pair counts once.
        init: A fit, or the first locations.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``. Here the default is ``accelerate=None``.

    Returns:
        A ``LocationFit``.

    References:
        Eyster, White and Wierwille (1973).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.facility_location([[1], [4], [5]], [[1, 1, 1], [3, 1, 1]]).location.round(3).ravel())
        [4. 1.]
    """
    return _facilities(points, weights, links, init, options=options)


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


@recipe("facility_location")
def _relocating() -> Algorithm:
    space = (spaces.real(), spaces.positive())
    return Algorithm(_cost, _relocate, surrogate=am_gm(_squared_costs).surrogate, space=space)


@model(_SHIFT, accelerate=None)
def _facilities(
    checks: Checks,
    points: Matrix,
    weights: Annotated[Array, Weights("facilities rows", optional=False)],
    links: Annotated[Any, Weights("facilities facilities")],
    init: Annotated[Any, Start("facilities columns", fields="location")],
) -> Prepared[LocationFit]:
    k = len(weights)
    links = jnp.zeros((k, k), points.dtype) if links is None else links
    checks.weights(weights)
    checks.non_negative(links, "links")
    links = checks.symmetric(links, "links") * ~jnp.eye(k, dtype=bool)
    points, present = checks.rows(points, weights.any(axis=0).astype(points.dtype), "points")
    weights *= present
    groups = spread_labels(lambda labels: least_linked(links > 0, labels, k), k)
    adrift = jax.ops.segment_sum(weights.sum(axis=1), groups, k)[groups] == 0
    checks.reject(adrift, "facilities {which} are tied to no fixed point, directly or through links")
    centre, spread = jax.lax.stop_gradient(
        (present @ points / present.sum(), safe_sqrt(points.var(axis=0, where=present[:, None] > 0).sum()))
    )
    spread = jnp.where(spread > 0, spread, tree.eps(points))
    args = (points - centre, weights, links, tree.eps(points) ** _LEAST_BLUR_POWER * spread)
    start = jnp.zeros((k, len(centre)), points.dtype) if init is None else init - centre
    return Prepared(LocationFit, _relocating(), (start, spread), args, lambda s: {"location": s.x[0] + centre})
