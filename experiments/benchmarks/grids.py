"""Each family over a grid of shapes, sizes and precisions, against the fastest peer at its usual settings.

``python -m experiments.benchmarks.grids [TEXT]`` runs the rows whose name holds that text. jaxmm is timed twice: to the
peer's loss, and to its own default stop.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn import datasets, decomposition, linear_model
from threadpoolctl import threadpool_limits

from experiments.benchmarks import lowrank_peers, ratings
from experiments.benchmarks.harness import device, duration, once, warm
from experiments.benchmarks.lowrank import PATTERNS, problem
from jaxmm import models

RIDGE = 10.0
SWEEPS = 15
THREADS = 2
SECONDS = 0.5  # for the repeats of one call
LONG = 2  # seconds, beyond which a peer is timed once
EQUAL = {np.float64: 1e-7, np.float32: 1e-5}  # losses this close, relatively


class Contest(NamedTuple):
    fit: Callable  # takes the options of a solve
    peers: dict[str, Callable]  # each fits, and returns a function that gives its loss
    dtype: type = np.float64
    to_the_end: bool = True  # the default stop is worth waiting for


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


def dense(shape, rank, dtype):
    x, w = (dtype(table) for table in problem(PATTERNS[2], *shape, rank))

    def by_numpy():
        loss = lowrank_peers.als(x, w, rank, rtol=EQUAL[dtype])
        return lambda: loss

    def by_cmfrec():
        model = cmf(rank, 1e-9).fit(x, W=w)
        return lambda: np.sum(w * (x - model.A_ @ model.B_.T) ** 2)

    peers = {"cmfrec": by_cmfrec} | ({"NumPy's ALS": by_numpy} if rank <= 50 else {})  # beyond, it is far the slower
    return Contest(partial(models.weighted_lowrank, x, w, rank=rank), peers, dtype)


def lasso(shape, dtype, loss="squared"):
    import skglm

    rng = np.random.default_rng(0)
    x = dtype(rng.standard_normal(shape))
    signal = x[:, :20] @ rng.standard_normal(20)
    n = len(x)
    if loss == "squared":
        y = dtype(signal + rng.standard_normal(n))
        strength = 0.05 * 2 * np.abs(y @ x).max()  # a twentieth of that which leaves no column
        solvers = [solver(strength / 2 / n, fit_intercept=False) for solver in (linear_model.Lasso, skglm.Lasso)]
    else:
        y = dtype(signal > 2 * rng.logistic(size=n))
        strength = 0.05 * np.abs((y - 1 / 2) @ x).max()
        solvers = [
            linear_model.LogisticRegression(l1_ratio=1, C=1 / strength, solver="liblinear", fit_intercept=False),
            skglm.SparseLogisticRegression(strength / n, fit_intercept=False),
        ]

    def value(coef):
        fitted = np.float64(x) @ coef
        terms = (y - fitted) ** 2 if loss == "squared" else np.logaddexp(0, fitted) - y * fitted
        return terms.sum() + strength * np.abs(coef).sum()

    def peer(solver):
        return partial(value, np.float64(solver.fit(x, y).coef_).ravel())

    peer(solvers[1])  # Numba compiles
    peers = {"scikit-learn": partial(peer, solvers[0]), "skglm": partial(peer, solvers[1])}
    return Contest(partial(models.regression, x, y, loss=loss, penalty="lasso", strength=float(strength)), peers, dtype)


def mixture(shape, dtype, spread):
    import gmmx

    rng = np.random.default_rng(0)
    centres = spread * rng.standard_normal((8, shape[1]))
    x = dtype(centres[rng.integers(0, 8, shape[0])] + rng.standard_normal(shape))

    def peer():
        with jax.enable_x64(dtype is np.float64):
            start = gmmx.GaussianMixtureModelJax.from_k_means(x, 8, random_state=0)
            found = gmmx.EMFitter().fit(jax.numpy.asarray(x), start)
            return lambda: -len(x) * float(found.log_likelihood)

    peer()  # JAX compiles
    return Contest(partial(models.gaussian_mixture, x, components=8), {"gmmx": peer}, dtype)


def scaling(count, power, dtype):
    import s_gd2

    delta = pdist(datasets.load_digits().data[:count])
    weights = delta**-power

    def peer():
        points = s_gd2.mds_direct(count, delta, weights, random_seed=0)
        return lambda: weights @ (pdist(points) - delta) ** 2

    tables = [dtype(squareform(table)) for table in ([delta, weights] if power else [delta])]
    return Contest(partial(models.smacof, *tables, init="annealed"), {"s_gd2": peer}, dtype)


def nmf(shape, rank, dtype):
    rng = np.random.default_rng(0)
    x = dtype(rng.poisson(rng.gamma(0.3, 3, (shape[0], rank)) @ rng.gamma(0.3, 3, (rank, shape[1]))))

    def peer():
        model = decomposition.NMF(rank, random_state=0)
        scores = model.fit_transform(x)
        return lambda: np.sum((x - np.float64(scores) @ model.components_) ** 2)

    return Contest(partial(models.nmf, x, rank=rank), {"scikit-learn": peer}, dtype)


def rows():
    """Yield the name of each row, and a function that sets it up."""
    wide, narrow = np.float64, np.float32

    def size(shape, dtype):
        return f"{shape[0]:,} × {shape[1]:,}, {dtype.__name__}"

    for name, make in (
        ("MovieLens", ratings.movielens),
        ("5 million cells", partial(ratings.long_tailed, 100_000, 20_000, 5_000_000)),
    ):
        for contest in (explicit, implicit):
            for rank in (10, 32, 64, 128):
                yield f"Sparse, {name}, {contest.__name__}, rank {rank}", partial(contest, make, rank)
    shapes = [(2000, 500), (500, 2000), (1000, 1000), (20_000, 500)]
    for shape, rank, dtype in [(shapes[0], rank, wide) for rank in (10, 50, 130)] + [
        (shape, 10, narrow) for shape in shapes[1:]
    ]:
        yield f"Dense, {size(shape, dtype)}, rank {rank}", partial(dense, shape, rank, dtype)
    for shape, dtype in [((200, 2000), wide), ((5000, 500), wide), ((1000, 1000), narrow), ((500, 20_000), narrow)]:
        yield f"Lasso, {size(shape, dtype)}", partial(lasso, shape, dtype)
    for shape in [(5000, 500), (200, 2000)]:
        yield f"Logistic lasso, {size(shape, wide)}", partial(lasso, shape, wide, "logistic")
    for shape, dtype, kind, spread in [
        ((100_000, 10), narrow, "overlapping", 0.6),
        ((100_000, 10), narrow, "apart", 2),
        ((10_000, 30), narrow, "apart", 2),
    ]:
        yield f"Mixture, {size(shape, dtype)}, {kind}", partial(mixture, shape, dtype, spread)
    for count, power, dtype in [(1797, 0, wide), (1797, 2, wide), (500, 0, narrow)]:
        yield (
            f"MDS, {count:,} digits, {dtype.__name__}{', weights 1/d²' * bool(power)}",
            partial(scaling, count, power, dtype),
        )
    for shape, rank, dtype in [((2000, 500), 20, wide), ((200, 5000), 5, narrow)]:
        yield f"NMF, {size(shape, dtype)}, rank {rank}", partial(nmf, shape, rank, dtype)


def time_of(peer):
    loss, seconds = once(peer)
    return (seconds if seconds > LONG else warm(peer, SECONDS)[2]), loss()


def cells(contest):
    timed = {name: time_of(peer) for name, peer in contest.peers.items()}
    fastest = min(timed, key=timed.get)
    seconds, loss = timed[fastest]
    goal = loss + EQUAL[contest.dtype] * abs(loss)

    def reached(state, *_):
        return state.value <= goal

    def timing(**options):
        fit, first, ours = warm(partial(contest.fit, **options), SECONDS)
        worse = "" if fit.loss <= goal else f", loss {fit.loss / loss - 1:+.0e}"
        return f"{seconds / ours:.2f}×{worse}", f"{first:.1f} s"

    ratio, first = timing(stop=reached, max_steps=200)
    return fastest, duration(seconds), ratio, timing()[0] if contest.to_the_end else "", first


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""])
    texts = parser.parse_args().texts
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(
        f"{device()}\n\n| Problem | Peer | Its time | To its loss | To the default stop | First call |\n"
        + "|---" * 6
        + "|"
    )
    for name, contest in rows():
        if any(text in name for text in texts):
            print(f"| {name} | {' | '.join(cells(contest()))} |", flush=True)


if __name__ == "__main__":
    main()
