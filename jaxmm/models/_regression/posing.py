"""From the settings of a regression to its terms, its coordinates and its algorithm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._data.triangles import upper
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.designs import (
    Centring,
    Scaled,
    caution_columns,
    centring,
    collinear_columns,
    completed,
    is_level,
    undetermined,
    weighted_lengths,
)
from jaxmm._runtime.tracing import when
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import Draw
from jaxmm.models._regression import lasso, proximal
from jaxmm.models._regression.inference import STATISTICS
from jaxmm.models._regression.start import coordinates, least_squares_start, random_start
from jaxmm.models._regression.terms import KINKED, SMOOTH, UNMIXED, Term, Terms, no_finite_minimum, problem
from jaxmm.models._statistics import with_statistics
from jaxmm.penalties import Penalty

_EDGE_SCALE = 0.01
BINARY = ("logistic", "probit", "hinge")
SEPARABLE = ("logistic", "probit")
PENALTIES = {"ridge": "squared", "lasso": "absolute", "bridge": "power", "edge": "huber"}


class Settings(NamedTuple):
    loss: str
    penalty: str | None
    power: float | None
    penalty_power: float | None
    uniform: bool
    estimated_scale: bool
    weighted: bool


def _signed(signs: Array, x: Array | Scaled) -> Array | Scaled:
    return dataclasses.replace(x, signs=signs * x.signs) if isinstance(x, Scaled) else signs[:, None] * x


def loss_term(
    checks: Checks, x: Array | Scaled, y: Array, weights: Array, parameter: Array | None, settings: Settings
) -> Term:
    if parameter is not None:
        name, most = ("quantile", 1) if settings.loss == "quantile" else ("scale", jnp.inf)
        checks.reject(
            ~((parameter > 0) & (parameter < most)), f"{name} is {{value}}; it must be in (0, {most})", value=parameter
        )
    if settings.loss == "logistic" and settings.weighted:
        checks.reject((y < 0) | (y > 1), "y{at} is {value}; it must be a proportion, from 0 to 1", value=y)
        signs = jnp.where(y > 1 / 2, -1, 1).astype(y.dtype)
        return Term(_signed(signs, x), jnp.zeros_like(y), weights, None, "logistic", minority=jnp.minimum(y, 1 - y))
    if settings.loss in BINARY:
        checks.binary(
            y, "y", ", unless it is a proportion and weights holds its trials" * (settings.loss == "logistic")
        )
        return Term(_signed(1 - 2 * y, x), jnp.zeros_like(y), weights, None, settings.loss)
    if settings.loss == "gini":
        assert not isinstance(x, Scaled)
        i, j = upper(len(y))
        return Term(x[i] - x[j], y[i] - y[j], weights[i] * weights[j], None, "absolute")
    return Term(x, y, weights, parameter, settings.loss, settings.power)


def _strengths(checks: Checks, strength: Array | None, count: int, dtype: Any) -> Array:
    strength = jnp.ones((), dtype) if strength is None else strength
    if strength.shape not in ((), (count,)):
        raise ValueError(f"strength has shape {strength.shape}; the penalty needs 1 or {count} strengths")
    checks.non_negative(strength, "strength")
    return jnp.broadcast_to(strength, count)


def penalty_term(
    checks: Checks, identity: Array, strength: Any, scale: Any, differences: Any, settings: Settings
) -> Term:
    rows = identity
    if settings.penalty == "edge":
        rows = jnp.diff(identity, axis=0) if differences is None else differences
        scale = jnp.asarray(_EDGE_SCALE, identity.dtype) if scale is None else scale
        checks.finite(rows, "differences")
        checks.positive(scale, "penalty_scale")
    if rows.shape[1] != len(identity):
        raise ValueError(f"the penalty needs {len(identity)} columns of differences")
    strengths = _strengths(checks, strength, len(rows), rows.dtype)
    return Term(
        rows, jnp.zeros_like(strengths), strengths, scale, PENALTIES[settings.penalty or ""], settings.penalty_power
    )


@recipe("regression")
def _algorithm(kinked: bool, unmixed: bool = False) -> Algorithm:
    return with_statistics(UNMIXED if unmixed else KINKED if kinked else SMOOTH, STATISTICS)


def _fitted(design: Array, centred: Centring, coef: Array) -> Array:
    complete = jnp.isfinite(design).all(axis=1)
    return jnp.where(complete, centred.apply(jnp.where(complete[:, None], design, 0)) @ coef, jnp.nan)


class Posed(NamedTuple):
    """A regression in the coordinates of its iterate."""

    algorithm: Algorithm
    problem: Any
    start: Array
    centred: Centring
    basis: Array  # for standard errors
    coef: Callable[[Array], Array]  # of the centred design, for an iterate
    fitted: Callable[[Array], Array]  # for those coefficients
    is_separable: Callable[[Array, Terms], Array]
    is_slow: bool  # Newton steps are not, and an accelerator would only take long to compile
    draw: Draw | None = None


def on_working_sets(
    checks: Checks,
    design: Array,
    observed: Array,
    weights: Array,
    data_term: Callable[[Scaled], Term],
    strength: Array | None,
    init: Array | None,
) -> Posed:
    """Pose a lasso of many columns. Its design is copied only to blank the rows that are missing, or to centre it."""
    strengths = _strengths(checks, strength, design.shape[1], design.dtype)
    lengths = weighted_lengths(design, weights)
    free = strengths == 0
    level = when(free.any(), lambda _: is_level(design, weights, lengths), jnp.zeros_like(free))
    needs_copy = ~jnp.isfinite(lengths).all() | ((level & free).any() & (level.sum() > 1))

    def copied(_: Any) -> tuple[Centring, Array, Array]:
        unit, origin = centring(observed, weights)
        centred = Centring(unit, origin * (jnp.abs(unit) @ strengths == 0))
        rows = centred.apply(observed)
        return centred, rows, weighted_lengths(rows, weights)

    typical = jax.lax.stop_gradient(design[jnp.argmax(weights)])
    as_given = Centring(jnp.where(level & free, safe_divide(1, typical), 0), jnp.zeros_like(lengths))
    centred, rows, lengths = checks.seldom("copy", needs_copy, copied, (as_given, design, lengths))
    units = safe_divide(1, lengths)
    data = data_term(Scaled(jnp.where(weights > 0, jnp.ones_like(weights), 0), rows, units))

    return Posed(
        algorithm=lasso.algorithm(data.name in SEPARABLE),
        problem=lasso.problem(data, jnp.where(lengths > 0, strengths * units, 1)),  # a column of zeros stays out
        start=jnp.zeros_like(units) if init is None else lengths * centred.to_new(init),
        centred=centred,
        basis=units[:, None][:, :0],
        coef=lambda x: units * x,
        fitted=lambda coef: when(needs_copy, lambda _: _fitted(design, centred, coef), rows @ coef),
        is_separable=lasso.is_separable,
        is_slow=data.name == "huber",
    )


def by_proximal_steps(
    checks: Checks,
    design: Array,
    observed: Array,
    weights: Array,
    data_term: Callable[[Array], Term],
    rule: Penalty,
    init: Array | None,
) -> Posed:
    """The columns are centred if a constant one, which takes up their shifts, is exempt from the penalty."""
    strengths = _strengths(checks, jnp.asarray(rule.strength, design.dtype), design.shape[1], design.dtype)
    unit, origin = centring(observed, weights)
    centred = Centring(unit, origin * (rule.is_separable & (jnp.abs(unit) @ strengths == 0)))
    return Posed(
        algorithm=proximal.algorithm(),
        problem=proximal.problem(data_term(centred.apply(observed)), rule),
        start=jnp.zeros_like(unit) if init is None else centred.to_new(init),
        centred=centred,
        basis=unit[:, None][:, :0],
        coef=lambda x: x,
        fitted=functools.partial(_fitted, design, centred),
        is_separable=lambda *_: jnp.asarray(False),  # left to the loop, which tells when x runs off
        is_slow=True,
    )


def on_all_columns(
    checks: Checks,
    design: Array,
    observed: Array,
    weights: Array,
    data_term: Callable[[Array], Term],
    penalty: Term | None,
    init: Array | None,
    settings: Settings,
) -> Posed:
    centred = centring(observed, weights)
    terms = [data_term(centred.apply(observed))]
    sparse = None
    if penalty is not None:
        terms.append(dataclasses.replace(penalty, rows=centred.apply(penalty.rows)))
        if penalty.kinked:
            sparse = (penalty.weights > 0) & ((centred.unit == 0) | ~centred.origin.any())

    rows, basis = coordinates(terms, sparse)
    everywhere = basis
    if sparse is None:

        def diagnosed(_: Any) -> tuple[Array, Array]:
            blind = (centred.unit != 0) & (settings.loss == "gini")
            return collinear_columns(observed, undetermined(rows, basis).shares * ~blind, weights), completed(
                rows, basis
            )

        full_rank = (jnp.zeros(len(basis), bool), basis)
        collinear, everywhere = checks.seldom("dependent columns", ~basis.any(axis=0).all(), diagnosed, full_rank)
        caution_columns(checks, collinear, basis.dtype)
    local = tuple(dataclasses.replace(term, rows=term.rows @ basis) for term in terms)
    algorithm = _algorithm(any(term.kinked for term in local))
    if penalty is not None and penalty.kinked and not local[0].kinked:
        # Centring mixes other coordinates into a penalized constant's kink, which takes the interior-point method.
        mixes = centred.origin.any() & (jnp.abs(centred.unit) @ penalty.weights > 0)
        if checks.seldom("mixed penalty", mixes, lambda _: True, False) is False:
            algorithm = _algorithm(True, True)
    is_one_step = settings.loss == "squared" and settings.penalty in (None, "ridge", "lasso")
    return Posed(
        algorithm=algorithm,
        problem=problem(local, settings.uniform, sparse),
        start=least_squares_start(None if init is None else centred.to_new(init), local[0], rows, basis, sparse),
        centred=centred,
        basis=everywhere,
        coef=lambda x: basis @ x,
        fitted=functools.partial(_fitted, design, centred),
        is_separable=lambda x, data: no_finite_minimum(x, data.terms),
        draw=functools.partial(random_start, local[0]),
        is_slow=not is_one_step,
    )
