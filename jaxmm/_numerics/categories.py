"""Turning labels into integer codes, outside any traced code."""

from typing import Any

import numpy as np


def as_labels(values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return one variable's labels, and which are missing: NaN, None, masked, or NA in pandas."""
    labels = np.asarray(values)
    if hasattr(values, "isna"):
        return labels, np.asarray(values.isna())
    if labels.dtype.kind in "US" and not isinstance(values, np.ndarray):
        labels = np.asarray(values, dtype=object)  # or a NaN among strings would become one
    missing = labels != labels
    return labels, missing | np.ma.getmaskarray(values) | (np.equal(labels, np.array(None)) & (labels.dtype == object))


def categories(values: Any, name: str) -> np.ndarray:
    """Return the labels that occur, sorted, or for a pandas categorical in its own order."""
    labels, missing = as_labels(values)
    declared = getattr(getattr(values, "dtype", None), "categories", None)
    if declared is not None:
        return np.asarray(declared)[np.asarray(declared.isin(labels[~missing]))]
    try:
        return np.array(sorted(set(labels[~missing]))) if labels.dtype == object else np.unique(labels[~missing])
    except TypeError as error:
        raise ValueError(f"{name} mixes labels that cannot be ordered; {error}") from error


def encode(values: Any, known: np.ndarray) -> np.ndarray:
    """Return the position of each label in ``known``, and -1 for one that is missing or not there."""
    labels, missing = as_labels(values)
    if labels.dtype.kind in "biuf" and known.dtype.kind in "biuf" and len(known):
        order = np.argsort(known)
        nearest = order[np.minimum(np.searchsorted(known[order], labels), len(known) - 1)]
        return np.where((known[nearest] == labels) & ~missing, nearest, -1).astype(np.int32)
    positions = {label: k for k, label in enumerate(known.tolist())}
    codes = np.full(len(labels), -1, np.int32)
    codes[~missing] = [positions.get(label, -1) for label in labels[~missing].tolist()]
    return codes
