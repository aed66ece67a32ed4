"""JAX's loops and branches, made to work inside ``shard_map``.

There a value's type says over which devices it varies. A carry that starts as a constant and comes to depend on a
device's data must be given that type beforehand, and the branches of a choice must agree in it.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

from jaxmm._runtime import xla
from jaxmm._runtime.tree import PyTree

T = TypeVar("T")


def is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(avals: Iterable[Any]) -> frozenset[str]:
    """Return the axes over which any of these types varies."""
    return frozenset().union(*map(xla.varying_axes, avals))


def varying_axes(x: PyTree) -> frozenset[str]:
    return axes_of(map(jax.typeof, jax.tree.leaves(x)))


def result_axes(fn: Callable[..., PyTree], *args: Any) -> frozenset[str]:
    return axes_of(jax.make_jaxpr(lambda: fn(*args))().out_avals)


def vary(x: T, axes: frozenset[str]) -> T:
    """Let every leaf vary over these axes too."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return xla.as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(cast, x) if axes else x


def _settled(body: Callable[[T], T], start: T) -> tuple[T, Callable[[T], T]]:
    """Return the start in the type that the loop keeps, and the function that gives a new carry that type."""
    if not is_manual():
        return start, lambda carry: carry
    axes = varying_axes(start)
    while not (found := result_axes(body, vary(start, axes))) <= axes:
        axes |= found
    return vary(start, axes), functools.partial(vary, axes=axes)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    start, typed = _settled(body, start)
    return jax.lax.while_loop(going, lambda carry: typed(body(carry)), start)


def fori_loop(first: int, last: int, body: Callable[[Any, T], T], start: T, unroll: int = 1) -> T:
    start, typed = _settled(lambda carry: body(jax.numpy.asarray(first), carry), start)
    return jax.lax.fori_loop(first, last, lambda k, carry: typed(body(k, carry)), start, unroll=unroll)


def scan(body: Callable[[T, Any], tuple[T, Any]], start: T, rows: PyTree) -> tuple[T, Any]:
    start, typed = _settled(lambda carry: body(carry, jax.tree.map(lambda a: a[0], rows))[0], start)

    def step(carry: T, row: Any) -> tuple[T, Any]:
        carry, result = body(carry, row)
        return typed(carry), result

    return jax.lax.scan(step, start, rows)


def agreeing(branches: Sequence[Callable[..., T]], *args: Any) -> list[Callable[..., T]]:
    """Return the branches of a choice, with results of one type."""
    if not is_manual():
        return list(branches)
    axes = frozenset().union(*(result_axes(branch, *args) for branch in branches))
    return [lambda *args, branch=branch: vary(branch(*args), axes) for branch in branches]


def switch(index: Array, branches: Sequence[Callable[..., T]], *args: Any) -> T:
    return jax.lax.switch(index, agreeing(branches, *args), *args)
