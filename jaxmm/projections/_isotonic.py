"""Projection on the monotone vectors."""

from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Categories, Number, RowWeights, Vector
from jaxmm._data.inputs import one_of
from jaxmm._data.intake import intake
from jaxmm._data.origins import Shift
from jaxmm._data.positions import as_ranks
from jaxmm.projections._common import observed
from jaxmm.projections._ties import TIES, fit_ranked, ranking


def isotonic(
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    increasing: bool = True,
    positions: ArrayLike | None = None,
    ties: str = "secondary",
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Array:
    """Return the monotone vector nearest to ``y``, in time linear in its length.

    Args:
        y: The values. A missing one gets the fit of the observed entry before it, or else of the one after.
        weights: Their non-negative weights.
        increasing: Whether the result increases; otherwise it decreases.
        positions: What to order by: numbers, times or ordered categories; by default the index.
        ties: For equal positions, ``"primary"`` leaves their order free, ``"secondary"`` makes their fits equal,
            and ``"tertiary"`` constrains only their mean.
        lower: A number that no fitted value may be below (with tertiary ties, no mean).
        upper: A number that no fitted value may be above (with tertiary ties, no mean).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.projections.isotonic([1, 3, 2, 4]))
        [1.  2.5 2.5 4. ]
    """
    return _isotonic(y, weights, positions, lower, upper, increasing=bool(increasing), ties=one_of(ties, "ties", TIES))


@intake(Shift("y", None, ("lower", "upper")))
def _isotonic(
    checks: Checks,
    y: Vector,
    weights: RowWeights,
    positions: Annotated[Any, Categories("rows", as_ranks)],
    lower: Number,
    upper: Number,
    *,
    increasing: bool,
    ties: str,
) -> Array:
    y, weights = observed(checks, y, weights)
    checks.finite(positions, "positions")
    ranks = None if positions is None else ranking(positions)
    fit = fit_ranked(y, weights, ranks, ties, increasing)
    low = jnp.asarray(-jnp.inf if lower is None else lower)
    high = jnp.asarray(jnp.inf if upper is None else upper)
    checks.reject(~(low <= high), "lower is {low} and upper is {high}; lower must not exceed upper", low=low, high=high)
    if ranks is not None and ties == "tertiary":
        means = fit_ranked(y, weights, ranks, "secondary", increasing)
        return checks.blank(fit - means + jnp.clip(means, lower, upper))
    return checks.blank(jnp.clip(fit, lower, upper))
