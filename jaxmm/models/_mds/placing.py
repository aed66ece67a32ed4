"""New objects in a finished embedding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._data.checks import Checks, ConvergenceWarning, checked
from jaxmm._data.declarations import CELLS, Weights
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import as_array, as_weights
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.batching import batch
from jaxmm.core.multistart import multistart
from jaxmm.models._linear import new_rows
from jaxmm.models._mds.pairs import blur_for, distances


def place(delta: Any, weights: Any, points: Any, transformation: tuple[Any, Any] | None, objects: Labels) -> Array:
    """``transformation`` holds the fit's dissimilarities and disparities, unless those are the same."""
    given = {"dissimilarities": delta, "weights": weights}
    new_rows(given, {"weights": Weights(CELLS)}, objects, len(points))
    rows = as_array(given["dissimilarities"], "dissimilarities", dtype=points.dtype)
    return _place(rows, as_weights(given["weights"], rows), points, transformation)


def _distances(x: Array, points: Array) -> Array:
    return distances(x[None], points, blur_for(jnp.mean(points**2)))[0]


def _stress(x: Array, points: Array, targets: Array, weights: Array) -> Array:
    return weights @ (targets - _distances(x, points)) ** 2


def _guttman(x: Array, points: Array, targets: Array, weights: Array) -> Array:
    """Each fixed point proposes the spot at the right distance in the direction of x; take their mean."""
    return weights @ (points + (targets / _distances(x, points))[:, None] * (x - points)) / weights.sum()


_ONE_POINT = Algorithm(_stress, _guttman, project=unconstrained, space=spaces.real())


def _starts(points: Array, targets: Array, weights: Array) -> Array:
    """Return the nearest object's point, that of trilateration, and their mirror images in the centre."""
    shares = weights / weights.sum()
    centre = shares @ points
    offsets = points - centre
    closest = jnp.argmin(jnp.where(weights > 0, targets, jnp.inf))
    excess = jnp.sum(offsets**2, axis=1) - targets**2
    trilaterated = lapack.pinv((offsets.T * shares) @ offsets, hermitian=True) @ ((shares * excess) @ offsets) / 2
    starts = centre + jnp.stack([offsets[closest], trilaterated, -offsets[closest], -trilaterated])
    return jnp.where(targets[closest] == 0, points[closest], starts)  # a copy of an object belongs where that is


def _best(points: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    starts = _starts(*jax.lax.stop_gradient((points, targets, weights)))
    best = multistart(_ONE_POINT, starts, points, targets, weights, accelerate="auto").best
    return best.x, best.converged


def _transformed(delta: Array, known: Array, disparities: Array) -> Array:
    """Interpolate, and beyond the largest dissimilarity keep its ratio."""
    known, disparities = (jnp.nan_to_num(table).ravel() for table in (known, disparities))
    order = jnp.lexsort((disparities, known))
    known = known[order]
    disparities = disparities[order]
    return jnp.where(
        delta > known[-1], delta * safe_divide(disparities[-1], known[-1]), jnp.interp(delta, known, disparities)
    )


@checked
def _place(checks: Checks, delta: Array, weights: Array | None, points: Array, transformation: Any) -> Array:
    targets, weights = jax.tree.map(jnp.atleast_2d, checks.observed(delta, weights, "dissimilarities"))
    checks.non_negative(targets, "dissimilarities")
    ndim = points.shape[1]
    counts = jnp.count_nonzero(weights, axis=1)
    checks.reject(counts == 0, "new objects {which} have no dissimilarity to be placed by")
    few = counts < min(ndim + 1, len(points))
    checks.caution(
        few, f"new objects {{which}} have fewer than {ndim + 1} dissimilarities, so their place is not unique"
    )
    if transformation is not None:
        targets = jnp.where(targets > 0, _transformed(targets, *transformation), 0)
    found, converged = batch(_best, (None, 0, 0))(points, targets, weights)
    checks.caution(~converged & ~few, "the places of new objects {which} have not converged", ConvergenceWarning)
    return checks.blank(found).reshape(*delta.shape[:-1], ndim)
