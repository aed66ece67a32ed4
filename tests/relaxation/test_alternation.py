import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmm
from jaxmm import alternate, majorizers

# Two normal distributions in equal shares, with one mean. The M-step has no closed form, but each half of it has.
DATA = 2 + np.random.default_rng(0).standard_normal(200) * np.tile([1, 4], 100)
START = {"mean": 0.0, "variances": np.array([1.0, 5])}


def log_joint(x):
    return jax.scipy.stats.norm.logpdf(DATA[:, None], x["mean"], jnp.sqrt(x["variances"])) - np.log(2)


def new_mean(x, posterior):
    return x | {"mean": jnp.average(DATA, weights=posterior @ (1 / x["variances"]))}


def new_variances(x, posterior):
    return x | {"variances": (DATA - x["mean"]) ** 2 @ posterior / posterior.sum(axis=0)}


def em(step):
    return majorizers.em(log_joint, lambda posterior, y: step(y, posterior))


M_STEP = alternate(lambda x, posterior: -jnp.sum(posterior * log_joint(x)), [new_mean, new_variances])
ECM = dataclasses.replace(em(M_STEP.update), minimizes=False)
HALVES = [em(new_mean), em(new_variances)]


@pytest.mark.parametrize(
    "order",
    [
        None,
        pytest.param("cyclic", marks=pytest.mark.thorough),
        *(pytest.param(order, marks=pytest.mark.exhaustive) for order in ("greedy", "random", "back_and_forth")),
    ],
)
def test_ecm_finds_the_maximum_likelihood(order):
    key = jax.random.key(0) if order == "random" else None
    algorithm = ECM if order is None else alternate(ECM.objective, HALVES, order=order, key=key)
    best = optimize.minimize(
        lambda t: -np.log(stats.norm.pdf(DATA[:, None], t[0], np.exp(t[1:] / 2)).mean(axis=1)).sum(),
        [2, 0, 3],
        method="Nelder-Mead",
        tol=1e-10,
    )
    solution = jaxmm.solve(algorithm, START)
    assert solution.converged
    assert_allclose([solution.x["mean"], *np.log(solution.x["variances"])], best.x, atol=1e-5)
    assert_allclose(solution.value, best.fun, rtol=1e-12)


@pytest.mark.exhaustive
def test_ecm_passes_check():
    assert jaxmm.check(ECM, START).ok


@pytest.mark.parametrize(("order", "image"), [("cyclic", 3), ("back_and_forth", 1.5), ("greedy", 2)])
def test_the_order_of_the_turns(order, image):
    assert jax.jit(alternate(jnp.abs, [lambda x: x / 2, lambda x: x - 1], order=order).update)(8.0) == image


@pytest.mark.exhaustive
def test_the_space_of_one_part_holds_for_all():
    def f(x):
        return jnp.sum((x - np.array([2, -1])) ** 2)

    boxed = jaxmm.majorize(f, majorizers.quadratic(f, 4.0).surrogate, space=jaxmm.spaces.box(0, 5))
    assert_allclose(jaxmm.solve(alternate(f, [boxed, majorizers.proximal_point(f)]), np.ones(2)).x, [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: alternate(ECM, HALVES), "it must be the objective"),
        (lambda: alternate(jnp.abs, []), "at least one"),
        (lambda: alternate(jnp.abs, [jnp.sin, None]), r"parts\[1\] is None"),
        (lambda: alternate(jnp.abs, [jaxmm.Algorithm(jnp.abs, jnp.sin, maximize=True)]), r"parts\[0\] must have"),
        (lambda: alternate(jnp.sum, [jnp.sin, jnp.sum]).update(np.ones(2)), r"parts\[1\] returned shapes"),
        (lambda: alternate(jnp.abs, [jnp.sin], order="random"), "needs a key"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
