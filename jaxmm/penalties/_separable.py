"""Penalties that are sums over entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.shrinkage import soft_threshold
from jaxmm._runtime.tracing import is_traced
from jaxmm.penalties._base import Penalty, as_strength, penalty


class _Separable(Penalty):
    """A function of each entry's size."""

    is_separable = True

    def _of_size(self, size: Array, strength: Array) -> Array:
        raise NotImplementedError

    def _shrunk(self, size: Array, strength: Array, step: Array) -> Array:
        raise NotImplementedError

    def _value(self, x: Array, strength: Array) -> Array:
        return jnp.sum(self._of_size(x * jnp.sign(x), strength))  # at 0 this has the derivative 0, unlike jnp.abs

    def _prox(self, v: Array, strength: Array, step: Array) -> Array:
        size = self._shrunk(jnp.abs(v), strength, step)
        return jnp.where(strength == 0, v, jnp.where(size <= 0, 0, jnp.sign(v) * size))

    def _best(self, candidates: list[Array], size: Array, strength: Array, step: Array) -> Array:
        """Choose among the minima on the pieces of a penalty that is not convex, for a step of any length."""
        stack = jnp.stack(jnp.broadcast_arrays(*candidates))
        values = jax.lax.stop_gradient(step * self._of_size(stack, strength) + (stack - size) ** 2 / 2)
        return jnp.take_along_axis(stack, jnp.argmin(values, axis=0)[None], axis=0)[0]


def _within(x: Array, low: Array | float, high: Array) -> Array:
    """Unlike ``jnp.clip``, this gives a bound its whole derivative at a tie."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


@penalty("ElasticNetPenalty")
class _ElasticNet(_Separable):
    l1_ratio: Any

    def _of_size(self, size: Array, strength: Array) -> Array:
        return strength * size * (self.l1_ratio + (1 - self.l1_ratio) * size / 2)

    def _shrunk(self, size: Array, strength: Array, step: Array) -> Array:
        return soft_threshold(size, step * strength * self.l1_ratio) / (1 + step * strength * (1 - self.l1_ratio))


@penalty("MCPPenalty")
class _MCP(_Separable):
    gamma: Any

    def _of_size(self, size: Array, strength: Array) -> Array:
        size = jnp.minimum(size, self.gamma * strength)
        return size * (strength - size / (2 * self.gamma))

    def _shrunk(self, size: Array, strength: Array, step: Array) -> Array:
        knot = self.gamma * strength
        inner = safe_divide(soft_threshold(size, step * strength), jnp.maximum(1 - step / self.gamma, 0))
        return self._best([_within(inner, 0, knot), jnp.where(size > knot, size, knot)], size, strength, step)


@penalty("SCADPenalty")
class _SCAD(_Separable):
    gamma: Any

    def _of_size(self, size: Array, strength: Array) -> Array:
        size = jnp.minimum(size, self.gamma * strength)
        return strength * size - jnp.maximum(size - strength, 0) ** 2 / (2 * (self.gamma - 1))

    def _shrunk(self, size: Array, strength: Array, step: Array) -> Array:
        knot = self.gamma * strength
        middle = safe_divide((self.gamma - 1) * size - step * knot, jnp.maximum(self.gamma - 1 - step, 0))
        soft = _within(soft_threshold(size, step * strength), 0, strength)
        return self._best(
            [soft, _within(middle, strength, knot), jnp.where(size > knot, size, knot)], size, strength, step
        )


def is_l1(penalty: Penalty) -> bool:
    return isinstance(penalty, _ElasticNet) and not is_traced(penalty.l1_ratio) and penalty.l1_ratio == 1


def _above(value: Any, least: int) -> Any:
    if not is_traced(value) and not least < np.asarray(value) < np.inf:
        raise ValueError(f"gamma is {value}; it must be finite and above {least}")
    return value


def l1(strength: Any) -> Penalty:
    """The lasso, ``strength * Σ |x|``.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(jaxmm.penalties.l1(2.0).prox(jnp.array([3.0, -0.5]), 0.5))
        [2. 0.]
    """
    return _ElasticNet(as_strength(strength), 1)


def elastic_net(strength: Any, l1_ratio: float = 0.5) -> Penalty:
    """``strength * Σ (l1_ratio |x| + (1 - l1_ratio) x² / 2)``, as in scikit-learn (Zou and Hastie 2005)."""
    require_positive(l1_ratio, "l1_ratio", zero=True, most=1)
    return _ElasticNet(as_strength(strength), l1_ratio)


def mcp(strength: Any, gamma: float = 3.0) -> Penalty:
    """The minimax concave penalty (Zhang 2010), whose slope falls from ``strength`` to 0 at ``gamma * strength``."""
    return _MCP(as_strength(strength), _above(gamma, 1))


def scad(strength: Any, gamma: float = 3.7) -> Penalty:
    """The smoothly clipped absolute deviation (Fan and Li 2001), whose ``a`` is ``gamma``.

    Its slope is ``strength`` up to ``|x| = strength``, and falls to none at ``gamma * strength``.
    """
    return _SCAD(as_strength(strength), _above(gamma, 2))
