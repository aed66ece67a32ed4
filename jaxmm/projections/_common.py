"""What every projection does with its input."""

from typing import Any

from jax import Array

from jaxmm._numerics.checks import Checks
from jaxmm._numerics.inputs import as_array, as_weights


def as_vector(y: Any, weights: Any) -> tuple[Array, Array | None]:
    vector = as_array(y, "y", ndim=1)
    return vector, as_weights(weights, vector)


def observed(checks: Checks, y: Array, weights: Array | None) -> tuple[Array, Array]:
    y, weights = checks.observed(y, weights, "y")
    checks.reject(weights.max() == 0, "y has no observed entry: all are NaN or have weight 0")
    return y, weights
