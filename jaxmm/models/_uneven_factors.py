"""A step of least squares factor analysis whose pace does not depend on the units of the variables.

On the scale of correlations the loss is Σ v_ij (c_ij - u_i'u_j)², over rows u_i in the unit ball. Thomson's step
bounds all v_ij by the largest, and so all but stops where they differ. Gauss-Newton steps do not.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import without_zeros
from jaxmm._runtime import control, tree
from jaxmm._solvers.damping import least_damping

_STEPS = 3  # the first leaves a curved valley, and the others lead back into it
_LEAST_GAIN = 0.01  # of the predicted one, or the steps could go round in a circle
_ROUNDING_ULPS = 4  # of a fitted correlation
_BOUNDARY_POWER = 0.6  # of eps: a row whose length is closer to 1 lies on the sphere


def _gauss_newton(u: Array, c: Array, v: Array, damping: Array) -> tuple[Array, Array]:
    """Return the new rows, and the decrease that is predicted. A row that presses against the sphere moves along it."""
    m, k = u.shape
    identity = jnp.eye(k, dtype=u.dtype)
    pull = (v * (c - u @ u.T)) @ u
    pressure = jnp.sum(pull * u, axis=1)
    held = (jnp.sum(u**2, axis=1) > 1 - tree.eps(u) ** _BOUNDARY_POWER) & (pressure > 0)
    free = identity - held[:, None, None] * u[:, :, None] * u[:, None]

    own = jnp.einsum("ij,ja,jb->iab", v, u, u) + (held * pressure)[:, None, None] * identity
    sizes = without_zeros(jnp.trace(own, axis1=1, axis2=2))[:, None, None]
    own = free @ own @ free + sizes * (identity - free + damping * identity)
    seen = jnp.einsum("iab,jb->iaj", free, u)
    normal = jnp.einsum("ij,iaj,jbi->iajb", v, seen, seen) + jnp.einsum("ij,iab->iajb", jnp.eye(m, dtype=u.dtype), own)

    scale = jax.lax.stop_gradient(jnp.repeat(jax.lax.rsqrt(sizes), k))
    right = scale * jnp.einsum("iab,ib->ia", free, pull).ravel()
    move = lapack.solve(normal.reshape(m * k, -1) * jnp.outer(scale, scale), right)
    new = u + (scale * move).reshape(m, k)
    squares = jnp.sum(new**2, axis=1)
    return new * jax.lax.rsqrt(jnp.where(held | (squares > 1), squares, 1))[:, None], 2 * right @ move


def improve(u: Array, c: Array, v: Array) -> Array:
    """Return loadings with no higher loss. The weights ``v`` are 0 on the diagonal."""

    def moved(damping: Array) -> tuple[Array, Array]:
        return control.scan(lambda rows, _: _gauss_newton(rows, c, v, damping), u, jnp.arange(_STEPS))

    def suffices(damping: Array) -> Array:
        rows, predicted = moved(damping)
        return jnp.sum(v * (c - rows @ rows.T) ** 2) <= highest - _LEAST_GAIN * predicted[0]

    error = _ROUNDING_ULPS * tree.eps(u)
    highest = jnp.sum(v * (jnp.abs(c - u @ u.T) + error) ** 2)
    return moved(least_damping(suffices, u))[0]
