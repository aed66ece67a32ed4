"""Connected components."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import control


def least_linked(linked: Array, labels: Array, none: int) -> Array:
    """Return for each row the least label among the columns to which it is linked."""
    return jnp.min(jnp.where(linked, labels, none), axis=1)


def spread_labels(neighbours: Callable[[Array], Array], count: int) -> Array:
    """Label each node by the first node of its component; ``neighbours(labels)`` gives the least adjacent labels."""

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = jnp.minimum(carry[0], neighbours(carry[0]))
        # Passing each gain on to the old label, and following labels, shortens long chains.
        reached = reached.at[carry[0]].min(reached)
        return reached[reached], jnp.any(reached[reached] != carry[0])

    start = (jnp.arange(count, dtype=jnp.int32), jnp.asarray(True))
    return control.while_loop(lambda carry: carry[1], spread, start)[0]


def components(linked: Array) -> tuple[Array, Array]:
    """Label the rows and columns of a boolean table by the first column that a chain of true cells reaches.

    A row without a true cell gets the number of columns as its label.
    """
    m = linked.shape[1]
    columns = spread_labels(
        lambda labels: jnp.where(linked, least_linked(linked, labels, m)[:, None], m).min(axis=0), m
    )
    return least_linked(linked, columns, m), columns


def reachable(to_columns: Array, to_rows: Array, column: Array) -> tuple[Array, Array]:
    """Return the rows and columns that can be reached from ``column``, given tables of the arcs each way."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = jnp.any(to_rows & carry[1], axis=1)
        columns = carry[1] | jnp.any(to_columns & rows[:, None], axis=0)
        return rows, columns, jnp.any(columns != carry[1])

    start = (jnp.zeros(len(to_rows), bool), jnp.arange(to_rows.shape[1]) == column, jnp.asarray(True))
    return control.while_loop(lambda carry: carry[2], advance, start)[:2]


def upper(n: int) -> tuple[Array, Array]:
    """Return the two members of each pair of ``n`` things, in condensed order."""
    counts = jnp.arange(n - 1, 0, -1, dtype=jnp.int32)
    size = n * (n - 1) // 2
    starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
    first = jnp.cumsum(jnp.zeros(size, jnp.int32).at[starts[1:]].set(1), dtype=jnp.int32)
    return first, jnp.arange(size, dtype=jnp.int32) - starts[first] + first + 1
