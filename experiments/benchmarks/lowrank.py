"""Weighted low-rank approximation and its bounds: ``python -m experiments.benchmarks.lowrank``."""

import contextlib
import io
from functools import partial

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxmm
from experiments.benchmarks import lowrank_peers
from experiments.benchmarks.harness import compare, named, report, warm

PATTERNS = ("row × column scales, 10% missing", "0/1, 80% missing", "log-normal, σ = 1", "log-normal, σ = 2")


def problem(pattern, n=2000, m=500, rank=10, seed=0):
    """Return a matrix of this rank plus noise of variance 1 / weight, and the weights."""
    rng = np.random.default_rng(seed)
    if pattern == PATTERNS[0]:
        w = np.outer(rng.lognormal(size=n), rng.lognormal(size=m)) * (rng.random((n, m)) > 0.1)
    elif pattern == PATTERNS[1]:
        w = 1.0 * (rng.random((n, m)) > 0.8)
    else:
        w = rng.lognormal(sigma=1 if pattern == PATTERNS[2] else 2, size=(n, m))
    signal = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, m))
    return signal + rng.standard_normal((n, m)) / np.sqrt(np.where(w > 0, w, 1)), w


def robusta(x, w):
    from robusta_hmf import Robusta

    model = Robusta(10, robust=False, conv_strategy="rel_frac_loss", conv_tol=lowrank_peers.RTOL)
    with contextlib.redirect_stdout(io.StringIO()):
        state, _ = model.fit(x, w, conv_check_cadence=1)
    return jnp.sum(w * (x - state.A @ state.G.T) ** 2)


def large_fits():
    for pattern in PATTERNS:
        x, w = problem(pattern)
        als = {named("numpy", "ALS"): partial(lowrank_peers.als, x, w, 10)}
        peers = {named("numpy", "paper's algorithm"): partial(lowrank_peers.paper, x, w, 10), **als}
        if pattern == PATTERNS[2]:
            peers[named("robusta-hmf")] = warm(partial(robusta, jnp.asarray(x), jnp.asarray(w)))[::2]
        fit = partial(jaxmm.models.weighted_lowrank, rank=10)
        sweeps = int(fit(x, w, rtol=lowrank_peers.RTOL).solution.evaluations)
        peers[named("numpy", f"products of {sweeps} sweeps alone")] = partial(lowrank_peers.products, x, w, 10, sweeps)
        yield from compare(f"Low rank, {pattern}", partial(fit, rtol=lowrank_peers.RTOL), (x, w), peers)
        yield from compare(f"Low rank, {pattern}, default stop", fit, (x, w), als)


def log_excess(w, bound):
    return np.sum(np.log(np.outer(*bound) / w) ** 2)


def optimal_bound():
    w = np.random.default_rng(0).lognormal(size=(200, 50))

    def clarabel():
        excess = cp.Variable((200, 1)) + cp.Variable((1, 50)) - np.log(w)
        return cp.Problem(cp.Minimize(cp.sum_squares(excess)), [excess >= 0]).solve(solver=cp.CLARABEL)

    peers = {named("cvxpy", "Clarabel"): clarabel}
    yield from compare("Optimal rank-one bound, 200 × 50", jaxmm.bounds.rank_one, (w,), peers, partial(log_excess, w))


BENCHMARKS = (large_fits, optimal_bound)

if __name__ == "__main__":
    report(*BENCHMARKS)
