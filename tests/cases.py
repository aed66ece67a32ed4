"""One small problem for each model and method: a function of one array, that array, and how to spoil it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxmm
from jaxmm import models


class Case(NamedTuple):
    fit: Callable
    data: np.ndarray

    @property
    def spoiled(self):
        data = self.data.copy()
        data.flat[1] = np.inf
        return data


CRASH = jaxmm.datasets.crash()


def _lowrank(**settings):
    return Case(lambda x, **options: models.weighted_lowrank(x, 1 / CRASH, rank=2, **settings, **options), CRASH)


CASES = {
    "weighted_lowrank": _lowrank(),
    "weighted_lowrank-subspace": _lowrank(method="subspace", bound="row", center=True),
    "weighted_lowrank-majorization": _lowrank(method="majorization"),
}
