"""Where the variables live: what the loop and the analysis ask of a space."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tree import PyTree

V = TypeVar("V", Array, list[Array])  # the variables, as one vector or as a list of arrays

_OUTSIDE_POWER = 0.4  # of eps: a smaller relative distance from the space is rounding, as of a start made in float32


@pickled_as("Space")
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A set of real arrays. This one holds them all, and the others override what differs."""

    is_entrywise: ClassVar[bool] = True  # each entry can move without the others
    is_convex: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"spaces.{self.name}()"

    @property
    def name(self) -> str:
        return "real"

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        """Say what shape the arrays must have, if not this one."""
        return None

    def project(self, x: Array) -> Array:
        """Return the nearest point of the set or its boundary."""
        return x

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """Return bounds on the entries, which broadcast to ``x``. They describe the space if it is entrywise."""
        return jnp.asarray(-jnp.inf, x.dtype), jnp.asarray(jnp.inf, x.dtype)

    def excludes(self, x: Array) -> Array:
        if type(self) is Space:
            return jnp.asarray(False)
        return tree.norm(self.project(x) - x) > tree.eps(x) ** _OUTSIDE_POWER * tree.norm(x)

    def confine(self, proposal: Array, point: Array, image: Array) -> Array:
        """Bring in an extrapolation of the step from ``point`` to ``image``, short of a boundary that could trap it."""
        return self.project(proposal)

    def tangent(self, x: Array, v: Array) -> Array:
        """Project ``v`` orthogonally on the directions that the equality constraints allow at ``x``."""
        return v

    def face(self, x: Array, v: Array) -> Array:
        """Likewise, with the entries that lie on a bound held there."""
        return self.tangent(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """Move along a tangent ``v``, smoothly and in keeping with the equality constraints to second order."""
        return x + v

    def positive_part(self, x: Array) -> Array | None:
        """Return the entries whose errors count on a log scale."""
        return None


def require_spaces(prefix: PyTree) -> None:
    for leaf in jax.tree.leaves(prefix):
        if not isinstance(leaf, Space):
            raise TypeError(f"space holds {leaf!r}; each of its leaves must be a space, such as jaxmm.spaces.real()")


def is_unbounded(prefix: PyTree) -> bool:
    """Is it no space at all, or that of all real arrays?"""
    return all(type(leaf) is Space for leaf in jax.tree.leaves(prefix))


def broadcast(prefix: PyTree, x: PyTree) -> PyTree:
    """Return a space for each leaf of ``x``."""
    try:
        return jax.tree.map(lambda space, part: jax.tree.map(lambda _: space, part), prefix, x)
    except ValueError:
        shapes = jax.tree.map(np.shape, x)
        raise ValueError(f"space is {prefix}; it must be one space, or have the structure of x, {shapes}") from None


class Product:
    """The spaces of all variables of ``x``. Its methods are those of ``Space``, for a vector or a list of arrays."""

    def __init__(self, prefix: PyTree, x: PyTree):
        self.spaces: list[Space] = []
        self.names: list[str] = []
        self._shapes: list[tuple[int, ...]] = []
        for (path, leaf), space in zip(
            jax.tree.leaves_with_path(x), jax.tree.leaves(broadcast(prefix, x)), strict=True
        ):
            if not is_inexact(leaf):
                continue
            name = jax.tree_util.keystr(path)
            if jnp.iscomplexobj(leaf) and type(space) is not Space:
                raise ValueError(f"x{name} is complex, and {space} holds real arrays; declare spaces.real() for it")
            if need := space.misfit(leaf.shape):
                raise ValueError(f"x{name} has shape {leaf.shape}; in {space} it must {need}")
            self.spaces.append(space)
            self.names.append(name)
            self._shapes.append((2,) * jnp.iscomplexobj(leaf) + leaf.shape)

    def _parts(self, z: Array | list[Array]) -> list[Array]:
        if isinstance(z, list):
            return z
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        return [part.reshape(shape) for part, shape in zip(jnp.split(z, ends[:-1]), self._shapes, strict=True)]

    def _each(self, method: Callable[[Space], Callable[..., Array]], *points: V, free: V) -> V:
        """``free`` is the result where no variable is constrained, which then costs no operation."""
        if is_unbounded(self.spaces):
            return free
        parts = [method(space)(*own) for space, *own in zip(self.spaces, *map(self._parts, points), strict=True)]
        result: Any = parts if isinstance(points[0], list) else jnp.concatenate([part.ravel() for part in parts])
        return result

    def project(self, x: V) -> V:
        return self._each(lambda space: space.project, x, free=x)

    def confine(self, proposal: V, point: V, image: V) -> V:
        return self._each(lambda space: space.confine, proposal, point, image, free=proposal)

    def tangent(self, x: V, v: V) -> V:
        return self._each(lambda space: space.tangent, x, v, free=v)

    def face(self, x: V, v: V) -> V:
        return self._each(lambda space: space.face, x, v, free=v)

    def retract(self, x: Array, v: Array) -> Array:
        return self._each(lambda space: space.retract, x, v, free=x + v)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bound of each entry."""
        pairs = [
            [jnp.broadcast_to(bound, part.shape).ravel() for bound in space.bounds(part)]
            for space, part in zip(self.spaces, self._parts(x), strict=True)
        ]
        lower, upper = map(jnp.concatenate, zip(*pairs, strict=True))
        return lower, upper

    def excludes(self, x: V) -> list[Array]:
        return [space.excludes(part) for space, part in zip(self.spaces, self._parts(x), strict=True)]

    def positive_parts(self, x: V) -> list[Array]:
        parts = (space.positive_part(part) for space, part in zip(self.spaces, self._parts(x), strict=True))
        return [part for part in parts if part is not None]

    def chart(self, x: Array) -> Callable[[Array], Array]:
        """Return a map from the vectors near ``x`` to the space, which is constant along the normals."""
        if is_unbounded(self.spaces):
            return lambda u: u
        return lambda u: self.retract(x, self.tangent(x, u - x))

    def normals(self, x: Array) -> Array:
        """Return rows that span the directions which the equality constraints forbid."""
        if all(space.is_entrywise for space in self.spaces):
            return jnp.zeros((0, x.size), x.dtype)
        identity = jnp.eye(x.size, dtype=x.dtype)
        rows = identity - jax.vmap(lambda v: self.tangent(x, v))(identity)
        return jnp.where(jnp.sum(rows**2, axis=1, keepdims=True) > tree.eps(x), rows, 0)  # shorter ones are rounding
