"""Compilation and closure handling."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from jaxmm._numerics.tree import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(x: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def precise(fn: Callable[P, T]) -> Callable[P, T]:
    """Trace ``fn`` with full-precision products: the noise of a GPU's TF32 default breaks descent."""

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapper


def cache_key(value: object) -> Hashable:
    """Return ``value`` if it can key a cache, else its identity. The caller must keep it alive."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


@jax.tree_util.register_static
class Static:
    """Holds any value as a compile-time constant inside a pytree."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return hash(cache_key(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and cache_key(self.value) == cache_key(other.value)


def _is_data(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | float | complex) or type(leaf) is int


def _is_static(leaf: object) -> bool:
    return isinstance(leaf, Static)


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like ``jax.jit``, with keywords static, as well as whatever in a positional argument is not numeric."""

    @functools.wraps(fn)
    def traced(args: tuple[Any, ...], kwargs: dict[str, Static]) -> T:
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.value if _is_static(leaf) else leaf, (args, kwargs), is_leaf=_is_static
        )
        return precise(fn)(*args, **kwargs)

    del traced.__wrapped__  # or jit would read the signature of fn
    jitted = jax.jit(traced)

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        data = jax.tree.map(lambda leaf: leaf if _is_data(leaf) else Static(leaf), args)
        return jitted(data, {name: Static(value) for name, value in kwargs.items()})

    return wrapper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function whose captured arrays are pytree leaves, so that derivative rules can see them."""

    captured: list[Array]
    program: Static

    @classmethod
    def trace(cls, fn: Callable[..., PyTree], *example: PyTree) -> "Closure":
        # jax.closure_convert leaves integer tracers captured, and those would leak into a derivative rule.
        closed, shape = jax.make_jaxpr(fn, return_shape=True)(*example)
        return cls(list(closed.consts), Static((closed.jaxpr, jax.tree.structure(shape))))

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, structure = self.program.value
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, self.captured, *jax.tree.leaves(args)))


def jvp_perturbed(fn: Callable[..., T], primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> T:
    """Return the tangent of ``fn``, holding fixed the leaves whose tangent is a symbolic zero.

    A numerical zero would not do: times an infinite partial derivative it is NaN.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> T:
        return fn(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
