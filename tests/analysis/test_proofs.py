"""``check`` with a box proves what is true, refutes what is false, and says when it can do neither."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm import majorizers

pytestmark = pytest.mark.thorough

LOGISTIC = majorizers.losses.logistic()


def scaled_bound(x, y, factor):
    return LOGISTIC.value(y) + (x - y) * (LOGISTIC.slope(y) + factor * LOGISTIC.curvature(y) * (x - y) / 2)


def test_the_sharp_logistic_bound_is_proved_and_one_percent_less_refuted():
    algorithm = jaxmm.majorize(
        lambda x, _: LOGISTIC.value(x), scaled_bound, lambda y, _: y - LOGISTIC.slope(y) / LOGISTIC.curvature(y)
    )
    proved = jaxmm.check(algorithm, 1.0, 1.0, box=(-5, 5))
    assert proved.ok and proved.proof == "proved" and "Proved" in str(proved)
    refuted = jaxmm.check(algorithm, 1.0, 0.99, box=(-5, 5))
    x, y = refuted.counterexample.x, refuted.counterexample.y
    assert refuted.proof == "refuted" and scaled_bound(x, y, 0.99) < jax.nn.softplus(-x) - 1e-6


@pytest.mark.exhaustive
def test_a_spike_that_sampling_misses_is_found_in_four_variables():
    def f(x, height):
        return jnp.sum(jnp.cos(x)) + height * jnp.exp(-1e6 * jnp.sum((x - np.array([0.7, -0.3, 0.2, 0.9])) ** 2))

    algorithm = majorizers.quadratic(f, 1.0)
    settings = {"box": (-1, 1), "fixed_support": True}
    assert jaxmm.check(algorithm, np.zeros(4), 0.0, **settings).proof == "proved"
    verdict = jaxmm.check(algorithm, np.zeros(4), 5.0, **settings)
    assert verdict.proof == "refuted" and verdict.tests["tangency"]


def test_a_kink_is_not_taken_for_smooth_and_a_pole_leaves_it_undecided():
    def surrogate(x, y, dip):
        return (x**2 + y**2) / (2 * jnp.abs(y)) - dip * jnp.maximum(1 - 1e4 * jnp.abs(x - 1.2345), 0)

    algorithm = jaxmm.majorize(lambda x, _: jnp.abs(x), surrogate, lambda y, _: 0 * y)
    assert jaxmm.check(algorithm, 1.0, 0.0, box=(0.5, 2)).proof == "proved"
    assert jaxmm.check(algorithm, 1.0, 0.1, box=(0.5, 2)).proof == "refuted"
    verdict = jaxmm.check(algorithm, 1.0, 0.0, box=(-1, 2))
    assert verdict.proof == "undecided" and not verdict.ok


def test_a_box_must_hold_the_point():
    with pytest.raises(ValueError, match="x must lie in the box"):
        jaxmm.check(majorizers.quadratic(jnp.cos, 1.0), 3.0, box=(0, 1))
