"""Input that places things along a line: numbers, times or ordered categories."""

from typing import Any

import numpy as np
from jax import Array

from jaxmm._data import categories, frames
from jaxmm._data.inputs import as_array, as_values
from jaxmm._data.intake import Reader
from jaxmm._data.origins import origins
from jaxmm._runtime.tracing import is_traced


def as_coordinates(value: Any, name: str) -> tuple[Any, Any]:
    """Convert numbers, times or ordered categories to numbers that a cast does not blur.

    Return too their scale: the tuple of the categories, the number or time that became 0, or None.
    """
    scale: Any = None
    if not isinstance(value, Array) and not is_traced(value):
        declared = frames.declared_categories(value)
        labels, missing = categories.as_labels(value, name)
        if declared is not None and declared[1]:
            scale = tuple(declared[0].tolist())
        elif not missing.all() and categories.is_time(labels[~missing][0]):
            scale = labels[~missing][0]
        elif labels.ndim == 1 and labels.size and labels.dtype.kind in "iuf" and origins(labels):
            scale = labels[~missing][0].item()
    return as_places_like(value, name, scale), scale


def as_places_like(value: Any, name: str, scale: Any) -> Any:
    """Convert further values on a scale that ``as_coordinates`` has found."""
    if scale is None or is_traced(value):
        places = as_values(value, name)
        return places if scale is None else places - scale
    if not isinstance(scale, tuple):
        return categories.distances_from(scale, value, name)
    codes = categories.encode(value, np.array(scale, object))
    return np.where(codes < 0, np.nan, codes)


def as_ranks(reader: Reader, value: Any, name: str) -> Array | None:
    """Convert values of which only the order matters. Concrete ones become ranks, so that no cast can tie them."""
    if value is None:
        return None
    array, _ = as_coordinates(value, name)
    if type(array) is np.ndarray and array.ndim == 1 and np.isfinite(array).all():
        array = np.unique(array, return_inverse=True)[1]
    return as_array(array, name, shape=(reader.lengths["rows"],))
