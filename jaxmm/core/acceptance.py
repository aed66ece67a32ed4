"""Whether a trial point becomes the next iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm.core.evaluation import Evaluation

# Near the limit the objective can no longer rank points. Within this share of its rounding, the residual decides.
_TIE = 1 / 4


class Trial(NamedTuple):
    """A point that was given to the map: a plain step, an extrapolation, or else a probe."""

    evaluation: Evaluation
    plain: Array
    extrapolated: Array
    may_reach_saddle: Array  # it could lead to a point that the map repels


class Judgement(NamedTuple):
    accepted: Array
    nonfinite: Array  # a plain step gave NaN or infinity
    rise: Array  # of a plain step, where it exceeds the noise known so far; else 0


def is_finite(value: Array, size: Array, eps: float) -> Array:
    """A line search can stall just short of overflow, so a value that far down counts as infinite."""
    return (value > jnp.finfo(value.dtype).min * eps) & (value < jnp.inf) & jnp.isfinite(size)


def by_descent(trial: Trial, finite: Array, best: Array, residual: Array, slack: Array) -> Judgement:
    """Accept a plain step unless it rises by more than ``slack``, and an extrapolation only if it is better.

    Rises are measured from the ``best`` value, so that many small ones cannot add up unnoticed.
    """
    rise = trial.evaluation.value - best
    length = trial.evaluation.pair.length
    tied_and_closer = (rise <= _TIE * slack) & (length < residual)
    better = ((rise <= 0) | tied_and_closer) & jnp.isfinite(length)
    accepted = finite & jnp.where(trial.extrapolated, better, trial.plain & ~(rise > slack))
    suspect = trial.plain & finite & ~accepted
    return Judgement(accepted, trial.plain & ~finite, jnp.where(suspect, rise, 0))


def by_residual(trial: Trial, finite: Array, residual: Array) -> Judgement:
    """Where steps need not descend, accept every plain one, and an extrapolation if it shortens the residual."""
    accepted = finite & (trial.plain | (trial.extrapolated & (trial.evaluation.pair.length < residual)))
    return Judgement(accepted, trial.plain & ~finite, jnp.zeros_like(trial.evaluation.value))
