"""Arrays with gaps on which the loss has no minimum: it falls while the fit of some missing cells runs off."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm.core.stopping.runaway import Runaway
from jaxmm.majorizers._cells import Cells
from jaxmm.models._multiway.tables import SparseCells

_MESSAGE = (
    "the fit of the missing cell x{at} diverges: the loss appears to have no minimum, or none that the data "
    "determine; lower the rank, or drop the slices with the most gaps"
)
_OF_ROWS = (
    "the fit of missing cells in rows {rows} diverges: the loss appears to have no minimum, or none that the data "
    "determine; add a penalty, or lower the rank"
)


def runaway_gaps(table: Cells, fitted: Callable[[Any], Array]) -> Runaway | None:
    """``fitted`` gives the array for an iterate. Return ``None`` for one that is known to be complete."""
    if table.weights is None:
        return None
    largest = jnp.abs(jax.lax.stop_gradient(table.values)).max()
    units = jnp.where((table.weights == 0) & (largest > 0), largest, jnp.inf)
    return Runaway(lambda x: jnp.abs(fitted(x)) / units, _MESSAGE)


def runaway_rows(table: SparseCells) -> Runaway | None:
    """Likewise for two non-negative factors. No cell is less than one of its terms, so those stand for the cells."""
    if table.weights is None:
        return None
    largest = jnp.abs(jax.lax.stop_gradient(table.values)).max()
    unit = jnp.where(largest > 0, largest, jnp.inf)
    return Runaway(lambda x: jnp.max(x[0] * x[1].max(axis=0), axis=1) / unit, _OF_ROWS)
