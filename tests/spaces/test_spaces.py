"""An algorithm's space: in runs, derivatives, rates, covariances and numerical minimizers."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmm
from jaxmm import Algorithm, solve, spaces

RNG = np.random.default_rng(0)
SPACES = {
    "real": spaces.real(),
    "positive": spaces.positive(),
    "box": spaces.box([-1, 0, -np.inf], 0.5),
    "simplex": spaces.simplex(0),
    "sphere": spaces.sphere(),
    "orthonormal": spaces.orthonormal(),
    "symmetric": spaces.symmetric(),
    "positive_definite": spaces.positive_definite(),
}


@jax.jit(static_argnums=0)
def properties(space, y, v, proposal):
    x = space.project(y)
    inner = space.project(x + 0.1 * jnp.eye(3))
    move = space.tangent(x, v)
    is_orthogonal = jnp.abs(jnp.vdot(move, v - move)) < 1e-9
    is_nearest = jnp.linalg.norm(x - y) <= jnp.linalg.norm(space.project(v) - y) + 1e-9
    return space.excludes(inner), space.excludes(space.confine(proposal, inner, inner)), is_orthogonal, is_nearest


@pytest.mark.parametrize("name", SPACES)
@given(seed=st.integers(0, 10**6))
def test_projections_and_extrapolations_land_inside(name, seed):
    y, v, proposal = np.random.default_rng(seed).normal(size=(3, 3, 3))
    assert tuple(properties(SPACES[name], y, v, 100 * proposal)) == (False, False, True, True)
    assert repr(pickle.loads(pickle.dumps(SPACES[name]))) == f"spaces.{name}()"


def test_the_algorithm_of_a_model_takes_a_start_outside_its_space():
    fit = jaxmm.models.rayleigh_quotient(np.diag([1.0, 2, 4]))
    again = solve(fit.algorithm, np.ones(3), *fit.args)
    assert again.converged
    assert_allclose(again.value, fit.solution.value)
    with pytest.raises(ValueError, match="lies outside spaces.sphere"):
        solve(fit.algorithm, np.zeros(3), *fit.args)


def test_bad_spaces_and_starts():
    shares = Algorithm(None, lambda x: x, space={"p": spaces.simplex()})
    with pytest.raises(ValueError, match=r"x0\['p'\] lies outside spaces.simplex"):
        solve(shares, {"p": np.ones(3)})
    assert jax.jit(lambda p: solve(shares, {"p": p}).status)(np.ones(3)) == jaxmm.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="structure of x"):
        solve(shares, np.ones(3))
    with pytest.raises(ValueError, match="must be a square matrix"):
        solve(Algorithm(None, lambda x: x, space=spaces.symmetric()), np.ones(3))
    with pytest.raises(TypeError, match="must be a space"):
        Algorithm(None, lambda x: x, space=spaces.simplex)
    with pytest.raises(ValueError, match="above its upper"):
        spaces.box(1, 0)
    with pytest.warns(jaxmm.ConvergenceWarning, match="has left the algorithm's space"):
        assert not solve(Algorithm(None, lambda x: x / 2 - 1, space=spaces.positive()), 1.0).converged


def test_positive_entries_converge_on_a_log_scale():
    limit = np.array([1e6, 1e-6])
    halfway = Algorithm(None, lambda x: x + jnp.array([0.5, 0.02]) * (limit - x), space=spaces.positive())
    solution = solve(halfway, np.array([1.0, 1e-3]))
    assert solution.converged
    assert_allclose(solution.x, limit, rtol=1e-6)


WINS = np.array([[0, 3, 4, 5], [2, 0, 3, 4], [0, 0, 0, 3], [0, 0, 2, 0.0]])


def contest_loss(g, wins):
    return -jnp.sum(wins * jnp.log(g[:, None] / (g[:, None] + g)))


def hunter(g, wins):
    new = wins.sum(1) / ((wins + wins.T) / (g[:, None] + g)).sum(1)
    return new / new.sum()


def test_small_probabilities():
    algorithm = Algorithm(contest_loss, hunter, space=spaces.simplex())
    solution = solve(algorithm, np.full(4, 0.25), WINS + 1e-6 * (1 - np.eye(4)), accelerate="auto")
    assert solution.converged and np.log(solution.x[0] / solution.x[3]) == pytest.approx(15.5968, abs=1e-3)
    with pytest.warns(jaxmm.ConvergenceWarning):
        assert not solve(algorithm, np.full(4, 0.25), WINS, accelerate="auto").converged


@pytest.mark.thorough
def test_a_symmetry_that_the_update_lacks_is_not_taken_out():
    wins = np.array([[0, 5, 9], [2, 0, 4], [1, 1, 0.0]])
    declared = Algorithm(contest_loss, hunter, symmetries=lambda g, wins: g[None])
    start = np.full(3, 1 / 3)
    slopes = jax.jacrev(lambda prior: solve(declared, start, wins + prior * (1 - np.eye(3))).x)(0.5)
    assert_allclose(slopes, [-0.0698, 0.0231, 0.0467], atol=1e-4)
    x = solve(declared, start, wins).x
    free = np.array([[1, 0], [0, 1], [-1, -1.0]])
    expected = free @ np.linalg.solve(free.T @ jax.hessian(contest_loss)(x, wins) @ free, free.T)
    for algorithm in (declared, dataclasses.replace(declared, space=spaces.simplex())):
        assert_allclose(jaxmm.covariance(algorithm, x, wins), expected, rtol=1e-5)


def test_what_stands_in_for_a_symmetry_is_no_eigenvalue():
    algorithm = Algorithm(
        lambda x: -((x.sum() - 1) ** 2),
        lambda x: x + 0.1 * (1 - x.sum()),
        symmetries=lambda x: jnp.array([[1.0, -1.0]]),
        maximize=True,
    )
    found = jaxmm.diagnose(algorithm, np.array([0.5, 0.5]))
    assert_allclose([*found.eigenvalues, found.relaxation], [0.8, 5], rtol=1e-6)
    assert "No higher point" in str(found)


def test_multinomial_covariance():
    counts = np.array([3.0, 1e-4, 12, 25])
    p = counts / counts.sum()
    algorithm = Algorithm(lambda p, n: -n @ jnp.log(p), lambda p, n: n / n.sum(), space=spaces.simplex())
    expected = (np.diag(p) - np.outer(p, p)) / counts.sum()
    assert_allclose(jaxmm.covariance(algorithm, p, counts), expected, rtol=1e-6)
    assert_allclose(jaxmm.covariance(algorithm, p, counts, of=lambda p, n: p[0]), expected[0, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="equality constraints"):
        jaxmm.covariance(dataclasses.replace(algorithm, space=None), p, counts)


def normal_loss(sigma, s):
    return 20 * (jnp.linalg.slogdet(sigma)[1] + jnp.trace(jnp.linalg.solve(sigma, s)))


def test_wishart_covariance():
    units = np.array([1e-3, 1, 1e2])
    s = np.cov(RNG.normal(size=(3, 9))) * np.outer(units, units)
    expected = (np.einsum("ik,jl->ijkl", s, s) + np.einsum("il,jk->ijkl", s, s)).reshape(9, 9) / 40
    algorithm = Algorithm(normal_loss, lambda sigma, s: s, space=spaces.positive_definite())
    assert_allclose(jaxmm.covariance(algorithm, s, s), expected, rtol=1e-6)


@pytest.mark.thorough
def test_mixture_weights():
    likelihoods = RNG.dirichlet([0.3] * 3, 200)
    em = jaxmm.majorizers.em(lambda p: jnp.log(p * likelihoods), lambda posterior, p: posterior.mean(axis=0))
    em = dataclasses.replace(em, space=spaces.simplex())
    p = solve(em, np.full(3, 1 / 3), accelerate="squarem").x
    scores = (likelihoods[:, :2] - likelihoods[:, 2:]) / (likelihoods @ p)[:, None]
    assert_allclose(jaxmm.covariance(em, p)[:2, :2], np.linalg.inv(scores.T @ scores), rtol=1e-6)
    assert jaxmm.check(em, p).ok


@pytest.mark.thorough
def test_hidden_markov_chain_whose_symbols_reveal_its_states():
    """The rows of the transition matrix are then multinomial (Anderson and Goodman 1957)."""
    symbols = RNG.integers(0, 3, 150)
    counts = np.zeros((3, 3))
    np.add.at(counts, (symbols[:-1], symbols[1:]), 1)

    def loss(transition):
        def forward(belief, emission):
            joint = belief @ transition * emission
            return joint / joint.sum(), jnp.log(joint.sum())

        return -jax.lax.scan(forward, jnp.eye(3)[symbols[0]], jnp.eye(3)[symbols[1:]])[1].sum()

    def baum_welch(transition):
        expected = -transition * jax.grad(loss)(transition)
        return expected / expected.sum(axis=1, keepdims=True)

    algorithm = Algorithm(loss, baum_welch, space=spaces.simplex())
    found = jaxmm.covariance(algorithm, solve(algorithm, np.full((3, 3), 1 / 3)))
    p = counts / counts.sum(axis=1, keepdims=True)
    assert_allclose(np.diag(found), (p * (1 - p) / counts.sum(axis=1, keepdims=True)).ravel(), rtol=1e-6)


@pytest.mark.parametrize(("space", "shape"), [(spaces.sphere(), (3,)), (spaces.orthonormal(), (3, 1))])
def test_curvature_and_spectrum_on_the_sphere(space, shape):
    """The update keeps the length of x, so without the space its rate would be 1."""
    values = np.array([4.0, 2, 1]).reshape(shape)
    x = np.eye(3)[0].reshape(shape)
    power = Algorithm(
        lambda x: -jnp.sum(values * x**2) / 2,
        lambda x: values * x * jnp.linalg.norm(x) / jnp.linalg.norm(values * x),
        space=space,
    )
    assert_allclose(jaxmm.jacobian(power, x), np.diag([0, 1 / 2, 1 / 4]), atol=1e-12)
    assert_allclose(jaxmm.covariance(power, x), np.diag([0, 1 / 2, 1 / 3]), atol=1e-12)
    assert jaxmm.rate(power, x) == pytest.approx(1 / 2)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["simplex", "box", "sphere", "positive_definite"])
def test_the_numerical_minimizer_finds_the_projection_and_its_derivative(name):
    space = SPACES[name]
    y = RNG.normal(size=(3, 3)) + 4 * np.eye(3) * (name == "positive_definite")

    def distance(x, y):
        return jnp.sum((x - y) ** 2)

    algorithm = dataclasses.replace(jaxmm.majorizers.proximal_point(distance), space=space)
    start = space.project(np.eye(3) + 0.2)
    assert solve(algorithm, start, y).converged
    v = RNG.normal(size=(3, 3))
    x, change = jax.jvp(lambda y: solve(algorithm, start, y).x, (y,), (v,))
    assert_allclose(x, space.project(y), atol=1e-6)
    assert_allclose(change, (space.project(y + 1e-6 * v) - space.project(y - 1e-6 * v)) / 2e-6, atol=1e-5)


@pytest.mark.thorough
def test_numerical_blocks_keep_to_their_spaces():
    design = RNG.normal(size=(100, 70))
    y = RNG.normal(size=100) + 3

    def loss(x):
        return jnp.sum((y - design @ x["slopes"] - x["level"]) ** 2)

    space = {"slopes": spaces.box(0, np.inf), "level": spaces.real()}
    algorithm = jaxmm.blocks(loss, {"slopes": None, "level": None}, space=space)
    solution = solve(algorithm, {"slopes": np.zeros(70), "level": 0.0})
    assert solution.converged
    assert_allclose(solution.x["slopes"], optimize.nnls(design - design.mean(axis=0), y - y.mean())[0], atol=1e-6)
