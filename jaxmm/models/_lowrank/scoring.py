"""Scores for new rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.frames import Labels
from jaxmm._numerics.inputs import as_array, as_values, as_weights
from jaxmm._numerics.intake import CELL_WEIGHTS
from jaxmm._numerics.linalg import normal_matrices, root
from jaxmm._numerics.tracing import is_traced
from jaxmm.models import _linear as linear
from jaxmm.models._lowrank.identify import pseudo_inverses


def as_new_rows(x: Any, weights: Any, columns: Labels, mean: Any, name: str = "x") -> tuple[Array, Array | None]:
    """Return one or more new rows, in the order of the fit's ``columns`` and less its ``mean``, and their weights."""
    given = {name: x, "weights": weights}
    linear.new_rows(given, {"weights": CELL_WEIGHTS}, columns, len(mean))
    rows = as_values(given[name], name, complex_too=jnp.iscomplexobj(mean))
    rows = as_array(rows - (mean if is_traced(mean) else np.asarray(mean)), name, ndim=(1, 2), complex_too=True)
    return rows, as_weights(given["weights"], rows)


@checked
def score_rows(
    checks: Checks, x: Array, weights: Array | None, loadings: Array, penalty: tuple[Array, Array] | None
) -> Array:
    """Regress each centred row on the loadings. ``penalty`` holds a fit's ridge, if any, and singular values."""
    rows, weights = jax.tree.map(jnp.atleast_2d, checks.observed(x, weights, "x"))
    rank = loadings.shape[1]
    message = f"rows {{which}} have fewer than {rank} observed cells; their scores are those of minimum norm"
    checks.caution(jnp.count_nonzero(weights, axis=1) < rank, message)
    # The ridge acts on the balanced factors, in which each side carries the root of a singular value.
    scale = jnp.ones(rank, x.dtype) if penalty is None else root(penalty[1])
    normal = normal_matrices(loadings * scale, weights, axis=1)
    if penalty is not None:
        normal += penalty[0] * jnp.eye(rank, dtype=x.dtype)[:, :, None]
    new = jnp.einsum("ist,it->is", pseudo_inverses(normal), (weights * rows) @ loadings.conj() * scale)
    return checks.blank((new * scale).reshape(*x.shape[:-1], rank))
