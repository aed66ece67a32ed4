"""Many small problems, and the cost of the driver itself: ``python -m experiments.benchmarks.batches``."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import jaxmm
from experiments.benchmarks import lowrank_peers
from experiments.benchmarks.harness import compare, named, once, report


def crash_fit(counts):
    return jaxmm.models.weighted_lowrank(counts, 1 / counts, rank=2)


def crash_summary(counts):
    fit = crash_fit(counts)
    return fit.loss, fit.fitted


def resamples(count):
    """A count of 0 would have infinite weight, so it is raised to 1."""
    return np.maximum(np.random.default_rng(0).poisson(jaxmm.datasets.crash(), (count, 24, 7)), 1.0)


def crash_tables():
    tables, table = resamples(4096), jaxmm.datasets.crash()
    peers = {
        named("numpy", "loop over the paper's algorithm"): lambda: np.mean(
            [lowrank_peers.paper(x, 1 / x, 2, max_steps=1000) for x in tables]
        ),
        named("numpy", "batched ALS"): lambda: lowrank_peers.batched_als(tables, 1 / tables, 2).mean(),
    }
    yield from compare(
        "4,096 crash resamples, rank 2", jaxmm.batch(crash_summary), (tables,), peers, lambda found: found[0].mean()
    )
    peer = {named("numpy", "paper's algorithm"): partial(lowrank_peers.paper, table, 1 / table, 2)}
    yield from compare("One crash fit, untraced", crash_fit, (table,), peer)


def rank_three_summary(x, weights):
    fit = jaxmm.models.weighted_lowrank(x, weights, rank=3)
    return fit.loss, fit.fitted


def larger_tables():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(size=(1024, 100, 20))
    x = rng.standard_normal((1024, 100, 3)) @ rng.standard_normal((1024, 3, 20))
    x += rng.standard_normal(x.shape) / np.sqrt(weights)
    peers = {named("numpy", "batched ALS"): lambda: lowrank_peers.batched_als(x, weights, 3).mean()}
    ours = jaxmm.batch(rank_three_summary)
    yield from compare("1,024 tables of 100 × 20, rank 3", ours, (x, weights), peers, lambda found: found[0].mean())


def logistic_coef(x, y):
    return jaxmm.models.regression(x, y, loss="logistic").coef


def logistic():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 500, 10))
    y = 1.0 * (rng.logistic(size=(1000, 500)) < (x @ rng.standard_normal((1000, 10, 1)))[..., 0] / 2)

    def loop(solver, count=1000):
        model = LogisticRegression(C=1e12, fit_intercept=False, solver=solver, tol=1e-6)
        return np.array([model.fit(x[i], y[i]).coef_[0] for i in range(count)])

    def loss(coef):
        return log_loss(y.ravel(), jax.nn.sigmoid(x @ np.asarray(coef)[..., None]).ravel())

    fastest = min(
        ("lbfgs", "liblinear", "newton-cg", "newton-cholesky"),
        key=lambda s: min(once(partial(loop, s, 30))[1] for _ in range(3)),
    )
    peers = {named("scikit-learn", f"loop, {fastest}"): partial(loop, fastest)}
    yield from compare("1,000 logistic regressions, 500 × 10", jaxmm.batch(logistic_coef), (x, y), peers, loss, loss)


def driver():
    import optimistix

    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    def update(x, *args):
        return 0.9999 * x + 0.0001

    def error(x):
        return jnp.sum((x - 1) ** 2)

    steps, start, algorithm = 20_000, jnp.zeros(3), jaxmm.Algorithm(error, update)
    theirs = {
        "optimistix": lambda x: (
            optimistix.fixed_point(update, optimistix.FixedPointIteration(0, 0), x, max_steps=steps, throw=False).value
        ),
        "jaxopt": lambda x: jaxopt.FixedPointIteration(update, maxiter=steps, tol=0).run(x).params,
    }
    peers = {named(name): partial(jax.jit(fn), start) for name, fn in theirs.items()}
    ours = jax.jit(lambda x: jaxmm.solve(algorithm, x, xtol=0, max_steps=steps).x)
    yield from compare("Driver, 20,000 steps of a map of 3 numbers", ours, (start,), peers, error, error)


BENCHMARKS = (crash_tables, larger_tables, logistic, driver)

if __name__ == "__main__":
    report(*BENCHMARKS)
