"""Compilation and closure handling."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxmm._numerics.compiler import cpu_options, is_outermost
from jaxmm._numerics.tree import PyTree, where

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


def _automatic(array: Array) -> Array:
    """Leave the shards where they are, but let the compiler choose the sharding of whatever is computed from them."""
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    return jax.device_put(
        array, NamedSharding(Mesh(np.asarray(sharding.mesh.devices), sharding.mesh.axis_names), sharding.spec)
    )


def _staged(leaf: Any) -> Any:
    """Prepare one argument. XLA's CPU client uses an aligned host array in place, and copies others slowly."""
    if not _is_data(leaf):
        return Static(leaf)
    if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer):
        return _automatic(leaf)
    if type(leaf) is not np.ndarray or leaf.nbytes < 2**22 or jax.default_backend() != "cpu":
        return leaf
    raw = np.empty(leaf.nbytes + 64, np.uint8)
    aligned = np.ndarray(leaf.shape, leaf.dtype, raw, offset=-raw.ctypes.data % 64)
    aligned[...] = leaf
    return aligned


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like ``jax.jit``, with keywords static, as well as whatever in a positional argument is not numeric."""

    @functools.wraps(fn)
    def traced(args: tuple[Any, ...], kwargs: dict[str, Static]) -> T:
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.value if _is_static(leaf) else leaf, (args, kwargs), is_leaf=_is_static
        )
        return precise(fn)(*args, **kwargs)

    del traced.__wrapped__  # or jit would read the signature of fn
    nested = jax.jit(traced)
    outermost = functools.cache(lambda: jax.jit(traced, compiler_options=cpu_options()))

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        jitted = outermost() if is_outermost() else nested
        return jitted(jax.tree.map(_staged, args), {name: Static(value) for name, value in kwargs.items()})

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


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_member(jnp.any(flag)), False


def when(flag: Array, fn: Callable[[T], T], value: T) -> T:
    """Return ``fn(value)`` if ``flag``, else ``value``, for a ``flag`` that is seldom true.

    Unlike ``lax.cond``, this costs an untraced call no compilation, and a batch nothing, until it is needed.
    """
    if not is_traced(flag):
        return fn(value) if flag else value
    return jax.lax.cond(_any_member(flag), lambda v: where(flag, fn(v), v), lambda v: v, value)
