"""Quadratic bounds that become linear on a sphere or on the orthonormal matrices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_array, require_positive
from jaxmm._linalg import lapack
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._local import local_quadratic
from jaxmm.majorizers._majorize import at_point, taylor
from jaxmm.majorizers._quadratic import quadratic

_LEAST_POWER = 0.5  # of eps, times the size of the terms: the curvature that stands in for none


def on_sphere(f: Objective, curvature: Any = None, *, radius: float = 1.0) -> Algorithm:
    """Majorize ``f(x) <= f(y) + f'(y)(x - y) + c (r² - x'y)`` on the sphere of radius r, where that is linear in ``x``.

    Args:
        f: The objective ``f(x, *args)``.
        curvature: c, a bound on the Hessian's largest eigenvalue within the ball, or a function of ``(y, *args)`` that
            returns one. It may be 0 or negative. With ``None`` each step searches for it, as in ``local_quadratic``.
        radius: r. The start must lie on the sphere.

    Returns:
        An ``Algorithm`` whose step scales ``c y - f'(y)`` to the sphere.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Majorization on the Sphere".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.on_sphere(lambda x: jnp.sum(x**4), 12.0)
        >>> print(jaxmm.solve(algorithm, jnp.array([0.6, 0.8])).x.round(4))
        [0.7071 0.7071]
    """
    require_positive(radius, "radius")

    def project(x: PyTree, *_: Any) -> PyTree:
        z, unravel = ravel(x)
        return unravel(radius * z / tree.norm(z))

    if curvature is None:
        return local_quadratic(f, project)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return taylor(f, x, y, args) + at_point(curvature, y, *args) * (radius**2 - ravel(x)[0] @ ravel(y)[0])

    def update(y: PyTree, *args: Any) -> PyTree:
        z, unravel = ravel(y)
        direction = at_point(curvature, y, *args) * z - jax.grad(lambda u: f(unravel(u), *args))(z)
        return project(unravel(jnp.where(direction.any(), direction, z).astype(z.dtype)))

    return Algorithm(f, update, surrogate=surrogate, project=project, minimizes=True)


def kiers(
    a: ArrayLike, b: Sequence[ArrayLike], c: Sequence[ArrayLike], projection: Callable[[Array], Array] | None = None
) -> Algorithm:
    """Majorize ``tr A X + Σ_j tr B_j X C_j X'`` by its tangent plus ``α |X - Y|²``.

    α is the sum of bounds on the largest eigenvalues of the ``C_j ⊗ B_j``. A bound is exact if both are symmetric.

    Args:
        a: A, with a row for each column of X.
        b: The square matrices B, in a list or a stack.
        c: As many square matrices C.
        projection: The Euclidean projection on a feasible set, such as ``jaxmm.projections.orthonormal``.

    Returns:
        An ``Algorithm`` for the matrix X. Run it as ``solve(algorithm, x0)``, with no further arguments.

    References:
        Kiers (1990), *Majorization as a tool for optimizing a class of matrix functions*.

    Examples:
        >>> import jaxmm, numpy as np
        >>> algorithm = jaxmm.majorizers.kiers([[-2.0, -8.0]], [np.diag([1.0, 2.0])], [[[1.0]]])
        >>> print(jaxmm.solve(algorithm, np.zeros((2, 1))).x.round(4).ravel())
        [1. 2.]
    """
    linear = as_array(a, "a", ndim=2)
    p, n = linear.shape
    left = as_array(b, "b", ndim=3, dtype=linear.dtype)
    right = as_array(c, "c", ndim=3, dtype=linear.dtype)
    if left.shape[1:] != (n, n) or right.shape != (len(left), p, p):
        raise ValueError(
            f"b and c have shapes {left.shape} and {right.shape}; for a of shape {linear.shape}, "
            f"b must hold matrices of shape {n, n}, and c as many of shape {p, p}"
        )

    def objective(x: Array) -> Array:
        if x.shape != (n, p):
            raise ValueError(f"x has shape {x.shape}; for a of shape {linear.shape} it must have shape {(n, p)}")
        return jnp.sum(linear.T * x) + jnp.sum(left @ x @ right * x)

    return quadratic(objective, _curvature(linear, left, right), projection=projection)


def _largest_eigenvalue(b: Array, c: Array) -> Array:
    """The symmetric part of a Kronecker product is that of the symmetric parts plus that of the skew parts."""
    ends = [lapack.eigvalsh((matrix + matrix.T) / 2)[jnp.array([0, -1])] for matrix in (b, c)]
    skew = [lapack.svd((matrix - matrix.T) / 2)[1][0] for matrix in (b, c)]
    return jnp.outer(*ends).max() + skew[0] * skew[1]


@checked
def _curvature(checks: Checks, a: Array, b: Array, c: Array) -> Array:
    for name, value in zip("abc", (a, b, c), strict=True):
        checks.finite(value, name)
    a, b, c = jax.lax.stop_gradient(tuple(map(checks.zeroed, (a, b, c))))
    least = tree.eps(a) ** _LEAST_POWER * (tree.norm(a) + tree.norm(b) * tree.norm(c))
    return checks.blank(2 * jnp.maximum(jax.lax.map(lambda pair: _largest_eigenvalue(*pair), (b, c)).sum(), least))
