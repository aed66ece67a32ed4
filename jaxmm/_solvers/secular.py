"""Global minima of a small quadratic on the unit sphere, or plus a quartic in the length.

Both solve (A + μI) z = b with A + μI positive semi-definite, and an equation that ties |z|² to μ: the secular equation.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import without_zeros
from jaxmm._linalg.spectral import descending_eigh
from jaxmm._runtime import control, tree
from jaxmm._solvers.roots import as_root

_SPARE_HALVINGS = 8  # beyond the bits of a float, for the range of its logarithm


def _bisected(a: Array, b: Array, square: Array, growth: int, near: Array) -> Array:
    """Return z and μ in one vector. The unknown is the least eigenvalue of A + μI, between eps² / 2 and 2."""
    values, vectors = descending_eigh(a)
    gaps = values - values[-1]
    eps = tree.eps(b)
    pull = b @ vectors
    # Without a pull along the lowest eigenvector there may be two minima. A trace of one picks the nearer.
    rounding = eps * (jnp.abs(pull).sum() + eps)
    trace = jnp.where(near @ vectors[:, -1] < 0, -rounding, rounding)
    pull = pull.at[-1].set(jnp.where(jnp.abs(pull[-1]) < rounding, trace, pull[-1]))

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        too_long = jnp.sum((pull / (gaps + middle)) ** 2) > square + growth * (middle - values[-1])
        return jnp.where(too_long, middle, ends[0]), jnp.where(too_long, ends[1], middle)

    ends = (jnp.asarray(eps**2 / 2, b.dtype), jnp.asarray(2, b.dtype))
    _, least = control.fori_loop(0, jnp.finfo(b.dtype).nmant + _SPARE_HALVINGS, narrow, ends)
    return jnp.append(vectors @ (pull / (gaps + least)), least - values[-1])


def _solve(a: Array, b: Array, square: Array, growth: int, near: Array) -> Array:
    """Return the z with |z|² = square + growth μ. A is positive semi-definite, and the terms are at most 1 in all."""

    def equations(unknowns: Array) -> Array:
        z, shift = unknowns[:-1], unknowns[-1]
        return jnp.append(a @ z + shift * z - b, (z @ z - square - growth * shift) / 2)

    a0, b0, square0, near = jax.lax.stop_gradient((a, b, square, near))
    return as_root(equations, _bisected(a0, b0, square0, growth, near))[:-1]


def argmin_on_sphere(a: Array, b: Array, near: Array) -> Array:
    """Minimize z'Az - 2 b'z subject to |z| = 1. A is positive semi-definite, and ``near`` breaks a tie."""
    unit = without_zeros(jax.lax.stop_gradient(jnp.trace(a) + jnp.abs(b).sum()))
    return _solve(a / unit, b / unit, jnp.ones_like(unit), 0, near)


def argmin_with_quartic(a: Array, b: Array, square: Array, near: Array) -> Array:
    """Likewise minimize z'Az - 2 b'z + (|z|² - square)² / 2 over all z."""
    unit = without_zeros(jax.lax.stop_gradient(jnp.trace(a) + jnp.abs(square) + jnp.cbrt(jnp.abs(b).sum()) ** 2))
    length = jnp.sqrt(unit)
    return length * _solve(a / unit, b / unit / length, square / unit, 1, near)
