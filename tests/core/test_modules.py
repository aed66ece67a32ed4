"""Equinox and Flax NNX modules as iterates and as arguments."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Algorithm, majorizers, solve

INPUTS = np.random.default_rng(0).standard_normal((20, 2))
TARGETS = INPUTS @ [1, -2] + 0.5 + 0.1 * np.sin(np.arange(20))
BEST = np.linalg.lstsq(np.column_stack([INPUTS, np.ones(20)]), TARGETS)[0]


class Line(eqx.Module):
    layers: eqx.nn.MLP
    width: int

    def __call__(self, inputs):
        return jax.vmap(self.layers)(inputs).reshape(-1, self.width)[:, 0]


class FlaxLine(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(2, 1, param_dtype=jnp.float64, rngs=nnx.Rngs(0))
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))

    def __call__(self, inputs):
        return self.dropout(self.layer(inputs))[:, 0]


def loss(model, targets):
    return jnp.mean((model(INPUTS) - targets) ** 2)


def equinox_step(model, targets):
    return eqx.apply_updates(model, jax.tree.map(lambda g: -0.2 * g, eqx.filter_grad(loss)(model, targets)))


def flax_step(model, targets):
    slopes = nnx.grad(loss)(model, targets)
    nnx.update(model, jax.tree.map(lambda p, g: p - 0.2 * g, nnx.state(model, nnx.Param), slopes))
    return model


LIBRARIES = pytest.mark.parametrize(
    ("make", "update"),
    [(lambda: Line(eqx.nn.MLP(2, 1, 0, 0, key=jax.random.key(0)), 1), equinox_step), (FlaxLine, flax_step)],
    ids=["equinox", "flax"],
)


@pytest.mark.thorough
@LIBRARIES
def test_a_module_as_the_iterate(make, update):
    algorithm, start = Algorithm(loss, update), make()
    before = start(INPUTS)
    solution = solve(algorithm, start, TARGETS, accelerate="auto", history="iterates")
    assert type(solution.x) is type(start) and np.array_equal(start(INPUTS), before)
    assert_allclose(solution.x(np.eye(3, 2)), np.eye(3, 2) @ BEST[:2] + BEST[2], atol=1e-6)
    design = np.column_stack([INPUTS, np.ones(20)])
    assert_allclose(jaxmm.rate(algorithm, solution, TARGETS), 1 - 0.02 * np.linalg.eigvalsh(design.T @ design)[0])
    gradient = jax.grad(lambda targets: solve(algorithm, start, targets).x(np.zeros((1, 2)))[0])(TARGETS)
    assert_allclose(gradient, np.linalg.pinv(design)[2], atol=1e-7)


@LIBRARIES
def test_modules_in_builders_batches_and_steps(make, update):
    algorithm, start = majorizers.quadratic(loss, 5.0), make()
    runs = jaxmm.batch(lambda model, targets: solve(algorithm, model, targets), (None, 0))(
        start, np.stack([TARGETS] * 2)
    )
    assert_allclose(runs.value, np.mean((INPUTS @ BEST[:2] + BEST[2] - TARGETS) ** 2))
    init, step = jaxmm.stepper(Algorithm(loss, update))
    assert_allclose(step(init(start, TARGETS), TARGETS).x(INPUTS), update(make(), TARGETS)(INPUTS))


@LIBRARIES
def test_a_module_as_an_argument(make, update):
    follow = Algorithm(None, lambda x, model: (x + model(INPUTS)) / 2)
    assert_allclose(solve(follow, np.zeros(20), make()).x, make()(INPUTS), atol=1e-6)
