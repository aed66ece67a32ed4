"""Looking for a way down from the point where an accelerated run has come to rest.

Extrapolation can find a fixed point whether it attracts or repels. So the map is probed around the limit, by
Arnoldi's method on finite differences. If some direction grows, points along it are tried. Only one with a lower
objective counts, and descent then keeps the run from coming back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics import control, tree
from jaxmm._numerics.linalg import divide
from jaxmm._numerics.tree import PyTree
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.evaluation import Visit

_PRESSED = 0.01  # of the step's length; less is the rounding or curvature of a projection
_DEPTH = 8  # the most probes
# Up to this many variables, Anderson's memory can cancel any direction exactly, and all of them are probed. With
# more, a repelling direction mostly shows by itself, and probing ends once its share is known to be small.
_FEW = 6
_SMALL_SHARES = (0.15, 0.01)  # beyond 1 and beyond -1; for most maps the second is settled at once
_MOST_ROUNDS = 5  # of probes, each from a sharper start, for a map with eigenvalues near -1
_PROBE_POWER = 0.4  # a probe moves x by eps to this power: well above rounding, with little curvature
_SQUARINGS = 16  # a power of 65,536 singles out an eigenvalue that leads by 1e-4
_ESCAPES = (0.03, -0.03, 1e-3, -1e-3)  # moves along a growing direction, for the size of x


class Escape(NamedTuple):
    """The last point tried, whether it is lower, and the calls of the map that the search took."""

    visit: Visit
    found: Array
    evaluations: Array


class _Krylov(NamedTuple):
    basis: Array  # orthonormal rows
    hessenberg: Array  # the Jacobian in that basis
    polynomials: Array  # those that make each row from the first, evaluated at 1 and at -1
    filled: Array
    next: Array  # the direction to try


class _Search(NamedTuple):
    space: _Krylov
    guarded: Array  # a probe has left the map's domain, so the next ones are kept inside
    escapes: Array  # how many are still to be tried; 0 while probing
    going: Array
    last: Escape


def is_daring(old: Pair, proposal: PyTree, feasible: PyTree) -> Array:
    """Does an extrapolation outrun the map, or is it pressed against a boundary, where the map may be slow to leave?"""
    far = tree.norm(tree.sub(proposal, old.image)) > old.length
    return far | (tree.norm(tree.sub(feasible, proposal)) > _PRESSED * old.length)


def _unit(vector: Array) -> Array:
    return divide(vector, tree.norm(vector))


def _dominant(matrix: Array) -> tuple[Array, Array]:
    """Return the logarithm of a small matrix's spectral radius, and a vector of its dominant subspace."""

    def square(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, growth = carry
        product = jnp.sum(power[:, :, None] * power, axis=1)
        size = jnp.abs(product).max()
        return divide(product, size), growth + jnp.log(size) / (2 << k).astype(size.dtype)

    power, growth = control.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros((), matrix.dtype)))
    return growth, power[:, 0]


def _fresh(first: Array) -> _Krylov:
    depth = min(_DEPTH, first.size)
    return _Krylov(
        basis=jnp.zeros((depth, first.size), first.dtype),
        hessenberg=jnp.zeros((depth, depth), first.dtype),
        polynomials=jnp.zeros((2, depth), first.dtype).at[:, 0].set(1),
        filled=jnp.int32(0),
        next=_unit(first),
    )


def _extend(space: _Krylov, response: Array) -> tuple[_Krylov, Array]:
    """Take in the Jacobian's ``response`` to the next direction. Return too how much of it is new."""
    k = space.filled
    index = jnp.arange(len(space.basis), dtype=k.dtype)
    basis = jnp.where(index[:, None] == k, space.next[None], space.basis)
    column = basis @ response
    fresh = response - column @ basis
    height = tree.norm(fresh)
    hessenberg = jnp.where(index[None] == k, jnp.where(index == k + 1, height, column)[:, None], space.hessenberg)
    latest = jnp.sum(jnp.where(index[None] == k, space.polynomials, 0), axis=1)
    following = (latest * jnp.array([1, -1], latest.dtype) - space.polynomials @ column) / height
    polynomials = jnp.where(index[None] == k + 1, following[:, None], space.polynomials)
    return _Krylov(basis, hessenberg, polynomials, k + 1, fresh / height), height


def search(visit: Callable[[PyTree, Array], Visit], here: Visit, size: Array, below: Array, wanted: Array) -> Escape:
    """Search near ``here``, if ``wanted``, for a point whose objective is under ``below``.

    ``visit(point, guarded)`` tries a point, and makes it feasible first if ``guarded``. ``size`` is the scale of ``x``.
    """
    at = here.pair
    point, unravel = ravel_pytree(at.point)
    image = ravel_pytree(at.image)[0]
    relative_step = tree.eps(at.point) ** _PROBE_POWER

    def advance(old: _Search) -> _Search:
        probing = old.escapes == 0
        reach = size * jnp.where(probing, relative_step, jnp.array(_ESCAPES, point.dtype)[-old.escapes])
        tried = pair, _, value = visit(unravel(point + reach * old.space.next), old.guarded | ~probing)
        found = ~probing & (value < below) & jnp.isfinite(value) & jnp.isfinite(pair.length)
        last = Escape(tried, found, old.last.evaluations + 1)

        space, height = _extend(old.space, (ravel_pytree(pair.image)[0] - image) / reach)
        # An eigenvalue beyond 1 or -1 that has not shown yet has at most 1 / |polynomials| of the first direction.
        unsettled = jnp.sum(space.polynomials**2, axis=1) * jnp.array(_SMALL_SHARES, point.dtype) ** 2 < 1
        growing = height > relative_step**0.5
        deeper = growing & (space.filled < len(space.basis)) & (unsettled.any() | (point.size <= _FEW))
        growth, coordinates = _dominant(space.hessenberg)
        repels = ~deeper & (growth > relative_step)
        again = growing & ~deeper & ~repels & unsettled[1] & (last.evaluations < _MOST_ROUNDS * _DEPTH)

        aim = jnp.where(repels, coordinates, space.polynomials[1]) @ space.basis
        space = tree.where(deeper, space, _fresh(aim))
        probed = _Search(space, old.guarded, jnp.where(repels, len(_ESCAPES), 0), deeper | repels | again, last)
        outside = ~old.guarded & ~jnp.isfinite(height)
        retried = old._replace(guarded=outside, last=last)
        escaping = old._replace(escapes=old.escapes - 1, going=~found & (old.escapes > 1), last=last)
        return tree.where(probing, tree.where(outside, retried, tree.cast_like(probed, old)), escaping)

    # The residual is rich in the slow directions, among which a repelling one hides.
    first = _unit(image - point) + _unit(tree.pseudo_random(point, 0)) / 2
    no = jnp.asarray(False)
    start = _Search(_fresh(first), no, jnp.int32(0), wanted, Escape(here, no, jnp.int32(0)))
    return control.while_loop(lambda state: state.going, advance, start).last
