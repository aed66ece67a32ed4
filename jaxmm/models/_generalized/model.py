"""The public function."""

import dataclasses
from functools import partial
from typing import Annotated, Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CELLS, Data, Setting, Start, Weights
from jaxmm._data.inputs import one_of
from jaxmm._data.intake import Reader
from jaxmm._data.sparse.stored import Stored
from jaxmm._runtime.programs import compiled
from jaxmm.core.options import SolveOptions
from jaxmm.core.solution import Solution
from jaxmm.core.starts import first_iterate
from jaxmm.models._generalized import inputs, runaway, spread, sweep
from jaxmm.models._generalized.families import FAMILIES
from jaxmm.models._generalized.fit import GeneralizedLowRankFit
from jaxmm.models._generalized.start import from_origin, linearized, start_at, usual_start
from jaxmm.models._generalized.table import as_data, at_cells
from jaxmm.models._lowrank.balance import centred
from jaxmm.models._lowrank.fit import as_pair
from jaxmm.models._lowrank.identify import Pattern, is_open, minimum_norm, principal_axes, survey
from jaxmm.models._lowrank.model import _degrees_of_freedom
from jaxmm.models._lowrank.problem import Factors
from jaxmm.models._lowrank.start import FIELDS, Init, as_init
from jaxmm.models._lowrank.tables import Table, about, as_optional_number, as_table_weights, observe
from jaxmm.models._protocol import Amendment, Fields, Prepared, model

_PARAMETERS = {"negative_binomial": "dispersion", "huber": "threshold"}


def generalized_lowrank(
    x: Any,
    weights: Any = None,
    *,
    rank: int,
    loss: str,
    offset: ArrayLike | None = None,
    center: bool = False,
    row_effects: bool = False,
    ridge: ArrayLike = 0,
    dispersion: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    absent_weight: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> GeneralizedLowRankFit:
    """Minimize ``Σ weights * loss(x, θ) + ridge * (|A|² + |B|²)`` for ``θ = A B' + offset``, plus any effects.

    Each step majorizes the loss by weighted least squares and regresses the rows and then the columns, so the loss
    never rises. Without a ridge, a table with many zeros or gaps often has no minimum, and the run ends as
    ``NO_MINIMUM``. A row or column of zeros would have an infinite effect, so it is an error if the model gives it one.

    Args:
        x: The table. NaN or a mask marks a missing cell. It may be sparse: SciPy's, a BCOO or BCSR, or the result of
            ``jaxmm.sparse_table``. It is then never made dense as a whole, though a step takes time for every cell.
        weights: Non-negative weights of the terms, by cell, row or column; 0 marks a missing cell.
        rank: The number of components.
        loss: ``"poisson"`` and ``"negative_binomial"`` are the deviances of counts with the means ``exp θ``.
            ``"logistic"`` is ``log(1 + exp θ) - x θ``, for zeros and ones. ``"huber"`` is ``(x - θ)² / 2`` up to
            the ``threshold``, and linear from there.
        offset: A known part of θ, such as the logarithm of an exposure: a number, or one by row, column or cell.
        center: Also fit a constant to each column.
        row_effects: Also fit a constant to each row.
        ridge: The weight of the penalty. Row and column effects are not penalized.
        dispersion: For ``"negative_binomial"``: the a in the variance ``μ + a μ²``, as a number or by column. By
            default one number is estimated from the residuals of a pilot fit.
        threshold: For ``"huber"``: in the units of ``x``, as a number or by column. By default it is 1.345 times a
            robust standard deviation of the residuals of a pilot fit.
        absent_weight: For sparse input, the weight of the cells that are not stored, whose value is 0; with 0 they
            are missing. The default is 1, but with ``"huber"`` you must give it.
        init: A fit, a pair ``(scores, loadings)``, or a matrix to truncate, on the scale of θ less the offset.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``GeneralizedLowRankFit``.

    References:
        Goodman (1979), *Simple models for the analysis of association in cross-classifications having ordered
        categories*; De Leeuw (2006), *Principal component analysis of binary data by iterated singular value
        decomposition*; Townes, Hicks, Aryee and Irizarry (2019) for GLM-PCA.

    Examples:
        >>> import jaxmm
        >>> counts = jaxmm.datasets.crash()
        >>> fit = jaxmm.models.generalized_lowrank(counts, rank=1, loss="poisson", center=True, row_effects=True)
        >>> print(f"{fit.deviance:.2f} on {fit.degrees_of_freedom}")
        202.57 on 110
    """
    one_of(loss, "loss", tuple(FAMILIES))
    for (owner, name), value in zip(_PARAMETERS.items(), (dispersion, threshold), strict=True):
        if value is not None and loss != owner:
            raise ValueError(f"{name} is for loss='{owner}', and loss is '{loss}'")
    settings: dict[str, Any] = {"rank": rank, "name": loss, "center": bool(center), "row_effects": bool(row_effects)}
    given = (x, weights, absent_weight, offset, ridge, dispersion, threshold, init)
    return _fit(*given, **settings, starts=starts, key=key, options=options)


def _absent_weight(reader: Reader) -> Any:
    given = reader.given
    return inputs.usual_absent_weight(given["name"], isinstance(reader.first, Stored), given["absent_weight"])


def _as_weights(reader: Reader, weights: Any, name: str) -> Any:
    return as_table_weights(reader.first, weights, _absent_weight(reader))


def _as_absent_weight(reader: Reader, value: Any, name: str) -> Array | None:
    return as_optional_number(_absent_weight(reader), name, reader.dtype)


def _as_number(reader: Reader, value: Any, name: str) -> Array | None:
    return as_optional_number(value, name, reader.dtype)


def _as_offset(reader: Reader, offset: Any, name: str) -> Array:
    return inputs.as_offset(offset, reader.first.shape, reader.dtype)


def _start_from(fit: Any, given: dict[str, Any]) -> dict[str, str]:
    return FIELDS if getattr(fit, "row_effects", None) is None else FIELDS | {"row_effects": "rows"}


@model()
def _fit(
    checks: Checks,
    x: Annotated[Any, Data("rows columns", sparse=True)],
    weights: Annotated[Any, Weights(CELLS, _as_weights, sparse=True)],
    absent_weight: Annotated[Any, Setting("", _as_absent_weight)],
    offset: Annotated[Array, Setting(CELLS, _as_offset)],
    ridge: Annotated[Any, Setting("", _as_number)],
    dispersion: Annotated[Any, Setting("columns |")],
    threshold: Annotated[Any, Setting("columns |")],
    init: Annotated[Init, Start("rows columns", as_init, fields=_start_from)],
    *,
    rank: int,
    name: str,
    center: bool,
    row_effects: bool,
) -> Prepared[GeneralizedLowRankFit]:
    cells = x if isinstance(x, Stored) else None
    observed = observe(checks, Table(x, weights, absent_weight))
    inputs.check_values(checks, name, observed)
    if ridge is not None:
        checks.non_negative(ridge, "ridge")
    parameter = dispersion if threshold is None else threshold
    if parameter is not None:
        checks.positive(parameter, _PARAMETERS[name])
    problem = about(observed, None).problem._replace(ridge=ridge)
    one = jnp.ones((), x.dtype)
    known = (inputs.finite_offset(checks, offset, problem), (one if parameter is None else parameter).reshape(1, -1))
    data = as_data(observed, problem, *known)

    linear = linearized(checks, name, observed, data)
    unit = linear.squares.unit if name == "huber" else one
    assert unit is not None
    problem = problem._replace(unit=unit if center else None, row_unit=unit if row_effects else None)
    data = data._replace(layout=data.layout._replace(unit=problem.unit, row_unit=problem.row_unit))
    runaway.reject_infinite_effects(checks, name, data)
    pattern = survey(checks, problem, rank, symmetric=False)
    freedom = _degrees_of_freedom(problem, rank, symmetric=False)

    is_estimated = name in _PARAMETERS and parameter is None
    if init is None or is_estimated:  # an estimate must not depend on the user's start
        first, data = from_origin(first_iterate(partial(usual_start, rank), linear, problem, pattern.split), data)
    if is_estimated:
        checks.reject(freedom <= 0, f"no degrees of freedom are left to estimate the {_PARAMETERS[name]}; pass it")
        first, data = spread.estimated(name, first, data, linear.squares, freedom)
        parameter = data.parameter[0, 0]
    if init is not None:
        first, data = from_origin(first_iterate(partial(start_at, rank), linear, problem, init), data)

    def finish(solution: Solution) -> Fields:
        left, right, shift, row_shift = centred(solution.x, problem)
        mean = jnp.zeros(x.shape[1], x.dtype) if shift is None else data.origin[0] + unit * shift
        factors = Factors(left, right, mean, None if row_shift is None else unit * row_shift)
        return _fields(name, factors, offset, cells) | {
            "solution": runaway.reviewed(checks, name, solution, data),
            "deviance": FAMILIES[name].to_deviance * sweep.misfit(FAMILIES[name], solution.x, data),
            "degrees_of_freedom": freedom,
            **{field: parameter if name == owner else None for owner, field in _PARAMETERS.items()},
            "loss_name": name,
            "_kept": {"offset": offset, "absent_weight": None if cells is None else _or_zero(absent_weight, one)},
            "amendment": Amendment(is_open(problem, pattern, None) & checks.valid, _resolved, (pattern, cells)),
        }

    guard = runaway.guard(name, data)
    return Prepared(GeneralizedLowRankFit, sweep.algorithm(name), first, (data,), finish, runaway=guard)


def _or_zero(value: Array | None, like: Array) -> Array:
    return jnp.zeros_like(like) if value is None else value


def _fields(name: str, fit: Factors, offset: Array, cells: Stored | None) -> dict[str, Any]:
    """The effects of ``fit`` have a unit of 1. A sparse table is fitted in its ``cells`` alone."""
    assert fit.right is not None
    scores, loadings = principal_axes(fit.left, fit.right)
    left, right = as_pair(fit.left, fit.right, fit.shift, fit.row_shift)
    if cells is None:
        theta = left @ right.T + offset
    else:
        pattern = cells.pattern
        theta = cells.as_given(pattern.sampled(left, right) + at_cells(offset, pattern.rows, pattern.columns))
    fitted = FAMILIES[name].mean(theta)
    return {"fitted": fitted, "scores": scores, "loadings": loadings, "mean": fit.shift, "row_effects": fit.row_shift}


@compiled
def _resolved(fit: GeneralizedLowRankFit, pattern: Pattern, cells: Stored | None) -> GeneralizedLowRankFit:
    """Choose the answer of minimum norm, where the observed cells leave a choice."""
    (data,) = fit.args
    factors = minimum_norm(Factors(fit.scores, fit.loadings, fit.mean, fit.row_effects), data.with_weights(), pattern)
    return dataclasses.replace(fit, **_fields(fit.loss_name, factors, fit._kept["offset"], cells))
