"""Scaling on squared distances."""

import dataclasses
import functools
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.inputs import one_of
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, polar
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds.geometry import centred_embedding, classical_start, random_points, rigid_motions
from jaxmm.models._mds.identified import caution_few_pairs
from jaxmm.models._mds.pairs import (
    Configuration,
    Dissimilarities,
    PairWeights,
    check_start,
    checked_pairs,
    squared_distances,
)
from jaxmm.models._mds.polynomials import quartic_argmin
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Prepared, model
from jaxmm.relaxation.blocks import coordinates


@result
class SStressFit(Fit):
    """The result of ``sstress``.

    Attributes:
        embedding: A row of coordinates for each object.
    """

    embedding: Array = estimate()

    _component: ClassVar[str] = "dimension"

    def _shepard(self) -> Shepard:
        squares, weights = self.args
        return of_pairs(self.embedding, squares**0.5, weights > 0)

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
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> SStressFit:
    """Minimize ``Σ weights * (δ² - d²)²`` over the pairs.

    Args:
        dissimilarities: Square, or condensed as by ``scipy.spatial.distance.pdist``. NaN marks a missing pair.
        weights: One for each pair, square or condensed.
        ndim: The number of dimensions.
        method: ``"coordinates"``, exact coordinate descent as in ALSCAL, or ``"elegant"``, De Leeuw's augmentation with
            an eigendecomposition in each step.
        init: A configuration or a fit; by default the classical solution.
        bound: For ``"elegant"``, the curvature of its majorizer for n objects: ``"sharp"`` is 2n, the least that is
            valid for any weights, and ``"book"`` is De Leeuw's n², whose steps are n / 2 times as short.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        An ``SStressFit``.

    References:
        Takane, Young and De Leeuw (1977).

    Examples:
        >>> import jaxmm, numpy as np
        >>> points = jaxmm.models.sstress([3, 4, 5]).embedding
        >>> print(f"{np.linalg.norm(points[1] - points[2]):.3f}")
        5.000
    """
    method = one_of(method, "method", ("coordinates", "elegant"))
    if one_of(bound, "bound", ("sharp", "book")) == "sharp" and method == "elegant":
        method = "sharp elegant"
    return _fit(dissimilarities, weights, init, ndim=ndim, method=method, starts=starts, key=key, options=options)


def best_shift(offsets: Array, residuals: Array, weights: Array) -> Array:
    """Return the t that minimizes Σ w (r + 2 t u - t²)² along the last axis, u being the others' offsets."""
    mass = weights.sum(axis=-1)

    def mean(values: Array) -> Array:
        return safe_divide(jnp.sum(weights * values, axis=-1), mass)

    return quartic_argmin(-4 * mean(offsets), mean(4 * offsets**2 - 2 * residuals), 4 * mean(residuals * offsets))


def _loss(x: Array, squares: Array, weights: Array) -> Array:
    return jnp.sum(weights * (squares - squared_distances(x, x)) ** 2) / 2


def _coordinate(x: Array, index: Array, squares: Array, weights: Array) -> Array:
    i, s = jnp.divmod(index, x.shape[1])
    return x[i, s] + best_shift(x[:, s] - x[i, s], squares[i] - squared_distances(x[i][None], x)[0], weights[i])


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
        return dataclasses.replace(coordinates(_loss, _coordinate), symmetries=_symmetries, project=unconstrained)
    step, surrogate = (functools.partial(fn, sharp=method != "elegant") for fn in (_elegant, _elegant_surrogate))
    return Algorithm(_loss, step, surrogate=surrogate, minimizes=True, symmetries=_symmetries, project=unconstrained)


@model()
def _fit(
    checks: Checks,
    dissimilarities: Dissimilarities,
    weights: PairWeights,
    init: Configuration,
    *,
    ndim: int,
    method: str,
) -> Prepared[SStressFit]:
    pairs = checked_pairs(checks, dissimilarities, weights)
    caution_few_pairs(checks, pairs.weights, ndim)
    check_start(checks, init, pairs.total > 0)
    args = (pairs.delta**2, pairs.mass)
    start = classical_start(pairs, ndim) if init is None else init
    draw = functools.partial(random_points, pairs=pairs, ndim=ndim)
    return Prepared(SStressFit, _algorithm(method), start, args, centred_embedding, draw)
