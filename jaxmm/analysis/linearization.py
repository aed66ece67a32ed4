"""The Jacobian of an algorithm's map."""

import functools
from collections.abc import Callable
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_arguments, as_iterate
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import tree
from jaxmm._runtime.dependence import iterates_to_a_tolerance
from jaxmm._runtime.tracing import Closure
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import frozen
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.algorithm import Algorithm, require_algorithm
from jaxmm.core.derivatives.inexact import is_linear
from jaxmm.core.minimization import Minimization
from jaxmm.core.solution import Solution
from jaxmm.core.space import is_unbounded
from jaxmm.core.symmetries import deflation, unchanged_by

MOST_DENSE = 5000
_INSIDE_ULPS = 4  # the rounding of a projection
_NOT_LINEAR = (
    "the update has no Jacobian that JAX can find: it holds an inexact inner solver, such as conjugate gradients that "
    "are cut short, or it gives NaN. Let that solver converge, or take the observed rate from jaxmm.diagnose of a "
    "plain run with history=True"
)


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

    analysis = "jaxmm.rate"  # the function that messages refer to
    nonfinite = "the Jacobian at x is not finite: the update is not differentiable there, or gives NaN"

    def __init__(self, checks: Checks, algorithm: Algorithm, at: Point):
        checks.finite(at.x, "x")
        self.algorithm = algorithm
        self._problem = problem = Minimization(algorithm, *at)
        self._given = (problem.side, at.args)
        self._checks = checks
        self.space = problem.space
        self.x, self.variables = ravel_pytree(problem.start)
        self.is_explained = jnp.asarray(False)  # a warning has said why the Jacobian is NaN

    def unravel(self, z: Array) -> PyTree:
        """Return the user's ``x`` for these variables."""
        return self._problem.x(self.variables(z), self._problem.side)

    def objective(self, z: Array) -> Array:
        return self._problem.objective(self.variables(z), *self._given)

    def surrogate(self, z: Array, support: Array) -> Array:
        return self._problem.surrogate(self.variables(z), self.variables(support), *self._given)

    def update(self, z: Array) -> Array:
        return ravel_pytree(self._problem.update(self.variables(z), *self._given)[0])[0]

    @property
    def has_linear_space(self) -> bool:
        return all(space.is_linear for space in jax.tree.leaves(self.algorithm.space))

    @property
    def knows_feasible(self) -> bool:
        """Otherwise only the map's outputs are. A linear space gives the form of x, and may hide a rank or a cone."""
        return self.algorithm.project is not None or not self.has_linear_space

    def project(self, z: Array) -> Array:
        if self.space is not None:  # a step may end on the boundary, of which ``inside`` stops short
            nearest = self.space.project(z)
            is_in = tree.norm(nearest - z) <= _INSIDE_ULPS * tree.eps(z) * tree.norm(z)
            z = jnp.where(is_in, nearest, self.inside(z, self.x))
        return ravel_pytree(self._problem.project(self.variables(z), *self._given))[0]

    def inside(self, z: Array, near: Array) -> Array:
        """Keep ``z`` in the space; without one, on the side of 0 and 1 that ``near`` is on, if those may be bounds."""
        if self.space is not None:
            return self.space.confine(z, near, near)
        point = self.variables(near)
        return ravel_pytree(keep_inside(self.variables(z), Pair(point, point, tree.norm(near))))[0]

    def tangent(self, v: Array) -> Array:
        return v if self.space is None else self.space.tangent(self.x, v)

    def lies_in(self, domain: Callable[..., Array] | None, z: Array) -> Array:
        return jnp.asarray(domain is None or jnp.all(domain(self.unravel(z), *self._problem.rest(*self._given))))

    def directions(self) -> Array | None:
        """Return the declared symmetries, but for those that lead out of the space."""
        declared = self._problem.directions(self.variables(self.x), *self._given)
        return declared if is_unbounded(self.algorithm.space) else unchanged_by(self.tangent, declared)

    @functools.cached_property
    def _linearized(self) -> tuple[Array, Operator]:
        """The image of x and the Jacobian there, which is NaN with a warning if JAX cannot find it."""
        image, product = jax.linearize(self.update, self.x)
        if not iterates_to_a_tolerance(Closure.trace(self.update, self.x).program.value[0]):
            return image, product
        is_wrong = ~is_linear(frozen(product, self.x), jax.lax.stop_gradient(self.x))
        self._checks.caution(is_wrong, _NOT_LINEAR, RuntimeWarning)
        self.is_explained = is_wrong
        return image, lambda v: jnp.where(is_wrong, jnp.nan, product(v))

    def jacobian(self) -> Operator:
        """Return v -> T J T v, where T projects on the tangent space."""
        _, product = self._linearized
        return lambda v: self.tangent(product(self.tangent(v)))

    @functools.cached_property
    def symmetries(self) -> Array | None:
        """The declared symmetries that the map has too."""
        residual = safe_divide(tree.norm(self._linearized[0] - self.x), tree.norm(self.x))
        return unchanged_by(self.jacobian(), self.directions(), residual)

    def live(self) -> Operator:
        """Return the projector on the directions that have a rate: those of the tangent space, less the symmetries."""
        deflate = deflation(self.symmetries)
        return lambda v: deflate(self.tangent(v))

    def live_jacobian(self) -> Operator:
        live = self.live()
        jacobian = self.jacobian()
        return lambda v: live(jacobian(live(v)))

    def matrix(self, operator: Operator) -> Array:
        return jax.vmap(operator, out_axes=1)(jnp.eye(self.x.size, dtype=self.x.dtype))

    def caution_nonfinite(self, is_nonfinite: Array) -> None:
        self._checks.caution(is_nonfinite & ~self.is_explained, self.nonfinite, RuntimeWarning)


def jacobian(algorithm: Algorithm, x: PyTree, *args: Any, aux: PyTree = None) -> Array:
    """Return the Jacobian of the map at ``x``, in forward mode, as ``jax.jacfwd`` does.

    Rows and columns follow ``jax.flatten_util.ravel_pytree`` of the variables; a complex array counts as its real
    part followed by its imaginary part. Declared symmetries are not removed, and ``aux`` is held fixed. With a
    ``space``, the matrix is that of the map on the tangent space, and is 0 across it. ``x`` may have up to 5,000
    entries; beyond that use ``rate``.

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
    matrix = flat.matrix(flat.jacobian())
    flat.caution_nonfinite(~jnp.isfinite(matrix).all())
    return checks.blank(matrix)
