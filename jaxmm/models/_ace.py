"""Alternating conditional expectations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Matrix, RowWeights, Start, Vector
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import as_partial
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._runtime import control
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm, shaped_like
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution, summary
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

Smoother = Callable[[Array, Array, Array], Array]


@result
class ACEFit(Fit):
    """The result of ``ace``.

    Attributes:
        transformed: A centred column for each predictor, and last the response's, which has variance 1.
        fitted: The sum of the predictors' columns.
        r_squared: 1 minus the mean squared difference between the transformed response and ``fitted``.
    """

    transformed: Array
    fitted: Array = estimate()
    r_squared: Array

    _axes: ClassVar[FieldAxes] = {"transformed": "rows variables"}

    def _labels_of(self, axis: str, length: int) -> Labels:
        if axis == "variables" and self.column_labels is not None:
            return np.array([*self.column_labels, "response"], object)
        return super()._labels_of(axis, length)

    @property
    def loss(self) -> Array:
        """1 minus ``r_squared``. The steps need not lower it."""
        return 1 - self.r_squared

    def __repr__(self) -> str:
        return f"ACEFit({summary(dataclasses.replace(self.solution, value=self.loss), 'loss')})"

    def _observations(self) -> Any:
        (data,) = self.args
        return np.count_nonzero(data.weights)


def ace(
    x: ArrayLike,
    y: ArrayLike,
    smoother: Smoother | Sequence[Smoother],
    *,
    y_smoother: Smoother | None = None,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> ACEFit:
    """Seek transformations with a small ``Σ weights * (θ(y) - Σ_j φ_j(x_j))²``, by smoothing partial residuals.

    Most smoothers minimize no loss, so this is a fixed-point map, with no promise of descent or convergence. It is not
    accelerated by default, as extrapolation could find a weaker pair of transformations. For smoothers that are
    projections, ``additive_regression`` does guarantee both.

    Args:
        x: The predictors. A row with a NaN, here or in ``y``, gets weight 0.
        y: The response.
        smoother: ``smoother(positions, values, weights)`` gives the smoothed values at the same positions, and must
            ignore entries of weight 0. One for all predictors, or a list.
        y_smoother: The smoother for the response; by default ``smoother``, if that is a single function.
        weights: A weight for each row.
        init: A fit, or its ``transformed``.
        **options: Keywords of ``jaxmm.solve``; of the tolerances only ``xtol``.

    Returns:
        An ``ACEFit``.

    References:
        Breiman and Friedman (1985).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> def kernel(positions, values, weights):
        ...     near = weights * jnp.exp(-((positions[:, None] - positions) ** 2) / (0.02 * positions.var()))
        ...     return near @ values / near.sum(axis=1)
        >>> x = jnp.linspace(-1, 1, 50)
        >>> print(jaxmm.models.ace(x[:, None], x**2, kernel).r_squared > 0.95)
        True
    """
    listed = isinstance(smoother, list | tuple)
    smoothers: list[Any] = [*smoother, y_smoother] if listed else [smoother, y_smoother or smoother]  # type: ignore[misc]
    functions = tuple(as_partial(fn) if callable(fn) else None for fn in smoothers)
    return _fit(x, y, weights, functions, init, listed=listed, options=options)


@pickled_as("ACEData")
class _Data(NamedTuple):
    variables: Array  # a row for each, the response last
    weights: Array
    smoothers: tuple[Smoother, ...]  # one for each variable, or one for all predictors and one for the response

    def mean(self, values: Array) -> Array:
        return values @ self.weights / self.weights.sum()

    def smoothed(self, smoother: Smoother, j: Array | int, values: Array) -> Array:
        new = shaped_like(smoother(self.variables[j], values, self.weights), values, "a smoother")
        new = jnp.where(self.weights > 0, new, 0)
        return jnp.where(self.weights > 0, new - self.mean(new), 0)


def _sweep(rows: Array, data: _Data) -> Array:
    def backfit(j: Array | int, rows: Array, smoother: Smoother = data.smoothers[0]) -> Array:
        return rows.at[j].set(data.smoothed(smoother, j, rows[-1] - rows[:-1].sum(axis=0) + rows[j]))

    if len(data.smoothers) < len(rows):
        rows = control.fori_loop(0, len(rows) - 1, backfit, rows)
    else:
        for j, smoother in enumerate(data.smoothers[:-1]):
            rows = backfit(j, rows, smoother)
    response = data.smoothed(data.smoothers[-1], -1, rows[:-1].sum(axis=0))
    return rows.at[-1].set(response / jnp.sqrt(data.mean(response**2)))


@recipe("ace")
def _algorithm() -> Algorithm:
    return Algorithm(None, _sweep, space=spaces.real())


def _as_start(reader: Reader, init: Any, name: str) -> Array | None:
    reader.lengths["variables"] = reader.lengths["columns"] + 1
    return reader.usual(init, name)


@model(accelerate=None)
def _fit(
    checks: Checks,
    x: Matrix,
    y: Vector,
    weights: RowWeights,
    smoothers: Any,
    init: Annotated[Any, Start("rows variables", _as_start, fields="transformed")],
    *,
    listed: bool,
) -> Prepared[ACEFit]:
    if None in smoothers or (listed and len(smoothers) != x.shape[1] + 1):
        raise ValueError(f"smoother must be a function, or a list of {x.shape[1]} together with a y_smoother")
    y, weights = checks.observed(y, weights, "y")
    x, weights = checks.rows(x, weights, "x")
    table = jnp.column_stack([x, y])
    # A row that is left out stands at the mean, where it disturbs a smoother's range or bandwidth least.
    data = _Data(jnp.where(weights[:, None] > 0, table, weights @ table / weights.sum()).T, weights, smoothers)
    centred = data.variables - data.mean(data.variables)[:, None]
    spreads = safe_sqrt(data.mean(centred**2))
    checks.varying(spreads, jnp.abs(table).max(axis=0), "x and y")
    start = jnp.zeros_like(centred).at[-1].set(centred[-1] / spreads[-1]) if init is None else init.T

    def finish(solution: Solution) -> Fields:
        fitted = solution.x[:-1].sum(axis=0)
        return {
            "transformed": solution.x.T,
            "fitted": fitted,
            "r_squared": 1 - data.mean((solution.x[-1] - fitted) ** 2),
        }

    return Prepared(ACEFit, _algorithm(), start, (data,), finish)
