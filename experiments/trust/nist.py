"""NIST's separable nonlinear regressions, from both of their starts: ``python -m experiments.trust.nist``.

The package sif2jax has the problems. A fit is short if SciPy's Levenberg-Marquardt method improves it.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from sif2jax.cutest import _nonlinear_equations as problems

from experiments.trust.polish import GAIN
from jaxmm import Status, models

# The positions of the linear parameters.
LINEAR = {
    "MISRA1A": [0],
    "MISRA1B": [0],
    "MISRA1C": [0],
    "MISRA1D": [0],
    "BOXBOD": [0],
    "DANIWOOD": [0],
    "ECKERLE4": [0],
    "RAT42": [0],
    "RAT43": [0],
    "MGH09": [0],
    "MGH10": [0],
    "MGH17": [0, 1, 2],
    "BENNETT5": [0],
    "KIRBY2": [0, 1, 2],
    "LANCZOS2": [0, 2, 4],
    "LANCZOS3": [0, 2, 4],
    "GAUSS1": [0, 2, 5],
    "GAUSS2": [0, 2, 5],
    "GAUSS3": [0, 2, 5],
    "ENSO": [0, 1, 2, 4, 5, 7, 8],
}


def outcomes(name):
    """Yield for each start the status, the loss, and what SciPy makes of that fit."""
    problem = getattr(problems, name)
    starts = [np.asarray(problem(y0_iD=k).y0) for k in sorted(problem().provided_y0s)]
    linear = np.array(LINEAR[name])
    others = np.setdiff1d(np.arange(len(starts[0])), linear)
    residuals = jax.jit(lambda point: problem().constraint(point)[0])
    slopes = jax.jit(jax.jacfwd(residuals))

    def joined(parameters, coef):
        return jnp.zeros(len(starts[0])).at[others].set(parameters).at[linear].set(coef)

    def design(parameters):
        return jax.jacfwd(lambda coef: residuals(joined(parameters, coef)))(np.zeros(len(linear)))

    def polished(point):
        return 2 * optimize.least_squares(residuals, point, slopes, method="lm", ftol=1e-14, xtol=1e-14).cost

    y = -residuals(joined(starts[-1][others], 0))
    for start in starts:
        fit = models.separable_least_squares(design, y, init=start[others])
        yield Status(int(fit.status)), float(fit.loss), polished(joined(fit.parameters, fit.coef))


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("| Problem | From each start |\n|---|---|")
    for name in LINEAR:
        cells = [
            f"{status.name} at {loss:.6g}" + (", short" if loss > (1 + GAIN[np.float64]) * polished else "")
            for status, loss, polished in outcomes(name)
        ]
        print(f"| {name} | {'; '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
