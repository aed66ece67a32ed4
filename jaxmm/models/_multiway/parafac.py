"""The PARAFAC model."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import ANY_AXES, Data, Input, Start, Weights, axis_names
from jaxmm._data.inputs import as_count
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.multilinear import sum_of_products
from jaxmm.core.options import SolveOptions
from jaxmm.core.solution import Solution
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.majorizers._cells import Cells, as_cell_weights, checked_cells
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._multiway import components
from jaxmm.models._multiway import starts as starting
from jaxmm.models._multiway.components import Factors
from jaxmm.models._multiway.constraints import Constraint, as_constraint
from jaxmm.models._multiway.identified import caution_few_cells, caution_short_slices
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

# A component's size, in units of that of the data: one that ends the run, and one that explains why a run has failed.
_RUNAWAY = 30
_SUSPECT = 1
_CANCELLING = -0.85  # the congruence from which two components are usually called degenerate

_REMEDY = "try more starts, lower the rank, or constrain a mode to be non-negative or orthonormal"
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
    fitted: Array = estimate()
    congruence: Array

    _axes: ClassVar[FieldAxes] = {
        "factors": lambda mode: f"{axis_names(mode)} components",
        "congruence": "components components",
    }

    def _observations(self) -> Any:
        table, *_ = self.args
        return table.values.size if table.weights is None else np.count_nonzero(table.weights)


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

    The loss need not have a minimum: components can grow without limit while they cancel. The status is then
    ``NO_MINIMUM``, and a warning names those components.

    Args:
        x: An array with three or more axes. NaN or a mask marks a missing cell.
        weights: Non-negative weights, shaped like ``x`` or with axes of length 1; 0 marks a missing cell.
        rank: The number of components. A ``DataWarning`` says if they are too many to be identified.
        constraints: One for all modes, a list with one for each, or a dict by axis. Each is ``None``; a function
            ``projection(column, weights)`` such as those of ``jaxmm.projections``; or ``"non_negative"``,
            ``"increasing"``, ``"decreasing"``, ``"unimodal"`` (and non-negative), ``"orthonormal"``, ``"closure"``
            (non-negative rows that add up to 1) or ``"unimodal_closure"``.
        init: A fit, or a matrix for each mode. By default the leading singular vectors of each mode.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``ParafacFit``, with the ``factors`` and the ``fitted`` array.

    References:
        Harshman (1970); Carroll and Chang (1970).

    Examples:
        >>> import jaxmm, numpy as np
        >>> x = np.einsum("i,j,k->ijk", [1, 2], [0.6, 0.8], [0.8, 0.6])
        >>> print(jaxmm.models.parafac(x, rank=1).factors[0].round(3).ravel())
        [1. 2.]
    """
    return _fit(x, weights, constraints, init, rank=rank, starts=starts, key=key, options=options)


def _as_array(reader: Reader, x: Any, name: str) -> Array:
    x = reader.usual(x, name)
    if x.ndim < 3:
        raise ValueError(
            f"x has shape {x.shape}; it needs three or more axes. For a matrix see weighted_lowrank or nmf"
        )
    as_count(reader.given["rank"], "rank", 1, x.size // max(x.shape), f" for x of shape {x.shape}")
    return x


def _as_start(reader: Reader, init: Any, name: str) -> Factors | None:
    return starting.as_factors(reader, init, [reader.given["rank"]] * reader.first.ndim)


def _as_constraints(reader: Reader, given: Any, name: str) -> tuple[Constraint, ...]:
    shape = reader.first.shape
    rank = reader.given["rank"]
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
    units = [safe_divide(factor, components.sizes((factor,))) for factor in factors]
    return functools.reduce(jnp.multiply, (unit.T @ unit for unit in units))


def _size_of_data(table: Cells) -> Array:
    """Missing cells count as average ones."""
    count = table.values.size if table.weights is None else jnp.count_nonzero(table.weights)
    return jax.lax.stop_gradient(jnp.sqrt(jnp.sum(table.values**2) * (table.values.size / count))).astype(
        table.values.dtype
    )


@model()
def _fit(
    checks: Checks,
    x: Annotated[Array, Data(ANY_AXES, _as_array)],
    weights: Annotated[Any, Weights(ANY_AXES, as_cell_weights)],
    constraints: Annotated[Any, Input(None, _as_constraints)],
    init: Annotated[Any, Start(None, _as_start, fields="factors")],
    *,
    rank: int,
) -> Prepared[ParafacFit]:
    table = checked_cells(checks, x, weights, "x")
    caution_short_slices(checks, table, [rank] * x.ndim)
    algorithm = components.alternating(1, *constraints)
    start = starting.first(table, init, rank, constraints)
    if init is None and table.weights is not None:
        start = starting.settled(start, table, algorithm)
    size = _size_of_data(table)

    def sizes(factors: Factors) -> Array:
        return safe_divide(components.sizes(factors), size)

    def shown(factors: Factors) -> Factors:
        return components.standardized(factors, constraints)

    def finish(solution: Solution) -> Fields:
        caution_few_cells(checks, table, solution.x, constraints)
        factors = shown(solution.x)
        congruence = _congruence(factors)
        checks.caution(
            (sizes(factors) > _SUSPECT) & solution.converged & (congruence.min(axis=1) < _CANCELLING), _OPPOSED
        )
        return {"factors": factors, "fitted": sum_of_products(factors), "congruence": congruence}

    draw = starting.random(start, table, constraints)
    runaway = Runaway(sizes, _DIVERGING, _RUNAWAY, _SUSPECT, shown)
    return Prepared(ParafacFit, algorithm, start, components.arguments(table), finish, draw, runaway=runaway)
