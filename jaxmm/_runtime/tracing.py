"""Helpers for code that is being traced."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import context, control
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tree import PyTree, where

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(x: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))


def precise(fn: Callable[P, T]) -> Callable[P, T]:
    """Trace ``fn`` with full-precision products, as the noise of a GPU's TF32 default breaks descent.

    A CPU's default is full precision already, and asking for more only selects slower code in JAX 0.12.2.
    JAX's usual promotion of dtypes and ranks holds inside, whatever the caller has set.
    """

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("default" if context.is_for_cpu() else "highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            return fn(*args, **kwargs)

    return wrapper


@pickled_as("Static")
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Holds a hashable value as a compile-time constant inside a pytree."""

    value: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A traced function whose captured arrays are pytree leaves, so that derivative rules can see them."""

    captured: list[Array]
    program: Static

    @classmethod
    def trace(cls, fn: Callable[..., PyTree], *example: PyTree) -> "Closure":
        # jax.closure_convert leaves integer tracers captured, and those would leak into a derivative rule.
        closed, shape = jax.make_jaxpr(fn, return_shape=True)(*example)
        if control.is_manual():  # its inputs will come to vary over the devices as its results do
            closed = jax.make_jaxpr(fn)(*control.vary(example, control.axes_of(closed.out_avals)))
        return cls(list(closed.consts), Static((closed.jaxpr, jax.tree.structure(shape))))

    @property
    def inputs(self) -> list[Any]:
        """The shapes and dtypes of the leaves that it takes."""
        return [variable.aval for variable in self.program.value[0].invars]

    @property
    def outputs(self) -> list[Any]:
        """The shapes and dtypes of the leaves that it returns."""
        return [variable.aval for variable in self.program.value[0].outvars]

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr, structure = self.program.value
        inputs = jax.tree.leaves(args)
        if control.is_manual():
            inputs = [control.vary(a, control.axes_of([v.aval])) for a, v in zip(inputs, jaxpr.invars, strict=True)]
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, self.captured, *inputs))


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
    if context.is_for_cpu():  # no batch is vectorized
        return jax.lax.cond(flag, *control.agreeing([lambda v: where(True, fn(v), v), lambda v: v], value), value)
    needed, spared = control.agreeing([lambda v: where(flag, fn(v), v), lambda v: v], value)
    return jax.lax.cond(_any_member(flag), needed, spared, value)
