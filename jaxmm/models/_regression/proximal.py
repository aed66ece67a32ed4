"""A smooth loss under one of ``jaxmm.penalties``, by proximal gradient steps."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_lengths, safe_sqrt, without_zeros
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.majorizers import quadratic
from jaxmm.models._regression.inference import STATISTICS
from jaxmm.models._regression.terms import Term
from jaxmm.models._statistics import Statistics, with_statistics
from jaxmm.penalties import Penalty


@pickled_as("PenalizedRegression")
class Penalized(NamedTuple):
    terms: tuple[Term]
    penalty: Penalty
    curvature: Array  # a diagonal bound; one number if the penalty links the coefficients


def problem(data: Term, penalty: Penalty) -> Penalized:
    """Where the penalty allows, each column gets a step for its own units."""
    rows = jax.lax.stop_gradient(safe_sqrt(data.weights)[:, None] * data.rows)
    lengths = without_zeros(column_lengths(rows)) if penalty.is_separable else jnp.ones((), rows.dtype)
    rows = jnp.nan_to_num(rows / lengths)
    largest = lapack.eigvalsh(rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T)[-1]
    return Penalized((data,), penalty, data.loss.uniform * without_zeros(largest) * lengths**2)


@recipe("penalized_regression")
def algorithm() -> Algorithm:
    def prox(v: Array, step: Any, problem: Penalized) -> Array:
        return problem.penalty.prox(v, step)

    steps = quadratic(
        lambda x, problem: problem.terms[0].values(x).sum(),
        lambda x, problem: problem.curvature,
        penalty=lambda x, problem: problem.penalty(x),
        prox=prox,
    )
    return with_statistics(dataclasses.replace(steps, space=spaces.real()), Statistics(predict=STATISTICS.predict))
