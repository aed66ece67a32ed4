"""Connected components."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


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

    return jax.lax.while_loop(lambda carry: carry[1], spread, (jnp.arange(count, dtype=jnp.int32), jnp.asarray(True)))[
        0
    ]


def components(linked: Array) -> tuple[Array, Array]:
    """Label the rows and columns of a boolean table by the first column that a chain of true cells reaches.

    A row without a true cell gets the number of columns as its label.
    """
    m = linked.shape[1]
    columns = spread_labels(
        lambda labels: jnp.where(linked, least_linked(linked, labels, m)[:, None], m).min(axis=0), m
    )
    return least_linked(linked, columns, m), columns
