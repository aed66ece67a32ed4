"""The worked examples of *Block Relaxation Methods in Statistics*."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from experiments.book_rates import BOXED_FOLIUM, QUARTIC_SADDLE, SYMMETRIC_QUARTIC, examples, runs
from jaxmm import ConvergenceWarning, Status, diagnose, majorizers, solve

pytestmark = pytest.mark.thorough

EXAMPLES = dict(examples())


@pytest.mark.parametrize("name", EXAMPLES)
def test_limits_and_rates(name):
    algorithm, start, args, limit, rate = EXAMPLES[name]
    solution = solve(algorithm, start, *args)
    assert_allclose(solution.x, limit, atol=3e-7)
    assert_allclose(jaxmm.rate(algorithm, solution, *args), rate, atol=1e-5)


def test_first_steps():
    iterates = solve(EXAMPLES["x⁴ - 10x², by the tangent"].algorithm, 3.0, history="iterates").history.x
    assert_allclose(iterates[1:3], [2.46621207, 2.31029165], atol=1e-8)
    cosine = [
        majorizers.quadratic(jnp.cos, 1.0),
        majorizers.cubic(jnp.cos, 1.0),
        majorizers.quartic(jnp.cos, lambda y: jnp.abs(jnp.sin(y)), 1.0),
        majorizers.sharp_quadratic(jnp.cos),
    ]
    assert_allclose([jax.jit(a.update)(2.0) for a in cosine], [2.9093, 2.9952, 2.9270, np.pi], atol=5e-5)


def test_the_printed_runs():
    for name, solution, steps, last in runs():
        assert solution.steps == steps, name
        assert_allclose(solution.x, last, atol=5e-8, rtol=0)
    assert name == "quartic, to a saddle" and solution.status == Status.MAX_STEPS
    assert_allclose([solution.value, jaxmm.rate(QUARTIC_SADDLE, solution)], [-0.29166667, 0.99998], atol=1e-8, rtol=0)


def test_the_symmetric_quartic_takes_one_step_from_anywhere():
    # Beyond 1 ± √6 the quadratic is concave, and the step goes to its maximum.
    assert_allclose(jax.jit(jax.vmap(SYMMETRIC_QUARTIC.update))(np.array([-20, -1, 0.3, 3, 7])), 1, atol=1e-12)


def test_the_foliums_cubic_step_solves_the_printed_equations():
    x, y = start = np.array([2.0, 3.0])
    move = jax.jit(EXAMPLES["folium, by Nesterov's cubic"].algorithm.update)(start) - start
    length = np.linalg.norm(move)
    assert_allclose(np.array([[2 * x + length, -1], [-1, 2 * y + length]]) @ move, [y - x**2, x - y**2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["symmetric quartic", "folium on [0, 2]²", "folium, by Nesterov's cubic", "saddle"])
def test_the_surrogates_majorize(name):
    algorithm, start, args, *_ = (QUARTIC_SADDLE, 0.0, ()) if name == "saddle" else EXAMPLES[name]
    convex = {"symmetric quartic": lambda x: abs(x - 1) < 6**0.5, "saddle": lambda x: abs(x - 1) < 12**0.5}
    verdict = jaxmm.check(algorithm, start, *args, domain=convex.get(name))
    assert verdict.ok, verdict


@pytest.mark.exhaustive
def test_exact_steps_on_the_foliums_box_would_be_faster():
    # Along (1, 1) the objective has the curvature 3, and the surrogate 6K - 3.
    assert_allclose(jaxmm.surrogate_rate(BOXED_FOLIUM, np.ones(2), 5.0), 1 - 1 / (2 * 5 - 1))


def test_sharp_bounds():
    def probit(x):
        return -jax.scipy.special.log_ndtr(x)

    for y in (-3.0, 0.01, 2.0):
        assert_allclose(majorizers.sharp_curvature(jax.nn.softplus, y), np.tanh(y / 2) / (2 * y), rtol=1e-7)
        assert_allclose(majorizers.sharp_curvature(probit, y), 1, rtol=1e-6)
    assert_allclose(majorizers.sharp_slopes(lambda x: x**4 - 4 * x**2, 0.0), [3.079201, -3.079201], atol=1e-6)


def test_log_linear_fit_by_coordinates():
    design = np.column_stack([np.ones(10), [1, 1, 1, 2, 2, 2, 3, 3, 3, 0], [-1, 1] * 5, [0] * 5 + [-1] * 5])
    counts = np.arange(1.0, 11)

    def deviance(theta):
        return 2 * jnp.sum(counts * (np.log(counts) - design @ theta) - counts + jnp.exp(design @ theta))

    solution = solve(jaxmm.coordinates(deviance), np.zeros(4))
    assert_allclose(solution.value, 4.8306757276, atol=1e-9)
    assert_allclose(solution.x, [1.126240, -0.021240, -0.009949, -1.001699], atol=1e-6)


def test_the_saddle_is_reported():
    algorithm, start, *_ = EXAMPLES["bivariate cubic, to a saddle"]
    found = diagnose(algorithm, solve(algorithm, start))
    assert found.kind == "linear" and algorithm.objective(found.lower_point) < 4 / 3 and "not a minimum" in str(found)


def test_divergence_is_reported():
    algorithm = EXAMPLES["x²/2 + y²/2 - 0.7xy, by coordinates"].algorithm
    with pytest.warns(ConvergenceWarning):
        assert solve(algorithm, np.ones(2), 1.2).status == Status.NONFINITE
    assert diagnose(algorithm, np.zeros(2), 1.2).kind == "unstable"


def test_sublinear_convergence_is_reported():
    algorithm = jaxmm.coordinates(lambda p: (p[0] - p[1]) ** 2 + p[0] ** 4)
    with pytest.warns(ConvergenceWarning, match="no convergence"):
        solution = solve(algorithm, np.ones(2))
    assert diagnose(algorithm, solution).kind == "sublinear"


def test_the_chebyshev_stall_is_reported():
    grid = np.linspace(0, 1, 101)

    def error(p):
        return jnp.max(jnp.abs(grid**2 - p[1] * grid - p[0]))

    algorithm = jaxmm.coordinates(error)
    solution = solve(algorithm, np.zeros(2))
    assert_allclose([*solution.x, solution.value, error(np.array([-1 / 8, 1]))], [0.5, 0, 0.5, 1 / 8], atol=1e-7)
    assert error(diagnose(algorithm, solution).lower_point) < 0.499


def test_powells_cycle_is_not_convergence():
    def powell(p):
        return (p @ p - p.sum() ** 2) / 2 + jnp.sum(jnp.maximum(jnp.abs(p) - 1, 0) ** 2)

    def best(p, i):
        others = p[(i + 1) % 3] + p[(i + 2) % 3]
        return jnp.sign(others) + others / 2

    # Each sweep shrinks the distance to the corners eightfold, so rounding ends the cycle after about 16.
    algorithm = jaxmm.coordinates(powell, best)
    with pytest.warns(ConvergenceWarning, match="no convergence"):
        solution = solve(algorithm, np.array([-1.1, 1.05, -1.025]), max_steps=12, history="iterates")
    assert_allclose(solution.history.x[-2:], [[1, -1, 1], [-1, 1, -1]], atol=1e-8)
    assert diagnose(algorithm, solution).kind == "not a fixed point"
