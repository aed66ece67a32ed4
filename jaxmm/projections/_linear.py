"""Projections on subspaces and orthants, and on the spheres within them."""

from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, RowWeights, Vector
from jaxmm._data.intake import intake
from jaxmm._data.origins import intercept_shift
from jaxmm._linalg.dense import regression_matrix, safe_divide, safe_sqrt
from jaxmm._linalg.designs import caution_collinear, centring, left_free
from jaxmm._linalg.spectral import polar
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm.projections._common import observed

Projection = Callable[[Array, Array], Array]


def _centre_basis(given: dict[str, Any]) -> None:
    """With a constant column, shifts of the others change nothing of the subspace."""
    if (shift := intercept_shift(given["basis"])) is not None:
        given["basis"] = given["basis"] - shift.origin


def subspace(y: ArrayLike, weights: ArrayLike | None = None, *, basis: ArrayLike) -> Array:
    """Return the fitted values of the regression of ``y`` on the columns of ``basis``, which may be collinear."""
    return _subspace(y, weights, basis)


@intake(_centre_basis)
def _subspace(checks: Checks, y: Vector, weights: RowWeights, basis: Annotated[Array, Data("rows _")]) -> Array:
    y, weights = observed(checks, y, weights)
    checks.finite(basis, "basis")
    rows = centring(basis).apply(checks.zeroed(basis))
    regress = regression_matrix(rows, weights)
    caution_collinear(checks, basis, left_free(regress, rows), "basis")
    return checks.blank(rows @ (regress @ y))


def non_negative(y: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return ``y`` with its negative and missing entries set to 0."""
    return _non_negative(y, weights)


@intake()
def _non_negative(checks: Checks, y: Vector, weights: RowWeights) -> Array:
    y, _ = checks.observed(y, weights, "y")
    return checks.blank(jnp.where(y > 0, y, 0))


def to_sphere(y: Array, weights: Array, cone: Projection | None) -> tuple[Array, Array]:
    """Return the normalized projection on the cone, and whether that projection was too short to have a direction."""
    x = y if cone is None else cone(y, weights)
    length = safe_sqrt(weights @ x**2)
    return safe_divide(x, length), length <= 16 * tree.eps(y) * safe_sqrt(weights @ y**2)


def sphere(y: ArrayLike, weights: ArrayLike | None = None, *, cone: Projection | None = None) -> Array:
    """Return the nearest ``x`` with ``Σ weights * x² = 1``, optionally within a convex cone.

    The weights define the set as well as the distance. In ``models.weighted_least_squares`` they are its bound D, so
    pass a number as ``bound`` if the set is to be round.

    ``cone(y, weights)`` is the projection on that cone, such as ``non_negative`` or ``isotonic``. The result is that
    projection, rescaled. If the projection is 0 it cannot be rescaled. The result is then the best of a few points of
    the set, with a ``DataWarning``.
    """
    return _sphere(y, weights, cone)


def nearest_on_sphere(y: Array, weights: Array, cone: Projection | None) -> tuple[Array, Array]:
    """Like ``to_sphere``, but always a point of the set."""

    def fallback(_: Array) -> Array:
        index = jnp.arange(len(y))
        simple = jnp.stack([index == jnp.argmax(y), index == 0, index == len(y) - 1, index >= 0])
        trials = jnp.vstack([simple.astype(y.dtype), tree.pseudo_random(y, 0)])
        points, lost = jax.lax.map(lambda t: to_sphere(t, weights, cone), jnp.vstack([trials, -trials]))
        return points[jnp.argmax(jnp.where(lost, -jnp.inf, points @ (weights * y)))]

    x, apex = to_sphere(y, weights, cone)
    return when(apex, fallback, x), apex


@intake()
def _sphere(checks: Checks, y: Vector, weights: RowWeights, cone: Projection | None) -> Array:
    x, apex = nearest_on_sphere(*observed(checks, y, weights), cone)
    checks.caution(apex, "y projects on 0, the apex of the cone; the result is in the set but may not be the nearest")
    return checks.blank(x)


def orthonormal(y: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the nearest ``X`` with ``X' diag(weights) X = I``. There is one positive weight for each row."""
    return _orthonormal(y, weights)


@intake()
def _orthonormal(checks: Checks, y: Annotated[Array, Data("rows _")], weights: RowWeights) -> Array:
    if y.shape[0] < y.shape[1]:
        raise ValueError(f"y has shape {y.shape}; orthonormal columns need at least as many rows")
    checks.finite(y, "y")
    weights = jnp.ones_like(y[:, 0]) if weights is None else weights
    checks.positive(weights, "weights")
    scale = jnp.sqrt(weights)[:, None]
    return checks.blank(polar(scale * y) / scale)
