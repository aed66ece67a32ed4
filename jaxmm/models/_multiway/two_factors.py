"""The algorithms for two non-negative factors of a dense or sparse table, under either loss and a penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._multiway import poisson, squares
from jaxmm.models._multiway.components import Factors
from jaxmm.models._multiway.constraints import Mode
from jaxmm.models._multiway.penalty import Penalty
from jaxmm.models._multiway.tables import Table

_NON_NEGATIVE = Mode("non_negative")
_LOSSES: dict[str, tuple[Any, Any, Any]] = {
    "squared": (squares.loss, squares.improved, unconstrained),
    "poisson": (poisson.loss, poisson.improved, poisson.clipped),
}


def _rescalings(factors: Factors, table: Table, penalty: Penalty | None) -> Factors:
    """Mixings are left out: the zeros of the factors seldom allow one, and all of them take rank³ numbers a line."""
    picks = jnp.eye(factors[0].shape[1], dtype=factors[0].dtype)[:, None]
    if penalty is not None:
        picks *= ~(penalty.l1 + penalty.l2).any()
    return factors[0] * picks, -factors[1] * picks


@recipe("nmf")
def alternating(loss: str, sweeps: int) -> Algorithm:
    misfit, improved, project = _LOSSES[loss]

    def objective(factors: Factors, table: Table, penalty: Penalty | None) -> Array:
        value = misfit(factors, table)
        return value if penalty is None else value + penalty.value(factors[0], 0) + penalty.value(factors[1], 1)

    def update(factors: Factors, table: Table, penalty: Penalty | None) -> Factors:
        scores = improved(factors, table, 0, sweeps, penalty)
        new = scores, improved((scores, factors[1]), table, 1, sweeps, penalty)
        return new if penalty is None else penalty.rebalanced(new)

    return Algorithm(objective, update, symmetries=_rescalings, project=project, space=_NON_NEGATIVE.space)


@recipe("nmf_scores")
def scoring(loss: str, sweeps: int) -> Algorithm:
    """The loadings are fixed, which makes the problem convex."""
    misfit, improved, project = _LOSSES[loss]

    def objective(scores: Array, loadings: Array, table: Table, penalty: Penalty | None) -> Array:
        value = misfit((scores, loadings), table)
        return value if penalty is None else value + penalty.value(scores, 0)

    def update(scores: Array, loadings: Array, table: Table, penalty: Penalty | None) -> Array:
        return improved((scores, loadings), table, 0, sweeps, penalty)

    return Algorithm(objective, update, project=project, space=_NON_NEGATIVE.space)
