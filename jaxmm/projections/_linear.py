"""Projections on subspaces and orthants, and on the spheres within them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, centring, left_free
from jaxmm._numerics.inputs import as_array, as_design
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, regression_matrix, root
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.spectral import polar
from jaxmm._numerics.tracing import when
from jaxmm.projections._common import as_vector, observed

Projection = Callable[[Array, Array], Array]


def _centre_basis(given: dict[str, Any]) -> None:
    """With a constant column, shifts of the others change nothing of the subspace."""
    as_model = {"design": given.get("basis")}
    Intercept(None)(as_model)
    given["basis"] = as_model["design"]


@intake(_centre_basis, y="rows", weights="rows", basis="rows _")
def subspace(y: ArrayLike, weights: ArrayLike | None = None, *, basis: ArrayLike) -> Array:
    """Return the nearest combination of the columns of ``basis``, which may be dependent."""
    y, weights = as_vector(y, weights)
    return _subspace(y, weights, as_design(basis, "basis", y))


@checked
def _subspace(checks: Checks, y: Array, weights: Array | None, basis: Array) -> Array:
    y, weights = observed(checks, y, weights)
    checks.finite(basis, "basis")
    rows = centring(basis).apply(checks.zeroed(basis))
    regress = regression_matrix(rows, weights)
    caution_collinear(checks, basis, left_free(regress, rows), "basis")
    return checks.blank(rows @ (regress @ y))


@intake(y="rows", weights="rows")
def non_negative(y: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return ``y`` with its negative and missing entries set to 0."""
    return _non_negative(*as_vector(y, weights))


@checked
def _non_negative(checks: Checks, y: Array, weights: Array | None) -> Array:
    y, _ = checks.observed(y, weights, "y")
    return checks.blank(jnp.where(y > 0, y, 0))


def to_sphere(y: Array, weights: Array, cone: Projection | None) -> tuple[Array, Array]:
    """Return the normalized projection on the cone, and whether that projection was too short to have a direction."""
    x = y if cone is None else cone(y, weights)
    length = root(weights @ x**2)
    return divide(x, length), length <= 16 * tree.eps(y) * root(weights @ y**2)


@intake(y="rows", weights="rows")
def sphere(y: ArrayLike, weights: ArrayLike | None = None, *, cone: Projection | None = None) -> Array:
    """Return the nearest ``x`` with ``Σ weights * x² = 1``, optionally within a convex cone.

    ``cone(y, weights)`` is the projection on that cone.
    If ``y`` projects on the cone's apex, the nearest point cannot be had from the projection. The result is then
    the best of a few points of the set, with a ``DataWarning``.
    """
    return _sphere(*as_vector(y, weights), cone)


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


@checked
def _sphere(checks: Checks, y: Array, weights: Array | None, cone: Projection | None) -> Array:
    x, apex = nearest_on_sphere(*observed(checks, y, weights), cone)
    checks.caution(apex, "y projects on the apex of the cone; the result is in the set but may not be the nearest")
    return checks.blank(x)


@intake(y="rows _", weights="rows")
def orthonormal(y: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """Return the nearest ``X`` with ``X' diag(weights) X = I``. There is one positive weight for each row."""
    matrix = as_array(y, "y", ndim=2)
    if matrix.shape[0] < matrix.shape[1]:
        raise ValueError(f"y has shape {matrix.shape}; orthonormal columns need at least as many rows")
    rows = None if weights is None else as_array(weights, "weights", shape=matrix.shape[:1], dtype=matrix.dtype)
    return _orthonormal(matrix, rows)


@checked
def _orthonormal(checks: Checks, y: Array, weights: Array | None) -> Array:
    checks.finite(y, "y")
    weights = jnp.ones_like(y[:, 0]) if weights is None else weights
    checks.positive(weights, "weights")
    scale = jnp.sqrt(weights)[:, None]
    return checks.blank(polar(scale * y) / scale)
