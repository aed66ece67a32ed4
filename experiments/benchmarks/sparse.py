"""Weighted low rank for sparse tables, against cmfrec and implicit. Conversion and start count on both sides."""

import warnings
from functools import partial

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import jaxmm
from experiments.benchmarks.harness import compare, named, peer_time, report
from experiments.benchmarks.ratings import long_tailed, movielens

RANK = 10
RIDGE = 10.0
SWEEPS = 50
THREADS = 2


def loss(table, left, right, confidence=None):
    """Return the penalized loss in float64. With a ``confidence`` in the stored cells, absent ones are zeros."""
    cells = table.tocoo()
    left, right = (np.asarray(factor, np.float64) for factor in (left, right))
    fitted = sum(left[cells.row, k] * right[cells.col, k] for k in range(RANK))
    squares = (cells.data - fitted) ** 2
    penalty = RIDGE * (np.sum(left**2) + np.sum(right**2))
    if confidence is None:
        return squares.sum() + penalty
    return confidence @ squares + np.sum((left.T @ left) * (right.T @ right)) - fitted @ fitted + penalty


def zero_where_empty(table, left, right):
    """A line without cells is best fitted by 0, whatever the peer leaves there."""
    cells = table.tocoo()
    return (
        np.where(np.bincount(index, minlength=len(factor))[:, None] > 0, factor, 0)
        for index, factor in ((cells.row, left), (cells.col, right))
    )


def loss_of_fit(table, confidence, fit):
    return loss(table, fit.solution.x.left, fit.solution.x.right, confidence)


def to_the_loss(target, table, weights, absent_weight):
    def reached(state, *_):
        return state.value <= target

    model = partial(jaxmm.models.weighted_lowrank, rank=RANK, ridge=RIDGE, absent_weight=absent_weight, stop=reached)
    return lambda: model(table, weights)


def tables():
    yield "MovieLens, 100,004 cells", movielens()
    yield "100,000 × 20,000, 5 million cells", long_tailed(100_000, 20_000, 5_000_000)


def ratings():
    import cmfrec

    warnings.simplefilter("ignore", jaxmm.DataWarning)  # of columns that have no cell
    for name, table in tables():
        for solver in ("Cholesky", "CG"):
            model = cmfrec.CMF(
                k=RANK,
                lambda_=RIDGE,
                niter=SWEEPS,
                use_cg=solver == "CG",
                finalize_chol=False,
                user_bias=False,
                item_bias=False,
                center=False,
                use_float=False,
                precompute_for_predictions=False,
                nthreads=THREADS,
                verbose=False,
            )
            _, seconds = peer_time(lambda: model.fit(sparse.coo_matrix(table)))  # noqa: B023
            target = loss(table, *zero_where_empty(table, model.A_, model.B_))
            peers = {named("cmfrec", solver): (target, seconds)}
            yield from compare(
                name, to_the_loss(target, table, None, 0), (), peers, partial(loss_of_fit, table, None), planned=False
            )


def implicit_feedback():
    """The peer computes in float32, its default, and so does jaxmm."""
    from implicit.cpu.als import AlternatingLeastSquares

    for name, table in tables():
        confidence = (1 + 2 * np.abs(table.data)).astype(np.float32)
        weights, ones = (
            sparse.csr_matrix((values, table.indices, table.indptr), table.shape)
            for values in (confidence, np.ones_like(confidence))
        )
        for solver in ("Cholesky", "CG"):

            def peer(use_cg=solver == "CG", weights=weights):
                with threadpool_limits(1, "blas"):  # as it asks
                    model = AlternatingLeastSquares(
                        RANK, RIDGE, iterations=SWEEPS, use_cg=use_cg, num_threads=THREADS, random_state=0
                    )
                    model.fit(weights, show_progress=False)
                return model.user_factors, model.item_factors

            factors, seconds = peer_time(peer)
            target = loss(ones, *factors, confidence)
            peers = {named("implicit", solver): (target, seconds)}
            ours = to_the_loss(target, ones, confidence, 1)
            yield from compare(
                f"{name}, implicit", ours, (), peers, partial(loss_of_fit, ones, confidence), planned=False
            )


BENCHMARKS = [ratings, implicit_feedback]

if __name__ == "__main__":
    report(*BENCHMARKS)
