"""No run is called converged away from a solution."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Algorithm, ConvergenceWarning, Status, majorize, majorizers, solve
from jaxmm._solvers import interior, nnls
from tests.problems import CONTRACTION

RNG = np.random.default_rng(0)


def rotations(count, size):
    return np.linalg.qr(RNG.standard_normal((count, size, size)))[0]


def solve_each(algorithm, *stacks, **options):
    return jax.jit(lambda *s: jax.lax.map(lambda one: solve(algorithm, *one, **options), s))(*stacks)


def test_a_slow_direction_is_not_overlooked():
    descent = Algorithm(lambda x, h, s: 1 + (x - s) @ h @ (x - s) / 2, lambda x, h, s: x - h @ (x - s))
    least = np.repeat([-5, -6, -7, -8], [200, 200, 600, 2000])
    turns, targets = rotations(len(least), 6), RNG.standard_normal((len(least), 6))
    hessians = turns * np.logspace(0, least, 6).T[:, None] @ turns.mT
    runs = solve_each(descent, 0 * targets, hessians, targets, accelerate="auto")
    assert np.mean(runs.converged) > 0.99
    assert np.sum(runs.converged & (np.abs(runs.x - targets).max(axis=1) > 1e-3)) <= 2


def test_acceleration_finds_the_dominant_eigenvalue_of_bodewigs_matrix():
    b = np.array([[2, 1, 3, 4], [1, -3, 1, 5], [3, 1, 6, -2], [4, 5, -2, -1.0]])
    power = Algorithm(lambda x: -jnp.sum((b @ x) ** 2) / (x @ x), lambda x: b @ x / jnp.linalg.norm(b @ x))
    runs = solve_each(power, np.vstack([np.ones(4), RNG.standard_normal((100, 4))]), accelerate="auto")
    assert_allclose(np.einsum("ni,ij,nj->n", runs.x, b, runs.x), -8.028578, atol=1e-6)
    assert set(runs.status.tolist()) == {Status.STALLED}  # x changes its sign in every step


@pytest.mark.thorough
@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("accelerate", ["auto", "anderson"])
def test_acceleration_leaves_a_saddle_between_two_wells(size, accelerate):
    def objective(x, turn, h):
        y = turn @ (x - 2)
        return y @ (h * y) / 2 - h[0] * y[0] ** 4 / 4

    wells = Algorithm(objective, lambda x, *args: x - jax.grad(objective)(x, *args))
    turns, h = rotations(300, size), 10 ** RNG.uniform(-2, 0, (300, size))
    h[:, 0] = -(10 ** RNG.uniform(-3, -0.7, 300))
    offsets = RNG.uniform(-1, 1, (300, size)) * [1e-3, *[1] * (size - 1)]
    runs = solve_each(wells, 2 + np.einsum("nij,ni->nj", turns, offsets), turns, h, accelerate=accelerate, history=True)
    assert runs.converged.all() and np.nanmax(np.diff(runs.history.value)) < 1e-13
    assert_allclose(runs.value, h[:, 0] / 4, rtol=1e-6)


def test_a_cycle_is_a_stall_unless_all_steps_were_asked_for():
    flip = Algorithm(lambda x: x**2, lambda x: -x)
    with pytest.warns(ConvergenceWarning, match="stalled"):
        solution = solve(flip, 1.0)
    assert solution.status == Status.STALLED and solution.steps < 300
    with pytest.warns(ConvergenceWarning, match="no convergence in 500"):
        assert solve(flip, 1.0, xtol=0, max_steps=500).status == Status.MAX_STEPS


@pytest.mark.parametrize("accelerate", [None, "auto"])
def test_an_infimum_at_infinity(accelerate):
    step = (lambda x: x + 1) if accelerate is None else (lambda x: x + jnp.exp(-x))
    with pytest.warns(ConvergenceWarning, match="no minimum"):
        assert solve(Algorithm(lambda x: 1 + jnp.exp(-x), step), 0.0, accelerate=accelerate).status == Status.NO_MINIMUM


def test_a_state_is_running_until_it_is_done():
    init, step = jaxmm.stepper(CONTRACTION, max_steps=2)
    first = step(init(0.0, 0.5, 1.0), 0.5, 1.0)
    assert (first.status, step(first, 0.5, 1.0).status) == (Status.RUNNING, Status.MAX_STEPS)


def kinked(x):
    return (x[0] - 1) ** 2 + (x[1] - 3) ** 2 + x[0] * x[1] + 4 * abs(x[0])  # least, 1, at (0, 3)


def proximal(x, y):
    return kinked(x) + jnp.sum((x - y) ** 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "algorithm",
    [
        majorize(kinked, proximal),
        majorize(kinked, proximal, "lbfgs"),
        majorize(kinked, proximal, optax.sgd(0.1)),
        majorize(kinked, proximal, constraints=lambda x, y: x[1] - 9),
        majorizers.local_quadratic(kinked),
        jaxmm.blocks(kinked, {"all": None}, indices={"all": [0, 1]}),
    ],
    ids=["newton", "lbfgs", "optax", "constrained", "backtracking", "blocks"],
)
def test_a_minimizer_that_sticks_at_a_kink_is_not_convergence(algorithm):
    solution = jax.jit(lambda x: solve(algorithm, x, max_steps=300))(np.ones(2))
    assert not solution.converged or abs(solution.value - 1) < 1e-6


def test_a_stuck_minimizer_is_named():
    with pytest.warns(ConvergenceWarning, match="minimizer is stuck"):
        assert solve(majorize(kinked, proximal), np.ones(2)).status == Status.STALLED


def test_the_interior_point_method_reports_its_cap(monkeypatch):
    monkeypatch.setattr(interior, "MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="inner solver"):
        assert not jaxmm.models.regression(RNG.random((37, 3)), RNG.random(37), loss="absolute").converged
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        jaxmm.bounds.rank_one(RNG.random((37, 3)))


def test_non_negative_least_squares_reports_its_cap(monkeypatch):
    assert_allclose(jax.jit(lambda b: nnls.nnls(np.eye(4), b))(np.ones(4)), 1)
    monkeypatch.setattr(nnls, "_STEPS_PER_VARIABLE", 0.5)
    assert np.isnan(jax.jit(lambda b: nnls.nnls(np.eye(4), b))(np.ones(4))).all()


def bradley_terry_loss(strengths, wins):
    return -jnp.sum(wins * jnp.log(strengths[:, None] / (strengths[:, None] + strengths)))


def hunters_step(strengths, wins):
    new = wins.sum(axis=1) / ((wins + wins.T) / (strengths[:, None] + strengths)).sum(axis=1)
    return new / new.sum()


def test_small_probabilities_get_their_digits():
    wins = np.array([[0, 3, 4, 5], [2, 0, 3, 4], [0, 0, 0, 3], [0, 0, 2, 0.0]])
    tables = wins + np.array([1e-6, 0])[:, None, None] * (1 - np.eye(4))
    runs = solve_each(Algorithm(bradley_terry_loss, hunters_step), np.full((2, 4), 1 / 4), tables, accelerate="auto")
    assert runs.converged.tolist() == [True, False]  # without the prior there is no minimum
    assert_allclose(np.log(runs.x[0, 0] / runs.x[0, 3]), 15.5968, atol=1e-3)  # by Newton's method on the logarithms


def test_a_small_entry_that_only_jitters_has_converged():
    turn = rotations(1, 6)[0]
    hessian = turn * np.geomspace(0.1, 1, 6) @ turn.T
    descent = Algorithm(lambda x, b: x @ hessian @ x / 2 - b @ x, lambda x, b: x - hessian @ x + b)
    targets = RNG.random((50, 6)) * [1, 1, 1, 1, 1, 1e-10]
    assert solve_each(descent, 1 + targets, targets @ hessian).converged.all()


def test_the_last_stage_of_a_schedule_is_run_to_its_end():
    target = np.array([1.0, 2, -3])
    algorithm = Algorithm(
        lambda x, rho: jnp.sum((x - target) ** 2) + rho * jnp.sum(jnp.minimum(x, 0) ** 2),
        lambda x, rho: (target + rho * jnp.maximum(x, 0)) / (1 + rho),
    )

    def stages(step):
        return (jnp.minimum(4.0 ** (step // 50), 1e6),)

    def run(start):
        return solve(algorithm, start, schedule=stages, accelerate="momentum")

    runs = jax.jit(jax.vmap(run))(100 * RNG.standard_normal((20, 3)))
    assert np.all(np.abs(runs.x[:, :2] - target[:2])[runs.converged] < 1e-5) and runs.converged.any()


@pytest.mark.parametrize("rate", [0.5, 0.999])
def test_the_estimated_error_is_the_true_one(rate):
    solution = solve(CONTRACTION, 0.0, rate, 2.0, xtol=1e-6, max_steps=20_000)
    assert_allclose(solution.error, abs(solution.x / 2 - 1), rtol=1.1 * (1 / rate - 1))
