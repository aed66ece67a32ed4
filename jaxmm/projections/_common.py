"""What every projection does with its input."""

from jax import Array

from jaxmm._data.checks import Checks


def observed(checks: Checks, y: Array, weights: Array | None) -> tuple[Array, Array]:
    y, weights = checks.observed(y, weights, "y")
    checks.reject(weights.max() == 0, "y has no observed entry: all are NaN or have weight 0")
    return y, weights
