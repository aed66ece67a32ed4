"""A seeded sample of ``experiments.trust``."""

import numpy as np
import pytest

from experiments.trust import algorithms, models
from jaxmm import Status

SAMPLE = [
    (algorithms, "coordinate descent", np.float64),
    (algorithms, "multiplicative updates", np.float32),
    (models, "factor analysis", np.float64),
    (models, "mixed model", np.float32),
    (models, "Huber regression", np.float32),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("part", "name", "dtype"), SAMPLE, ids=[name for _, name, _ in SAMPLE])
def test_statuses_are_right(part, name, dtype):
    statuses, right = part.trial(name, dtype, 200, seed=1)
    converged = statuses == Status.CONVERGED
    assert right[converged].all() and np.mean(converged[right]) > 0.95
