"""Spaces with bounds on single entries."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_count, as_values
from jaxmm._linalg.simplex import on_simplex
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.acceleration.base import short_of
from jaxmm.core.space import Space

_MOST_AXES = 64


@pickled_as("BoxSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Box(Space):
    lower: Any
    upper: Any
    name = "box"
    is_linear = False

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        bounds = np.broadcast_shapes(np.shape(self.lower), np.shape(self.upper))
        fits = len(bounds) <= len(shape) and all(b in (1, n) for b, n in zip(bounds[::-1], shape[::-1], strict=False))
        return None if fits else f"have a shape to which that of the bounds, {bounds}, broadcasts"

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.lower, x.dtype), jnp.asarray(self.upper, x.dtype)

    def project(self, x: Array) -> Array:
        lower, upper = self.bounds(x)
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    def excludes(self, x: Array) -> Array:
        return jnp.any(self.project(x) != x)

    def confine(self, proposal: Array, point: Array, image: Array) -> Array:
        lower, upper = self.bounds(proposal)
        above = short_of(lower, 1, proposal, point, image)
        is_open = not is_traced(self.upper) and np.all(np.isposinf(self.upper))
        return self.project(above if is_open else short_of(upper, -1, above, point, image))

    def face(self, x: Array, v: Array) -> Array:
        lower, upper = self.bounds(x)
        return jnp.where((lower < x) & (x < upper), v, 0)


@pickled_as("PositiveSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Positive(_Box):
    name = "positive"

    def positive_part(self, x: Array) -> Array:
        return x


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AlongAxis(Space):
    """A space for each vector along an axis."""

    axis: int
    is_entrywise = False
    is_linear = False

    def __post_init__(self) -> None:
        as_count(self.axis, "axis", -_MOST_AXES, _MOST_AXES)

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        return None if -len(shape) <= self.axis < len(shape) else f"have an axis {self.axis}"

    def _sum(self, x: Array) -> Array:
        return x.sum(self.axis, keepdims=True)


@pickled_as("SimplexSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Simplex(AlongAxis):
    name = "simplex"

    def project(self, x: Array) -> Array:
        return jnp.moveaxis(on_simplex(jnp.moveaxis(x, self.axis, -1), jnp.ones_like(x, shape=())), -1, self.axis)

    def confine(self, proposal: Array, point: Array, image: Array) -> Array:
        shares = jnp.maximum(short_of(0, 1, proposal, point, image), 0)
        return shares / self._sum(shares)

    def tangent(self, x: Array, v: Array) -> Array:
        return v - v.mean(self.axis, keepdims=True)

    def face(self, x: Array, v: Array) -> Array:
        free = (x > 0).astype(v.dtype)
        return free * (v - self._sum(free * v) / self._sum(free))

    def positive_part(self, x: Array) -> Array:
        return x


def real() -> Space:
    """Any arrays, real or complex. With this space, jaxmm does not guess that non-negative arrays are bounded by 0."""
    return Space()


def positive() -> Space:
    """Arrays of positive numbers, such as rates and variances. A run must find each to its own relative accuracy.

    For entries that are often exactly 0, use ``box(0, inf)``.
    """
    return _Positive(0.0, np.inf)


def box(lower: ArrayLike, upper: ArrayLike) -> Space:
    """Arrays with ``lower <= x <= upper``. The bounds broadcast to the array, and may be infinite.

    Examples:
        >>> import jaxmm
        >>> def f(x): return (x - 3) ** 2
        >>> algorithm = jaxmm.majorize(f, lambda x, y: f(x) + (x - y) ** 2, space=jaxmm.spaces.box(0, 2))
        >>> print(jaxmm.solve(algorithm, 1.0).x)
        2.0
    """
    low, high = (as_values(bound, name) for bound, name in ((lower, "lower"), (upper, "upper")))
    if not is_traced((low, high)):
        low, high = np.array(low, float), np.array(high, float)
        if not np.all(low <= high):
            raise ValueError(f"lower is {lower} and upper is {upper}; no lower bound may be NaN or above its upper one")
    return _Box(low, high)


def simplex(axis: int = -1) -> Space:
    """Probabilities, which are non-negative and add up to 1 along ``axis``. A run measures them on a log scale.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> multinomial = jaxmm.Algorithm(
        ...     lambda p, n: -n @ jnp.log(p), lambda p, n: n / n.sum(), space=jaxmm.spaces.simplex()
        ... )
        >>> print(jaxmm.covariance(multinomial, jnp.array([0.2, 0.8]), jnp.array([2.0, 8.0])).round(4))
        [[ 0.016 -0.016]
         [-0.016  0.016]]
    """
    return _Simplex(axis)
