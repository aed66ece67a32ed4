"""Intervals of arrays. Each result is widened by the rounding of the operation that made it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

ULPS = 4  # for arithmetic, which the compiler may also fuse or reorder


class Interval(NamedTuple):
    """For truth values, ``low`` is whether it is sure to hold and ``high`` whether it may."""

    low: Array
    high: Array

    @classmethod
    def of(cls, item: Any) -> "Interval":
        if isinstance(item, Interval):
            return item
        point = jnp.asarray(item)
        return cls(point, point)

    @property
    def is_point(self) -> bool:
        """Whether this is known to be a constant, before any value is."""
        return self.low is self.high

    @property
    def magnitude(self) -> Array:
        return jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))

    def holds(self, x: Any) -> Array:
        return (self.low <= x) & (x <= self.high)


def padded(low: Array, high: Array, ulps: float = ULPS, size: Any = None) -> Interval:
    """Widen by some units in the last place of each end, and of ``size``. An end that is NaN becomes infinite."""
    if not jnp.issubdtype(low.dtype, jnp.floating):
        return Interval(low, high)
    share = ulps * float(jnp.finfo(low.dtype).eps)
    low = low * jnp.where(low > 0, 1 - share, 1 + share).astype(low.dtype)
    high = high * jnp.where(high > 0, 1 + share, 1 - share).astype(low.dtype)
    if size is not None:
        low, high = low - share * size, high + share * size
    return Interval(jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high))


def select(condition: Array, a: Interval, b: Interval) -> Interval:
    return Interval(jnp.where(condition, a.low, b.low), jnp.where(condition, a.high, b.high))


def unbounded_where(condition: Array, x: Interval) -> Interval:
    return Interval(jnp.where(condition, -jnp.inf, x.low), jnp.where(condition, jnp.inf, x.high))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))


def spanned(*values: Array, ulps: float = ULPS) -> Interval:
    return padded(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values), ulps)


def negative(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def add(a: Interval, b: Interval) -> Interval:
    return padded(a.low + b.low, a.high + b.high)


def subtract(a: Interval, b: Interval) -> Interval:
    return padded(a.low - b.high, a.high - b.low)


def times(a: Array, b: Array) -> Array:
    """Multiply, with 0 times infinity as 0: an infinite end is only approached."""
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def ends(x: Interval) -> tuple[Array, ...]:
    return (x.low,) if x.is_point else x


def multiply(a: Interval, b: Interval) -> Interval:
    return spanned(*(times(u, v) for u in ends(a) for v in ends(b)))


def reciprocal(x: Interval) -> Interval:
    low = jnp.where(x.high == 0, -jnp.inf, 1 / x.high)
    high = jnp.where(x.low == 0, jnp.inf, 1 / x.low)
    return unbounded_where((x.low < 0) & (x.high > 0), padded(low, high))


def valley(fn: Callable[[Array], Array], x: Interval, bottom: float = 0.0, ulps: float = ULPS) -> Interval:
    """Bound a function that falls as far as ``bottom`` and then rises."""
    return padded(fn(jnp.clip(bottom, x.low, x.high).astype(x.low.dtype)), jnp.maximum(fn(x.low), fn(x.high)), ulps)


def square(x: Interval) -> Interval:
    return valley(jnp.square, x)


def bilinear(fn: Callable[[Array, Array], Array], a: Interval, b: Interval, terms: int) -> Interval:
    """Bound sums of this many products by their midpoints and radii, which is exact if one factor is a constant."""

    def centred(x: Interval) -> tuple[Array, Array | None]:
        return (x.low, None) if x.is_point else (x.low / 2 + x.high / 2, x.high / 2 - x.low / 2)

    (a_middle, a_radius), (b_middle, b_radius) = centred(a), centred(b)
    middle = fn(a_middle, b_middle)
    radius = 0 if a_radius is None else fn(a_radius, b.magnitude)
    radius += 0 if b_radius is None else fn(jnp.abs(a_middle), b_radius)
    return padded(middle - radius, middle + radius, terms + ULPS, fn(a.magnitude, b.magnitude))
