"""A Poisson bootstrap of the crash fit and of its rate: ``python -m experiments.bootstrap``."""

import numpy as np

import jaxmm
from experiments.benchmarks.batches import crash_fit, resamples
from experiments.figures import begin, save


def summary(counts):
    fit = crash_fit(counts)
    return fit.fitted, fit.rate(), fit.converged


if __name__ == "__main__":
    profile, rates = begin(2)
    fitted, rate, converged = jaxmm.batch(summary, progress=True)(resamples(1000))
    low, middle, high = np.percentile(fitted, [2.5, 50, 97.5], axis=0)
    for day, name in ((2, "Wednesday"), (5, "Saturday")):
        profile.plot(middle[:, day], label=name)
        profile.fill_between(range(24), low[:, day], high[:, day], alpha=0.3)
    profile.set(xlabel="hour", ylabel="fitted injuries", title="Rank 2, with 95% bands")
    profile.legend()
    rates.hist(rate, 40)
    rates.set(xlabel="rate of alternating least squares", ylabel="resamples")
    print(f"{converged.sum()} converged; 95% of the rates lie in {np.percentile(rate, [2.5, 97.5]).round(3)}")
    save("bootstrap")
