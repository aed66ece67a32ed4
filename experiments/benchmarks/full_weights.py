"""Diagonal bounds and isotonic regression: ``python -m experiments.benchmarks.full_weights``."""

import cvxpy as cp
import jax
import numpy as np
from scipy.optimize import isotonic_regression

import jaxmm
from experiments.benchmarks.harness import compare, named, report, warm


def wishart(n, seed=0):
    root = np.random.default_rng(seed).standard_normal((n, n))
    return root @ root.T / n


def min_trace():
    w = wishart(300)

    def scs():
        d = cp.Variable(300)
        return cp.Problem(cp.Minimize(cp.sum(d)), [cp.diag(d) >> w]).solve(cp.SCS, eps=1e-6)

    yield from compare(
        "Minimum-trace bound, n = 300", jaxmm.bounds.diagonal, (w,), {named("cvxpy", "SCS"): scs}, np.sum
    )


def default_bound():
    rng, n = np.random.default_rng(0), 300
    y, index = np.linspace(0, 3, n) + rng.standard_normal(n), np.arange(1.0, n + 1)
    even, spread = np.cov(rng.standard_normal((n, 4 * n))), rng.lognormal(size=n)
    for name, w in {
        "even": even,
        "uneven": even * np.outer(spread, spread),
        "min(i, j)": np.minimum.outer(index, index),
    }.items():
        peer = {
            "jaxmm with Gershgorin's bound": lambda w=w: jaxmm.models.isotonic_regression(y, w, bound="gershgorin").loss
        }
        peer = {name: warm(fit)[::2] for name, fit in peer.items()}
        yield from compare(
            f"Default isotonic fit, {name} full weights, n = 300", jaxmm.models.isotonic_regression, (y, w), peer
        )


def isotonic():
    rng, n = np.random.default_rng(0), 10**6
    inputs = {
        "noisy": np.linspace(0, 3, n) + rng.standard_normal(n),
        "reversed": np.linspace(1, 0, n),
        "adversarial": np.append(np.linspace(0, 1, n - 1), -n),
        "10,000 series of 100": np.linspace(0, 3, 100) + rng.standard_normal((10_000, 100)),
    }
    for name, y in inputs.items():
        many = y.ndim == 2
        ours = jax.jit(jax.vmap(jaxmm.projections.isotonic)) if many else jaxmm.projections.isotonic
        peer = (lambda y=y: [isotonic_regression(row).x for row in y]) if many else lambda y=y: isotonic_regression(y).x

        def loss(fit, y=y):
            return np.sum((y - np.asarray(fit)) ** 2)

        problem = f"Isotonic, {name}" + ("" if many else ", n = 1,000,000")
        yield from compare(problem, ours, (y,), {named("scipy"): peer}, loss, peer_loss=loss)


BENCHMARKS = (min_trace, default_bound, isotonic)

if __name__ == "__main__":
    report(*BENCHMARKS)
