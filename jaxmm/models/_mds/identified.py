"""Whether enough pairs are observed to fix the points, up to rigid motions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm.models._identification import caution_outnumbered

_REMEDY = "lower ndim, or observe more of them"


def free_coordinates(count: Any, ndim: int) -> Any:
    """Count the coordinates of ``ndim`` or more points, less the translations and rotations."""
    return count * ndim - ndim * (ndim + 1) // 2


def caution_too_few(checks: Checks, observed: Array, free: Any, ndim: int, noun: str, short: dict[str, Array]) -> None:
    """Warn of too few dissimilarities in all, or else of the points that are ``short`` of them, by their name.

    A point that is tied to ``ndim`` others can still be mirrored in the plane through those.
    """
    caution_outnumbered(checks, observed, free, f"ndim={ndim}", f"observed {noun}", _REMEDY)
    for name, mask in short.items():
        message = f"{name} have fewer than {ndim + 1} observed {noun}, so their places are not identified; "
        checks.caution(mask & (observed >= free), f"{message}drop them, {_REMEDY}")


def caution_few_pairs(checks: Checks, weights: Array | None, ndim: int, anchored: Array | None = None) -> None:
    """``weights`` is a square table, or ``None`` if all pairs are observed. Anchors need no pairs."""
    if weights is None:
        return
    count = len(weights) if checks.real_rows is None else checks.real_rows.sum()
    links = jnp.count_nonzero(weights, axis=1)
    observed = links.sum() // 2
    free = free_coordinates(count, ndim)
    is_short = (links <= ndim) & (links < count - 1)
    if anchored is not None:
        fixed = anchored.sum()
        observed -= jnp.sum((weights > 0) & anchored[:, None] & anchored[None]) // 2
        free -= jnp.where(fixed > ndim, free_coordinates(fixed, ndim), fixed * (fixed - 1) // 2)
        is_short &= ~anchored
    caution_too_few(checks, observed, free, ndim, "pairs", {"objects {rows}": is_short})
