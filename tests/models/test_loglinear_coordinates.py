"""The log-linear example of De Leeuw's *Block Relaxation Methods in Statistics*."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm import DataWarning, Status, check, models

DESIGN = np.column_stack([np.ones(10), [1, 1, 1, 2, 2, 2, 3, 3, 3, 0], [-1, 1] * 5, [0] * 5 + [-1] * 5])
COUNTS = np.arange(1.0, 11)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shift", "steps", "deviance", "coef"),
    [
        (0, 37, 4.83067697, [1.12628967, -0.02138247, -0.01004005, -1.00197798]),
        (3, 431, 4.83071681, [1.053848982, -0.020633792, -0.009361352, -0.999688396]),
    ],
)
def test_the_printed_runs(shift, steps, deviance, coef):
    fit = models.loglinear(DESIGN + shift, COUNTS, method="coordinates", init=np.zeros(4), atol=1e-6, accelerate=None)
    assert fit.steps == steps
    assert_allclose([fit.loss, *fit.coef], [deviance, *coef], rtol=0, atol=1e-8)


@pytest.mark.exhaustive
def test_coordinates_descend_to_the_fit_of_newton_steps_in_any_units():
    fit = models.loglinear(DESIGN * [1e-6, 0.37, 1e7, 1], COUNTS, method="coordinates")
    assert_allclose(fit.loss, 4.8306757276, rtol=1e-10)
    assert check(fit.algorithm, fit.solution, *fit.args).ok
    with pytest.warns(DataWarning, match="tends to 0"):
        assert models.loglinear(DESIGN, COUNTS * (COUNTS < 6), method="coordinates").status == Status.NO_MINIMUM
    with pytest.warns(DataWarning):
        assert models.loglinear(DESIGN * [1, 1, 0, 1], COUNTS, method="coordinates").converged
