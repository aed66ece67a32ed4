"""Checks of input that take a factorization."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import is_semidefinite
from jaxmm._runtime import tree

_PIVOT_ULPS = 64  # a smaller pivot, relative to its diagonal entry, is rounding


def check_semidefinite(checks: Checks, x: Array, name: str) -> Array:
    """Reject what is not symmetric and positive semi-definite, and return the symmetric part."""
    checks.finite(x, name)
    x = checks.symmetric(x, name)
    message = f"{name} is indefinite; it must be positive semi-definite"
    checks.reject(~is_semidefinite(x), message)
    return x


def check_definite(checks: Checks, x: Array, name: str) -> Array:
    """Reject what is not symmetric and positive definite, and return the symmetric part."""
    checks.finite(x, name)
    x = checks.symmetric(x, name)
    pivots = jnp.diagonal(lapack.cholesky(jax.lax.stop_gradient(x))) ** 2
    regular = pivots > _PIVOT_ULPS * tree.eps(x) * jnp.diagonal(x)
    checks.reject(~regular.all(), f"{name} is singular or indefinite; it must be positive definite")
    return x
