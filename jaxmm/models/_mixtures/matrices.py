"""The two passes over complete data for Gaussian components with covariance matrices. Observations are columns.

With many rows and few columns each pass is one matrix product with a table of second moments. That takes
(columns + 3) / 2 times the memory of the data, and for a tight component it cancels too many digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import from_upper, safe_divide
from jaxmm._runtime import tree
from jaxmm.models._mixtures.parts import Mixture

_MOMENTS_FROM_ROWS = 5000
_MOMENTS_UP_TO_COLUMNS = 16
_MOST_CANCELLED = 1e-4  # of a squared distance in standard deviations


def second_moments(x: Array) -> Array | None:
    if x.shape[1] < _MOMENTS_FROM_ROWS or len(x) > _MOMENTS_UP_TO_COLUMNS:
        return None
    first, second = np.triu_indices(len(x))
    return jnp.vstack([x, x[first] * x[second]])


def would_cancel(mixture: Mixture) -> Array:
    """Tell whether any component is too tight for the table of second moments.

    The terms of a squared distance are as large as (1 + |mean|²) / (the least variance), and each is rounded.
    """
    _, means, covariances = jax.lax.stop_gradient(mixture)
    assert covariances is not None
    precisions = 1 / jnp.abs(lapack.eigvalsh(covariances)).min(axis=1)
    return ~jnp.all(tree.eps(means) * precisions * (1 + jnp.sum(means**2, axis=1)) < _MOST_CANCELLED)


def squared_distances(whiteners: Array, means: Array, x: Array, moments: Array | None) -> Array:
    """Return |W (x - mean)|² for each component and observation."""
    centres = whiteners @ means[..., None]
    if moments is None:
        z = (whiteners.reshape(-1, len(x)) @ x).reshape(*means.shape, -1) - centres
        return jnp.sum(z * z, axis=1)
    first, second = np.triu_indices(len(x))
    quadratic = (whiteners.mT @ whiteners)[:, first, second] * np.where(first == second, 1, 2)
    linear = -2 * (whiteners.mT @ centres)[..., 0]
    return jnp.hstack([linear, quadratic]) @ moments + jnp.sum(centres**2, axis=1)


def means_and_covariances(posterior: Array, x: Array, moments: Array | None) -> tuple[Array, Array]:
    """Return those of each component's share of the observations. With ``moments``, ask ``would_cancel`` of them."""
    masses = posterior.sum(axis=0)
    if moments is not None:
        means, products = jnp.split(safe_divide(moments @ posterior, masses).T, [len(x)], axis=1)
        return means, from_upper(products.T, len(x)).T - means[:, :, None] * means[:, None]

    def squares(share: Array, mean: Array) -> Array:
        centred = x - mean[:, None]
        return (centred * share) @ centred.T

    means = safe_divide(x @ posterior, masses).T
    return means, safe_divide(jax.lax.map(lambda pair: squares(*pair), (posterior.T, means)), masses[:, None, None])
