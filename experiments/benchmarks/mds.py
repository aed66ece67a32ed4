"""Multidimensional scaling of scikit-learn's digits: ``python -m experiments.benchmarks.mds``."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn import datasets, isotonic, manifold

import jaxmm
from experiments.benchmarks.harness import compare, named, once, report


def stress1(delta, level, embedding):
    """One yardstick for both sides, on the best scale. scikit-learn's ordinal fit keeps ties tied."""
    d = pdist(np.asarray(embedding))
    target = delta if level == "ratio" else isotonic.IsotonicRegression().fit_transform(delta, d)
    return np.sqrt(1 - (target @ d) ** 2 / (target @ target) / (d @ d))


def digits():
    for level, n in (("ratio", 1797), ("ordinal", 500)):
        delta = pdist(datasets.load_digits().data[:n])
        table, loss = squareform(delta), partial(stress1, delta, level)
        start = np.asarray(jaxmm.models.classical_scaling(table).embedding)
        peer = partial(manifold.smacof, table, metric=level == "ratio", init=start, n_init=1, eps=1e-7, max_iter=5000)
        theirs = once(peer)
        goal = loss(theirs[0][0]) ** 2 * np.sum(delta**2)
        fit = partial(jaxmm.models.smacof, level=level, ties="secondary", init=start)
        variants = {
            "to the peer's stress": partial(fit, stop=lambda state, *_, goal=goal: state.value <= goal),
            "default stop": fit,
        }
        for name, ours in variants.items():
            yield from compare(
                f"MDS of {n:,} digits, {level}, {name}",
                ours,
                (table,),
                {named("scikit-learn"): theirs},
                lambda found, loss=loss: loss(found.embedding),
                lambda found, loss=loss: loss(found[0]),
            )


BENCHMARKS = (digits,)

if __name__ == "__main__":
    report(*BENCHMARKS)
