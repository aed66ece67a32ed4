"""PARAFAC, Tucker, NMF and PLS, against TensorLy and scikit-learn. jaxmm runs from the peer's start to its loss."""

import warnings
from functools import partial

import numpy as np
import tensorly
from scipy.special import xlogy
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_diabetes, load_digits, load_linnerud
from sklearn.decomposition import NMF
from tensorly import decomposition
from tensorly.datasets import load_covid19_serology, load_kinetic

import jaxmm
from experiments.benchmarks.harness import compare, named, peer_time, report
from jaxmm import models

MOST_SWEEPS = 10_000  # so that the peers end by their own default tolerances


def arrays():
    """Yield the name, the array, its observed cells and a rank. The serology has no gaps, so a tenth is hidden."""
    serology = np.asarray(load_covid19_serology().tensor)
    yield "COVID-19 serology", serology, np.random.default_rng(0).random(serology.shape) > 0.1, 3
    kinetic = load_kinetic()
    yield "kinetic", np.asarray(kinetic.tensor), ~np.asarray(kinetic.missing_values_position), 3


def leading_vectors(x, rank):
    unfoldings = (tensorly.unfold(x, axis) for axis in range(x.ndim))
    return [np.linalg.eigh(matrix @ matrix.T)[1][:, : -rank - 1 : -1].copy() for matrix in unfoldings]


def race(problem, model, data, peers, loss):
    """Each peer gives a fitted array, and has a row of its own."""
    for name, peer in peers.items():
        timed = peer_time(peer)
        goal = loss(timed[0])
        ours = partial(model, stop=lambda state, *_, goal=goal: state.value <= goal)
        yield from compare(problem, ours, data, {name: timed}, lambda fit: loss(fit.fitted), loss, planned=False)


def squares(x, weights=1):
    return lambda fitted: float(np.sum(weights * (x - np.asarray(fitted)) ** 2))


def tensorly_parafac(x, start, mask, linesearch):
    first = (np.ones(start[0].shape[1]), [factor.copy() for factor in start])
    settings = {"init": first, "mask": mask, "linesearch": linesearch, "n_iter_max": MOST_SWEEPS}
    return tensorly.cp_to_tensor(decomposition.parafac(x, len(first[0]), **settings))


def parafac():
    for name, x, seen, rank in arrays():
        for mask in (None, seen):
            table = x if mask is None else x * mask
            start = leading_vectors(table, rank)
            peers = {
                named("tensorly", variant): partial(tensorly_parafac, table, start, mask, linesearch)
                for variant, linesearch in (("ALS", False), ("line search", True))
            }
            problem = f"PARAFAC, {name}, rank {rank}" + ("" if mask is None else ", with gaps")
            model = partial(models.parafac, rank=rank, init=start)
            yield from race(problem, model, (table, mask), peers, squares(x, 1 if mask is None else mask))


def tensorly_tucker(x, start, mask, **settings):
    core = tensorly.tenalg.multi_mode_dot(x, start, transpose=True)
    first = (core, [factor.copy() for factor in start])
    found = decomposition.tucker(x, list(core.shape), init=first, mask=mask, n_iter_max=MOST_SWEEPS, **settings)
    return tensorly.tucker_to_tensor(found)


def tucker():
    for name, x, seen, rank in arrays():
        for mask in (None, seen):
            table = x if mask is None else x * mask
            start = leading_vectors(table, rank)
            problem = f"Tucker, {name}, ranks {rank}" + ("" if mask is None else ", with gaps")
            model = partial(models.tucker, ranks=(rank,) * x.ndim, init=start)
            peer = partial(tensorly_tucker, table, start, mask)
            peers = {named("tensorly", "default tol"): peer, named("tensorly", "tol 1e-8"): partial(peer, tol=1e-8)}
            yield from race(problem, model, (table, mask), peers, squares(x, 1 if mask is None else mask))


def scikit_learn_nmf(x, start, **settings):
    peer = NMF(start[0].shape[1], init="custom", max_iter=MOST_SWEEPS, **settings)
    return peer.fit_transform(x, W=start[0].copy(), H=start[1].T.copy()) @ peer.components_


def nmf():
    rng = np.random.default_rng(0)
    topics = rng.poisson(rng.gamma(0.5, 1, (2000, 20)) @ rng.gamma(0.5, 1, (20, 500))).astype(float)
    for name, x, rank in (("1,797 digits", load_digits().data, 10), ("counts, 2000 × 500", topics, 20)):
        start = [np.abs(rng.standard_normal((size, rank))) * (x.mean() / rank) ** 0.5 for size in x.shape]
        peer = partial(scikit_learn_nmf, x, start)
        model = partial(models.nmf, rank=rank, init=start)
        peers = {named("scikit-learn", solver): partial(peer, solver=solver) for solver in ("cd", "mu")}
        yield from race(f"NMF, {name}, rank {rank}", model, (x,), peers, squares(x))

        def deviance(fitted, x=x):
            return 2 * float(np.sum(xlogy(x, x / np.maximum(fitted, 1e-300)) - x + fitted))

        peers = {named("scikit-learn", "mu"): partial(peer, solver="mu", beta_loss="kullback-leibler")}
        yield from race(f"Poisson NMF, {name}, rank {rank}", partial(model, loss="poisson"), (x,), peers, deviance)


def pls():
    """The loss is the mean squared error of the held-out fifth, over 1,000 random splits."""
    for name, load, components in (("diabetes, one response", load_diabetes, 5), ("Linnerud, three", load_linnerud, 2)):
        x, y = load(return_X_y=True)
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(len(x)), (1000, 1)), axis=1)
        held = len(x) // 5

        def ours(order, x, y, held=held, components=components):
            fit = models.pls(x[order[held:]], y[order[held:]], components=components)
            return ((fit.predict(x[order[:held]]) - y[order[:held]]) ** 2).mean()

        def theirs(order, x=x, y=y, held=held, components=components):
            fit = PLSRegression(components, scale=False).fit(x[order[held:]], y[order[held:]])
            return ((fit.predict(x[order[:held]]) - y[order[:held]]) ** 2).mean()

        peers = {named("scikit-learn", "loop"): lambda theirs=theirs, orders=orders: np.mean(list(map(theirs, orders)))}
        batched = jaxmm.batch(ours, (0, None, None))
        yield from compare(f"1,000 PLS fits, {name}", batched, (orders, x, y), peers, np.mean, planned=False)


BENCHMARKS = (parafac, tucker, nmf, pls)

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmm.DataWarning)
    report(*BENCHMARKS)
