"""The Jacobian of an algorithm's map."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_arguments, as_iterate
from jaxmm._numerics.krylov import Operator
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm, objective_at, require_algorithm, settle_dtypes, update_at
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import deflation, directions_at

MOST_DENSE = 5000
NONFINITE_JACOBIAN = "the Jacobian at x is not finite: the update is not differentiable there, or gives NaN"


def as_point(algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, tuple[Any, ...]]:
    """Convert the leading arguments of every analysis. ``x`` may be a ``Solution``."""
    require_algorithm(algorithm)
    return as_iterate(x.x if isinstance(x, Solution) else x, "x"), as_arguments(args)


def require_dense_size(x: PyTree) -> None:
    if tree.size(x) > MOST_DENSE:
        raise ValueError(
            f"x has {tree.size(x):,} entries, and a dense Jacobian is limited to {MOST_DENSE:,}; "
            "jaxmm.rate and jaxmm.diagnose need no matrix and work at any size"
        )


class Flattened:
    """An algorithm near ``x``, as functions of one vector."""

    def __init__(self, checks: Checks, algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]):
        checks.finite(x, "x")
        self.x, self.unravel = ravel_pytree(settle_dtypes(algorithm, x, args))
        self.algorithm = algorithm
        self._args = args

    def objective(self, z: Array) -> Array:
        return objective_at(self.algorithm, self.unravel(z), self._args)

    def update(self, z: Array) -> Array:
        return ravel_pytree(update_at(self.algorithm, self.unravel(z), self._args))[0]

    def project(self, z: Array) -> Array:
        if self.algorithm.project is None:
            return z
        return ravel_pytree(self.algorithm.project(self.unravel(z), *self._args))[0].astype(z.dtype)

    def deflation(self, z: Array) -> Operator:
        return deflation(directions_at(self.algorithm, self.unravel(z), self._args))

    def deflated_operator(self, z: Array) -> Operator:
        """Return v -> P J P v, where the projector P removes the declared symmetries."""
        deflate, (_, product) = self.deflation(z), jax.linearize(self.update, z)
        return lambda v: deflate(product(deflate(v)))

    def deflated_matrix(self, z: Array) -> Array:
        deflate = self.deflation(z)
        return jax.jacfwd(lambda v: deflate(self.update(z + deflate(v))))(jnp.zeros_like(z))


def jacobian(algorithm: Algorithm, x: PyTree, *args: Any) -> Array:
    """Return the Jacobian of the map at ``x``, by ``jax.jacfwd``.

    Rows and columns follow ``jax.flatten_util.ravel_pytree(x)``. Declared symmetries are not removed. ``x`` may
    have up to 5,000 entries; beyond that use ``rate``.

    >>> import jaxmm
    >>> print(jaxmm.jacobian(jaxmm.Algorithm(lambda x: x**2, lambda x: x / 2), 1.0))
    [[0.5]]
    """
    x, args = as_point(algorithm, x, args)
    require_dense_size(x)
    return _jacobian(algorithm, x, args)


@checked
def _jacobian(checks: Checks, algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]) -> Array:
    flat = Flattened(checks, algorithm, x, args)
    matrix = jax.jacfwd(flat.update)(flat.x)
    checks.caution(~jnp.isfinite(matrix).all(), NONFINITE_JACOBIAN, RuntimeWarning)
    return checks.blank(matrix)
