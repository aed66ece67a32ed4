"""The same arguments in each of the containers that people use. Labelled ones come in another order."""

import importlib.util
import inspect

import numpy as np
import pandas as pd


def lists(array, order):
    return array.tolist()


def masked(array, order):
    return np.ma.array(array, mask=np.zeros(array.shape, bool))


def _labels(length):
    return np.array([f"label {length}.{k}" for k in range(length)])


def pandas(array, order):
    if array.ndim > 2:
        return xarray(array, order)
    axes = [_labels(length)[positions] for length, positions in zip(array.shape, order, strict=True)]
    held = (pd.Series if array.ndim == 1 else pd.DataFrame)(array[np.ix_(*order)], *axes)
    return held.astype({"f": "Float64", "i": "Int64", "b": "boolean"}[array.dtype.kind])


def polars(array, order):
    import polars as pl

    if array.ndim != 2:
        return pl.Series(array) if array.ndim == 1 else [polars(table, order) for table in array]
    return pl.DataFrame(array, schema=list(_labels(array.shape[1])), orient="row")


def xarray(array, order):
    import xarray as xr

    axes = [
        (f"axis {length}" + "'" * array.shape[:k].count(length), _labels(length)[positions])
        for k, (length, positions) in enumerate(zip(array.shape, order, strict=True))
    ]
    return xr.DataArray(array[np.ix_(*order)], axes)


def installed():
    return [lists, masked, pandas, *(c for c in (polars, xarray) if importlib.util.find_spec(c.__name__))]


def held_in(container, case):
    """An axis is known by its length. The first one of each length keeps its order, and later ones are rotated."""
    arguments = dict(case.arguments)
    seen = set()
    for name in inspect.signature(case.model).parameters:
        if isinstance(array := arguments.get(name), np.ndarray) and name != "init":
            order = []
            for length in array.shape:
                order.append(np.roll(np.arange(length), 2 * (length in seen and length > 4)))
                seen.add(length)
            arguments[name] = container(array, order)
    return arguments
