"""Rank-one bounds uv' >= W, cell by cell."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, ConvergenceWarning
from jaxmm._data.declarations import ANY_AXES, Weights
from jaxmm._data.inputs import one_of
from jaxmm._data.intake import intake
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.multilinear import other_axes, outer
from jaxmm._runtime import tree
from jaxmm.bounds._one_sided import fit_from_above

METHODS = ("max", "row", "column", "optimal", "l1", "linf", "margins")
_SCALING_SWEEPS = 2


def rank_one(weights: ArrayLike, method: str = "optimal", *, symmetric: bool = False) -> Any:
    """Return positive vectors ``u`` and ``v`` with ``u[i] * v[j] >= weights[i, j]``, exactly.

    Inside ``jax.jit`` or ``jaxmm.batch``, invalid weights give NaN instead of an error.

    Args:
        weights: A non-negative matrix. Zeros constrain nothing and are skipped. An array with more axes gets a vector
            for each: its first axis is bounded against the rest, and so on.
        method: ``"max"``, ``"row"`` and ``"column"`` take the largest weight overall, in each row or in each
            column. With ``r = log u[i] + log v[j] - log weights[i, j]``, ``"optimal"`` minimizes the sum of
            ``r²``, ``"l1"`` the sum of ``r`` and ``"linf"`` the largest ``r``. ``"margins"`` raises a fit of the
            weights' margins until it is a bound, which is cheap, and exact for weights of rank one.
        symmetric: For symmetric weights, return ``u`` twice, with ``u[i] * u[j] >= weights[i, j]``.

    Examples:
        >>> import jaxmm
        >>> u, v = jaxmm.bounds.rank_one([[1, 2], [3, 4]], "row")
        >>> print(u, v)
        [2. 4.] [1. 1.]
    """
    return _checked_bound(weights, method=one_of(method, "method", METHODS), symmetric=bool(symmetric))


@intake(square_if="symmetric")
def _checked_bound(
    checks: Checks,
    weights: Annotated[Array, Weights(ANY_AXES.removeprefix("rows|"), optional=False)],
    *,
    method: str,
    symmetric: bool,
) -> tuple[Array, ...]:
    checks.weights(weights)
    if symmetric:
        checks.symmetric(weights, "weights")
    weights = jnp.where(checks.valid, weights, 1)
    return checks.blank(
        rank_one_bound(checks, weights, method, True) if symmetric else bound_by_axes(checks, weights, method)
    )


def bound_by_axes(checks: Checks, weights: Array, method: str) -> tuple[Array, ...]:
    """Bound valid weights with any number of axes."""
    if weights.ndim == 1:
        return (_positive(weights if method != "max" else jnp.full_like(weights, weights.max())),)
    if method == "margins":
        return _from_margins(weights)
    first, rest = rank_one_bound(checks, weights.reshape(len(weights), -1), method)
    if weights.ndim == 2:
        return first, rest
    return _cleared(first), *bound_by_axes(checks, rest.reshape(weights.shape[1:]), method)


def _from_margins(weights: Array) -> tuple[Array, ...]:
    """Fit the margins of the observed cells, then give each axis in turn the least factors that the others allow."""
    vectors = [jnp.ones(length, weights.dtype) for length in weights.shape]
    for sweep in range(_SCALING_SWEEPS + 1):
        for axis in range(weights.ndim):
            others = other_axes(axis, weights.ndim)
            product = outer([jnp.ones_like(v) if k == axis else v for k, v in enumerate(vectors)])
            if sweep < _SCALING_SWEEPS:
                vectors[axis] = _positive(safe_divide(weights.sum(others), jnp.sum(product, others, where=weights > 0)))
            else:
                vectors[axis] = _positive(jnp.max(weights / product, others))
    return tuple(map(_cleared, vectors))


def rank_one_bound(checks: Checks, weights: Array, method: str, symmetric: bool = False) -> tuple[Array, Array]:
    """Bound weights that are known to be valid."""
    if symmetric:
        # The programs are convex and unchanged by swapping u and v, so the geometric mean is optimal too.
        u, v = rank_one_bound(checks, jnp.maximum(weights, weights.T), method)
        u = _cleared(jnp.sqrt(u) * jnp.sqrt(v))
        return u, u
    if method == "margins":
        u, v = _from_margins(weights)
        return u, v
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
