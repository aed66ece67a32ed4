"""Projection on the monotone vectors."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, one_of
from jaxmm._numerics.intake import intake
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.positions import as_positions
from jaxmm.projections._common import as_vector, observed
from jaxmm.projections._ties import TIES, fit_ranked, ranking


@intake(Shift("y", None, ("lower", "upper")), y="rows", weights="rows", positions="rows")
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
        increasing: The direction.
        positions: What to order by: numbers, times or ordered categories; by default the index.
        ties: For equal positions, ``"primary"`` leaves their order free, ``"secondary"`` makes their fits equal,
            and ``"tertiary"`` constrains only their mean.
        lower: A number that no fitted value may be below (with tertiary ties, no mean).
        upper: Likewise above.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.projections.isotonic([1, 3, 2, 4]))
        [1.  2.5 2.5 4. ]
    """
    y, weights = as_vector(y, weights)
    limits = [
        None if v is None else as_array(v, k, ndim=0, dtype=y.dtype) for k, v in (("lower", lower), ("upper", upper))
    ]
    order = None if positions is None else as_positions(positions, "positions", len(y))
    return _isotonic(y, weights, order, *limits, increasing=bool(increasing), ties=one_of(ties, "ties", TIES))


@checked
def _isotonic(
    checks: Checks, y: Array, weights: Array | None, positions: Array | None, *limits: Any, increasing: bool, ties: str
) -> Array:
    y, weights = observed(checks, y, weights)
    checks.finite(positions, "positions")
    ranks = None if positions is None else ranking(positions)
    fit = fit_ranked(y, weights, ranks, ties, increasing)
    low, high = (
        jnp.asarray(default if v is None else v) for v, default in zip(limits, (-jnp.inf, jnp.inf), strict=True)
    )
    checks.reject(~(low <= high), "lower is {low} and upper is {high}; lower must not exceed upper", low=low, high=high)
    if ranks is not None and ties == "tertiary":
        means = fit_ranked(y, weights, ranks, "secondary", increasing)
        return checks.blank(fit - means + jnp.clip(means, *limits))
    return checks.blank(jnp.clip(fit, *limits))
