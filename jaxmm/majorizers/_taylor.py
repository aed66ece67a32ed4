"""Taylor's theorem, with a bound on the remainder or with its largest value."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import as_array, as_count, require_positive
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._runtime import control
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import Scalar, frozen
from jaxmm._solvers.roots import as_root
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._majorize import Minimizer, at_point, majorize

_MOST_DEGREE = 6  # each further derivative more than doubles the program
_MOST_ORDER = 20  # beyond it the coefficients of the logistic polynomials cancel too many digits
_GRID = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2  # uneven, so that no period of the function can hide in it


def _derivative(fn: Scalar, order: int = 1) -> Scalar:
    if order == 0:
        return fn
    return _derivative(lambda t: jax.jvp(fn, (t,), (jnp.ones_like(t),))[1], order - 1)


def _largest(h: Scalar, dtype: Any) -> Array:
    """Return the maximum of ``h`` on [0, 1].

    Peaks are found from the signs of the slope. On a short segment those stay right, when the values differ by
    rounding only. A constant counts as rising, as does the mean-value remainder near a minimum.
    """
    grid = jnp.asarray(_GRID, dtype)
    still: Callable[[Array], tuple[Array, Array]] = frozen(lambda t: jax.jvp(h, (t,), (jnp.ones_like(t),)), grid[0])
    values, slopes = jax.vmap(still)(grid)
    rising = jnp.concatenate([jnp.array([True]), slopes >= 0, jnp.array([False])])
    ends, heights = jnp.pad(grid, 1, "edge"), jnp.pad(values, 1, "edge")
    k = jnp.argmax(jnp.where(rising[:-1] & ~rising[1:], jnp.maximum(heights[:-1], heights[1:]), -jnp.inf))

    def halve(_: int, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (cell[0] + cell[1]) / 2
        rises = still(middle)[1] >= 0
        return jnp.where(rises, middle, cell[0]), jnp.where(rises, cell[1], middle)

    peak = control.fori_loop(0, jnp.finfo(dtype).nmant, halve, (ends[k], ends[k + 1]))[0]
    is_inside = ends[k] < ends[k + 1]
    return h(as_root(lambda t: jnp.where(is_inside, _derivative(h)(t[0]), t - peak), peak[None])[0])


def taylor(f: Objective, degree: int, bound: Any = None, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by its Taylor polynomial of degree p at ``y``, plus ``K |d|^(p+1) / (p+1)!``, with ``d = x - y``.

    Without a ``bound`` K, the last term is the largest remainder on the segment from ``y`` to ``x``: the maximum of
    ``D^(p+1) f(y + t d)[d, ..., d] / (p+1)!`` over ``0 <= t <= 1``. Degree 0 then gives the mean-value majorizer,
    ``f(x) <= f(y) + max f'(y + t d) d``. That maximum is found by a search, which can miss a narrow peak; ``check``
    tests it. With a bound and degree 1 or 2, ``quadratic`` and ``cubic`` have the same surrogate and a faster step.

    Args:
        f: The objective ``f(x, *args)``.
        degree: p, from 0 to 6. Each degree more than doubles the time to compile.
        bound: K, which no derivative of order p + 1 along a unit vector exceeds anywhere: a positive number, or a
            function of ``(y, *args)``. For logistic losses see ``logistic_bounds``.
        minimize: As for ``jaxmm.majorize``. The numerical minimizers find a local minimum of the surrogate.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Mean Value Majorization" and "Taylor Majorization".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.majorizers.taylor(jnp.cos, 3, 1.0).update(2.0):.4f}")
        2.9270
        >>> print(f"{jaxmm.majorizers.taylor(jnp.square, 0).update(2.0):.4f}")
        1.0000
    """
    degree = as_count(degree, "degree", 0, _MOST_DEGREE)
    if bound is not None and degree == 0:
        raise ValueError("with degree 0 and a bound, the surrogate is least at y and no step moves; leave bound out")
    if bound is not None and not callable(bound):
        require_positive(as_array(bound, "bound", ndim=0), "bound")

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        z, unravel = ravel(y)
        d = displacement(x, y)

        def on_segment(t: Array) -> Array:
            return f(unravel(z + t * d), *args)

        if bound is None:
            remainder = _largest(_derivative(on_segment, degree + 1), z.dtype)
        else:
            most = jnp.asarray(at_point(bound, y, *args), z.dtype)
            if most.ndim:
                raise ValueError(f"bound returned shape {most.shape}; it must return one number")
            remainder = jnp.where(most >= 0, most, jnp.nan) * (d @ d) * safe_sqrt(d @ d) ** (degree - 1)
        terms = [_derivative(on_segment, k)(jnp.zeros((), z.dtype)) for k in range(degree + 1)]
        return sum(term / math.factorial(k) for k, term in enumerate(terms)) + remainder / math.factorial(degree + 1)

    return majorize(f, surrogate, minimize)


def logistic_bounds(order: int) -> tuple[float, float]:
    """Return the best m and M with ``m <= f⁽ʳ⁾(x) <= M`` for all x, where ``f(x) = log(1 + exp(x))``.

    For a logistic regression with rows ``a_i``, ``max(-m, M) Σ |a_i|^r`` is a ``bound`` for ``taylor`` of degree r - 1.

    Args:
        order: r, from 1 to 20.

    Returns:
        The infimum and the supremum of that derivative.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Logit".

    Examples:
        >>> import jaxmm
        >>> print("%.5f %.5f" % jaxmm.majorizers.logistic_bounds(4))
        -0.12500 0.04167
    """
    # Each derivative is a polynomial in u = tanh(x / 2), whose own derivative is (1 - u²) / 2.
    u = np.polynomial.Polynomial([0, 1])
    polynomial = (1 + u) / 2
    for _ in range(as_count(order, "order", 1, _MOST_ORDER) - 1):
        polynomial = polynomial.deriv() * (1 - u**2) / 2
    values = polynomial(np.concatenate([[-1, 1], polynomial.deriv().roots().real]))
    return float(values.min()), float(values.max())
