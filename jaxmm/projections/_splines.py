"""B-splines, and projection on the monotone ones."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, checked
from jaxmm._data.declarations import Categories, RowWeights, Setting, Vector, as_given
from jaxmm._data.inputs import as_array, as_count
from jaxmm._data.intake import Reader, intake
from jaxmm._data.origins import Shift
from jaxmm._data.positions import as_coordinates, as_places_like
from jaxmm._linalg.dense import safe_divide
from jaxmm._solvers.nnls import nnls
from jaxmm.projections._common import observed


def as_knots(knots: Any, dtype: Any) -> Array:
    """Return the interior knots or, for a count, that many NaNs, which stand for quantiles."""
    if jnp.ndim(knots) == 0:
        return jnp.full(as_count(knots, "knots", 0), jnp.nan, dtype)
    return as_array(knots, "knots", ndim=1, dtype=dtype)


def _as_places(positions: Any, knots: Any, like: Array | None = None) -> tuple[Array, Array]:
    """Convert positions and knots, which may be times. Only their differences matter, so they are centred."""
    places, scale = as_coordinates(positions, "positions")
    if hasattr(knots, "__len__") and getattr(knots, "ndim", 1) > 0 and len(knots):
        knots = as_places_like(knots, "knots", scale)
    shape, dtype = (None, None) if like is None else (like.shape, like.dtype)
    x = as_array(places, "positions", ndim=1, shape=shape, dtype=dtype)
    return x, as_knots(knots, x.dtype)


def b_splines(positions: Array, present: Array, knots: Array, degree: int) -> Array:
    """Evaluate the basis by the recursion of Cox and de Boor, over the range of the ``present`` positions."""
    known = jnp.where(present, positions, jnp.nan)
    low = jnp.nanmin(known)
    high = jnp.nanmax(known)
    quantiles = jnp.nanquantile(known, jnp.linspace(0, 1, len(knots) + 2, dtype=positions.dtype)[1:-1])
    inner = jnp.sort(jnp.clip(jnp.where(jnp.isnan(knots), quantiles, knots), low, high))
    t = jnp.concatenate([jnp.full(degree + 1, low), inner, jnp.full(degree + 1, high)])
    x = jnp.clip(positions, low, high)[:, None]
    span = degree + jnp.sum((inner <= x) & (inner < high), axis=1, keepdims=True)
    basis = (span == jnp.arange(len(t) - 1)).astype(x.dtype)
    for d in range(1, degree + 1):
        rising = safe_divide(x - t[:-d], t[d:] - t[:-d])
        basis = rising[:, :-1] * basis[:, :-1] + (1 - rising[:, 1:]) * basis[:, 1:]
    return basis


def ramps(basis: Array) -> Array:
    """Turn B-splines into I-splines, which rise from 0 to 1. The first is the constant."""
    return basis @ jnp.tri(basis.shape[1], dtype=basis.dtype)


def monotone_fit(y: Array, weights: Array, rising: Array) -> Array:
    """Project on a free constant plus non-negative multiples of the columns of ``rising``."""
    centred = rising - weights @ rising / weights.sum()
    mean = weights @ y / weights.sum()
    return mean + centred @ nnls((centred.T * weights) @ centred, (weights * (y - mean)) @ centred)


def spline_basis(positions: ArrayLike, *, knots: int | ArrayLike = 3, degree: int = 2) -> Array:
    """Return the values of the B-splines at ``positions``, with a column for each spline.

    ``knots`` is a list of the interior knots, or a number of knots to place at evenly spaced quantiles.
    """
    return _basis(*_as_places(positions, knots), degree=as_count(degree, "degree", 0))


@checked
def _basis(checks: Checks, positions: Array, knots: Array, *, degree: int) -> Array:
    checks.finite(positions, "positions")
    return checks.blank(b_splines(positions, jnp.asarray(True), knots, degree))


def monotone_spline(
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    positions: ArrayLike | None = None,
    knots: int | ArrayLike = 3,
    degree: int = 2,
    increasing: bool = True,
) -> Array:
    """Return the nearest spline in ``positions`` whose B-spline coefficients are monotone.

    Up to degree 2 those are all the monotone splines. ``knots`` and ``degree`` are as for ``spline_basis``.
    """
    return _spline(y, weights, positions, knots, degree=as_count(degree, "degree"), sign=1 if increasing else -1)


def _as_knotted(reader: Reader, knots: Any, name: str) -> Array:
    """The positions are converted with the knots, which are on their scale."""
    positions = np.arange(len(reader.first)) if reader.given["positions"] is None else reader.given["positions"]
    reader.given["positions"], knots = _as_places(positions, knots, reader.first)
    return knots


@intake(Shift("y", None))
def _spline(
    checks: Checks,
    y: Vector,
    weights: RowWeights,
    positions: Annotated[Any, Categories("rows", as_given)],
    knots: Annotated[Any, Setting(None, _as_knotted)],
    *,
    degree: int,
    sign: int,
) -> Array:
    y, weights = observed(checks, y, weights)
    checks.finite(positions, "positions")
    rising = ramps(b_splines(positions, jax.lax.stop_gradient(weights) > 0, knots, degree))[:, 1:]
    return checks.blank(sign * monotone_fit(sign * y, weights, rising))
