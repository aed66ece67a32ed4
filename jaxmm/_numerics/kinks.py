"""A convex quadratic plus a sum of kinks, minimized exactly.

No quadratic majorizes |r| at r = 0, which is where the residuals of an optimum sit. So a surrogate keeps such
terms as they are, and a primal-dual interior-point method (Mehrotra's) minimizes it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.linalg import divide, regular_factor


class Kinks(NamedTuple):
    """The terms ``above * max(r, 0) + (1 - above) * max(-r, 0)`` of the residuals ``r = targets - rows @ x``."""

    rows: Array
    targets: Array
    above: Array

    def value(self, x: Array) -> Array:
        r = self.targets - self.rows @ x
        return jnp.sum(r * (self.above - (r < 0)))


def _interior_point(hessian: Array, linear: Array, kinks: Kinks) -> tuple[Array, Array, Array]:
    """Return x, the slope of each kink there, and which of them have a residual of 0.

    A residual is split as u - v, and its slope is kept inside its range by the slacks s and t.
    """
    a, b, above = kinks
    x = jax.scipy.linalg.cho_solve(regular_factor(hessian), linear)
    r = b - a @ x
    size = jnp.where(r.any(), jnp.abs(r).mean(), 1)
    half = jnp.full_like(b, 0.5)

    def advance(carry: Any) -> Any:
        (x, u, v, s, t), count = carry
        stiffness = 1 / (u / s + v / t)
        factor = regular_factor(hessian + (a.T * stiffness) @ a)

        def direction(us: Array | int, vt: Array | int) -> tuple[tuple[Array, ...], Array]:
            miss = b - a @ x - us / s + vt / t
            dx = jax.scipy.linalg.cho_solve(factor, linear - hessian @ x + (above - s + stiffness * miss) @ a)
            slope = stiffness * (miss - a @ dx)
            move = (dx, (us + u * slope) / s - u, (vt - v * slope) / t - v, -slope, slope)
            return move, 1 / jnp.maximum(jnp.max(-jnp.stack(move[1:]) / jnp.stack([u, v, s, t])), 0.995)

        (_, du, dv, ds, dt), reach = direction(0, 0)
        gap = u @ s + v @ t
        hoped = (u + reach * du) @ (s + reach * ds) + (v + reach * dv) @ (t + reach * dt)
        centre = (jnp.maximum(hoped, 0) / gap) ** 3 * gap / (2 * len(b))
        move, reach = direction(centre - du * ds, centre - dv * dt)
        new = tree.step(carry[0], 0.995 * reach, move)
        sound = jnp.isfinite(tree.norm(new))
        return tree.where(sound, new, carry[0]), jnp.where(sound, count + 1, 100)

    def open_gap(carry: Any) -> Array:
        (x, u, v, s, t), count = carry
        scale = kinks.value(x) + jnp.abs(linear @ x) + tree.eps(b) ** 0.5 * size
        return (u @ s + v @ t > tree.eps(b) ** 0.85 * scale) & (count < 100)

    start = (x, jnp.maximum(r, 0) + size, jnp.maximum(-r, 0) + size, half, half)
    (x, u, v, s, t), _ = jax.lax.while_loop(open_gap, advance, (start, jnp.array(0)))
    reach = jnp.abs(b) + jnp.linalg.norm(a, axis=1) * jnp.maximum(tree.norm(x), divide(size, tree.norm(a)))
    pinned = u + v < jnp.minimum(s, t) * reach
    return x, jnp.where(pinned, above - s, above - (s > t)), pinned


def minimize_with_kinks(curvature: Array, gradient: Array, start: Array, kinks: Kinks) -> tuple[Array, Array]:
    """Minimize g'd + d'Cd/2 + kinks(x) over x = start + d. Return x, and which kinks it sits on.

    The result is no worse than ``start``, and differentiable.
    """
    eps, linear = tree.eps(start), curvature @ start - gradient
    frozen = jax.lax.stop_gradient((curvature, linear, kinks))
    rough, slopes, pinned = _interior_point(*frozen)

    # With the pinned kinks as equations the rest is a quadratic program. A few rounds of the method of
    # multipliers solve it to the last digits, and carry the derivatives.
    lengths = jnp.linalg.norm(frozen[2].rows, axis=1)
    unit = jnp.trace(frozen[0]) / len(start) + divide(jnp.median(lengths) + tree.norm(frozen[1]), tree.norm(rough))
    unit = jnp.where(unit > 0, unit, 1)
    stiffness = divide(pinned * unit * eps**-0.4, lengths**2)
    factor = regular_factor(
        frozen[0]
        + (frozen[2].rows.T * stiffness) @ frozen[2].rows
        + unit * eps**0.5 * jnp.eye(len(start), dtype=start.dtype)
    )

    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, slopes = carry
        pulls = slopes + stiffness * (kinks.targets - kinks.rows @ x)
        x += jax.scipy.linalg.cho_solve(factor, linear - curvature @ x + pulls @ kinks.rows)
        return x, slopes + stiffness * (kinks.targets - kinks.rows @ x)

    polished, _ = jax.lax.fori_loop(0, 4, refine, (rough, slopes + kinks.above - frozen[2].above))

    def value(x: Array) -> Array:
        return (x - start) @ (gradient + curvature @ (x - start) / 2) + kinks.value(x)

    candidates = jax.lax.stop_gradient(jnp.stack([polished, rough, start]))
    values = jax.vmap(value)(candidates)
    slack = 16 * eps * (jnp.abs(kinks.targets).sum() + lengths.sum() * tree.norm(rough))
    best = jnp.argmax(values <= jnp.nanmin(values) + slack)
    return candidates[best] + (polished - candidates[0]), pinned & (best < 2)
