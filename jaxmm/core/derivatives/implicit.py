"""Derivatives of a solution by the implicit function theorem.

At a fixed point x = A(x, t), so (I - J) dx = dA with J the Jacobian of the map. The system is solved by GMRES on
the tangent space, less those declared symmetries that the map has. No iterate is stored.

An undeclared symmetry gives J an eigenvalue of 1. At a point that is only near the solution it is only near 1, and
inverting the difference would blow up the error of x. So eigenvalues that the residual cannot tell from 1 are left
uninverted. If the derivative needs one of them after all, it is NaN.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.krylov import Operator, shifted_gmres
from jaxmm._runtime import tree
from jaxmm._runtime.dependence import iterates_to_a_tolerance, moved_outputs
from jaxmm._runtime.leaves import is_inexact, ravel
from jaxmm._runtime.tracing import Closure, jvp_perturbed, precise
from jaxmm._runtime.tree import PyTree
from jaxmm._runtime.undefined import rerouted, spoiled, summed
from jaxmm._solvers.minimize import frozen
from jaxmm.core.derivatives import inexact
from jaxmm.core.symmetries import deflation, unchanged_by

_LEAST_SHIFT = 1e-12  # the rounding of J in float64, with room to spare
_LEAST_SHIFT_ULPS = 32  # the same in float32
_MOST_SHIFT = 1e-3  # for a run that ended far from its limit
_MARGIN = 5  # a shift clear of the flat eigenvalues keeps their part of the derivative, and its error, small
_MOST_WITH_MARGIN = 1e-6  # well below the gap of any direction that must be inverted
_SLOWEST_GAP = 2e-5  # with a larger shift, a direction of rate 0.9999 could pass for a flat one
# An invariant quantity has a part along a flat direction in proportion to the error of x, and so to the shift.
_FLAT_SHARE_PER_SHIFT = 1e4
_MOST_FLAT_SHARE = 1e-2
_PROBE = 0.01  # of x, to see how large the terms of the objective's gradient are
_GRADIENT_ULPS = 100  # the rounding of that gradient


class System(NamedTuple):
    """What is known of a fixed point."""

    update: Closure  # of the variables and the floats in aux
    objective: Closure  # this and the next of the variables
    directions: Closure
    tangent: Closure  # of the variables and a move, which it projects on the tangent space
    residual: Array
    start_size: Array
    is_bare: Array  # there is no objective


class Accuracy(NamedTuple):
    size: Array  # of x
    residual: Array  # relative to that
    gradient_noise: Array  # the rounding of the objective's gradient, which at a minimum is all there is to it


def accuracy(system: System, z: list[Array]) -> Accuracy:
    size = tree.norm(z) + tree.eps(z) ** 0.5 * system.start_size  # a limit of zero has no size of its own
    nearby = jax.tree.map(lambda a, s: a + _PROBE * s * a, z, tree.pseudo_random(z, 0))
    terms = jnp.abs(system.objective(nearby) - system.objective(z)) / (_PROBE**2 * size)
    noise = _GRADIENT_ULPS * tree.eps(z) * jnp.where(jnp.isfinite(terms), terms, 0)
    return Accuracy(size, jnp.where(size > 0, system.residual / size, 0), noise.astype(size.dtype))


def _solve(known: Accuracy, operator: Operator, b: Array, *, reverse: bool) -> Array:
    eps = tree.eps(b)
    shift = jnp.clip(known.residual, max(_LEAST_SHIFT, _LEAST_SHIFT_ULPS * eps), _MOST_SHIFT)
    found = shifted_gmres(operator, b, jnp.maximum(shift, jnp.minimum(_MARGIN * shift, _MOST_WITH_MARGIN)))
    flat = found.singular & (shift <= _SLOWEST_GAP)
    allowed = jnp.where(
        flat, jnp.clip(_FLAT_SHARE_PER_SHIFT * shift, eps**0.5, _MOST_FLAT_SHARE), eps**0.6
    ) * tree.norm(b)
    allowed += found.rounding + (known.gradient_noise if reverse else 0)
    return jnp.where(found.remainder <= allowed, found.x, jnp.nan)


def _roles_in_aux(update: Closure, z: list[Array], floats: list[Array]) -> tuple[list[int], list[int]]:
    """Return the floats of aux that have a fixed point with x, such as caches, and those that only accumulate.

    The rest move with nothing.
    """
    if not floats:
        return [], []
    inputs = [*floats, *z, *update.captured]
    count = len(floats)
    state = len(floats) + len(z)

    def flat(inputs: list[Array]) -> list[Array]:
        image, new = dataclasses.replace(update, captured=inputs[state:])(inputs[count:state], inputs[:count])
        return [*new, *image]

    def reached(moved: set[int]) -> set[int]:
        while further := {j for k in moved if k < count for j in feeds[k]} - moved:
            moved = moved | further
        return moved

    feeds = [moved_outputs(flat, inputs, [k]) for k in range(count)]
    fed = reached(moved_outputs(flat, inputs, [k for k in range(count, len(inputs)) if is_inexact(inputs[k])]))
    totals = [k for k in range(count) if k in fed & reached(feeds[k]) and max(reached(feeds[k])) < count]
    totals = sorted(reached(set(totals)))
    return [k for k in range(count) if k in fed and k not in totals], totals


@jax.custom_jvp
def fixed_point(system: System, z: list[Array], floats: list[Array]) -> tuple[list[Array], list[Array]]:
    """Return the variables and the floats of aux, differentiable in whatever the map captures."""
    return z, floats


@precise
def _fixed_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
    system = primals[0]
    z, floats = fixed_point(*primals)  # through the rule again, which is what gives higher derivatives
    coupled, totals = _roles_in_aux(system.update, z, floats)
    flat, unravel = ravel((z, {k: floats[k] for k in coupled}))

    def update(mapping: Closure, point: Array) -> Array:
        z, moving = unravel(point)
        image, new = mapping(z, [moving.get(k, value) for k, value in enumerate(floats)])
        return ravel((image, {k: new[k] for k in coupled}))[0]

    still, point = jax.lax.stop_gradient((system, flat))
    known = accuracy(still, unravel(point)[0])

    def tangent_at(system: System, point: Array, v: Array) -> Array:
        moves, others = unravel(v)
        return ravel((system.tangent(unravel(point)[0], moves), others))[0]

    def gradient(system: System, point: Array) -> Array:
        return tangent_at(system, point, jax.grad(lambda u: system.objective(unravel(u)[0]))(point))

    def of_the_map(system: System, point: Array) -> Array:
        return update(system.update, point)

    step: inexact.Step = of_the_map
    _, jacobian = jax.linearize(functools.partial(step, system), flat)
    # The identity has no isolated fixed point, unless the objective is flat too.
    failed = inexact.is_identity(frozen(jacobian, flat), point) & ((known.gradient_noise > 0) | still.is_bare)
    is_suspect = iterates_to_a_tolerance(system.update.program.value[0])
    if is_suspect:
        failed |= ~inexact.is_linear(frozen(jacobian, flat), point)
    if is_suspect and not coupled and not iterates_to_a_tolerance(system.objective.program.value[0]):
        length, is_stationary = inexact.step_size(functools.partial(gradient, still), point, known.size)

        def descended(system: System, point: Array) -> Array:
            return point - length * gradient(system, point)

        if inexact.has_transpose(jacobian, flat):
            step = inexact.either(failed, descended, of_the_map)
            failed &= ~is_stationary
        else:
            step = descended
            failed = ~is_stationary
        _, jacobian = jax.linearize(functools.partial(step, system), flat)

    # Any fixed complement of the symmetries serves, so the projector needs no derivative. How they move aux is not
    # declared, so with aux they are found like any others.
    along = functools.partial(tangent_at, still, point)
    declared = None if coupled else still.directions(unravel(point)[0])
    deflate = deflation(unchanged_by(lambda v: along(jacobian(v)), declared, known.residual))
    moves = (tangents[0].update, tangents[0].objective)
    pushed = jvp_perturbed(lambda moved: step(moved, flat), (system,), (tangents[0],))
    if is_suspect:  # such a solver would turn the NaN of a failed solve into 0
        pushed += 0 * summed(moves, pushed)
    tangent = jax.lax.custom_linear_solve(
        lambda v: v - deflate(along(jacobian(v))),
        deflate(along(pushed)),
        functools.partial(_solve, known, reverse=False),
        functools.partial(_solve, known, reverse=True),
    )
    tangent = rerouted(failed, tangent, moves)
    change, changes = unravel(tangent)
    for k in totals:  # a sum over the steps has no derivative as a fixed point
        changes[k] = spoiled(jnp.asarray(True), jnp.broadcast_to(pushed.sum().astype(floats[k].dtype), floats[k].shape))
    return (z, floats), (change, [changes.get(k, jnp.zeros_like(value)) for k, value in enumerate(floats)])


fixed_point.defjvp(_fixed_point_jvp, symbolic_zeros=True)


@jax.custom_jvp
def known_value(objective: Closure, inputs: tuple[PyTree, ...], value: Array) -> Array:
    """Return ``value``, which is ``objective(*inputs)``, with the derivative of the latter but not its cost."""
    return value


@precise
def _known_value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return known_value(*primals), jvp_perturbed(lambda f, inputs: f(*inputs), primals[:2], tangents[:2])


known_value.defjvp(_known_value_jvp, symbolic_zeros=True)
