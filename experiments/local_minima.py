"""The local minima of stress over 1,000 random starts: ``python -m experiments.local_minima``."""

import jax
import numpy as np
from scipy.spatial.distance import pdist

import jaxmm
from experiments.figures import begin, save

if __name__ == "__main__":
    minima, best = begin(2)
    counts = jaxmm.datasets.crash()
    delta = pdist(counts / counts.sum(axis=1, keepdims=True))  # between the hours' weekly profiles
    fit = jaxmm.models.smacof(delta, starts=1000, key=jax.random.key(0))
    stress1 = np.sort(np.sqrt(fit.start_losses / (delta @ delta)))
    minima.plot(stress1)
    minima.axhline(jaxmm.models.smacof(delta).stress1, color="k", ls="--", lw=1, label="from the classical start")
    minima.set(xlabel="start, by rank", ylabel="Stress-1")
    minima.legend()
    jaxmm.plot.configuration(fit, labels=range(24), ax=best).set(title="Hours of the day, best minimum")
    distinct, hits = 1 + np.sum(np.diff(stress1) > 1e-7), np.sum(stress1 < stress1[0] + 1e-7)
    print(f"{distinct} minima; {hits} starts reach the best, {stress1[0]:.6f}")
    save("local_minima")
