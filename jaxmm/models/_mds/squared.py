"""Scaling on squared distances."""

import dataclasses
import functools
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.inputs import as_count, one_of
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, polar
from jaxmm._runtime import control
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds import levels
from jaxmm.models._mds.geometry import centred_embedding, classical_start, random_points, rigid_motions
from jaxmm.models._mds.identified import caution_few_pairs
from jaxmm.models._mds.moves import best_point, best_shift
from jaxmm.models._mds.pairs import (
    Configuration,
    Dissimilarities,
    Pairs,
    PairWeights,
    check_start,
    checked_pairs,
    squared_distances,
    with_gaps,
)
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes
from jaxmm.projections._ties import TIES
from jaxmm.relaxation.blocks import coordinates


@result
class SStressFit(Fit):
    """The result of ``sstress``.

    Attributes:
        embedding: A row of coordinates for each object.
    """

    embedding: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"disparities": "rows rows"}
    _component: ClassVar[str] = "dimension"

    @property
    def disparities(self) -> Array:
        """The dissimilarities after their transformation, which keeps their weighted sum of fourth powers.

        A missing pair is NaN. Tertiary ties can make a fitted square s negative; its disparity is then ``-sqrt(-s)``.
        """
        squares, weights, *_ = self.args
        squares = squares if self._kept is None else self._kept["targets"]
        return with_gaps(safe_sqrt(squares) - safe_sqrt(-squares), weights == 0)

    def _shepard(self) -> Shepard:
        squares, weights, *_ = self.args
        return of_pairs(self.embedding, squares**0.5, weights > 0, self.disparities)

    def _observations(self) -> Any:
        _, weights, *_ = self.args
        return np.count_nonzero(weights) // 2


def sstress(
    dissimilarities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ndim: int = 2,
    method: str = "coordinates",
    init: Any = None,
    bound: str = "sharp",
    level: str = "ratio",
    ties: str = "primary",
    knots: int | ArrayLike = 3,
    degree: int = 2,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> SStressFit:
    """Minimize ``Σ weights * (δ² - d²)²`` over the pairs, where δ is a dissimilarity or its transformation.

    Args:
        dissimilarities: Square, or condensed as by ``scipy.spatial.distance.pdist``. NaN marks a missing pair.
        weights: A weight for each pair, square or condensed.
        ndim: The number of dimensions.
        method: ``"coordinates"`` moves one coordinate at a time to its global minimum, and ``"points"`` one point, the
            blocks of ALSCAL. ``"elegant"`` is De Leeuw's augmentation, with an eigendecomposition in each step.
        init: A configuration or a fit; by default the classical solution.
        bound: For ``"elegant"``, the curvature of its majorizer for n objects: ``"sharp"`` is 2n, the least that is
            valid for any weights, and ``"book"`` is De Leeuw's n², whose steps are shorter by a factor of n / 2.
        level: What the squared distances are fitted to. With ``"ratio"`` it is the squared dissimilarities. Otherwise
            it is a non-negative, increasing function of the dissimilarities: a quadratic (``"interval"``), a
            ``"spline"``, or any such function (``"ordinal"``).
        ties: The rule for tied dissimilarities at the ordinal level; see ``projections.isotonic``.
        knots: For the spline level, the number of interior knots or their positions.
        degree: The degree of that spline.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``SStressFit``, with the points as ``embedding`` and the transformed dissimilarities as ``disparities``.

    References:
        Takane, Young and De Leeuw (1977).

    Examples:
        >>> import jaxmm, numpy as np
        >>> points = jaxmm.models.sstress([3, 4, 5]).embedding
        >>> print(f"{np.linalg.norm(points[1] - points[2]):.3f}")
        5.000
    """
    method = one_of(method, "method", ("coordinates", "points", "elegant"))
    if one_of(bound, "bound", ("sharp", "book")) == "sharp" and method == "elegant":
        method = "sharp elegant"
    settings: dict[str, Any] = {
        "ndim": ndim,
        "method": method,
        "level": one_of(level, "level", levels.LEVELS),
        "ties": one_of(ties, "ties", TIES),
        "degree": as_count(degree, "degree"),
    }
    return _fit(dissimilarities, weights, init, knots, **settings, starts=starts, key=key, options=options)


def _loss(x: Array, squares: Array, weights: Array) -> Array:
    return jnp.sum(weights * (squares - squared_distances(x, x)) ** 2) / 2


def _coordinate(x: Array, index: Array, squares: Array, weights: Array) -> Array:
    i, s = jnp.divmod(index, x.shape[1])
    return x[i, s] + best_shift(x[:, s] - x[i, s], squares[i] - squared_distances(x[i][None], x)[0], weights[i])


def _by_points(x: Array, squares: Array, weights: Array) -> Array:
    def move(i: Array, z: Array) -> Array:
        return z.at[i].set(best_point(z[i], z, squares[i], weights[i]))

    return control.fori_loop(0, len(x), move, x)


def _curvature(x: Array, sharp: bool) -> int:
    """The Gram matrix of the pairs' (eᵢ - eⱼ)(eᵢ - eⱼ)' has the largest eigenvalue 2n."""
    return 2 * len(x) if sharp else len(x) ** 2


def _elegant(x: Array, squares: Array, weights: Array, sharp: bool = False) -> Array:
    """Truncate XX' + B / c, where B is the Laplacian of the weighted residuals, and turn the result towards X."""
    x = x - x.mean(axis=0)
    residuals = weights / weights.max() * (squares - squared_distances(x, x))
    values, vectors = descending_eigh(x @ x.T + (jnp.diag(residuals.sum(axis=1)) - residuals) / _curvature(x, sharp))
    new = vectors[:, : x.shape[1]] * safe_sqrt(values[: x.shape[1]])
    return new @ polar(new.T @ x)


def _symmetries(x: Array, *args: Array) -> Array:
    return rigid_motions(x)


def _elegant_surrogate(x: Array, y: Array, squares: Array, weights: Array, sharp: bool = False) -> Array:
    """The squared distances are linear in C = XX', and their squared changes add up to at most c |C - C₀|²."""
    x = x - x.mean(axis=0)
    y = y - y.mean(axis=0)
    old = squared_distances(y, y)
    tangent = _loss(y, squares, weights) - jnp.sum(weights * (squares - old) * (squared_distances(x, x) - old))
    return tangent + weights.max() * _curvature(x, sharp) * jnp.sum((x @ x.T - y @ y.T) ** 2)


@recipe("sstress")
def _algorithm(method: str) -> Algorithm:
    if method == "coordinates":
        algorithm = coordinates(_loss, _coordinate)
    elif method == "points":
        algorithm = Algorithm(_loss, _by_points)
    else:
        step, surrogate = (functools.partial(fn, sharp=method != "elegant") for fn in (_elegant, _elegant_surrogate))
        algorithm = Algorithm(_loss, step, surrogate=surrogate, minimizes=True)
    return dataclasses.replace(algorithm, symmetries=_symmetries, project=unconstrained, space=spaces.real())


def _cone(pairs: Pairs, level: str, knots: Array | None, degree: int) -> levels.Cone:
    """Return the admissible squares. Those of the interval level are a quadratic spline without knots."""
    pairs = pairs._replace(total=jnp.sum(pairs.mass * pairs.delta**4) / 2)
    if level == "interval":
        return levels.cone(pairs, "spline", jnp.zeros(0, pairs.delta.dtype), 2)
    return levels.cone(pairs, level, knots, degree)


def _targets(x: Array, cone: levels.Cone, ties: str) -> Array:
    """Return the table of the admissible squares that are nearest to the squared distances."""
    squares = jnp.sum(cone.pairs.differences(x) ** 2, axis=1)
    return cone.pairs.table(levels.nearest(squares, cone, ties), len(x))


@recipe("transformed_sstress")
def _transforming(method: str, ties: str) -> Algorithm:
    """The loss is a minimum over the targets, so with those of the last point it is majorized."""
    plain = _algorithm(method)

    def loss(x: Array, squares: Array, weights: Array, cone: levels.Cone) -> Array:
        return _loss(x, _targets(x, cone, ties), weights)

    def update(x: Array, squares: Array, weights: Array, cone: levels.Cone) -> Array:
        return plain.update(x, _targets(x, cone, ties), weights)

    def surrogate(x: Array, y: Array, squares: Array, weights: Array, cone: levels.Cone) -> Array:
        given = (_targets(y, cone, ties), weights)
        return _loss(x, *given) if plain.surrogate is None else plain.surrogate(x, y, *given)

    return dataclasses.replace(plain, objective=loss, update=update, surrogate=surrogate)


@model()
def _fit(
    checks: Checks,
    dissimilarities: Dissimilarities,
    weights: PairWeights,
    init: Configuration,
    knots: levels.Knots,
    *,
    ndim: int,
    method: str,
    level: str,
    ties: str,
    degree: int,
) -> Prepared[SStressFit]:
    pairs = checked_pairs(checks, dissimilarities, weights)
    caution_few_pairs(checks, pairs.weights, ndim)
    check_start(checks, init, pairs.total > 0)
    args = (pairs.delta**2, pairs.mass)
    start = classical_start(pairs, ndim) if init is None else init
    draw = functools.partial(random_points, pairs=pairs, ndim=ndim)
    if level == "ratio":
        return Prepared(SStressFit, _algorithm(method), start, args, centred_embedding, draw)
    cone = _cone(pairs, level, knots, degree)

    def finish(solution: Solution) -> Fields:
        levels.caution_degenerate(checks, solution.x, cone.pairs, pairs)
        return centred_embedding(solution) | {"_kept": {"targets": checks.blank(_targets(solution.x, cone, ties))}}

    return Prepared(SStressFit, _transforming(method, ties), start, (*args, cone), finish, draw)
