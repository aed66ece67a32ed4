"""Connected components."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.sparse import Sparse
from jaxmm._runtime import control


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


def sparse_components(links: Sparse) -> tuple[Array, Array]:
    """Likewise for the positive cells of a sparse table. All lines that its outer part reaches count as linked."""
    pattern = links.pattern
    n, m = links.shape
    linked = links.entries > 0
    reached = None if links.outer is None else [factor.any(axis=1) for factor in links.outer]

    def least(labels: Array, axis: int) -> Array:
        """Return for each row (axis 0) or column the least label of the lines that cross it in a link."""
        own, other = (pattern.rows, pattern.columns) if axis == 0 else (pattern.columns, pattern.rows)
        offered = jnp.where(linked, jnp.take(labels, other, mode="clip"), m)
        found = jnp.full((n, m)[axis], m, jnp.int32).at[own].min(offered, mode="drop")
        if reached is None:
            return found
        return jnp.minimum(found, jnp.where(reached[axis], labels.min(where=reached[1 - axis], initial=m), m))

    columns = spread_labels(lambda labels: least(least(labels, 0), 1), m)
    return least(columns, 0), columns


def reachable(to_columns: Array, to_rows: Array, column: Array) -> tuple[Array, Array]:
    """Return the rows and columns that can be reached from ``column``, given tables of the arcs each way."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = jnp.any(to_rows & carry[1], axis=1)
        columns = carry[1] | jnp.any(to_columns & rows[:, None], axis=0)
        return rows, columns, jnp.any(columns != carry[1])

    start = (jnp.zeros(len(to_rows), bool), jnp.arange(to_rows.shape[1]) == column, jnp.asarray(True))
    return control.while_loop(lambda carry: carry[2], advance, start)[:2]
