import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmm import Algorithm, check, majorize, majorizers

# The curvature of the cosine is at most 1.
COSINE = majorizers.quadratic(lambda x, constant, curvature: constant + jnp.cos(x), lambda y, _, curvature: curvature)


@pytest.mark.parametrize(("dtype", "large", "huge"), [(np.float32, 1e3, 1e6), (np.float64, 1e8, 1e15)])
def test_a_constant_changes_no_verdict_unless_the_verdict_says_so(dtype, large, huge):
    def verdict(constant, curvature):
        return check(COSINE, dtype(2), dtype(constant), dtype(curvature))

    for constant in (0, large, -large):
        assert verdict(constant, 1).ok
        assert verdict(constant, 0.9).counterexample is not None
    for curvature in (1, 0.9):
        assert not verdict(huge, curvature).ok and "Inconclusive" in str(verdict(huge, curvature))
    assert not any(verdict(constant, 0.98).ok for constant in np.geomspace(1, huge, 30))


def square(x, *_):
    return jnp.sum((x - 3) ** 2)


def bound(x, y, *_):
    return square(x) + jnp.sum((x - y) ** 2)


def test_a_surrogate_that_is_not_a_number_fails():
    def holed(x, y, everywhere):
        return jnp.where(jnp.where(everywhere, jnp.any(x != y), x[0] < y[0]), jnp.nan, bound(x, y))

    algorithm = majorize(square, holed, lambda y, _: (y + 3) / 2)
    for everywhere in (np.True_, np.False_):
        found = check(algorithm, np.array([2.0, 5]), everywhere).counterexample
        assert np.isnan(found.bound) and np.isfinite(found.value)


def test_a_minimizer_must_minimize():
    algorithm = majorize(square, bound, lambda y, share: y + share * (3 - y) / 2)
    assert check(algorithm, np.array([2.0, 5]), 1.0).ok
    for share in (0.0, 0.5, 1.5):
        found = check(algorithm, np.array([2.0, 5]), share).counterexample
        assert found.test == "minimization"
        assert bound(found.x, found.y) < bound(algorithm.update(found.y, share), found.y)


def test_an_update_that_claims_less_must_still_move():
    algorithm = Algorithm(square, lambda y, share: y + share * (3 - y) / 2, surrogate=bound)
    assert [check(algorithm, np.array([2.0, 5]), share).ok for share in (0.5, 0.0)] == [True, False]


def quartic(x, a):
    return jnp.sum(x**4) / 4


@pytest.mark.thorough
@pytest.mark.parametrize(("claim", "least"), [("sublevel", 1.5), ("descent", 0.5)])
def test_the_books_least_curvatures_on_a_sublevel_set(claim, least):
    # At y = 1 the surrogate is a x² + (1 - 2a) x + a - 3/4.
    algorithm = dataclasses.replace(majorizers.quadratic(quartic, lambda y, a: 2 * a), majorizes=claim)
    for a in (least, 1.01 * least, 10.0):
        assert "at the given point" in str(verdict := check(algorithm, 1.0, a, fixed_support=True)) and verdict.ok
    for a in (0.995 * least, 0.9 * least):
        found = check(algorithm, 1.0, a, fixed_support=True).counterexample
        bound = algorithm.surrogate(found.x, 1.0, a)
        assert found.y == 1 and bound <= 1 / 4 and quartic(found.x, a) > (bound if claim == "sublevel" else 1 / 4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_newtons_quadratic_majorizes_a_quartic_on_its_sublevel_sets_only(dtype):
    newton = majorizers.quadratic(quartic, lambda y, a: 2 * a * y**2)
    local = dataclasses.replace(newton, majorizes="sublevel")
    assert [check(local, dtype(1), dtype(a)).ok for a in (1.5, 1.3)] == [True, False]
    assert not check(newton, dtype(1), dtype(1.5)).ok
    with pytest.raises(ValueError, match="majorizes everywhere"):
        majorizers.weighted_sum([local])


@pytest.mark.exhaustive
def test_a_fault_at_the_side_of_a_sublevel_set_is_found():
    # The set is the disc of radius 1 around 0. The objective bulges above the surrogate only where x[1] > edge.
    def bulging(x, edge):
        return x @ x + 1e3 * jnp.maximum(x[1] - edge, 0) ** 3

    algorithm = dataclasses.replace(majorizers.quadratic(bulging, 2.0), majorizes="sublevel")
    assert [check(algorithm, np.array([1.0, 0]), edge, fixed_support=True).ok for edge in (1.0, 0.95)] == [True, False]
