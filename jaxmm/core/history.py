"""Recording the course of a run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import float_dtype
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tree import PyTree
from jaxmm.core.options import Options
from jaxmm.core.solution import History


def entry(options: Options, x: PyTree, value: Array, residual: Array, args: tuple[Any, ...]) -> History:
    """Return what one step adds to the history."""
    record = jax.tree.map(jnp.asarray, options.history(x, *args)) if callable(options.history) else None
    record = jax.tree.map(lambda a: jax.lax.stop_gradient(a).astype(float_dtype(a.dtype)), record)
    iterate = jax.tree.map(lambda a: a if is_inexact(a) else None, x) if options.history == "iterates" else None
    return History(value, residual, iterate, record, options.accelerator is not None)


def blank(example: History, length: int) -> History:
    return jax.tree.map(lambda a: jnp.full((length, *a.shape), jnp.nan, a.dtype), example)


def write(history: History, index: Array, new: History, wanted: Array) -> History:
    # An index out of range drops the write, which spares a select over the whole buffer.
    index = jnp.where(wanted, index, len(history.value))
    return jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), history, new)


def join(earlier: History | None, steps: Array, later: History) -> History:
    """Continue ``earlier``, which ends at entry ``steps``, with the history of the resumed run."""
    if earlier is not None:
        accelerated = earlier.accelerated or later.accelerated
        earlier, later = (dataclasses.replace(h, accelerated=accelerated) for h in (earlier, later))
    if not tree.same_structure(earlier, later):
        raise ValueError(
            "history differs from that of the solution being resumed; ask for the same history in both runs, "
            "or start afresh from solution.x"
        )

    def splice(old: Array, new: Array) -> Array:
        padded = jnp.concatenate([old, jnp.full_like(new[1:], jnp.nan)])
        return jax.lax.dynamic_update_slice_in_dim(padded, new[1:], steps + 1, axis=0)

    return jax.tree.map(splice, optax.tree.cast_like(earlier, later), later)
