"""Coordinates in which a design is well conditioned."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_peaks, safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when

_QUICK_POWER = 0.25  # of eps: up to this condition, the Gram matrix keeps half the digits


def whitening(rows: Array) -> Array:
    """Return a constant square T for which the columns of ``rows @ T`` are orthonormal, or 0 beyond its rank."""
    peaks = column_peaks(rows)
    rows = jax.lax.stop_gradient(rows) / peaks
    n, p = rows.shape
    eps = tree.eps(rows)
    gram = rows.T @ rows
    scale = safe_divide(1, jnp.sqrt(jnp.diagonal(gram)))
    factor = lapack.cholesky(gram * jnp.outer(scale, scale))
    quick = lapack.solve_triangular(factor.T, jnp.eye(p, dtype=rows.dtype))

    def by_svd(_: Array) -> Array:
        scaled = jnp.nan_to_num(jnp.pad(rows * scale, ((0, max(p - n, 0)), (0, 0))), posinf=0, neginf=0)
        _, s, vt = lapack.svd(scaled)
        return safe_divide(vt.T, jnp.where(s > 8 * eps * max(n, p) ** 0.5 * s[0], s, 0))

    return (scale / peaks)[:, None] * when(~(jnp.abs(quick).max() < eps**-_QUICK_POWER), by_svd, quick)
