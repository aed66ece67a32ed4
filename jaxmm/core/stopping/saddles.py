"""Looking for a way down from the point where an accelerated run has come to rest.

Extrapolation can find a fixed point whether it attracts or repels. So the map is probed around the limit, by
Arnoldi's method on finite differences. If some direction grows, points along it are tried. Only one with a lower
objective counts, and descent then keeps the run from coming back. The same probes show slow directions that the run
has not explored.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._linalg.dense import safe_divide, solve_positive
from jaxmm._linalg.krylov import Arnoldi
from jaxmm._runtime import control, tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Accelerator, Pair, affordable_depth
from jaxmm.core.evaluation import Evaluation

_HUGE = 2**23  # variables
_PRESSED = 0.01  # of the step's length; less is the rounding or curvature of a projection
_DEPTH = 8  # the most probes
_LEAST_DEPTH = 3
# Up to this many variables, Anderson's memory can cancel any direction exactly, and all of them are probed. With
# more, a repelling direction mostly shows by itself, and probing ends once its share is known to be small.
_FEW = 6
_SMALL_SHARES = (0.15, 0.01)  # beyond 1 and beyond -1; for most maps the second is settled at once
_MOST_ROUNDS = 5  # of probes, each from a sharper start, for a map with eigenvalues near -1
_PROBE_POWER = 0.4  # a probe moves x by eps to this power: well above rounding, with little curvature
_SQUARINGS = 16  # a power of 65,536 singles out an eigenvalue that leads by 1e-4
_ESCAPES = (0.03, -0.03, 1e-3, -1e-3)  # moves along a growing direction, for the size of x


class _Krylov(NamedTuple):
    arnoldi: Arnoldi
    hessenberg: Array  # the Jacobian in that basis
    polynomials: Array  # those that make each row from the first, evaluated at 1 and at -1


class Search(NamedTuple):
    """A search between two of its trials."""

    size: Array  # the scale of x
    below: Array  # what a point's objective must be under to count as lower
    space: _Krylov
    guarded: Array  # a probe has left the map's domain, so the next ones are kept inside
    escapes: Array  # how many are still to be tried; 0 while probing
    trials: Array
    going: Array
    found: Array  # the last point tried is lower
    gap: Array  # 1 - rate, as it bears on the error that the residual implies


def is_worth_seeking(accelerator: Accelerator | None, x: PyTree) -> bool:
    """The search holds seven copies of x. A huge run is spared those if it only follows the map's own steps."""
    return accelerator is not None and (accelerator._may_cancel or optax.tree.size(x) <= _HUGE)


def could_reach_saddle(old: Pair, proposal: PyTree, feasible: PyTree) -> Array:
    """Does an extrapolation outrun the map, or is it pressed against a boundary, where the map may be slow to leave?"""
    far = tree.norm(optax.tree.sub(proposal, old.image)) > old.length
    return far | (tree.norm(optax.tree.sub(feasible, proposal)) > _PRESSED * old.length)


def _unit(vector: Array) -> Array:
    return safe_divide(vector, tree.norm(vector))


def _product(left: Array, right: Array) -> Array:
    """Multiply two small matrices. XLA fuses this with its neighbours, where ``@`` takes a kernel of its own."""
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def _dominant(matrix: Array) -> tuple[Array, Array]:
    """Return the logarithm of a small matrix's spectral radius, and a vector of its dominant subspace."""

    def square(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, growth = carry
        product = _product(power, power)
        size = jnp.abs(product).max()
        return safe_divide(product, size), growth + jnp.log(size) / jnp.asarray(2 << k, size.dtype)

    power, growth = control.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros((), matrix.dtype)))
    return growth, power[:, 0]


def _fresh(first: Array) -> _Krylov:
    depth = min(affordable_depth(first.size, _DEPTH, _LEAST_DEPTH), first.size)
    return _Krylov(
        arnoldi=Arnoldi.of(first, depth),
        hessenberg=jnp.zeros((depth, depth), first.dtype),
        polynomials=jnp.broadcast_to(jnp.eye(1, depth, dtype=first.dtype), (2, depth)),
    )


def _extend(space: _Krylov, response: Array) -> tuple[_Krylov, Array]:
    """Take in the Jacobian's ``response`` to the next direction. Return too how much of it is new."""
    k = space.arnoldi.filled
    arnoldi, column, height = space.arnoldi.extended(response)
    index = jnp.arange(len(column), dtype=k.dtype)
    hessenberg = jnp.where(index[None] == k, jnp.where(index == k + 1, height, column)[:, None], space.hessenberg)
    latest = jnp.sum(jnp.where(index[None] == k, space.polynomials, 0), axis=1)
    earlier = jnp.sum(space.polynomials * column[None], axis=1)
    following = (latest * jnp.array([1, -1], latest.dtype) - earlier) / height
    polynomials = jnp.where(index[None] == k + 1, following[:, None], space.polynomials)
    return _Krylov(arnoldi, hessenberg, polynomials), height


def _gap(space: _Krylov, residual: Array, resolution: float) -> Array:
    """Return |r| / |(I - J)⁻¹ r| within the space, where no singular value counts as below the ``resolution``."""
    identity = jnp.eye(len(space.hessenberg), dtype=residual.dtype)
    matrix = identity - space.hessenberg
    inside = space.arnoldi.basis @ _unit(residual)
    gram = _product(matrix, matrix.T) + resolution**2 * identity
    return tree.dot(inside, solve_positive(gram, inside)) ** -0.5


def idle(like: Evaluation) -> Search:
    """Return a search that has not begun."""
    point = jnp.zeros_like(ravel_pytree(like.pair.point)[0])
    no = jnp.asarray(False)
    none = jnp.int32(0)
    return Search(like.pair.length, like.value, _fresh(point), no, none, none, no, no, jnp.ones_like(like.pair.length))


def begin(here: Evaluation, size: Array, below: Array) -> Search:
    # The residual is rich in the slow directions, among which a repelling one hides.
    residual = ravel_pytree(here.pair.residual)[0]
    first = _unit(residual) + _unit(tree.pseudo_random(residual, 0)) / 2
    return idle(here)._replace(size=size, below=below, space=_fresh(_unit(first)), going=jnp.asarray(True))


def _reach(search: Search, here: Evaluation) -> Array:
    escape = jnp.array(_ESCAPES, search.size.dtype)[-search.escapes]
    return search.size * jnp.where(search.escapes == 0, tree.eps(here.pair.point) ** _PROBE_POWER, escape)


def next_point(search: Search, here: Evaluation) -> tuple[PyTree, Array]:
    """Return the point to try, and whether it must be made feasible first."""
    point, unravel = ravel_pytree(here.pair.point)
    return unravel(point + _reach(search, here) * search.space.arnoldi.next), search.guarded | (search.escapes > 0)


def advance(old: Search, here: Evaluation, tried: Evaluation) -> Search:
    """Take in the trial of ``next_point`` near ``here``, where the run came to rest."""
    relative_step = tree.eps(tried.pair.point) ** _PROBE_POWER
    response = ravel_pytree(optax.tree.sub(tried.pair.image, here.pair.image))[0] / _reach(old, here)
    space, height = _extend(old.space, response)

    # An eigenvalue beyond 1 or -1 that has not shown yet has at most 1 / |polynomials| of the first direction.
    unsettled = jnp.sum(space.polynomials**2, axis=1) * jnp.array(_SMALL_SHARES, height.dtype) ** 2 < 1
    growing = height > relative_step**0.5
    deeper = growing & (space.arnoldi.filled < len(space.arnoldi.basis)) & (unsettled.any() | (response.size <= _FEW))
    growth, coordinates = _dominant(space.hessenberg)
    repels = ~deeper & (growth > relative_step)
    again = growing & unsettled[1] & (old.trials + 1 < _MOST_ROUNDS * _DEPTH)
    aim = jnp.where(repels, coordinates, space.polynomials[1]) @ space.arnoldi.basis
    gap = _gap(space, ravel_pytree(here.pair.residual)[0], relative_step)
    space = tree.where(deeper, space, _fresh(_unit(aim)))

    probing = old.escapes == 0
    outside = probing & ~old.guarded & ~jnp.isfinite(height)
    found = ~probing & (tried.value < old.below) & jnp.isfinite(tried.value + tried.pair.length)
    return old._replace(
        space=tree.where(probing & ~outside, space, old.space),
        guarded=old.guarded | outside,
        escapes=jnp.where(probing, jnp.where(repels & ~outside, jnp.int32(len(_ESCAPES)), 0), old.escapes - 1),
        trials=old.trials + 1,
        going=jnp.where(probing, outside | deeper | repels | again, ~found & (old.escapes > 1)),
        found=found,
        gap=jnp.where(probing & ~deeper, jnp.fmin(old.gap, gap), old.gap),
    )
