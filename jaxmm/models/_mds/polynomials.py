"""Minima of polynomials in one variable."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control


def quartic_argmin(a: Array, b: Array, c: Array) -> Array:
    """Return the global minimizer of t⁴ + a t³ + b t² + c t, cell by cell.

    About the mean of the stationary points the derivative is 4 (s³ + p s + q), and the lowest of them is the
    outermost root on the side opposite to q.
    """
    p, q = jax.lax.stop_gradient((b / 2 - 3 * a**2 / 16, a**3 / 32 - a * b / 8 + c / 4))
    unit = jnp.maximum(jnp.sqrt(jnp.abs(p)), jnp.cbrt(jnp.abs(q)))
    third = safe_divide(p, unit**2) / 3
    half = safe_divide(jnp.abs(q), unit**3) / 2
    discriminant = half**2 + third**3
    cardano = jnp.cbrt(half + jnp.sqrt(jnp.maximum(discriminant, 0)))
    radius = jnp.sqrt(jnp.maximum(-third, 0))
    viete = 2 * radius * jnp.cos(jnp.arccos(jnp.minimum(safe_divide(half, radius**3), 1)) / 3)
    s = jnp.where(discriminant >= 0, cardano - safe_divide(third, cardano), viete)
    t = jnp.where(q > 0, -unit, unit) * s - jax.lax.stop_gradient(a) / 4

    def refine(_: int, t: Array) -> Array:
        return t - safe_divide(((4 * t + 3 * a) * t + 2 * b) * t + c, (12 * t + 6 * a) * t + 2 * b)

    # Newton steps restore the last digits and supply the derivatives. Unrolled, they take seconds to compile.
    return control.fori_loop(0, 2, refine, t)
