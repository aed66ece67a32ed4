"""Emission tomography."""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import Centring, flat_directions
from jaxmm._numerics.inputs import as_array, as_design, as_like, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.majorizers import jensen
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, assemble
from jaxmm.models._loglinear.deviance import deviance, saturated
from jaxmm.models._statistics import Statistics, Tally, with_statistics

_BOUNDARY_POWER = 0.4  # of eps: a smaller intensity, for the largest, is on its way to 0
_LEAST_START = 1e-10  # of the usual start: a multiplicative step cannot leave 0


@intake(design="rows columns", counts="rows", weights="rows", init="columns", start="coef")
def tomography(
    design: ArrayLike,
    counts: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(design @ coef)`` over ``coef >= 0``, for a non-negative design.

    Jensen's inequality separates the intensities, which gives the EM algorithm of Shepp and Vardi. ``weights`` are on
    the terms of the deviance, and ``init`` is a fit or the first intensities.
    """
    counts = as_array(counts, "counts", ndim=1)
    design = as_design(design, "design", counts)
    given = (as_weights(weights, counts), as_like(init, "init", design[0]))
    return _fit(design, counts, *given, as_options(options, accelerate="auto"))


def _terms(means: Array, design: Array, counts: Array) -> Array:
    return deviance(counts, means, jnp.log(jnp.where(counts > 0, means, 1)))


def _emission_deviance(coef: Array, design: Array, counts: Array) -> Array:
    return _terms(design @ coef, design, counts).sum()


def _emission_step(coef: Array, design: Array, counts: Array) -> Array:
    return coef * divide(divide(counts, design @ coef) @ design, design.sum(axis=0))


def _symmetries(coef: Array, design: Array, counts: Array) -> Array:
    """Intensities that are not on the boundary can trade what no ray tells apart."""
    totals = coef * design.sum(axis=0)
    inside = totals > tree.eps(coef) ** _BOUNDARY_POWER * totals.max()
    return flat_directions(design * inside) * inside


def _tally(fit: RegressionFit) -> Tally:
    return Tally(fit._kept["cells"], linear.rank_of(fit.args[0]), fit._kept["saturated"] - fit.loss / 2)


@recipe
def _em() -> Algorithm:
    separated = jensen(_terms, lambda design, _: design, _emission_step, positive=True)
    algorithm = dataclasses.replace(separated, symmetries=_symmetries)
    return with_statistics(algorithm, Statistics(_tally, predict=linear.predict_linear))


@checked
def _fit(
    checks: Checks, design: Array, counts: Array, weights: Array | None, init: Array | None, options: Options
) -> RegressionFit:
    design, counts, weights = checks.regression(design, counts, weights, "counts")
    checks.non_negative(counts, "counts")
    checks.non_negative(design, "design")
    checks.reject((counts > 0) & ~design.any(axis=1), "counts{at} is positive but its row of design is 0")
    args = (weights[:, None] * design, weights * counts)  # a term of the deviance scales with its count and mean
    start = divide(args[1].sum() / design.shape[1], args[0].sum(axis=0))  # each column explains an equal share
    if init is not None:
        checks.non_negative(init, "init")
        start = jnp.maximum(init, _LEAST_START * start)
    solution = run(checks, _em(), options, start, args)
    kept = linear.kept(Centring(0 * start, 0 * start), solution.x)
    del kept["basis"]
    kept |= {"saturated": saturated(counts, weights), "cells": jnp.count_nonzero(weights)}
    return assemble(RegressionFit, checks, solution, _em(), args, kept, coef=solution.x, fitted=design @ solution.x)
