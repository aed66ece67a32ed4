"""A model's run from many starts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.checks import Checks
from jaxmm._numerics.linalg import root, squared
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run, run_best
from jaxmm.core.loop import RunsOff
from jaxmm.core.options import Options
from jaxmm.core.solution import Solution

Draw = Callable[[Array], PyTree]  # a start, for a random key


def normal_like(key: Array, x: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(x)
    keys = jax.random.split(key, len(leaves))
    noise = [jax.random.normal(own, leaf.shape, leaf.dtype) for own, leaf in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, noise)


def rescaled(key: Array, x: PyTree) -> PyTree:
    """Multiply each entry by a log-normal factor, which suits a user's parameters of any size and keeps their signs."""
    return jax.tree.map(lambda a, z: jnp.where(a == 0, z, a * jnp.exp(z)), x, normal_like(key, x))


def disturbed(key: Array, x: PyTree) -> PyTree:
    """Add noise as large as each array's own entries."""
    return jax.tree.map(lambda a, z: a + root(squared(a).mean()) * z, x, normal_like(key, x))


def run_from_starts(
    checks: Checks,
    algorithm: Algorithm,
    options: Options,
    first: PyTree,
    args: tuple[Any, ...],
    draw: Draw | None = None,
    *,
    is_spurious: Callable[[PyTree], Array] | None = None,
    runs_off: RunsOff | None = None,
) -> Solution:
    """Run from ``first`` and, if the options ask for more starts, from those that ``draw`` gives; return the best.

    By default ``first`` is disturbed, and then made feasible.
    """
    if options.starts is None:
        return run(checks, algorithm, options, first, args, runs_off=runs_off)

    def default(key: Array) -> PyTree:
        return (algorithm.project or algorithm.update)(disturbed(key, first), *args)

    drawn = jax.lax.map(draw or default, jax.random.split(options.key, options.starts))
    stack = jax.tree.map(lambda rows, row: rows.astype(row.dtype).at[0].set(row), drawn, first)
    return run_best(checks, algorithm, options, stack, args, is_spurious, runs_off)
