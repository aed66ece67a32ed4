"""Rank-one bounds uv' >= W, cell by cell."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, ConvergenceWarning, checked
from jaxmm._numerics.inputs import as_array, as_square, one_of
from jaxmm._numerics.intake import intake
from jaxmm.bounds._one_sided import fit_from_above

METHODS = ("max", "row", "column", "optimal", "l1", "linf")


@intake(square_if="symmetric", weights="rows columns")
def rank_one(weights: ArrayLike, method: str = "optimal", *, symmetric: bool = False) -> tuple[Array, Array]:
    """Return positive vectors ``u`` and ``v`` with ``u[i] * v[j] >= weights[i, j]``, exactly.

    Args:
        weights: A non-negative matrix. Zeros constrain nothing and are skipped.
        method: ``"max"``, ``"row"`` and ``"column"`` take the largest weight overall, in each row or in each
            column. With ``r = log u[i] + log v[j] - log weights[i, j]``, ``"optimal"`` minimizes the sum of
            ``r²``, ``"l1"`` the sum of ``r`` and ``"linf"`` the largest ``r``.
        symmetric: For symmetric weights, return ``u`` twice, with ``u[i] * u[j] >= weights[i, j]``.

    Traced weights that are invalid give NaN.

    >>> import jaxmm
    >>> u, v = jaxmm.bounds.rank_one([[1, 2], [3, 4]], "row")
    >>> print(u, v)
    [2. 4.] [1. 1.]
    """
    one_of(method, "method", METHODS)
    matrix = as_square(weights, "weights", masked=0) if symmetric else as_array(weights, "weights", ndim=2, masked=0)
    return _checked_bound(matrix, method=method, symmetric=bool(symmetric))


@checked
def _checked_bound(checks: Checks, weights: Array, *, method: str, symmetric: bool) -> tuple[Array, Array]:
    checks.weights(weights)
    if symmetric:
        checks.symmetric(weights, "weights")
    return checks.blank(rank_one_bound(checks, jnp.where(checks.valid, weights, 1), method, symmetric))


def rank_one_bound(checks: Checks, weights: Array, method: str, symmetric: bool = False) -> tuple[Array, Array]:
    """Bound weights that are known to be valid."""
    if symmetric:
        # The programs are convex and unchanged by swapping u and v, so the geometric mean is optimal too.
        u, v = rank_one_bound(checks, jnp.maximum(weights, weights.T), method)
        u = _cleared(jnp.sqrt(u) * jnp.sqrt(v))
        return u, u
    n, m = weights.shape
    if method == "column" or (n < m and method not in ("max", "row")):
        v, u = rank_one_bound(checks, weights.T, "row" if method == "column" else method)
        return u, v
    if method in ("max", "row"):
        u = weights.max(axis=1) if method == "row" else jnp.full(n, weights.max())
        return _positive(u), jnp.ones(m, weights.dtype)

    observed = weights > 0
    b, gap = fit_from_above(jnp.log(jnp.where(observed, weights, 1)), observed, method)
    message = "the bound holds, but is not quite the tightest: a duality gap of {gap} for each cell remains"
    checks.caution(~(gap <= tree.eps(weights) ** 0.4), message, ConvergenceWarning, gap=gap)
    # Given one factor, the least feasible other factor is best in every norm.
    u = _positive(jnp.max(weights / jnp.exp(b - b.mean()), axis=1))
    return _cleared(u), _positive(jnp.max(weights / u[:, None], axis=0))


def _positive(u: Array) -> Array:
    """Give a line without weights, which any factor would bound, the least of the other factors."""
    least = jax.lax.stop_gradient(jnp.min(jnp.where(u > 0, u, jnp.inf)))
    return jnp.where(u > 0, u, jnp.where(jnp.isfinite(least), least, 1))


def _cleared(u: Array) -> Array:
    """Raise ``u`` by more than the rounding of the few operations behind it."""
    return u * (1 + 4 * tree.eps(u))
