"""Scores for new rows."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.linalg import normal_matrices, root
from jaxmm.models._lowrank.identify import pseudo_inverses


@checked
def score_rows(
    checks: Checks, x: Array, weights: Array | None, loadings: Array, mean: Array, penalty: tuple[Array, Array] | None
) -> Array:
    """Regress each row on the loadings. ``penalty`` holds the ridge and the singular values of a fit that had one."""
    rows, weights = jax.tree.map(jnp.atleast_2d, checks.observed(x, weights, "x"))
    rank = loadings.shape[1]
    message = f"rows {{which}} have fewer than {rank} observed cells; their scores are those of minimum norm"
    checks.caution(jnp.count_nonzero(weights, axis=1) < rank, message)
    # The ridge acts on the balanced factors, in which each side carries the root of a singular value.
    scale = jnp.ones(rank, x.dtype) if penalty is None else root(penalty[1])
    normal = normal_matrices(loadings * scale, weights, axis=1)
    if penalty is not None:
        normal += penalty[0] * jnp.eye(rank, dtype=x.dtype)[:, :, None]
    new = jnp.einsum("ist,it->is", pseudo_inverses(normal), (weights * (rows - mean)) @ loadings.conj() * scale)
    return checks.blank((new * scale).reshape(*x.shape[:-1], rank))
