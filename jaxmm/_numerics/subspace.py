"""Leading singular vectors without a full decomposition."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.spectral import svd

_SPARE = 6
_SWEEPS = 2


def _whitened(tall: Array) -> tuple[Array, Array, Array]:
    """Return a rough SVD from the small Gram matrix. Values lost to rounding get a floor, not a zero."""
    unit = jnp.maximum(jnp.max(jnp.abs(tall)), 1e-30)
    tall /= unit
    values, vectors = jnp.linalg.eigh(tall.T @ tall)
    s = jnp.sqrt(jnp.maximum(values[::-1], tree.eps(tall) * jnp.maximum(values[-1], 1)))
    return tall @ (vectors[:, ::-1] / s), unit * s, vectors[:, ::-1]


def sketched_svd(tall: Array, rank: int) -> tuple[Array, Array, Array]:
    """Approximate the leading U, s and V by subspace iteration, well enough for a start."""
    width = rank + _SPARE
    if 2 * width >= tall.shape[1]:
        return svd(tall)

    def sweep(_: int, basis: Array) -> Array:
        return _whitened((_whitened(tall @ basis)[0].T @ tall).T)[0]

    basis = jax.lax.fori_loop(0, _SWEEPS, sweep, tree.scatter(jnp.zeros((tall.shape[1], width), tall.dtype), 0))
    u, s, v = _whitened(tall @ basis)
    return u, s, basis @ v
