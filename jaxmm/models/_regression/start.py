"""The coordinates of a regression's iterate, and its starts."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide, safe_sqrt, solve_regular
from jaxmm._linalg.whitening import whitening
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.models._regression import scale as scales
from jaxmm.models._regression.terms import Term, Terms, problem

_START_RIDGE = 1e-6  # on columns of length 1, so that a start exists for any design
_UNEVEN = 4  # the standard deviation of the logarithms of a random start's weights


def coordinates(terms: Sequence[Term], sparse: Array | None) -> tuple[Array, Array]:
    """Return weighted rows, and a basis that makes them orthonormal or, to keep zeros zero, just scales them."""
    smooth = terms if sparse is None else terms[:1]
    rows = jax.lax.stop_gradient(jnp.vstack([safe_sqrt(term.weights)[:, None] * term.rows for term in smooth]))
    return rows, whitening(rows) if sparse is None else jnp.diag(safe_divide(1, jnp.linalg.norm(rows, axis=0)))


def least_squares_start(init: Array | None, data: Term, rows: Array, basis: Array, sparse: Array | None) -> Array:
    """Return ``init``, or else the least squares fit, in the basis."""
    if init is not None:
        return (rows @ init) @ rows @ basis if sparse is None else safe_divide(init, jnp.diagonal(basis))
    pull = (data.weights * data.targets) @ data.rows
    if sparse is None:
        return pull
    return solve_regular(data.normal(1.0) + _START_RIDGE * jnp.eye(len(pull), dtype=pull.dtype), pull)


def from_hubers_fit(checks: Checks, algorithm: Algorithm, start: Array, data: Terms) -> Array:
    first, *penalty = data.terms
    scale = jnp.asarray(scales.TUNING["huber"], start.dtype) if first.parameter is None else first.parameter / 3
    convex = problem((dataclasses.replace(first, name="huber", parameter=scale), *penalty), False, data.sparse)
    return run(checks, algorithm, as_options({"rtol": 1e-6}, accelerate=None), start, (convex,), warn=False).x


def random_start(data: Term, key: Array) -> Array:
    """Fit by least squares under weights so uneven that a few rows decide, which often leaves all outliers out."""
    unevenness = jnp.exp(_UNEVEN * jax.random.normal(key, data.weights.shape, data.weights.dtype))
    return solve_regular(data.normal(unevenness), (data.weights * unevenness * data.targets) @ data.rows)
