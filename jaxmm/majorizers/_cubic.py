"""Majorization by the second-order expansion plus higher powers of the step's length."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.roots import as_root
from jaxmm.core.algorithm import Algorithm, Objective, unconstrained
from jaxmm.majorizers._majorize import at_point, taylor


def _secular_step(hessian: Array, gradient: Array, third: Array, fourth: Array) -> Array:
    """Solve (H + s I) d = -g with s = third |d| / 2 + fourth |d|² / 6 and H + s I positive semi-definite."""
    values, vectors = lapack.eigh(hessian)
    pull = -gradient @ vectors
    least = jnp.maximum(-values[0], 0)

    def radius(shift: Array) -> Array:
        return safe_divide(4 * shift, third + jnp.sqrt(third**2 + 8 / 3 * fourth * shift))

    # The unknown is the shift's excess over its least value, bisected on a log scale to keep its precision.
    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        too_long = tree.norm(pull / (values + least + middle)) > radius(least + middle)
        return jnp.where(too_long, middle, ends[0]), jnp.where(too_long, ends[1], middle)

    size = tree.norm(pull)
    top = jnp.sqrt(third * size) + jnp.cbrt(fourth * size**2) + least + jnp.finfo(size.dtype).tiny ** 0.5
    excess = control.fori_loop(0, 64, narrow, (top * tree.eps(size) ** 2, top))[1]
    move = pull / (values + least + excess)
    # In the hard case the gradient has no part along the lowest eigenvector, which makes up the length.
    missing = radius(least) ** 2 - move[1:] @ move[1:]
    hard = (least > 0) & (missing > move[0] ** 2)
    return vectors @ move.at[0].set(jnp.where(hard, jnp.where(pull[0] < 0, -1, 1) * safe_sqrt(missing), move[0]))


def quartic(f: Objective, third: Any, fourth: Any) -> Algorithm:
    """Majorize ``f`` by its second-order expansion plus ``third |d|³ / 6 + fourth |d|⁴ / 24``, with ``d = x - y``.

    The step is the surrogate's global minimum, so it moves away from a saddle point of ``f``.

    Args:
        f: The objective ``f(x, *args)``.
        third: A bound on the third derivative at ``y``: a number, or a function of ``(y, *args)``.
        fourth: A bound on the fourth derivative everywhere, given in the same way.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Taylor Majorization".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.majorizers.quartic(jnp.cos, lambda y: jnp.abs(jnp.sin(y)), 1.0).update(2.0):.4f}")
        2.9270
    """
    for name, bound in (("third", third), ("fourth", fourth)):
        if not callable(bound):
            require_positive(bound, name, zero=True)
    if not callable(third) and not callable(fourth):
        require_positive(third + fourth, "the bound on the derivatives")

    def expansion(y: PyTree, args: tuple[Any, ...]) -> tuple[Array, ...]:
        z, unravel = ravel(y)
        slope = jax.grad(lambda u: f(unravel(u), *args))
        bounds = (jnp.asarray(at_point(bound, y, *args), z.dtype) for bound in (third, fourth))
        return jax.jacfwd(slope)(z), slope(z), *bounds

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        hessian, _, k3, k4 = expansion(y, args)
        d = displacement(x, y)
        return taylor(f, x, y, args) + d @ hessian @ d / 2 + k3 * safe_sqrt(d @ d) ** 3 / 6 + k4 * (d @ d) ** 2 / 24

    def update(y: PyTree, *args: Any) -> PyTree:
        hessian, gradient, k3, k4 = terms = expansion(y, args)
        z, unravel = ravel(y)
        move = _secular_step(*jax.lax.stop_gradient(terms))
        return unravel(
            z + as_root(lambda d: gradient + hessian @ d + (k3 * safe_sqrt(d @ d) / 2 + k4 * d @ d / 6) * d, move)
        )

    return Algorithm(f, update, surrogate=surrogate, project=unconstrained)


def cubic(f: Objective, third: Any) -> Algorithm:
    """Majorize ``f`` by its second-order expansion plus ``third |x - y|³ / 6``.

    Args:
        f: The objective ``f(x, *args)``.
        third: A Lipschitz constant of the Hessian: a number, or a function of ``(y, *args)``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Nesterov and Polyak (2006).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.majorizers.cubic(jnp.cos, 1.0).update(2.0):.4f}")
        2.9952
    """
    return quartic(f, third, 0.0)
