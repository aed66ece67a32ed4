"""Computed against published rates for the book's worked examples: ``python -m experiments.book_rates``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from experiments.benchmarks.harness import device
from jaxmm import majorizers


class Example(NamedTuple):
    algorithm: jaxmm.Algorithm
    start: Any
    args: tuple
    limit: Any
    rate: float


def polynomial(x, d):
    return 1 + 5 * x + 5 * x**2 - 5 * x**3 - 6 * x**4


def sharp_cubic(x, y, d):
    """The least second coefficient that goes with the third, d, for a quartic whose fourth derivative is -144."""
    first = jax.grad(polynomial)
    second = jax.grad(first)
    curvature = second(y, d) + (jax.grad(second)(y, d) - d) ** 2 / (3 * 144)
    return polynomial(y, d) + first(y, d) * (x - y) + curvature * (x - y) ** 2 / 2 + d * (x - y) ** 3 / 6


def examples():
    quartic = majorizers.concave_convex(lambda x: x**4, lambda x: -10 * x**2)
    yield "x⁴ - 10x², by the tangent", Example(quartic, 3.0, (), 5**0.5, 1 / 3)

    reciprocal = jaxmm.majorize(lambda x, a: a * x - jnp.log(x), lambda x, y, a: a * x - jnp.log(y) + y / x - 1)
    yield "ax - log x", Example(reciprocal, 9.0, (1.5,), 1 / 1.5, 1 / 2)

    cubic = jaxmm.majorize(polynomial, sharp_cubic)
    for k, rate in enumerate([0.16627, 0.12093, 0.08016, 0.04598, 0.02027, 0.00462, 0.00005]):
        yield f"quartic by a sharp cubic, d = {5 * k}", Example(cubic, -0.3, (5.0 * k,), -0.4132122, rate)

    yield "cos x, curvature 1", Example(majorizers.quadratic(jnp.cos, 1.0), 2.0, (), np.pi, 0)

    bounded = majorizers.quadratic(lambda x, c: x**3 / 3 - x**2 / 2 + c * x, 1.0, projection=lambda x: x.clip(0, 1))
    for c in (0.001, 0.249):
        spread = (1 - 4 * c) ** 0.5
        yield f"cubic on [0, 1], c = {c}", Example(bounded, 0.5, (c,), (1 + spread) / 2, 1 - spread)

    folium = jaxmm.coordinates(lambda p: jnp.sum(p**3) - 3 * p[0] * p[1])
    yield "folium, by coordinates", Example(folium, np.array([2.0, 3.0]), (), [1, 1], 1 / 4)

    family = jaxmm.coordinates(lambda p, coupling: p @ p / 2 - coupling * p[0] * p[1], "newton")
    yield "x²/2 + y²/2 - 0.7xy, by coordinates", Example(family, np.ones(2), (0.7,), [0, 0], 0.7**2)

    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((12, 5)), rng.standard_normal(12)
    indices = {"first": [0, 1], "second": [2, 3, 4]}
    two_blocks = jaxmm.blocks(lambda x: jnp.sum((b - a @ x) ** 2), dict.fromkeys(indices), indices=indices)
    correlation = np.linalg.norm(np.linalg.qr(a[:, :2])[0].T @ np.linalg.qr(a[:, 2:])[0], 2)
    yield "two-block least squares", Example(two_blocks, np.zeros(5), (), np.linalg.lstsq(a, b)[0], correlation**2)

    values, vectors = np.linalg.eigh(a.T @ a)
    power = majorizers.maximize_convex(lambda x: jnp.sum((a @ x) ** 2), lambda d: d / jnp.linalg.norm(d))
    top = vectors[:, -1] * np.sign(vectors[0, -1])
    yield "power method", Example(power, np.eye(5)[0], (), top, values[-2] / values[-1])

    saddle = jaxmm.blocks(
        lambda p: p[1] ** 3 / 6 - p[1] ** 2 * p[0] / 2 + p[1] * p[0] ** 2 / 2 - p[0] ** 2 + 2 * p[0],
        {0: lambda p: p[1] / 2 + 1, 1: lambda p: p[0]},
    )
    yield "bivariate cubic, to a saddle", Example(saddle, (3.0, 3.0), (), [2, 2], 1 / 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\n{'example':<40}{'steps':>6}{'computed':>11}{'published':>11}")
    for name, example in examples():
        solution = jaxmm.solve(example.algorithm, example.start, *example.args)
        rate = jaxmm.rate(example.algorithm, solution, *example.args)
        print(f"{name:<40}{solution.steps:>6}{rate:>11.5f}{example.rate:>11.5f}")
