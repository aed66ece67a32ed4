"""Counting its own cost, when does the better bound save time? ``python -m experiments.bound_payoff``."""

from functools import partial

import jax
import numpy as np

import jaxmm
from experiments.benchmarks.full_weights import wishart
from experiments.benchmarks.harness import device, duration, warm
from experiments.benchmarks.lowrank import PATTERNS, problem

OPTIONS = {"rtol": 1e-10, "max_steps": 100_000}


def isotonic_problems():
    for n in (30, 300):
        rng = np.random.default_rng(0)
        y, spread, index = np.linspace(0, 2, n) + rng.standard_normal(n), rng.lognormal(size=n), np.arange(1, n + 1)
        dense = wishart(n) + 0.1 * np.eye(n)
        for name, w in {
            "even": dense,
            "uneven": dense * np.outer(spread, spread),
            "min(i, j)": np.minimum.outer(index, index),
        }.items():
            fit = partial(jaxmm.models.isotonic_regression, y, 1.0 * w)
            yield (
                f"isotonic, {name}, n = {n}",
                fit,
                partial(jaxmm.bounds.diagonal, 1.0 * w),
                ("eigenvalue", "gershgorin", "min_trace"),
            )


def lowrank_problems():
    for name, pattern in (("row × column", PATTERNS[0]), ("log-normal", PATTERNS[2])):
        x, w = problem(pattern, 200, 50, rank=3)
        fit = partial(jaxmm.models.weighted_lowrank, x, w, rank=3, method="majorization")
        yield f"low rank, {name}, 200 × 50", fit, partial(jaxmm.bounds.rank_one, w), ("row", "optimal")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\n| Problem | Bound | Its cost | Plain steps | Total, plain | Total, auto |\n{'|---' * 6}|")
    for name, fit, bound, methods in (*isotonic_problems(), *lowrank_problems()):
        for method in methods:
            found, _, cost = warm(partial(bound, method), 0.1)
            plain, fast = (warm(partial(fit, bound=found, accelerate=a, **OPTIONS), 0.1) for a in (None, "auto"))
            times = f"{duration(cost + plain[2])} | {duration(cost + fast[2])}"
            print(f"| {name} | {method} | {duration(cost)} | {plain[0].steps} | {times} |", flush=True)
