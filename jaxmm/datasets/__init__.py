"""Small public data sets, as NumPy arrays."""

from importlib import resources

import numpy as np

__all__ = ["crash"]


def crash() -> np.ndarray:
    """Return car injuries in New Zealand in 2009, by hour (24 rows) and weekday (7 columns, Monday first).

    This is ``crashi`` of the R package VGAM (Yee 2010), as printed in De Leeuw (2017), *Weighted Low-rank
    Approximation using Majorization*.
    """
    with resources.files(__name__).joinpath("crash.csv").open() as table:
        return np.loadtxt(table, delimiter=",", skiprows=1)[:, 1:]
