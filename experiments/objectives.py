"""Smooth objectives with far starts, and the majorizers that one would derive for them by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

import jaxmm
from jaxmm import majorizers


class Problem(NamedTuple):
    objective: Callable
    start: Any
    data: tuple
    by_hand: jaxmm.Algorithm | None = None


def logistic(b, x, y):
    z = x @ b
    return jnp.sum(jax.nn.softplus(z) - y * z)


def poisson(b, x, y):
    z = x @ b
    return jnp.sum(jnp.exp(z) - y * z)


def probit(b, x, y):
    return -jnp.sum(log_ndtr((2 * y - 1) * (x @ b)))


def softmax(b, x, y):
    """The last class has coefficients of 0."""
    return -jnp.sum(y * jax.nn.log_softmax(jnp.pad(x @ b, ((0, 0), (0, 1)))))


def cauchy(b, x, y):
    return jnp.sum(jnp.log1p((y - x @ b) ** 2))


def network(weights, x, y):
    hidden = jnp.tanh(x @ weights["in"])
    penalty = jnp.sum(weights["in"] ** 2) + jnp.sum(weights["out"] ** 2)
    return jnp.sum((y - hidden @ weights["out"]) ** 2) + penalty / 10


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _by_jensen(b, x, y):
    """De Pierro's separation of the exponentials, and the exact minimum of a looser bound in each coefficient."""
    means = jnp.exp(x @ b)
    above, below = means @ jnp.maximum(x, 0), means @ jnp.maximum(-x, 0)
    wanted = y @ x
    root = jnp.sqrt(wanted**2 + 4 * above * below)
    ratio = jnp.where(wanted > 0, (wanted + root) / (2 * above), 2 * below / (root - wanted))
    return b + jnp.log(ratio) / jnp.abs(x).sum(axis=1).max()


def problems(n=500, p=6):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    z = x @ rng.standard_normal(p) / 2
    far = 5 * rng.standard_normal(p)
    classes = np.eye(3)[np.argmax(x @ rng.standard_normal((p, 3)) / 2 + rng.gumbel(size=(n, 3)), axis=1)]
    weights = {"in": 3 * rng.standard_normal((3, 3)), "out": 3 * rng.standard_normal(3)}
    bohning = (np.eye(2) - 1 / 3) / 2
    return {
        "Logistic": Problem(
            logistic, far, (x, 1.0 * (z > rng.logistic(size=n))), majorizers.quadratic(logistic, x.T @ x / 4)
        ),
        "Poisson": Problem(poisson, far, (x, 1.0 * rng.poisson(np.exp(z))), jaxmm.Algorithm(poisson, _by_jensen)),
        "Probit": Problem(probit, far, (x, 1.0 * (z > rng.standard_normal(n))), majorizers.quadratic(probit, x.T @ x)),
        "Softmax": Problem(
            softmax,
            5 * rng.standard_normal((p, 2)),
            (x, classes),
            majorizers.quadratic(softmax, np.kron(x.T @ x, bohning)),
        ),
        "Cauchy": Problem(
            cauchy,
            10 * far,
            (x, z + rng.standard_cauchy(n)),
            majorizers.half_quadratic(lambda r: jnp.log1p(r**2), lambda b, x, y: y - x @ b),
        ),
        "Tanh network": Problem(
            network, weights, (x[:, :3], np.sin(2 * x[:, 1]) + x[:, 2] / 2 + rng.standard_normal(n) / 10)
        ),
        "Rosenbrock": Problem(rosenbrock, np.array([-30.0, 40.0]), ()),
    }
