"""Scalar losses with their sharp quadratic majorizers (De Leeuw and Lange 2009).

Each loss acts cell by cell on a residual ``r``. ``logistic``, ``probit`` and ``hinge`` act on a margin ``m`` instead,
which is the linear predictor times a label of ±1. ``majorizers.half_quadratic`` turns a loss into an algorithm.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._linalg.special import softplus
from jaxmm._runtime import tree
from jaxmm.majorizers._powers import off_zero

__all__ = [
    "Loss",
    "absolute",
    "cauchy",
    "even",
    "hinge",
    "huber",
    "logistic",
    "power",
    "probit",
    "quantile",
    "squared",
    "tukey",
]


@dataclasses.dataclass(frozen=True)
class Loss:
    """A scalar function with ``value(x) <= value(y) + slope(y) (x - y) + curvature(y) (x - y)² / 2``.

    Attributes:
        value: The loss, cell by cell.
        curvature: The least curvature for which the inequality holds. At a kink, where none does, it is as
            large as the precision allows.
        uniform: The least curvature that serves at every ``y``, or ``None`` if there is none.
    """

    value: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    uniform: Any = None

    def slope(self, y: Array) -> Array:
        """Return the derivative, cell by cell; at a kink, the mean of the two."""
        return jax.jvp(self.value, (y,), (jnp.ones_like(y),))[1]

    def surrogate(self, x: Array, y: Array) -> Array:
        """Return the right side of the inequality."""
        return self.value(y) + (x - y) * (self.slope(y) + self.curvature(y) * (x - y) / 2)


def _abs(r: Array) -> Array:
    """Unlike that of ``jnp.abs``, the derivative at 0 is 0."""
    return r * jnp.sign(r)


def even(value: Callable[[Array], Array]) -> Loss:
    """Make a loss of your even function ``value``. Its ``f'(y) / y`` must fall with ``|y|``, and is the curvature."""

    def curvature(y: Array) -> Array:
        y = off_zero(_abs(y))
        return jax.jvp(value, (y,), (jnp.ones_like(y),))[1] / y

    return Loss(value, curvature)


def squared() -> Loss:
    """``r²``."""
    return Loss(jnp.square, lambda y: jnp.full_like(y, 2), 2.0)


def absolute() -> Loss:
    """``|r|``."""
    return even(_abs)


def power(p: float) -> Loss:
    """``|r|^p`` for ``0 < p <= 2``."""
    require_positive(p, "power", most=2)
    return Loss(
        lambda r: jnp.where(r == 0, 0, jnp.where(r == 0, 1, _abs(r)) ** p),
        lambda y: p * off_zero(_abs(y), p) ** (p - 2),
    )


def quantile(level: float = 0.5) -> Loss:
    """``level * r`` above 0 and ``(level - 1) * r`` below."""
    require_positive(level, "quantile", below=1)
    return Loss(lambda r: _abs(r) / 2 + (level - 0.5) * r, lambda y: 0.5 / off_zero(_abs(y)))


def huber(scale: float = 1.345) -> Loss:
    """``r² / 2`` up to ``|r| = scale``, and linear from there."""
    require_positive(scale, "scale")
    return Loss(
        lambda r: jnp.where(_abs(r) <= scale, r**2 / 2, scale * (_abs(r) - scale / 2)),
        lambda y: scale / jnp.maximum(_abs(y), scale),
        1.0,
    )


def cauchy(scale: float = 2.385) -> Loss:
    """``scale² / 2 * log(1 + (r / scale)²)``."""
    require_positive(scale, "scale")
    return Loss(lambda r: scale**2 / 2 * jnp.log1p((r / scale) ** 2), lambda y: 1 / (1 + (y / scale) ** 2), 1.0)


def tukey(scale: float = 4.685) -> Loss:
    """The biweight, ``scale² / 6 * (1 - (1 - (r / scale)²)³)`` up to ``|r| = scale`` and constant from there."""
    require_positive(scale, "scale")

    def value(r: Array) -> Array:
        s = jnp.minimum((r / scale) ** 2, 1)
        return scale**2 / 6 * s * (3 - s * (3 - s))

    return Loss(value, lambda y: jnp.maximum(1 - (y / scale) ** 2, 0) ** 2, 1.0)


def logistic() -> Loss:
    """``log(1 + exp(-m))``, with curvature ``tanh(m / 2) / 2m``."""

    def curvature(y: Array) -> Array:
        small = _abs(y) < tree.eps(y) ** 0.25
        safe = jnp.where(small, 1, y)
        return jnp.where(small, 1 / 4 - y**2 / 48, jnp.tanh(safe / 2) / (2 * safe))

    return Loss(lambda m: softplus(-m), curvature, 0.25)


def probit() -> Loss:
    """``-log Φ(m)``, whose sharp curvature is 1 everywhere."""
    return Loss(lambda m: -jax.scipy.special.log_ndtr(m), jnp.ones_like, 1.0)


def hinge() -> Loss:
    """``max(0, 1 - m)``."""
    return Loss(lambda m: (_abs(1 - m) + (1 - m)) / 2, lambda y: 0.5 / off_zero(_abs(1 - y)))
