"""What every model promises for data in other units, far from zero, with a column twice, and in float32.

A fit that claims to have converged matches the well-scaled one if the model is equivariant. Otherwise SciPy cannot
improve it.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from experiments.trust.polish import GAIN, ULPS, least_value
from tests.cases import CASES, cases, fitted_quantity

# The argument whose columns may be scaled, and whether they may be shifted too. A design's first column is constant.
EQUIVARIANT = {
    "generalized_least_squares": ("design", False),
    "regression-huber": ("design", True),
    "regression-logistic": ("design", True),
    "yates": ("design", True),
    "loglinear": ("design", True),
    "tomography": ("design", False),
    "variance_components": ("design", True),
    "mixed_model": ("design", True),
    "gaussian_mixture": ("x", True),
    "data_factor_analysis": ("y", True),
    "canonical_correlation": ("x", True),
    "additive_regression": ("x", True),
    "nonlinear_canonical": ("x", True),
} | dict.fromkeys(("homogeneity", "nonlinear_pca", "aspect", "lineals", "ordinals"), ("data", True))


def invariant(name, fit):
    return fit.posterior if name == "gaussian_mixture" else fitted_quantity(fit)


@pytest.mark.parametrize("name", cases(EQUIVARIANT))
def test_the_units_and_origins_of_columns_do_not_matter(name):
    case = CASES[name]
    argument, shifted = EQUIVARIANT[name]
    table = case.arguments[argument]
    count = table.shape[1]
    origins = shifted * np.ptp(table, axis=0) * np.array([-2e4, 1e6, 30, 5e5])[:count]
    moved = (table + origins) * np.array([1e-6, 1e7, 3, 1e-3])[:count]
    fit = case.model(**case.arguments | {argument: moved}, history=True)
    assert fit.converged
    assert_allclose(invariant(name, fit), invariant(name, case.fit(case.data, history=True)), rtol=1e-5, atol=1e-6)


def changes(table):
    """Yield the table in other units, far from zero, and with its last column a copy of the one before."""
    is_symmetric = table.ndim == 2 and np.array_equal(table, table.T)
    units = np.geomspace(1e-3, 1e3, table.shape[-1])
    again = np.minimum(np.arange(len(units)), len(units) - 2)
    if table.ndim == 1:
        yield from {"units": 1e-3 * table, "large": 1e3 * table}.items()
    else:
        yield "units", table * (np.outer(units, units) if is_symmetric else units)
    yield "offset", table + 1e3 * (np.ptp(table, axis=0) > 0)
    yield "repeat", table[again][:, again] if is_symmetric else table[..., again]


def widened(leaf):
    return np.asarray(leaf, float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def polisher(fit):
    """Return the loss after a step from any point, which makes that point feasible."""
    algorithm = fit.algorithm
    _, unravel = ravel_pytree(jax.tree.map(widened, fit.solution.x))
    sign = -1 if algorithm.maximize else 1
    return jax.jit(lambda z, args: sign * algorithm.objective(algorithm.update(unravel(z), *args), *args))


def assert_cannot_be_improved(fit, loss, dtype, label):
    x, args = jax.tree.map(widened, (fit.solution.x, fit.args))
    args = jax.device_put(args)
    point = np.asarray(ravel_pytree(x)[0])
    units = np.abs(point) + 1e-3 * np.abs(point).max()
    here = float(loss(point, args))
    allowed = GAIN[dtype] * abs(here) + np.finfo(dtype).eps ** 2
    nudges = np.random.default_rng(0).standard_normal((4, point.size)) * ULPS * np.finfo(dtype).eps * point
    allowed += max(abs(loss(point + nudge, args) - here) for nudge in nudges)
    reached = least_value(lambda z: loss(z, args), point, units, abs(here) + allowed, steps=10)
    assert here - reached <= allowed, label


def assert_right_if_converged(name, dtype):
    case = CASES[name]
    plain = case.fit(case.data, history=True)
    argument, shifted = EQUIVARIANT.get(name, ("x" if "x" in case.arguments else case.varied, None))
    same = () if shifted is None else ("units", "offset")[: 1 + shifted]
    loss = None if name == "ace" else polisher(plain)  # that has no objective
    for change, table in changes(np.asarray(case.arguments[argument], float)):
        data = table if argument == case.varied else case.data
        try:
            with warnings.catch_warnings(action="ignore"):
                fit = case.fit(data.astype(dtype), **{argument: table.astype(dtype)}, history=True)
        except ValueError:  # such as a singular matrix, or a binary table that is no longer one
            assert change not in same, change
            continue
        if fit.converged and change in same:
            assert_allclose(invariant(name, fit), invariant(name, plain), rtol=1e-2, atol=1e-3, err_msg=change)
        elif fit.converged and loss is not None:
            assert_cannot_be_improved(fit, loss, dtype, change)


@pytest.mark.parametrize("name", cases(CASES))
def test_a_fit_that_has_converged_is_right(name):
    assert_right_if_converged(name, np.float64)


@pytest.mark.parametrize("name", cases(CASES, costly=True))
def test_a_fit_that_has_converged_in_float32_is_right(name):
    case = CASES[name]
    fit = case.fit(np.float32(case.data), history=True)
    assert fit.converged and fit.loss.dtype == jnp.float32
    assert_allclose(fit.loss, case.fit(case.data, history=True).loss, rtol=2e-4, atol=1e-5)
    assert_right_if_converged(name, np.float32)


def test_a_fit_that_is_not_right_would_be_seen():
    case = CASES["smacof"]
    early = case.fit(case.data, atol=np.inf)
    with pytest.raises(AssertionError):
        assert_cannot_be_improved(early, polisher(early), np.float64, "")
