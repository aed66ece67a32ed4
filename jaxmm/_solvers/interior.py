"""Mehrotra's predictor-corrector interior-point method, for any program that can solve its own Newton system."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control, tree
from jaxmm._runtime.tree import PyTree

MOST_STEPS = 100
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_STUCK = 1e-8  # a step this short means that the Newton system has broken down


class Point(NamedTuple):
    """Free variables, and pairs of positive ones whose products vanish at the optimum."""

    free: PyTree
    slacks: tuple[Array, ...]
    duals: tuple[Array, ...]

    @property
    def gap(self) -> Array:
        return tree.dot(self.slacks, self.duals)


# Given a point, this returns the function from targets for slack * dual to the Newton move that heads for them.
Newton = Callable[[Point], Callable[[tuple[Array, ...]], Point]]


class _Path(NamedTuple):
    point: Point
    sound: Array
    steps: Array


def _longest(point: Point, move: Point, share: float) -> Array:
    """Return the length, at most 1, that goes this ``share`` of the way to the nearest boundary."""
    ratios = jax.tree.map(
        lambda v, dv: jnp.max(safe_divide(-dv, v)), point.slacks + point.duals, move.slacks + move.duals
    )
    return share / jnp.maximum(jnp.stack(ratios).max(), share)


def _step(newton: Newton, point: Point, pairs: Array | int) -> tuple[Point, Array]:
    direction = newton(point)
    affine = direction(tuple(jnp.zeros_like(slack) for slack in point.slacks))
    hoped = jnp.maximum(tree.step(point, _longest(point, affine, 1), affine).gap, 0)
    centre = (hoped / point.gap) ** 3 * point.gap / pairs
    move = direction(tuple(centre - ds * dz for ds, dz in zip(affine.slacks, affine.duals, strict=True)))
    length = _longest(point, move, _TO_BOUNDARY)
    return tree.step(point, length, move), length


def follow_path(newton: Newton, start: Point, pairs: Array | int, goal: Callable[[Point], Array]) -> Point:
    """Step until the gap over this many ``pairs`` is within ``goal``, or can be closed no further.

    The caller must judge the gap that remains.
    """

    def advance(path: _Path) -> _Path:
        point, length = _step(newton, path.point, pairs)
        sound = jnp.isfinite(point.gap + tree.norm(point.free)) & (length > _STUCK)
        return _Path(tree.where(sound, point, path.point), sound, path.steps + 1)

    def going(path: _Path) -> Array:
        return path.sound & (path.point.gap > goal(path.point)) & (path.steps < MOST_STEPS)

    return control.while_loop(going, advance, _Path(start, jnp.asarray(True), jnp.int32(0))).point
