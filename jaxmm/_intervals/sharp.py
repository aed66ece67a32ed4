"""The sharp curvature of a scalar function on an interval: the range of 2 R(d) / d², with R the tangent's error.

Each side of the centre is cut into cells. Within one, R lies below the parabola from either end that has the cell's
largest second derivative. The bound is exact if the ratio is largest at an end of the interval, as it is where the
second derivative is monotone (Streeter and Dillon 2022), and is never worse than Lagrange's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._intervals.arithmetic import Interval
from jaxmm._intervals.graph import Node, evaluate
from jaxmm._intervals.jets import bend_within

_ENDS = np.array([0.125, 0.3, 0.6, 1])  # of the cells, as shares of a side
_VALUE_ULPS = 16


def _parabola_top(at: Array, value: Array, slope: Array, bend: Array, first: Array, last: Array) -> Array:
    """Return the largest 2 P(d) / d² from ``first`` to ``last``, for the parabola with these derivatives ``at``."""
    constant = value - slope * at + bend * at**2 / 2
    linear = slope - bend * at
    turn = jnp.clip(jnp.where(linear == 0, first, -2 * constant / jnp.where(linear == 0, 1, linear)), first, last)
    tops = [(2 * value + (d - at) * (2 * slope + bend * (d - at))) / d**2 for d in (first, turn, last)]
    top = jnp.maximum(jnp.maximum(tops[0], tops[1]), tops[2])
    return jnp.where(jnp.isnan(top), jnp.inf, top)


def _highest(distances: Array, errors: Array, slopes: Array, bends: Array, rounding: tuple[Array, Array]) -> Array:
    """The arrays run over the sides, their cells, and the entries. All but ``bends`` are at the cells' outer ends."""
    errors = errors + rounding[0] + rounding[1] * distances
    inner, outer = distances[:, :-1], distances[:, 1:]
    from_inner = _parabola_top(inner, errors[:, :-1], slopes[:, :-1] + rounding[1][:, :-1], bends[:, 1:], inner, outer)
    from_outer = _parabola_top(outer, errors[:, 1:], slopes[:, 1:] - rounding[1][:, 1:], bends[:, 1:], inner, outer)
    sharp = jnp.maximum(bends[:, 0], jnp.minimum(from_inner, from_outer).max(axis=1))
    return jnp.minimum(sharp, bends.max(axis=1)).max(axis=0)


def curvature(result: Node, root: Node, below: Array, above: Array) -> Interval:
    """Bound the ratio for moves of ``root`` from its value, by up to ``below`` downwards and ``above`` upwards."""
    centre = root.value
    ones = [1] * centre.ndim
    signs = jnp.array([-1, 1], centre.dtype).reshape(2, 1, *ones)
    distances = jnp.stack([below, above])[:, None] * _ENDS.astype(centre.dtype).reshape(-1, *ones)
    outer = centre + signs * distances
    inner = jnp.concatenate([jnp.broadcast_to(centre, outer[:, :1].shape), outer[:, :-1]], axis=1)

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: evaluate([result], {root: u})[0], (x,), (jnp.ones_like(x),))

    def in_cell(a: Array, b: Array) -> tuple[Interval, tuple[Array, Array]]:
        return bend_within(result, root, Interval(jnp.minimum(a, b), jnp.maximum(a, b))), with_slope(b)

    bends, (values, slopes) = jax.vmap(jax.vmap(in_cell))(inner, outer)
    level, tangent = with_slope(centre)
    distances = jnp.abs(outer - centre)  # as rounded
    errors = values - level - signs * tangent * distances
    unit = _VALUE_ULPS * float(jnp.finfo(centre.dtype).eps)
    rounding = (unit * (jnp.abs(values) + jnp.abs(level)), unit * (jnp.abs(slopes) + jnp.abs(tangent)))
    slopes = signs * (slopes - tangent)
    low = -_highest(distances, -errors, -slopes, -bends.low, rounding)
    return Interval(low, _highest(distances, errors, slopes, bends.high, rounding))
