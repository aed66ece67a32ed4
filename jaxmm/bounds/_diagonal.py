"""Diagonal bounds D >= W, in the sense that D - W is positive semi-definite."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Square
from jaxmm._data.inputs import one_of
from jaxmm._data.intake import intake
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import is_semidefinite
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm.bounds._min_trace import min_trace_bound
from jaxmm.core.options import as_options

METHODS = ("min_trace", "eigenvalue", "trace", "scaled_diagonal", "frobenius", "row_sum", "gershgorin")


def diagonal(w: ArrayLike, method: str = "min_trace") -> Array:
    """Return a vector ``d`` for which ``diag(d) - w`` is positive semi-definite.

    For an indefinite ``w``, ``"trace"`` and ``"scaled_diagonal"`` are raised as far as needed.

    Args:
        w: A symmetric matrix of order n.
        method: ``"min_trace"`` gives the least sum; see ``min_trace``. ``"gershgorin"`` is each diagonal entry
            plus its row's other absolute values, and ``"scaled_diagonal"`` n times the diagonal. Four methods give all
            entries the same value: ``"eigenvalue"`` the largest eigenvalue, ``"trace"`` the trace, ``"frobenius"`` the
            Frobenius norm, and ``"row_sum"`` the largest sum of absolute values in a row.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.bounds.diagonal([[2, -1], [-1, 3]], "gershgorin"))
        [3. 4.]
    """
    return _diagonal(w, method=one_of(method, "method", METHODS))


@intake()
def _diagonal(checks: Checks, w: Square, *, method: str) -> Array:
    checks.finite(w, "w")
    w = checks.zeroed(checks.symmetric(w, "w"))
    return checks.blank(symmetric_bound(checks, w, method))


def symmetric_bound(checks: Checks, w: Array, method: str) -> Array:
    """Bound any symmetric matrix. Entries of the bound may be negative."""
    bound = diagonal_bound(checks, w, method)
    if method in ("trace", "scaled_diagonal"):
        bound = when(~is_semidefinite(w), lambda d: d + jnp.maximum(_largest_eigenvalue(w - jnp.diag(d)), 0), bound)
    return bound


def _largest_eigenvalue(w: Array) -> Array:
    values = lapack.eigvalsh(w)
    return values[-1] + 8 * tree.eps(w) * jnp.abs(values).max()


def diagonal_bound(checks: Checks, w: Array, method: str) -> Array:
    """Bound a matrix that is known to be positive semi-definite."""
    if method == "min_trace":
        # A run that stops early still gives a bound, and one that is all but the least.
        return min_trace_bound(checks, w, as_options({"max_steps": 500}, accelerate="auto"), warn=False).diagonal
    if method == "gershgorin":
        return jnp.abs(w).sum(axis=1) + 2 * jnp.minimum(jnp.diagonal(w), 0)
    if method == "scaled_diagonal":
        return len(w) * jnp.diagonal(w)
    if method == "row_sum":
        return jnp.full(len(w), jnp.abs(w).sum(axis=1).max())
    if method == "eigenvalue":
        return jnp.full(len(w), _largest_eigenvalue(w))
    return jnp.full(len(w), jnp.trace(w) if method == "trace" else tree.norm(w))
