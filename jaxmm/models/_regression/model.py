"""The public function."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.graphs import upper
from jaxmm._numerics.inputs import as_array, as_design, as_weights, one_of, require_positive
from jaxmm._numerics.linalg import divide, root, solve_regular
from jaxmm._numerics.tracing import is_traced
from jaxmm._numerics.whitening import whitening
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.models._fit import RegressionFit, assemble
from jaxmm.models._regression.terms import KINKED, SMOOTH, Term, no_finite_minimum, problem

_STEPS_TO_TELL = 100  # before this many, a run that has not converged says nothing about separation
_BINARY = ("logistic", "probit", "hinge")
_SCALED = ("huber", "cauchy", "tukey")
_LOSSES = ("squared", "absolute", "quantile", "power", "gini", *_SCALED, *_BINARY)
_PENALTIES = {"ridge": "squared", "lasso": "absolute", "bridge": "power", "edge": "huber"}


class _Settings(NamedTuple):
    loss: str
    penalty: str | None
    power: float | None
    penalty_power: float | None
    uniform: bool


class _Numbers(NamedTuple):
    parameter: Array | None
    strength: Array
    penalty_scale: Array | None
    differences: Array | None


def regression(
    design: ArrayLike,
    y: ArrayLike,
    *,
    loss: str = "squared",
    penalty: str | None = None,
    weights: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    power: float | None = None,
    scale: ArrayLike | None = None,
    strength: ArrayLike | None = None,
    penalty_power: float | None = None,
    penalty_scale: ArrayLike | None = None,
    differences: ArrayLike | None = None,
    curvature: str = "auto",
    init: ArrayLike | None = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize ``Σ weights * loss(y, design @ coef) + Σ strength * penalty(coef)``. No intercept is added.

    Smooth terms are majorized by quadratics. Kinks are kept exact, so their optimum is reached and the lasso has
    exact zeros. Collinear columns share their effect. For the binary losses ``fitted`` is the linear predictor.

    Args:
        design: A row for each observation.
        y: The response; NaN marks a missing one. It is 0 or 1 for ``"logistic"``, ``"probit"`` and ``"hinge"``.
        loss: A name from ``majorizers.losses``; or ``"gini"``, ``Σ w_i w_j |r_i - r_j|`` over the pairs, which
            takes memory for all of them and is blind to an intercept.
        penalty: ``"ridge"`` (``coef²``), ``"lasso"`` (``|coef|``), ``"bridge"`` (``|coef| ** penalty_power``) or
            ``"edge"`` (Huber's loss of ``differences @ coef``).
        weights: Non-negative weights of the observations.
        quantile: For ``"quantile"``; by default 0.5.
        power: For ``"power"``, in (0, 2]; by default 1.5. Below 1 the minimum is a local one.
        scale: For ``"huber"``, ``"cauchy"`` and ``"tukey"``, in the units of ``y``. The defaults suit errors of
            unit variance. The last two start from Huber's fit.
        strength: A number, by default 1, or one for each penalized value; 0 exempts an intercept.
        penalty_power: For ``"bridge"``, in (0, 2]; by default 0.5.
        penalty_scale: For ``"edge"``, the difference at which the penalty turns linear; by default 0.01.
        differences: For ``"edge"``; by default the first differences of the coefficients.
        curvature: ``"uniform"`` factors one matrix for the whole run, and ``"sharp"`` takes fewer, dearer steps.
            ``"auto"`` is uniform for the squared, logistic and probit losses.
        init: The first coefficients.
        **options: Keywords of ``jaxmm.solve``.

    Separable binary data give a ``ConvergenceWarning`` and the status ``NO_MINIMUM``.

    >>> import jaxmm
    >>> fit = jaxmm.models.regression([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 3, 5, 70, 9], loss="absolute")
    >>> print(fit.coef.round(4))
    [1. 2.]
    """
    one_of(loss, "loss", _LOSSES)
    penalty = penalty and one_of(penalty, "penalty", _PENALTIES)
    for name, value, used in (
        ("quantile", quantile, loss == "quantile"),
        ("power", power, loss == "power"),
        ("scale", scale, loss in _SCALED),
        ("strength", strength, penalty is not None),
        ("penalty_power", penalty_power, penalty == "bridge"),
        ("penalty_scale", penalty_scale, penalty == "edge"),
        ("differences", differences, penalty == "edge"),
    ):
        if value is not None and not used:
            raise ValueError(f"{name} has no meaning with loss={loss!r} and penalty={penalty!r}; leave it out")
    powers = (
        _exponent(power, "power", 1.5, loss == "power"),
        _exponent(penalty_power, "penalty_power", 0.5, penalty == "bridge"),
    )
    unbounded = any(p is not None and p > 1 for p in powers)
    if one_of(curvature, "curvature", ("auto", "uniform", "sharp")) == "uniform" and unbounded:
        raise ValueError("a power between 1 and 2 has no uniform curvature; use curvature='sharp'")
    suits = loss in ("squared", "logistic", "probit") and penalty != "edge" and not unbounded

    y = as_array(y, "y", ndim=1)
    x = as_array(design, "design", ndim=2)
    y = y.astype(x.dtype) if x.dtype.itemsize < y.dtype.itemsize else y
    x, p = as_design(x, "design", y), x.shape[1]

    def number(value: Any, name: str, default: float | None, ndim: Any = 0) -> Any:
        value = default if value is None else value
        return None if value is None else as_array(value, name, ndim=ndim, dtype=y.dtype)

    numbers = _Numbers(
        number(quantile, "quantile", 0.5) if loss == "quantile" else number(scale, "scale", None),
        number(strength, "strength", 1.0, (0, 1)),
        number(penalty_scale, "penalty_scale", 0.01) if penalty == "edge" else None,
        number(differences, "differences", None, 2),
    )
    start = None if init is None else as_array(init, "init", shape=(p,), dtype=y.dtype)
    settings = _Settings(loss, penalty, *powers, curvature == "uniform" or (curvature == "auto" and suits))
    return _fit(x, y, as_weights(weights, y), numbers, start, as_options(options, accelerate="auto"), settings=settings)


def _exponent(value: float | None, name: str, default: float, used: bool) -> float | None:
    if is_traced(value):
        raise ValueError(f"{name} is traced; it chooses the method, so it must be a Python number")
    require_positive(default if value is None else value, name, most=2)
    return float(default if value is None else value) if used else None


def _data_term(
    checks: Checks, x: Array, y: Array, weights: Array, parameter: Array | None, settings: _Settings
) -> Term:
    if parameter is not None:
        name, most = ("quantile", 1) if settings.loss == "quantile" else ("scale", jnp.inf)
        checks.reject(
            ~((parameter > 0) & (parameter < most)), f"{name} is {{value}}; it must be in (0, {most})", value=parameter
        )
    if settings.loss in _BINARY:
        checks.binary(y, "y")
        return Term((1 - 2 * y)[:, None] * x, jnp.zeros_like(y), weights, None, settings.loss)
    if settings.loss == "gini":
        i, j = upper(len(y))
        return Term(x[i] - x[j], y[i] - y[j], weights[i] * weights[j], None, "absolute")
    return Term(x, y, weights, parameter, settings.loss, settings.power)


def _penalty_term(checks: Checks, identity: Array, numbers: _Numbers, penalty: str, power: float | None) -> Term:
    rows = identity
    if numbers.penalty_scale is not None:
        rows = jnp.diff(identity, axis=0) if numbers.differences is None else numbers.differences
        checks.finite(rows, "differences")
        checks.positive(numbers.penalty_scale, "penalty_scale")
    if rows.shape[1] != len(identity) or numbers.strength.shape not in ((), rows.shape[:1]):
        raise ValueError(f"the penalty needs {len(identity)} columns of differences, and 1 or {len(rows)} strengths")
    checks.non_negative(numbers.strength, "strength")
    zeros = jnp.zeros_like(rows[:, 0])
    return Term(rows, zeros, numbers.strength + zeros, numbers.penalty_scale, _PENALTIES[penalty], power)


@checked
def _fit(
    checks: Checks,
    x: Array,
    y: Array,
    weights: Array | None,
    numbers: _Numbers,
    init: Array | None,
    options: Options,
    *,
    settings: _Settings,
) -> RegressionFit:
    design, y, weights = checks.regression(x, y, weights)
    checks.finite(init, "init")
    terms = [_data_term(checks, design, y, weights, numbers.parameter, settings)]
    if settings.penalty is not None:
        terms.append(
            _penalty_term(checks, jnp.eye(x.shape[1], dtype=y.dtype), numbers, settings.penalty, settings.penalty_power)
        )

    # The iterate is coef in a basis that makes the design orthonormal or, to keep zeros zero, just scales it.
    sparse = terms[1].weights > 0 if len(terms) > 1 and terms[1].kinked else None
    rows = jax.lax.stop_gradient(
        jnp.vstack([root(t.weights)[:, None] * t.rows for t in terms[: 2 - (sparse is not None)]])
    )
    basis = whitening(rows) if sparse is None else jnp.diag(divide(1, jnp.linalg.norm(rows, axis=0)))
    local = tuple(dataclasses.replace(term, rows=term.rows @ basis) for term in terms)
    if init is not None:
        start = (
            jnp.sum(rows * (rows @ init)[:, None], axis=0) @ basis
            if sparse is None
            else divide(init, jnp.diagonal(basis))
        )
    else:
        start = (local[0].weights * local[0].targets) @ local[0].rows
        start = (
            start
            if sparse is None
            else solve_regular(local[0].normal(1.0) + 1e-6 * jnp.eye(len(start), dtype=y.dtype), start)
        )
    algorithm = KINKED if any(term.kinked for term in local) else SMOOTH
    if init is None and settings.loss in ("cauchy", "tukey"):
        scale = jnp.asarray(1.345, y.dtype) if numbers.parameter is None else numbers.parameter / 3
        convex = problem((dataclasses.replace(local[0], name="huber", parameter=scale), *local[1:]), False, sparse)
        start = run(checks, algorithm, as_options({"rtol": 1e-6}, accelerate=None), start, (convex,), warn=False).x

    args = (problem(local, settings.uniform, sparse),)
    solution = run(checks, algorithm, options, start, args)
    if settings.loss in ("logistic", "probit"):
        cut_short = (solution.status == Status.MAX_STEPS.value) & (solution.steps < _STEPS_TO_TELL)
        doubt = no_finite_minimum(solution.x, local) & checks.valid & ~cut_short
        message = "the classes appear to be separable, so no finite coefficients are best; add penalty='ridge'"
        solution = withhold(checks, solution, doubt, Status.NO_MINIMUM, message)
    coef = basis @ solution.x
    return assemble(
        RegressionFit,
        checks,
        solution,
        algorithm,
        args,
        coef=coef,
        fitted=jnp.where(jnp.isfinite(x).all(axis=1), jnp.nan_to_num(x, posinf=0, neginf=0) @ coef, jnp.nan),
    )
