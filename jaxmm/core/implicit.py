"""Derivatives of a solution by the implicit function theorem.

At a fixed point x = A(x, t), so (I - J) dx = dA with J the Jacobian of the map. The system is solved by
GMRES on the complement of the declared symmetries, where it is regular. No iterate is stored.
"""

from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics.krylov import gmres
from jaxmm._numerics.tracing import Closure, jvp_perturbed, precise
from jaxmm._numerics.tree import PyTree
from jaxmm.core.symmetries import deflation


@jax.custom_jvp
def fixed_point(update: Closure, directions: Closure, x: PyTree) -> PyTree:
    """Return ``x``, differentiable as the fixed point of ``update`` in whatever that captures."""
    return x


@precise
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    update, directions, _ = primals
    x = fixed_point(*primals)  # through the rule again, which is what gives higher derivatives
    flat, unravel = ravel_pytree(x)
    # Any fixed complement of the symmetries serves, so the projector needs no derivative.
    deflate = deflation(jax.lax.stop_gradient(directions)(jax.lax.stop_gradient(x)))
    _, jacobian = jax.linearize(lambda z: ravel_pytree(update(unravel(z)))[0], flat)
    pushed = ravel_pytree(jvp_perturbed(lambda moved: moved(x), (update,), (tangents[0],)))[0]
    tangent = jax.lax.custom_linear_solve(lambda v: v - deflate(jacobian(v)), deflate(pushed), gmres, gmres)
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
