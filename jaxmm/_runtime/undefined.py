"""Derivatives that are NaN for a failed computation, and leave the other members of its batch alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmm._runtime import control
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tree import PyTree


def spoiled(failed: Array, tangent: Array) -> Array:
    """Fill with NaN. In reverse mode a zero stays zero: what is not used does no harm."""

    def forward(_: Any, value: Array) -> Array:
        return jnp.where(failed, jnp.nan, value)

    def backward(_: Any, value: Array) -> Array:
        return jnp.where(failed & (value != 0), jnp.nan, value)

    # This is the one public way to give a linear function a transpose of one's own.
    return jax.lax.custom_linear_solve(lambda value: value, tangent, forward, backward)


def summed(moves: PyTree, like: Array) -> Array:
    """Return an array that every one of these tangents moves."""
    parts = (jnp.sum(move.real) for move in jax.tree.leaves(moves) if not isinstance(move, SymbolicZero))
    return jnp.broadcast_to(sum((part.astype(like.dtype) for part in parts), jnp.zeros((), like.dtype)), like.shape)


def rerouted(failed: Array, change: Array, moves: PyTree) -> Array:
    """Lead the derivative of a failure straight to the sources that ``moves``, past whatever might swallow a NaN."""
    return jnp.where(failed, spoiled(failed, summed(moves, change)), change)


@jax.custom_jvp
def _undefined(failed: Array, results: list[Array], sources: list[Array]) -> list[Array]:
    return results


def _undefined_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
    failed = primals[0]
    _, changes, moves = tangents
    return _undefined(*primals), [
        change if isinstance(change, SymbolicZero) else rerouted(failed, change, moves) for change in changes
    ]


_undefined.defjvp(_undefined_jvp, symbolic_zeros=True)


def undefined_if(failed: Array, result: PyTree, sources: PyTree) -> PyTree:
    """Return ``result``, with NaN for its derivative in everything in ``sources`` if ``failed``."""
    leaves, structure = jax.tree.flatten(result)
    floats = list(filter(is_inexact, leaves))
    marked = iter(_undefined(failed, floats, list(filter(is_inexact, jax.tree.leaves(sources)))) if floats else ())
    return jax.tree.unflatten(structure, [next(marked) if is_inexact(leaf) else leaf for leaf in leaves])


def constant_if(failed: Array, x: PyTree) -> PyTree:
    """Return ``x``. If ``failed``, no derivative reaches it, not even zero times NaN.

    Inside ``shard_map``, what all devices share is left open: a gate would change the type that it was traced in.
    """
    axes = control.varying_axes(failed)

    def gated(leaf: Any) -> Any:
        return _gate(failed, leaf) if is_inexact(leaf) and axes <= control.varying_axes(leaf) else leaf

    return jax.tree.map(gated, x)


@jax.custom_jvp
def _gate(failed: Array, x: Array) -> Array:
    """Under ``vmap`` the tangent differs by member, and JAX's rules need a value that is batched alike."""
    return jnp.where(failed, x, x)


_gate.defjvps(None, lambda change, _, failed, x: jnp.where(failed, 0, change))
