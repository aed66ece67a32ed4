"""Cell weights for any least squares model, by a rank-one bound on the weights."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import ANY_AXES, Data, Weights
from jaxmm._data.inputs import as_count, as_weights, one_of
from jaxmm._data.intake import Reader, intake
from jaxmm._linalg.multilinear import outer
from jaxmm._runtime import control
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.bounds._rank_one import METHODS, bound_by_axes
from jaxmm.core.algorithm import Algorithm, Map


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cells:
    """An array with a weight for each cell, as ``cells`` returns it.

    Attributes:
        values: The data, with 0 in missing cells.
        weights: Their weights, with 0 in missing cells; ``None`` if all are known to be 1.
        bound: A positive vector for each axis, whose outer product is at least ``weights``; or ``None``.
    """

    values: Array
    weights: Array | None
    bound: tuple[Array, ...] | None

    def weighted(self, terms: Array) -> Array:
        """Multiply a term for each cell by its weight."""
        return terms if self.weights is None else self.weights * terms

    def loss(self, fitted: Array) -> Array:
        """Return ``Σ weights * (values - fitted)²``."""
        return jnp.sum(self.weighted((self.values - fitted) ** 2))

    def target(self, fitted: Array) -> Array:
        """Return the working data ``fitted + (weights / c) * (values - fitted)``, where ``c`` bounds the weights."""
        if self.weights is None:
            return self.values
        return fitted + self.weights / self._ceiling() * (self.values - fitted)

    def slack(self, fitted: Array, old: Array) -> Array:
        """Return by how much the majorizer at the fit ``old`` exceeds the loss at ``fitted``."""
        if self.weights is None:
            return jnp.zeros((), fitted.dtype)
        return jnp.sum((self._ceiling() - self.weights) * (fitted - old) ** 2)

    def _ceiling(self) -> Array:
        assert self.weights is not None
        return jax.lax.stop_gradient(self.weights.max()) if self.bound is None else outer(self.bound)


def as_cell_weights(reader: Reader, weights: Any, name: str) -> Array | None:
    """Return ``None`` only for data that are known to be complete and unweighted."""
    y = reader.first
    if weights is None and (is_traced(y) or (y != y).any()):
        weights = jnp.ones_like(y)
    return as_weights(weights, y)


def checked_cells(checks: Checks, y: Array, weights: Array | None, name: str, bound: str | None = None) -> Cells:
    """The weights are from ``as_cell_weights``. Without a ``bound``, the largest weight serves."""
    if weights is None:
        checks.finite(y, name)
        return Cells(y, None, None)
    y, weights = checks.observed(y, weights, name)
    checks.reject(~weights.any(), f"{name} has no observed cell: all are NaN or have weight 0")
    valid = jax.lax.stop_gradient(jnp.where(checks.valid, weights, 1))  # no solution depends on the bound
    return Cells(y, weights, None if bound is None else bound_by_axes(checks, valid, bound))


def cells(y: ArrayLike, weights: ArrayLike | None = None, *, bound: str = "margins") -> Cells:
    """Check an array and its weights, and bound the weights, for ``weighted_cells``.

    Args:
        y: The data, with any number of axes. NaN or a mask marks a missing cell.
        weights: Non-negative weights, shaped like ``y`` or with axes of length 1; 0 marks a missing cell.
        bound: How to bound the weights by an outer product: the name of a method of ``bounds.rank_one``.

    Returns:
        The data, weights and bound, as ``Cells``. Invalid input raises a ``ValueError``, or gives NaN inside
        ``jax.jit``, ``jax.vmap``, ``jax.grad`` and ``jaxmm.batch``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Nondiagonal Weights in Least Squares".

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.majorizers.cells([[1, 2], [float("nan"), 4]]).weights)
        [[1. 1.]
         [0. 1.]]
    """
    return _cells(y, weights, bound=one_of(bound, "bound", METHODS))


@intake()
def _cells(
    checks: Checks,
    y: Annotated[Array, Data(ANY_AXES)],
    weights: Annotated[Array | None, Weights(ANY_AXES, as_cell_weights)],
    *,
    bound: str,
) -> Cells:
    return checks.blank(checked_cells(checks, y, weights, "y", bound))


def weighted_cells(
    model: Callable[..., Array], step: Map, *, rescale: Map | None = None, inner_steps: int = 1
) -> Algorithm:
    """Minimize ``Σ w (y - model(x))²``, given only a step for the problem without weights or missing cells.

    For any ``c >= w``, the loss is at most a constant plus ``Σ c (t - model(x))²``, with the target
    ``t = h + (w / c)(y - h)`` at the current fit ``h``. Run it as ``solve(algorithm, x0, cells(y, w), *args)``.

    Args:
        model: ``model(x, *args)`` gives the fitted array.
        step: ``step(x, target, *args)`` gives an ``x`` with a lower ``Σ (target - model(x))²``.
        rescale: ``rescale(x, scales)`` gives the ``x`` whose fit is that of ``x`` times the outer product of
            ``scales``, a vector for each axis. With it, ``c`` is the rank-one bound of the cells, which takes fewer
            steps. Without it, ``c`` is the largest weight.
        inner_steps: How many times ``step`` is applied before the target is updated.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Nondiagonal Weights in Least Squares".

    Examples:
        >>> import jaxmm, numpy as np
        >>> def additive(x, target):  # row and column effects
        ...     return target.mean(axis=0) + target.mean(axis=1, keepdims=True) - target.mean()
        >>> algorithm = jaxmm.majorizers.weighted_cells(lambda x: x, additive)
        >>> table = jaxmm.majorizers.cells([[1, 2], [3, np.nan]])
        >>> print(f"{jaxmm.solve(algorithm, np.zeros((2, 2)), table).x[1, 1]:.3f}")
        4.000
    """
    steps = as_count(inner_steps, "inner_steps")

    def fit_of(x: PyTree, table: Cells, args: tuple[Any, ...]) -> Array:
        if not isinstance(table, Cells):
            raise ValueError(f"the first argument is a {type(table).__name__}; pass majorizers.cells(y, weights)")
        fitted = model(x, *args)
        if fitted.shape != table.values.shape:
            raise ValueError(f"model returned shape {fitted.shape}; the cells have shape {table.values.shape}")
        return fitted

    def bounded(table: Cells) -> Cells:
        return dataclasses.replace(table, bound=None) if rescale is None else table

    def objective(x: PyTree, table: Cells, *args: Any) -> Array:
        fitted = fit_of(x, table, args)
        return table.loss(fitted)

    def surrogate(x: PyTree, y: PyTree, table: Cells, *args: Any) -> Array:
        return objective(x, table, *args) + bounded(table).slack(model(x, *args), model(y, *args))

    def towards(x: PyTree, target: Array, args: tuple[Any, ...]) -> PyTree:
        if steps == 1:
            return step(x, target, *args)
        return control.fori_loop(0, steps, lambda _, z: step(z, target, *args), x)

    def update(x: PyTree, table: Cells, *args: Any) -> PyTree:
        fitted = fit_of(x, table, args)
        target = bounded(table).target(fitted)
        if rescale is None or table.bound is None:
            return towards(x, target, args)
        roots = tuple(map(jnp.sqrt, table.bound))
        new = towards(rescale(x, roots), target * outer(roots), args)
        return rescale(new, tuple(1 / root for root in roots))

    return Algorithm(objective, update, surrogate=surrogate)
