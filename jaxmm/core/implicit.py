"""Derivatives of a solution by the implicit function theorem.

At a fixed point x = A(x, t), so (I - J) dx = dA with J the Jacobian of the map. The system is solved by GMRES on
the complement of the declared symmetries. No iterate is stored.

An undeclared symmetry gives J an eigenvalue of 1. At a point that is only near the solution it is only near 1, and
inverting the difference would blow up the error of x. So eigenvalues that the residual cannot tell from 1 are left
uninverted. If the derivative needs one of them after all, it is NaN.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics import tree
from jaxmm._numerics.krylov import Operator, shifted_gmres
from jaxmm._numerics.tracing import Closure, jvp_perturbed, precise
from jaxmm._numerics.tree import PyTree
from jaxmm.core.symmetries import deflation

_LEAST_SHIFT = 1e-12  # the rounding of J in float64, with room to spare
_LEAST_SHIFT_ULPS = 32  # the same in float32
_MOST_SHIFT = 1e-3  # for a run that ended far from its limit
_SLOWEST_GAP = 2e-5  # with a larger shift, a direction of rate 0.9999 could pass for a flat one
_FLAT_SHARE = 300  # an invariant quantity has a part along a flat direction of the order of the shift
_PROBE = 0.01  # of x, to see how large the terms of the objective's gradient are
_GRADIENT_ULPS = 100  # the rounding of that gradient


class Accuracy(NamedTuple):
    """How well the fixed point is known."""

    residual: Array  # relative to the size of x
    gradient_noise: Array  # the rounding of the objective's gradient, which at a minimum is all there is to it


def accuracy(objective: Closure, x: PyTree, value: Array, residual: Array, start_size: Array) -> Accuracy:
    size = tree.norm(x) + tree.eps(x) ** 0.5 * start_size  # a limit of zero has no size of its own
    nearby = jax.tree.map(lambda a, s: a + _PROBE * s * a, x, tree.pseudo_random(x, 0))
    terms = jnp.abs(objective(nearby) - value) / (_PROBE**2 * size)
    noise = _GRADIENT_ULPS * tree.eps(x) * jnp.where(jnp.isfinite(terms), terms, 0)
    return Accuracy(jnp.where(size > 0, residual / size, 0), noise.astype(size.dtype))


def _solve(known: Accuracy, operator: Operator, b: Array, *, reverse: bool) -> Array:
    eps = tree.eps(b)
    shift = jnp.clip(known.residual, max(_LEAST_SHIFT, _LEAST_SHIFT_ULPS * eps), _MOST_SHIFT)
    found = shifted_gmres(operator, b, shift)
    flat = found.singular & (shift <= _SLOWEST_GAP)
    allowed = jnp.where(flat, jnp.maximum(_FLAT_SHARE * shift, eps**0.5), eps**0.6) * tree.norm(b)
    allowed += found.rounding + (known.gradient_noise if reverse else 0)
    return jnp.where(found.remainder <= allowed, found.x, jnp.nan)


@jax.custom_jvp
def fixed_point(update: Closure, directions: Closure, x: PyTree, known: Accuracy) -> PyTree:
    """Return ``x``, differentiable as the fixed point of ``update`` in whatever that captures."""
    return x


@precise
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    update, directions, _, known = primals
    x = fixed_point(*primals)  # through the rule again, which is what gives higher derivatives
    flat, unravel = ravel_pytree(x)
    # Any fixed complement of the symmetries serves, so the projector needs no derivative.
    deflate = deflation(jax.lax.stop_gradient(directions)(jax.lax.stop_gradient(x)))
    _, jacobian = jax.linearize(lambda z: ravel_pytree(update(unravel(z)))[0], flat)
    pushed = ravel_pytree(jvp_perturbed(lambda moved: moved(x), (update,), (tangents[0],)))[0]
    tangent = jax.lax.custom_linear_solve(
        lambda v: v - deflate(jacobian(v)),
        deflate(pushed),
        functools.partial(_solve, known, reverse=False),
        functools.partial(_solve, known, reverse=True),
    )
    return x, unravel(tangent)


fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)


@jax.custom_jvp
def known_value(objective: Closure, x: PyTree, value: Array) -> Array:
    """Return ``value``, which is ``objective(x)``, with the derivative of the latter but not its cost."""
    return value


@precise
def _known_value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return known_value(*primals), jvp_perturbed(lambda f, x: f(x), primals[:2], tangents[:2])


known_value.defjvp(_known_value_jvp, symbolic_zeros=True)
