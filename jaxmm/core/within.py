"""Numerical minimization over a pytree that lives in a space."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.within import argmin_within, step_left_within
from jaxmm.core.algorithm import Algorithm, Map, Objective, Surrogate, unconstrained
from jaxmm.core.space import Product
from jaxmm.core.stopping.inner import in_any_space

Builder = Callable[[PyTree], tuple[Map, Surrogate]]  # an update and its surrogate, for a space


def on_vectors(fn: Callable[[PyTree], Array], unravel: Callable[[Array], PyTree]) -> Callable[[Array], Array]:
    return lambda z: fn(unravel(z))


def product_for(space: PyTree, x: PyTree) -> Product:
    """Return the space of ``ravel(x)``."""
    z, unravel = ravel(x)
    return Product(space, unravel(z))


def nearest_within(x: PyTree, space: PyTree) -> PyTree:
    z, unravel = ravel(x)
    return unravel(product_for(space, x).project(z))


def minimize_within(fn: Callable[[PyTree], Array], start: PyTree, space: PyTree) -> PyTree:
    z, unravel = ravel(start)
    return unravel(argmin_within(on_vectors(fn, unravel), z, product_for(space, start)))


def descent_left(fn: Callable[[PyTree], Array], x: PyTree, space: PyTree) -> Array:
    """Return how far steepest descent within the space would still go."""
    z, unravel = ravel(x)
    return step_left_within(on_vectors(fn, unravel), z, product_for(space, x))


def require_convex(space: PyTree, method: str, remedy: str) -> None:
    for own in jax.tree.leaves(space):
        if not own.is_convex:
            raise ValueError(f"{method} steps along straight lines, which leave {own}; {remedy}")


def quadratic_form(metric: Array, move: Array) -> Array:
    """Return d'Md, for an M that is a diagonal, or a matrix over the entries or the rows of d."""
    return move @ (metric * move if metric.ndim == 1 else jnp.ravel(metric @ move.reshape(len(metric), -1)))


def quadratic_move(space: Product, z: Array, gradient: Array, metric: Array) -> Array:
    """Return the d that minimizes g'd + d'Md / 2 with z + d in a convex space."""
    if metric.ndim == 1 and all(own.is_entrywise for own in space.spaces):
        return space.project(z - safe_divide(gradient, metric)) - z
    # The minimizer judges rounding by the value, and that of g'd is as large as that of g'z.
    level = jax.lax.stop_gradient(4 * jnp.abs(gradient) @ jnp.abs(z))
    return argmin_within(lambda u: level + gradient @ (u - z) + quadratic_form(metric, u - z) / 2, z, space) - z


def moved_within(space: Product, z: Array, move: Array) -> Array:
    """Add a move that stays in the space, and let no rounding carry an entry over its bound."""
    lower, upper = space.bounds(z)
    new = z + move
    return new + jax.lax.stop_gradient(jnp.clip(new, lower, upper) - new)


@dataclasses.dataclass(frozen=True, eq=False)
class _StepSurrogate:
    """A surrogate that is made for the step, and so depends on the space."""

    surrogate: Surrogate
    build: Builder

    def __call__(self, x: PyTree, y: PyTree, *args: Any) -> Array:
        return self.surrogate(x, y, *args)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Adaptable(Algorithm):
    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.surrogate, _StepSurrogate):
            build = self.surrogate.build
            object.__setattr__(self, "surrogate", _StepSurrogate(build(self.space)[1], build))


def adaptable(f: Objective, build: Builder, space: PyTree, majorizes: str = "everywhere") -> Algorithm:
    """Return an algorithm whose update and surrogate follow its space, also when ``dataclasses.replace`` gives one."""
    update = in_any_space(lambda space: build(space)[0])
    surrogate = _StepSurrogate(build(None)[1], build)
    return _Adaptable(f, update, surrogate=surrogate, project=unconstrained, majorizes=majorizes, space=space)
