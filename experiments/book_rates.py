"""Computed against published rates and runs for the book's worked examples: ``python -m experiments.book_rates``."""

import warnings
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


def sharp_on_quartic(*coefficients):
    """The sharp quadratic majorizer of a quartic with D⁴f < 0, whose curvature is D²f - (D³f)² / 3D⁴f."""
    f, second, third, fourth = (np.polyder(coefficients, order) for order in (0, 2, 3, 4))
    return majorizers.quadratic(
        lambda x: jnp.polyval(f, x), lambda y: jnp.polyval(second, y) - jnp.polyval(third, y) ** 2 / (3 * fourth[0])
    )


QUARTIC_SADDLE = sharp_on_quartic(-1 / 24, 1 / 6, 3 / 4, 5 / 6, 0)
SYMMETRIC_QUARTIC = sharp_on_quartic(-1 / 24, 1 / 6, 1 / 4, -5 / 6, 0)
CUBIC_BOUND = majorizers.quadratic(lambda x, c: x**3 / 3 - x**2 / 2 + c * x, 1.0, projection=lambda x: x.clip(0, 1))


def folium(p, *_):
    return jnp.sum(p**3) - 3 * p[0] * p[1]


def bound_on_cubes(p, q, side):
    """Majorize the folium on [0, side]². Each cube gets the curvature 6 side, and the cross term stays as it is."""
    return jnp.sum(q**3 + 3 * q**2 * (p - q) + 3 * side * (p - q) ** 2) - 3 * p[0] * p[1]


# The book's map minimizes that surrogate in each variable with the other at its old value, which only lowers it.
BOXED_FOLIUM = jaxmm.Algorithm(
    folium,
    lambda p, side: (-(p**2) + 2 * side * p + p[::-1]) / (2 * side),
    surrogate=bound_on_cubes,
    project=lambda p, side: p.clip(0, side),
)


def examples():
    quartic = majorizers.concave_convex(lambda x: x**4, lambda x: -10 * x**2)
    yield "x⁴ - 10x², by the tangent", Example(quartic, 3.0, (), 5**0.5, 1 / 3)

    reciprocal = jaxmm.majorize(lambda x, a: a * x - jnp.log(x), lambda x, y, a: a * x - jnp.log(y) + y / x - 1)
    yield "ax - log x", Example(reciprocal, 9.0, (1.5,), 1 / 1.5, 1 / 2)

    cubic = jaxmm.majorize(polynomial, sharp_cubic)
    for k, rate in enumerate([0.16627, 0.12093, 0.08016, 0.04598, 0.02027, 0.00462, 0.00005]):
        yield f"quartic by a sharp cubic, d = {5 * k}", Example(cubic, -0.3, (5.0 * k,), -0.4132122, rate)

    yield "cos x, curvature 1", Example(majorizers.quadratic(jnp.cos, 1.0), 2.0, (), np.pi, 0)

    yield "symmetric quartic", Example(SYMMETRIC_QUARTIC, 3.0, (), 1, 0)

    for c in (0.001, 0.249):
        spread = (1 - 4 * c) ** 0.5
        yield f"cubic on [0, 1], c = {c}", Example(CUBIC_BOUND, 0.5, (c,), (1 + spread) / 2, 1 - spread)

    yield "folium, by coordinates", Example(jaxmm.coordinates(folium), np.array([2.0, 3.0]), (), [1, 1], 1 / 4)

    for side in (2.0, 5.0):
        yield (
            f"folium on [0, {side:g}]²",
            Example(BOXED_FOLIUM, np.array([2.0, 0.5]), (side,), [1, 1], 1 - 1 / (2 * side)),
        )

    yield "folium, by Nesterov's cubic", Example(majorizers.cubic(folium, 6.0), np.array([2.0, 3.0]), (), [1, 1], 0)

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


def runs():
    """Yield the name of each printed run, its solution, and the printed number of steps and last iterate."""
    for c, steps, last in [(0.001, 6, 0.998999), (0.249, 94, 0.5314806)]:
        yield f"cubic on [0, 1], c = {c}", jaxmm.solve(CUBIC_BOUND, 0.5, c, atol=1e-10), steps, last
    # The book gives no start. After k steps the error is about 4 / 3k from any start nearby.
    with warnings.catch_warnings(action="ignore", category=jaxmm.ConvergenceWarning):
        crawl = jaxmm.solve(QUARTIC_SADDLE, 0.0, xtol=1e-10, max_steps=100_000)
    yield "quartic, to a saddle", crawl, 100_000, -0.9999867


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\n{'example':<40}{'steps':>6}{'computed':>11}{'published':>11}")
    for name, example in examples():
        solution = jaxmm.solve(example.algorithm, example.start, *example.args)
        rate = jaxmm.rate(example.algorithm, solution, *example.args)
        print(f"{name:<40}{solution.steps:>6}{rate:>11.5f}{example.rate:>11.5f}")
    print(f"\n{'run':<28}{'steps':>8}{'published':>11}{'last iterate':>14}{'published':>12}")
    for name, solution, steps, last in runs():
        print(f"{name:<28}{solution.steps:>8}{steps:>11}{solution.x:>14.7f}{last:>12.7f}")
