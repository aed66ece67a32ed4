"""The Tucker model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import ANY_AXES, Data, Input, Start, Weights, axis_names
from jaxmm._data.inputs import as_array, as_count, one_of
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.multilinear import times, unfold
from jaxmm._linalg.spectral import polar, positive_signs, svd
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import Static
from jaxmm.bounds._rank_one import METHODS
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import normal_like
from jaxmm.core.symmetries import rotations
from jaxmm.majorizers._cells import Cells, as_cell_weights, checked_cells, weighted_cells
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._multiway.components import Factors
from jaxmm.models._multiway.gaps import runaway_gaps
from jaxmm.models._multiway.identified import caution_few_cells_for_core, caution_short_slices
from jaxmm.models._multiway.starts import as_factors, filled, leading_vectors
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

Tucker = tuple[Array, Factors]  # the core, in units of the data's size, and the factors

_TRACE_POWER = 0.4  # of eps: a direction that explains less is rounding, and stays where it was


@result
class TuckerFit(Fit):
    """The result of ``tucker``.

    Attributes:
        core: An array of shape ``ranks``. Along each axis its slices are orthogonal, and of decreasing size.
        factors: A matrix with orthonormal columns for each mode, each column with its largest entry positive.
        fitted: The core multiplied by the factors, missing cells included.
    """

    core: Array
    factors: tuple[Array, ...]
    fitted: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"factors": lambda mode: f"{axis_names(mode)} components"}

    def _observations(self) -> Any:
        table, *_ = self.args
        return table.values.size if table.weights is None else np.count_nonzero(table.weights)


def tucker(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ranks: Sequence[int],
    bound: str = "margins",
    inner_steps: int = 1,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> TuckerFit:
    """Minimize ``Σ weights * (x[i, j, k, ...] - Σ core[p, q, r, ...] a[i, p] b[j, q] c[k, r] ...)²``.

    Each step majorizes the weighted loss by an unweighted one, as ``majorizers.weighted_cells`` does, and lowers that
    by higher-order orthogonal iteration.

    Args:
        x: An array with two or more axes. NaN or a mask marks a missing cell.
        weights: Non-negative weights, shaped like ``x`` or with axes of length 1; 0 marks a missing cell.
        ranks: The number of components in each mode.
        bound: The method of ``bounds.rank_one`` that bounds the weights.
        inner_steps: The number of sweeps over the modes in each step.
        init: A fit, a pair ``(core, factors)``, or the factors. By default the leading singular vectors of each mode.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``TuckerFit``, with the ``core``, the ``factors`` and the ``fitted`` array.

    References:
        Tucker (1966); Kroonenberg and De Leeuw (1980).

    Examples:
        >>> import jaxmm, numpy as np
        >>> fit = jaxmm.models.tucker(np.arange(24).reshape(2, 3, 4), ranks=(2, 2, 2))
        >>> print(fit.core.shape, fit.fitted[1, 2].round(3))
        (2, 2, 2) [20. 21. 22. 23.]
    """
    settings: dict[str, Any] = {
        "bound": one_of(bound, "bound", METHODS),
        "sweeps": as_count(inner_steps, "inner_steps"),
    }
    return _fit(x, weights, ranks, init, **settings, starts=starts, key=key, options=options)


def _multiplied(x: Array, matrices: Sequence[Array], axes: Sequence[int]) -> Array:
    for axis in axes:
        x = times(x, matrices[axis], axis)
    return x


def _expanded(x: Tucker, size: Array) -> Array:
    return _multiplied(size * x[0], x[1], range(len(x[1]))[::-1])


def _sweep(x: Tucker, target: Array, size: Array) -> Tucker:
    """Each basis becomes the leading singular vectors of the target within the others, turned towards the old one."""
    bases = [polar(factor).T for factor in x[1]]
    for axis, old in enumerate(bases):
        within = unfold(_multiplied(target, bases, range(axis + 1, len(bases))[::-1]), axis)
        padded = jnp.hstack([within, tree.eps(target) ** _TRACE_POWER * size * old.T])
        vectors = (svd(padded)[0] if len(padded) >= padded.shape[1] else svd(padded.T)[2])[:, : len(old)]
        bases[axis] = polar(old @ vectors) @ vectors.T
        target = times(target, bases[axis], axis)
    return target / size, tuple(basis.T for basis in bases)


def _rescaled(x: Tucker, scales: Sequence[Array]) -> Tucker:
    return x[0], tuple(scale[:, None] * factor for scale, factor in zip(scales, x[1], strict=True))


def _turns(x: Tucker, *_: Any) -> Tucker:
    """A factor can rotate, if the core rotates with it."""
    moves = []
    for axis, factor in enumerate(x[1]):
        generators = rotations(jnp.eye(factor.shape[1], dtype=factor.dtype))
        factors = [jnp.zeros((len(generators), *other.shape), factor.dtype) for other in x[1]]
        factors[axis] = factor @ generators
        moves.append((jax.vmap(lambda turn, axis=axis: times(x[0], turn.T, axis))(generators), tuple(factors)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *moves)


@recipe("tucker")
def _algorithm(sweeps: int) -> Algorithm:
    """Under weights the factors are orthonormal only in the metric of the bound, and a sweep takes any."""
    algorithm = weighted_cells(_expanded, _sweep, rescale=_rescaled, inner_steps=sweeps)
    return dataclasses.replace(algorithm, symmetries=_turns, project=unconstrained, space=spaces.real())


def _principal(x: Tucker, size: Array) -> tuple[Array, Factors]:
    """Return the core and factors of the fit's higher-order singular value decomposition."""
    axes = range(len(x[1]))
    bases = [polar(factor) for factor in x[1]]
    core = _multiplied(size * x[0], [basis.T @ factor for basis, factor in zip(bases, x[1], strict=True)], axes)
    turns = [svd(unfold(core, axis).T)[2] for axis in axes]
    turns = [turn * positive_signs(basis @ turn) for basis, turn in zip(bases, turns, strict=True)]
    return _multiplied(core, [turn.T for turn in turns], axes), tuple(map(jnp.matmul, bases, turns))


def _from_factors(factors: Factors, table: Cells, size: Array) -> Tucker:
    bases = tuple(map(polar, factors))
    return safe_divide(_multiplied(filled(table), [basis.T for basis in bases], range(len(bases))), size), bases


def _as_ranks(reader: Reader, ranks: Any, name: str) -> Static:
    shape = reader.first.shape
    if len(shape) < 2 or not hasattr(ranks, "__len__") or len(ranks) != len(shape):
        raise ValueError(f"x has shape {shape} and ranks is {ranks!r}; give a rank for each of two or more axes")
    ranks = tuple(
        as_count(rank, f"ranks[{k}]", 1, shape[k], f" for x of shape {shape}") for k, rank in enumerate(ranks)
    )
    if max(ranks) ** 2 > math.prod(ranks):
        raise ValueError(f"ranks is {ranks}; no rank can exceed the product of the others")
    return Static(ranks)


def _as_start(reader: Reader, init: Any, name: str) -> tuple[Array | None, Factors | None]:
    ranks = reader.given["ranks"].value
    if isinstance(init, list | tuple) and len(init) == 2 and isinstance(init[1], list | tuple):
        return as_array(init[0], "init's core", shape=ranks, dtype=reader.dtype), as_factors(reader, init[1], ranks)
    return None, as_factors(reader, init, ranks)


@model()
def _fit(
    checks: Checks,
    x: Annotated[Array, Data(ANY_AXES)],
    weights: Annotated[Any, Weights(ANY_AXES, as_cell_weights)],
    ranks: Annotated[Static, Input(None, _as_ranks)],
    init: Annotated[Any, Start(None, _as_start, fields=("core", "factors"))],
    *,
    bound: str,
    sweeps: int,
) -> Prepared[TuckerFit]:
    table = checked_cells(checks, x, weights, "x", bound)
    caution_short_slices(checks, table, ranks.value)
    caution_few_cells_for_core(checks, table, ranks.value)
    still = jax.lax.stop_gradient(table)
    size = tree.norm(still.values)
    size = jnp.where(size > 0, size, 1)
    core, factors = init
    factors = factors or tuple(leading_vectors(filled(still), axis, rank) for axis, rank in enumerate(ranks.value))
    start = _from_factors(factors, still, size) if core is None else (core / size, factors)

    def draw(key: Array) -> Tucker:
        return _from_factors(normal_like(key, start[1]), still, size)

    def finish(solution: Solution) -> Fields:
        core, factors = _principal(solution.x, size)
        return {"core": core, "factors": factors, "fitted": _expanded(solution.x, size)}

    runaway = runaway_gaps(still, lambda x: _expanded(x, size))
    return Prepared(TuckerFit, _algorithm(sweeps), start, (table, size), finish, draw, runaway=runaway)
