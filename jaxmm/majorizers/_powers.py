"""Powers of lengths lie below quadratics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm
from jaxmm.majorizers._majorize import Minimizer, majorize


def off_zero(lengths: Array, power: Any = 1) -> Array:
    """Raise lengths of 0, where ``length**power`` has no quadratic majorizer, to where that term is rounding."""
    largest = jax.lax.stop_gradient(jnp.max(lengths))
    floor = jnp.maximum((16 * tree.eps(lengths)) ** (1 / jnp.minimum(power, 1)), tree.eps(lengths) ** 2)
    return jnp.maximum(lengths, (floor * jnp.where(largest > 0, largest, 1)).astype(lengths.dtype))


def young(squares: Callable[..., Array], power: float, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``Σ d_i(x)^p`` by Young's inequality, ``d^p <= (p d² + (2 - p) e²) / 2e^(2-p)`` with ``e = d_i(y)``.

    A ``d_i`` that reaches 0 gets a very large weight, so it takes many steps to become positive again.

    Args:
        squares: ``squares(x, *args)`` gives the ``d_i(x)²``.
        power: p, in (0, 2].
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Young (1912); Lange, Hunter and Yang (2000).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.young(lambda x: (jnp.array([0.0, 4.0]) - x) ** 2, 1.5)
        >>> print(f"{jaxmm.solve(algorithm, 1.0).x:.4f}")
        2.0000
    """
    require_positive(power, "power", most=2)

    def objective(x: PyTree, *args: Any) -> Array:
        d2 = squares(x, *args)
        return jnp.sum(jnp.where(d2 == 0, 0, jnp.where(d2 == 0, 1, d2) ** (power / 2)))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        e = off_zero(safe_sqrt(squares(y, *args)), power)
        return jnp.sum((power * squares(x, *args) + (2 - power) * e**2) / (2 * e ** (2 - power)))

    return majorize(objective, surrogate, minimize)


def am_gm(squares: Callable[..., Array], minimize: Minimizer = None) -> Algorithm:
    """Majorize ``Σ d_i(x)`` by the AM-GM inequality, ``d <= (d² + e²) / 2e`` with ``e = d_i(y)``.

    This is ``young`` with power 1.

    Args:
        squares: ``squares(x, *args)`` gives the ``d_i(x)²``.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Weiszfeld (1937); Heiser (1987).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.am_gm(lambda x: (jnp.array([0.0, 1.0, 9.0]) - x) ** 2)
        >>> print(f"{jaxmm.solve(algorithm, 4.0).x:.4f}")
        1.0000
    """
    return young(squares, 1, minimize)
