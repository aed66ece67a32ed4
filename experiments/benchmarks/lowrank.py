"""Weighted low-rank approximation, of sparse tables and of dense ones."""

from functools import cache, partial

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import jaxmm
from experiments.benchmarks import lowrank_peers, ratings
from experiments.benchmarks.contests import EQUAL, Contest, size
from jaxmm import models

PATTERNS = ("row × column scales, 10% missing", "0/1, 80% missing", "log-normal, σ = 1", "log-normal, σ = 2")
RIDGE = 10.0
SWEEPS = 15
THREADS = 2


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


def factor_loss(table, left, right, confidence=None):
    """Return the penalized loss. With a ``confidence`` in the stored cells, those are ones and the absent are zeros."""
    cells = table.tocoo()
    left, right = (np.asarray(factor, np.float64) for factor in (left, right))
    left = np.where(np.bincount(cells.row, minlength=len(left))[:, None] > 0, left, 0)  # whatever the peer left there
    right = np.where(np.bincount(cells.col, minlength=len(right))[:, None] > 0, right, 0)
    fitted = sum(a[cells.row] * b[cells.col] for a, b in zip(left.T.copy(), right.T.copy(), strict=True))
    penalty = RIDGE * (np.sum(left**2) + np.sum(right**2))
    if confidence is None:
        return np.sum((cells.data - fitted) ** 2) + penalty
    return confidence @ (1 - fitted) ** 2 + np.sum((left.T @ left) * (right.T @ right)) - fitted @ fitted + penalty


def cmf(rank, ridge):
    import cmfrec

    plain = {"user_bias": False, "item_bias": False, "center": False, "precompute_for_predictions": False}
    return cmfrec.CMF(
        rank, ridge, niter=SWEEPS, finalize_chol=False, use_float=False, nthreads=THREADS, verbose=False, **plain
    )


def explicit(make, rank):
    table = make()

    def peer():
        model = cmf(rank, RIDGE).fit(sparse.coo_matrix(table))
        return lambda: factor_loss(table, model.A_, model.B_)

    fit = partial(models.weighted_lowrank, table, rank=rank, ridge=RIDGE, absent_weight=0)
    return Contest(fit, {"cmfrec": peer}, to_the_end=False)


def implicit(make, rank):
    from implicit.cpu.als import AlternatingLeastSquares

    table = make()
    confidence = np.float32(1 + 2 * np.abs(table.data))
    weights = sparse.csr_matrix((confidence, table.indices, table.indptr), table.shape)

    def peer():
        with threadpool_limits(1, "blas"):  # as it asks
            model = AlternatingLeastSquares(rank, RIDGE, iterations=SWEEPS, num_threads=THREADS, random_state=0)
            model.fit(weights, show_progress=False)
        return lambda: factor_loss(table, model.user_factors, model.item_factors, confidence)

    fit = partial(models.weighted_lowrank, weights.sign(), confidence, rank=rank, ridge=RIDGE, absent_weight=1)
    return Contest(fit, {"implicit": peer}, np.float32, to_the_end=False)


def dense(shape, rank, dtype, pattern=PATTERNS[2]):
    x, w = (dtype(table) for table in problem(pattern, *shape, rank))
    by_numpy = partial(lowrank_peers.als, x, w, rank, rtol=EQUAL[dtype])

    def by_cmfrec():
        model = cmf(rank, 1e-9).fit(x, W=w)
        return lambda: np.sum(w * (x - model.A_ @ model.B_.T) ** 2)

    peers = {"cmfrec": by_cmfrec} | ({"NumPy's ALS": by_numpy} if rank <= 50 else {})  # beyond, it is far the slower
    return Contest(partial(models.weighted_lowrank, x, w, rank=rank), peers, dtype)


def crash_table():
    x = jaxmm.datasets.crash()
    peers = {
        "The paper's algorithm, NumPy": partial(lowrank_peers.paper, x, 1 / x, 2),
        "NumPy's ALS": partial(lowrank_peers.als, x, 1 / x, 2, rtol=EQUAL[np.float64]),
    }
    return Contest(partial(models.weighted_lowrank, x, 1 / x, rank=2), peers)


def log_excess(w, bound):
    return np.sum(np.log(np.outer(*bound) / w) ** 2)


def optimal_bound():
    import cvxpy as cp

    w = np.random.default_rng(0).lognormal(size=(200, 50))

    def clarabel():
        excess = cp.Variable((200, 1)) + cp.Variable((1, 50)) - np.log(w)
        return cp.Problem(cp.Minimize(cp.sum_squares(excess)), [excess >= 0]).solve(solver=cp.CLARABEL)

    bound = partial(jaxmm.bounds.rank_one, w)
    return Contest(bound, {"Clarabel, CVXPY": clarabel}, loss=partial(log_excess, w), has_steps=False)


def sparse_rows():
    for name, make in (
        ("MovieLens", ratings.movielens),
        ("5 million cells", cache(partial(ratings.long_tailed, 100_000, 20_000, 5_000_000))),
    ):
        for contest in (explicit, implicit):
            for rank in (10, 32, 64, 128):
                yield f"Sparse, {name}, {contest.__name__}, rank {rank}", partial(contest, make, rank)


def dense_rows():
    for shape, rank, dtype in [
        *(((2000, 500), rank, np.float64) for rank in (10, 50, 130)),
        *((shape, 10, np.float32) for shape in [(500, 2000), (1000, 1000), (20_000, 500)]),
    ]:
        yield f"Dense, {size(shape, dtype)}, rank {rank}", partial(dense, shape, rank, dtype)
    yield "80% missing, 2,000 × 500, float64, rank 10", partial(dense, (2000, 500), 10, np.float64, PATTERNS[1])
    yield "The crash table, 24 × 7, float64, rank 2", crash_table
    yield "Optimal rank-one bound, 200 × 50, float64", optimal_bound
