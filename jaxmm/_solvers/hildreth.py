"""The point of a polyhedron ``Ax <= b`` that is nearest to ``y``, by Hildreth's (1957) method.

That point is ``y - A'λ``, where the multipliers λ >= 0 minimize ``|A'λ|² / 2 - λ'(Ay - b)``. Hildreth's sweep is
coordinate descent on this dual. Alone it crawls where rows are nearly parallel, and never ends if the polyhedron is
empty. So after each sweep the positive multipliers are solved for together, which ends the search in a few rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_lengths, safe_divide
from jaxmm._runtime import control, tree

_ULPS = 4  # the rounding of a row's product, and of a singular value beside the largest
_STEPS_PER_ROW = 10  # each usually enters once, and leaves at most once


class Face(NamedTuple):
    """The rows that hold with equality at the nearest point, if that was found."""

    binding: Array
    is_found: Array
    conflict: Array  # rows that no point can satisfy together; none unless the polyhedron is empty


class _Search(NamedTuple):
    multipliers: Array
    move: Array  # from y, if settled
    is_settled: Array  # the positive multipliers are the best for their rows
    conflict: Array
    steps: Array


def _unit_rows(rows: Array, limits: Array) -> tuple[Array, Array]:
    lengths = column_lengths(rows.T)
    lengths = jnp.where(lengths > 0, lengths, 1)
    return rows / lengths[:, None], limits / lengths


def _dependent(rows: Array) -> float:
    """Return the share of the largest singular value below which one is rounding."""
    return _ULPS * tree.eps(rows) * min(rows.shape) ** 0.5


def _sweep(rows: Array, excess: Array, noise: Array, multipliers: Array, move: Array) -> Array:
    """Give each multiplier in turn its best value. A row that only rounding violates stays out."""

    def visit(move: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
        row, excess, noise, old = own
        violation = excess + row @ move
        new = jnp.where(jnp.abs(violation) > noise, jnp.maximum(old + violation, 0), old)
        return move - (new - old) * row, new

    return control.scan(visit, move, (rows, excess, noise, multipliers))[1]


def _settle(rows: Array, excess: Array, noise: Array, multipliers: Array, steps: Array) -> _Search:
    """Move the positive multipliers towards their joint optimum, until one of them reaches 0.

    If their rows cannot all hold with equality, the dual falls along a ray. If no multiplier ends that ray, it is
    Farkas's proof that the polyhedron is empty.
    """
    binding = multipliers > 0
    excess = jnp.where(binding, excess, 0)
    u, s, vt = lapack.svd(jnp.where(binding[:, None], rows, 0))
    s = jnp.where(s > _dependent(rows) * s[0], s, 0)
    u = jnp.where(binding[:, None] & (s > 0)[None], u, 0)
    along = safe_divide(excess @ u, s)

    ray = excess - u @ (excess @ u)
    ray -= u @ (ray @ u)  # again, since the first difference cancels
    is_ray = ray @ ray > jnp.abs(ray) @ noise
    ray = jnp.where(jnp.abs(ray) > _dependent(rows) * tree.norm(ray), ray, 0)

    direction = jnp.where(is_ray, ray, u @ (safe_divide(along, s) - multipliers @ u))
    reach = jnp.where(direction < 0, safe_divide(multipliers, -direction), jnp.inf)
    is_blocked = reach.min() < jnp.where(is_ray, jnp.inf, 1)
    moved = jnp.maximum(multipliers + jnp.where(is_blocked, reach.min(), 1) * direction, 0)
    moved = jnp.where(is_blocked & (reach == reach.min()), 0, moved)
    return _Search(moved, -along @ vt, ~is_blocked & ~is_ray, is_ray & ~is_blocked & (ray > 0), steps + 1)


def nearest_face(y: Array, rows: Array, limits: Array) -> Face:
    """Search for the rows that bind. They may be dependent, and of any lengths."""
    y, rows, limits = jax.lax.stop_gradient((y, *_unit_rows(rows, limits)))
    excess = rows @ y - limits
    sizes = jnp.abs(rows) @ jnp.abs(y) + jnp.abs(limits)

    def noise(move: Array) -> Array:
        return _dependent(rows) * (sizes + tree.norm(move))

    def is_found(search: _Search) -> Array:
        return search.is_settled & jnp.all(
            (excess + rows @ search.move <= noise(search.move)) | (search.multipliers > 0)
        )

    def going(search: _Search) -> Array:
        return ~is_found(search) & ~search.conflict.any() & (search.steps < _STEPS_PER_ROW * (len(rows) + 1))

    def advance(old: _Search) -> _Search:
        swept = _sweep(rows, excess, noise(old.move), old.multipliers, old.move)
        new = _settle(rows, excess, noise(old.move), jnp.where(old.is_settled, swept, old.multipliers), old.steps)
        return new._replace(move=jnp.where(new.is_settled, new.move, old.move))

    nothing = jnp.zeros(len(rows), bool)
    start = _Search(jnp.zeros_like(excess), jnp.zeros_like(y), jnp.asarray(True), nothing, jnp.int32(0))
    last = control.while_loop(going, advance, start)
    return Face(last.multipliers > 0, is_found(last), last.conflict)


def limits_about(origin: Array, rows: Array, limits: Array) -> Array:
    """Return the limits for a search in coordinates about ``origin``.

    A wall that only rounding keeps from the origin goes through it. The others give way by that rounding, which could
    otherwise leave no point between the two walls of an equality.
    """
    room = limits - rows @ origin
    rounding = _ULPS * tree.eps(room) * (jnp.abs(limits) + jnp.abs(rows) @ jnp.abs(origin))
    return jnp.where(jnp.abs(room) <= rounding, 0, room + 2 * rounding)


def onto_face(y: Array, rows: Array, limits: Array, face: Face) -> Array:
    """Return the nearest point at which the binding rows hold with equality; NaN if the search has failed."""
    rows, limits = _unit_rows(jnp.where(face.binding[:, None], rows, 0), jnp.where(face.binding, limits, 0))
    inverse = lapack.pinv(rows, rtol=_dependent(rows))
    x = y - inverse @ (rows @ y - limits)
    x -= inverse @ (rows @ x - limits)  # takes out the rounding of a distant y
    return jnp.where(face.is_found, x, jnp.nan)


def nearest_point(y: Array, rows: Array, limits: Array) -> Array:
    """Project on the polyhedron, differentiably. The result is NaN if that is empty."""
    return onto_face(y, rows, limits, nearest_face(y, rows, limits))
