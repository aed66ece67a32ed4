"""Rigid motions, and the classical solution."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data
from jaxmm._data.inputs import as_array
from jaxmm._data.intake import Reader, intake
from jaxmm._data.origins import Shift
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.rowwise import by_rows
from jaxmm._linalg.spectral import descending_eigh, polar, positive_signs
from jaxmm._linalg.subspace import leading_eigenvectors
from jaxmm._runtime import tree
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotations
from jaxmm.models._mds.pairs import Pairs, centred
from jaxmm.models._protocol import Fields


def rigid_motions(x: Array, anchored: Array | None = None) -> Array:
    """Return the directions of rotation and translation, or those of them that move no anchor."""
    n, p = x.shape
    shifts = jnp.broadcast_to(jnp.eye(p, dtype=x.dtype)[:, None], (p, n, p)) * jax.lax.stop_gradient(x.std())
    motions = jnp.concatenate([rotations(x - x.mean(axis=0)), shifts])
    if anchored is None:
        return motions
    moved = (motions * anchored[:, None]).reshape(len(motions), -1)
    values, vectors = descending_eigh(moved @ moved.T)
    return jnp.tensordot(vectors * (values <= 100 * tree.eps(x) * values[0]), motions, (0, 0))


def aligned(points: Array, target: Array, known: Array, scale: bool = False) -> Array:
    share = safe_divide(known.astype(points.dtype), known.sum(dtype=points.dtype))
    points = points - share @ points
    centre = share @ target
    cross = (points.T * share) @ (target - centre)
    turn = polar(cross)
    stretch = safe_divide(jnp.sum(turn * cross), share @ jnp.sum(points**2, axis=1)) if scale else 1
    return stretch * points @ turn + centre


def _as_target(reader: Reader, target: Any, name: str) -> Array:
    return as_array(target, name, shape=reader.first.shape, dtype=reader.dtype)


def procrustes(points: ArrayLike, target: ArrayLike, *, scale: bool = False) -> Array:
    """Rotate, reflect and shift ``points`` to minimize ``|points - target|²``.

    The answer has a closed form, so it takes no keywords of ``jaxmm.solve``.

    Args:
        points: A row of coordinates for each point.
        target: Where they should lie. Rows with a NaN are ignored.
        scale: Also stretch them by a common factor.

    Returns:
        The moved points.

    References:
        Schönemann (1966); Schönemann and Carroll (1970).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.procrustes([[0], [-1], [-3]], [[2], [4], [8]], scale=True).round(3).ravel())
        [2. 4. 8.]
    """
    return _procrustes(points, target, scale=bool(scale))


@intake(Shift("points"), Shift("target", None), may_widen=True)
def _procrustes(
    checks: Checks,
    points: Annotated[Array, Data("rows _")],
    target: Annotated[Array, Data("rows _", _as_target)],
    *,
    scale: bool,
) -> Array:
    checks.finite(points, "points")
    target, present = checks.observed(target, None, "target")
    checks.reject(~present.all(axis=1).any(), "target has no complete row")
    return checks.blank(aligned(points, target, present.all(axis=1), scale))


def inner_products(pairs: Pairs, vectors: Array) -> Array:
    """Multiply by the doubly centred -δ²/2, in which a missing pair has the mean square."""
    n = len(vectors)
    vectors = centred(vectors, pairs.real)
    if pairs.weights is None:
        present = by_rows(lambda _, d: jnp.sum(d >= 0, axis=1, dtype=d.dtype), pairs.delta).sum() - n
    else:
        present = pairs.weights.sum()

    def product(rows: Array, delta: Array, weights: Array | None) -> Array:
        missing = delta < 0 if weights is None else (weights == 0) & (rows[:, None] != jnp.arange(n))
        return jnp.where(missing, 2 * pairs.total / present, delta**2) @ vectors

    result = by_rows(product, pairs.delta, pairs.weights)
    return -centred(result, pairs.real) / 2


def principal_coordinates(basis: Array, product: Array) -> tuple[Array, Array]:
    """Return the best configuration within an orthonormal basis, and its eigenvalues, given B times the basis."""
    values, turn = descending_eigh(basis.T @ product)
    axes = basis @ turn
    return axes * positive_signs(axes) * safe_sqrt(values), values


def classical_basis(pairs: Pairs, ndim: int) -> Array:
    pairs = jax.lax.stop_gradient(pairs)
    support = jnp.ones_like(pairs.delta[0]) if pairs.real is None else pairs.real.astype(pairs.delta.dtype)
    return leading_eigenvectors(lambda v: inner_products(pairs, v), support, ndim)


def classical_start(pairs: Pairs, ndim: int) -> Array:
    basis = classical_basis(pairs, ndim)
    x = principal_coordinates(basis, inner_products(jax.lax.stop_gradient(pairs), basis))[0]
    return centred(x, pairs.real)


def random_points(key: Array, pairs: Pairs, ndim: int, count: tuple[int, ...] = ()) -> Array:
    """Return a configuration about as spread out as the data, or a stack of them."""
    spread = jax.lax.stop_gradient(safe_sqrt(pairs.total / pairs.mass.sum() / ndim))
    return spread * jax.random.normal(key, (*count, len(pairs.delta), ndim), pairs.delta.dtype)


def centred_embedding(solution: Solution) -> Fields:
    return {"embedding": solution.x - solution.x.mean(axis=0)}
