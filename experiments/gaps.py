"""How low-rank fits of small tables with gaps end: ``python -m experiments.gaps``."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from jaxmm import Status


def family(count, seed=0):
    """Return noisy 12 × 6 tables of rank 2, with a fifth of the cells missing."""
    rng = np.random.default_rng(seed)
    tables = rng.standard_normal((count, 12, 2)) @ rng.standard_normal((count, 2, 6))
    tables += rng.standard_normal(tables.shape) / 2
    return np.where(rng.random(tables.shape) < 0.2, np.nan, tables)


def _outcome(x):
    fit = jaxmm.models.weighted_lowrank(x, rank=2)
    return fit.status, jnp.abs(fit.fitted).max() / jnp.nanmax(jnp.abs(x))


def outcomes(tables):
    """Return each status, and the largest fitted value in units of the largest datum."""
    return tuple(map(np.asarray, jaxmm.batch(_outcome)(tables)))


def main():
    jax.config.update("jax_enable_x64", True)
    for dtype in (np.float64, np.float32):
        tables = family(10_000).astype(dtype)
        status, size = outcomes(tables)
        counts = ", ".join(f"{np.sum(status == code)} {code.name}" for code in Status if np.any(status == code))
        print(f"{dtype.__name__}: {counts}; the largest converged fit is {size[status == 0].max():.0f} times the data")


if __name__ == "__main__":
    main()
