"""A judge of fits that knows nothing of how they were made: SciPy's L-BFGS-B, from the point that was returned."""

import numpy as np
from scipy import optimize

# The share of the loss that a polish may gain from a fit that is called converged.
GAIN = {np.float64: 1e-6, np.float32: 1e-3}
ULPS = 8  # the rounding of a returned parameter


def least_value(loss, point, units, size, lower=-np.inf, has_gradient=False, steps=100):
    """Minimize ``loss`` from ``point``, with each variable measured in its own ``units``, and the loss in ``size``."""
    lowest = np.inf

    def scaled(z):
        nonlocal lowest
        found = loss(point + units * z)
        value = float(found[0] if has_gradient else found)
        lowest = np.fmin(lowest, value)
        value = np.nan_to_num(value / size, nan=1e100, posinf=1e100)
        return (value, np.nan_to_num(units / size * np.asarray(found[1]))) if has_gradient else value

    bounds = optimize.Bounds(np.broadcast_to((lower - point) / units, point.shape), np.inf)
    options = {"maxiter": steps, "ftol": 1e-12, "gtol": 1e-10}
    optimize.minimize(scaled, 0 * point, jac=has_gradient, method="L-BFGS-B", bounds=bounds, options=options)
    return lowest
