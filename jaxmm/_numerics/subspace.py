"""Leading singular and eigen subspaces without a full decomposition."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree

_SPARE = 6


def dominant_basis(product: Callable[[Array], Array], like: Array, rank: int, sweeps: int) -> Array:
    """Return an orthonormal basis that about contains the ``rank`` dominant eigenvectors of a symmetric map.

    ``like`` is a vector of the right length and dtype. A short one gets the whole space.
    """
    width = rank + _SPARE
    if width >= like.size:
        return jnp.eye(like.size, dtype=like.dtype)
    start = tree.scatter(jnp.zeros((like.size, width), like.dtype), 0)
    return jax.lax.fori_loop(0, sweeps, lambda _, basis: jnp.linalg.qr(product(basis))[0], start)
