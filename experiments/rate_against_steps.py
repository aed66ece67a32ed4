"""Predicted against observed steps, over random weight matrices: ``python -m experiments.rate_against_steps``."""

import jax.numpy as jnp
import numpy as np

import jaxmm
from experiments.figures import begin, save

TOLERANCE = 1e-9


def summary(x, weights, bound):
    fit = jaxmm.models.weighted_lowrank(
        x, weights, rank=1, method="majorization", bound=bound, accelerate=None, xtol=TOLERANCE
    )
    return jnp.where(fit.converged, jnp.array([fit.rate(), fit.steps]), jnp.nan)


if __name__ == "__main__":
    ax, rng = begin(1), np.random.default_rng(0)
    x = np.outer(rng.standard_normal(8), rng.standard_normal(5)) + 0.2 * rng.standard_normal((8, 5))
    weights = np.exp(0.5 * sum(rng.standard_normal((2000, *shape)) for shape in ((8, 1), (1, 5), (8, 5))))
    print("bound    median rate  median steps  observed / predicted")
    for bound in ("max", "column", "row", "optimal", "l1", "linf"):
        rate, steps = jaxmm.batch(summary, (None, 0, None))(x, weights, bound).T
        predicted = np.log(TOLERANCE) / np.log(rate)
        ax.loglog(predicted, steps, ".", ms=2, alpha=0.4, label=bound)
        print(
            f"{bound:<9}{np.nanmedian(rate):>11.3f}{np.nanmedian(steps):>14.0f}{np.nanmedian(steps / predicted):>22.2f}"
        )
    ax.axline((10, 10), (100, 100), color="k", lw=1)
    ax.set(xlabel="log(tolerance) / log(rate)", ylabel="steps taken")
    ax.legend(markerscale=5)
    save("rate_against_steps")
