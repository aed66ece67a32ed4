"""The PARAFAC model."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_count
from jaxmm._numerics.intake import ANY_AXES, intake
from jaxmm._numerics.linalg import divide
from jaxmm._numerics.multilinear import sum_of_products
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import has_given_up, withhold
from jaxmm.core.solution import Status
from jaxmm.core.starts import run_from_starts
from jaxmm.majorizers._cells import Cells, as_cell_weights, checked_cells
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._multiway import components
from jaxmm.models._multiway import starts as starting
from jaxmm.models._multiway.components import Factors
from jaxmm.models._multiway.constraints import Constraint, as_constraint

# A component's size, in units of that of the data: one that ends the run, and one that explains why a run has failed.
_RUNAWAY = 30
_SUSPECT = 1
_CANCELLING = -0.85  # the congruence from which two components are usually called degenerate

_REMEDY = "try more starts, lower the rank, or constrain a mode, as to be non-negative or orthonormal"
_DIVERGING = f"components {{which}} diverge: they grow without limit, so the loss appears to have no minimum; {_REMEDY}"
_OPPOSED = f"components {{which}} are larger than the data and mostly cancel, so they mean little alone; {_REMEDY}"


@result
class ParafacFit(Fit):
    """The result of ``parafac``.

    Attributes:
        factors: A matrix for each mode, with a column for each component, largest first. The first mode whose
            constraint allows it carries their scale, and the other such modes have columns of length 1.
        fitted: The sum of the components, missing cells included.
        congruence: The cosines between the components. Those near -1 belong to components that cancel.
    """

    factors: tuple[Array, ...]
    fitted: Array
    congruence: Array


@intake(x=ANY_AXES, weights=ANY_AXES, start="factors")
def parafac(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    rank: int,
    constraints: Any = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> ParafacFit:
    """Minimize ``Σ weights * (x[i, j, k, ...] - Σ_r a[i, r] b[j, r] c[k, r] ...)²``, one mode at a time.

    The loss need not have a minimum: components can grow without limit while they cancel. A run on that road ends
    as ``NO_MINIMUM``, with a warning that names them.

    Args:
        x: An array with three or more axes. NaN or a mask marks a missing cell.
        weights: Non-negative weights, shaped like ``x`` or with axes of length 1; 0 marks a missing cell.
        rank: The number of components.
        constraints: One for all modes, a list with one for each, or a dict by axis. Each is ``None``; a function
            ``projection(column, weights)`` such as those of ``jaxmm.projections``; or ``"non_negative"``,
            ``"increasing"``, ``"decreasing"``, ``"unimodal"`` (and non-negative), ``"orthonormal"``, ``"closure"``
            (non-negative rows that add up to 1) or ``"unimodal_closure"``.
        init: A fit, or a matrix for each mode. By default the leading singular vectors of each mode.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``ParafacFit``.

    References:
        Harshman (1970); Carroll and Chang (1970).

    Examples:
        >>> import jaxmm, numpy as np
        >>> x = np.einsum("i,j,k->ijk", [1, 2], [0.6, 0.8], [0.8, 0.6])
        >>> print(jaxmm.models.parafac(x, rank=1).factors[0].round(3).ravel())
        [1. 2.]
    """
    x = as_array(x, "x")
    if x.ndim < 3:
        raise ValueError(
            f"x has shape {x.shape}; it needs three or more axes. For a matrix see weighted_lowrank or nmf"
        )
    rank = as_count(rank, "rank", 1, x.size // max(x.shape), f" for x of shape {x.shape}")
    sets = _as_constraints(constraints, x.shape, rank)
    first = starting.as_factors(init, x.shape, [rank] * x.ndim, x.dtype)
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    return _fit(x, as_cell_weights(weights, x), first, sets, settings, rank=rank)


def _as_constraints(given: Any, shape: Sequence[int], rank: int) -> tuple[Constraint, ...]:
    if isinstance(given, Mapping):
        by_axis = {
            as_count(k, "a key of constraints", -len(shape), len(shape) - 1) % len(shape): given[k] for k in given
        }
        given = [by_axis.get(axis) for axis in range(len(shape))]
    items = given if isinstance(given, list | tuple) else [given] * len(shape)
    if len(items) != len(shape):
        raise ValueError(f"constraints has {len(items)} entries; give one for each of the {len(shape)} axes of x")
    sets = tuple(as_constraint(item, f"constraints[{k}]") for k, item in enumerate(items))
    for axis, length in enumerate(shape):
        if sets[axis] == "orthonormal" and length < rank:
            raise ValueError(f"axis {axis} has length {length}, too short for {rank} orthonormal columns")
    return sets


def _congruence(factors: Factors) -> Array:
    units = [divide(factor, components.sizes((factor,))) for factor in factors]
    return functools.reduce(jnp.multiply, (unit.T @ unit for unit in units))


def _size_of_data(table: Cells) -> Array:
    """Missing cells count as average ones."""
    count = table.values.size if table.weights is None else jnp.count_nonzero(table.weights)
    return jax.lax.stop_gradient(jnp.sqrt(jnp.sum(table.values**2) * (table.values.size / count))).astype(
        table.values.dtype
    )


@checked
def _fit(
    checks: Checks, x: Array, weights: Array | None, init: Factors | None, sets: Any, options: Options, *, rank: int
) -> ParafacFit:
    table = checked_cells(checks, x, weights, "x")
    checks.finite(init, "init")
    components.caution_short_slices(checks, table, [rank] * x.ndim)
    algorithm = components.alternating(1, *sets)
    args = components.arguments(table)
    size = _size_of_data(table)

    def runs_off(factors: Factors) -> Array:
        return (size > 0) & jnp.any(components.sizes(factors) > _RUNAWAY * size)

    start = starting.first(table, init, rank, sets)
    if init is None and table.weights is not None:
        start = starting.settled(start, table, algorithm)
    draw = starting.random(start, table, sets)
    solution = run_from_starts(checks, algorithm, options, start, args, draw, runs_off=runs_off)
    factors = components.standardized(solution.x, sets)
    congruence = _congruence(factors)
    large = (size > 0) & (components.sizes(factors) > _SUSPECT * size)
    solution = withhold(checks, solution, large & has_given_up(solution) & checks.valid, Status.NO_MINIMUM, _DIVERGING)
    checks.caution(large & solution.converged & (congruence.min(axis=1) < _CANCELLING), _OPPOSED)
    own = {"factors": factors, "fitted": sum_of_products(factors), "congruence": congruence}
    return assemble(ParafacFit, checks, solution, algorithm, args, **own)
