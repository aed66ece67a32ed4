"""The Jacobian of an algorithm's map."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_arguments, as_iterate
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.algorithm import Algorithm, require_algorithm
from jaxmm.core.minimization import Minimization
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import deflation

MOST_DENSE = 5000
NONFINITE_JACOBIAN = "the Jacobian at x is not finite: the update is not differentiable there, or gives NaN"


class Point(NamedTuple):
    """Where an analysis is made. ``aux`` is held as it is there."""

    x: PyTree
    aux: PyTree
    args: tuple[Any, ...]

    @property
    def size(self) -> int:
        """The most real variables that ``x`` can have."""
        leaves = [leaf for leaf in jax.tree.leaves(self.x) if hasattr(leaf, "shape") or isinstance(leaf, Number)]
        sizes = [
            (jnp.size(a) * (1 + jnp.iscomplexobj(a)), jnp.issubdtype(jnp.result_type(a), jnp.inexact)) for a in leaves
        ]
        return sum(size for size, inexact in sizes if inexact) or sum(size for size, _ in sizes)


def as_point(algorithm: Algorithm, x: PyTree, aux: PyTree, args: tuple[Any, ...]) -> Point:
    """Convert the leading arguments of every analysis. ``x`` may be a ``Solution``."""
    require_algorithm(algorithm)
    if isinstance(x, Solution):
        x, aux = x.x, x.aux if aux is None else aux
    return Point(as_iterate(x, "x"), as_arguments(aux), as_arguments(args))


def require_dense_size(at: Point) -> None:
    if at.size > MOST_DENSE:
        raise ValueError(
            f"x has {at.size:,} entries, and a dense Jacobian is limited to {MOST_DENSE:,}; "
            "jaxmm.rate and jaxmm.diagnose need no matrix and work at any size"
        )


class Flattened:
    """An algorithm near ``x``, as functions of one vector."""

    def __init__(self, checks: Checks, algorithm: Algorithm, at: Point):
        checks.finite(at.x, "x")
        self.algorithm = algorithm
        self._problem = problem = Minimization(algorithm, *at)
        self._given = (problem.side, at.args)
        self.x, self.variables = ravel_pytree(problem.start)

    def unravel(self, z: Array) -> PyTree:
        """Return the user's ``x`` for these variables."""
        return self._problem.x(self.variables(z), self._problem.side)

    def objective(self, z: Array) -> Array:
        return self._problem.objective(self.variables(z), *self._given)

    def surrogate(self, z: Array, support: Array) -> Array:
        return self._problem.surrogate(self.variables(z), self.variables(support), *self._given)

    def update(self, z: Array) -> Array:
        return ravel_pytree(self._problem.update(self.variables(z), *self._given)[0])[0]

    def project(self, z: Array) -> Array:
        return ravel_pytree(self._problem.project(self.variables(z), *self._given))[0]

    def inside(self, z: Array, near: Array) -> Array:
        """Keep ``z`` on the side of 0 and 1 that ``near`` is on, where those may be boundaries."""
        point = self.variables(near)
        return ravel_pytree(keep_inside(self.variables(z), Pair(point, point, tree.norm(near))))[0]

    def lies_in(self, domain: Callable[..., Array] | None, z: Array) -> Array:
        return jnp.asarray(domain is None or jnp.all(domain(self.unravel(z), *self._problem.rest(*self._given))))

    def directions(self, z: Array) -> Array | None:
        return self._problem.directions(self.variables(z), *self._given)

    def deflation(self, z: Array) -> Operator:
        return deflation(self.directions(z))

    def deflated_operator(self, z: Array) -> Operator:
        """Return v -> P J P v, where the projector P removes the declared symmetries."""
        deflate = self.deflation(z)
        _, product = jax.linearize(self.update, z)
        return lambda v: deflate(product(deflate(v)))

    def deflated_matrix(self, z: Array) -> Array:
        deflate = self.deflation(z)
        return jax.jacfwd(lambda v: deflate(self.update(z + deflate(v))))(jnp.zeros_like(z))


def jacobian(algorithm: Algorithm, x: PyTree, *args: Any, aux: PyTree = None) -> Array:
    """Return the Jacobian of the map at ``x``, by ``jax.jacfwd``.

    Rows and columns follow ``jax.flatten_util.ravel_pytree`` of the variables; a complex array counts as its real
    part followed by its imaginary part. Declared symmetries are not removed, and ``aux`` is held fixed. ``x`` may
    have up to 5,000 entries; beyond that use ``rate``.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.jacobian(jaxmm.Algorithm(lambda x: x**2, lambda x: x / 2), 1.0))
        [[0.5]]
    """
    at = as_point(algorithm, x, aux, args)
    require_dense_size(at)
    return _jacobian(algorithm, at)


@checked
def _jacobian(checks: Checks, algorithm: Algorithm, at: Point) -> Array:
    flat = Flattened(checks, algorithm, at)
    matrix = jax.jacfwd(flat.update)(flat.x)
    checks.caution(~jnp.isfinite(matrix).all(), NONFINITE_JACOBIAN, RuntimeWarning)
    return checks.blank(matrix)
