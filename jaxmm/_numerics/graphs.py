"""Connected components."""

import jax
import jax.numpy as jnp
from jax import Array


def components(linked: Array) -> tuple[Array, Array]:
    """Label the rows and columns of a boolean table by the first column that a chain of true cells reaches.

    A row without a true cell gets the number of columns as its label.
    """
    m = linked.shape[1]

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, columns, _ = carry
        rows = jnp.min(jnp.where(linked, columns, m), axis=1)
        reached = jnp.minimum(columns, jnp.min(jnp.where(linked, rows[:, None], m), axis=0))
        # Passing each gain on to the old label, and following labels, shortens long chains.
        reached = reached.at[columns].min(reached)
        reached = reached[reached]
        return rows, reached, jnp.any(reached != columns)

    start = (jnp.zeros(len(linked), jnp.int32), jnp.arange(m, dtype=jnp.int32), jnp.asarray(True))
    rows, columns, _ = jax.lax.while_loop(lambda carry: carry[2], spread, start)
    return rows, columns
