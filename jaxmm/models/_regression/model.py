"""The public function, and its run from the checks of input to the fit."""

import dataclasses
from typing import Annotated, Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Coefficients, Matrix, Number, RowWeights, Setting, Vector
from jaxmm._data.inputs import as_values, one_of, require_positive
from jaxmm._data.intake import Reader
from jaxmm._data.origins import Restore
from jaxmm._data.padding import Padding
from jaxmm._linalg.designs import (
    Scaled,
)
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.acceleration.auto import Auto
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, SolveOptions
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import run_from_starts
from jaxmm.core.status import Status
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, result
from jaxmm.models._linear import Intercept
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._regression import lasso, posing
from jaxmm.models._regression import scale as scales
from jaxmm.models._regression.posing import BINARY, PENALTIES, SEPARABLE, Settings
from jaxmm.models._regression.start import from_hubers_fit
from jaxmm.models._regression.terms import Term
from jaxmm.penalties import Penalty
from jaxmm.penalties._separable import is_l1

_STEPS_TO_TELL = 100  # before this many, a run that has not converged says nothing about separation
_SCALED = ("huber", "cauchy", "tukey")
_LOSSES = ("squared", "absolute", "quantile", "power", "gini", *_SCALED, *BINARY)
_PROXIMAL = "proximal"  # stands for any of jaxmm.penalties


@result
class RobustFit(RegressionFit):
    """The result of ``regression`` with ``scale="mad"``.

    Attributes:
        scale: The scale that was estimated, in the units of ``y``. Passed as ``scale``, it gives the same fit.
    """

    scale: Array


def _spares_intercept(given: dict[str, Any], column: int) -> bool:
    strength: Any = given.get("strength")
    exempt = not is_traced(strength) and np.shape(strength) == given["design"].shape[1:] and strength[column] == 0
    penalty = given["settings"].penalty
    return penalty is None or (exempt and penalty != "edge")


def _centring(given: dict[str, Any]) -> Restore | None:
    return Intercept(None if given["settings"].loss in (*BINARY, "gini") else "y", _spares_intercept)(given)


def regression(
    design: ArrayLike,
    y: ArrayLike,
    *,
    loss: str = "squared",
    penalty: str | Penalty | None = None,
    weights: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    power: float | None = None,
    scale: ArrayLike | str | None = None,
    strength: ArrayLike | None = None,
    penalty_power: float | None = None,
    penalty_scale: ArrayLike | None = None,
    differences: ArrayLike | None = None,
    curvature: str = "auto",
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize ``Σ weights * loss(y, design @ coef) + Σ strength * penalty(coef)``. No intercept is added.

    Smooth terms are majorized by quadratics. Terms with a kink are not smoothed, so the exact optimum is reached and
    the lasso has exact zeros. Collinear columns share their effect, with a ``DataWarning`` unless they are all
    indicators. For the binary losses ``fitted`` is the linear predictor.

    Separable binary data give a ``ConvergenceWarning`` and the status ``NO_MINIMUM``.

    Args:
        design: The matrix of predictors, with a row for each observation.
        y: The response; NaN marks a missing one. It is 0 or 1 for ``"probit"`` and ``"hinge"``. For
            ``"logistic"`` it may also be a proportion, whose number of trials is its weight.
        loss: A name from ``majorizers.losses``; or ``"gini"``, ``Σ w_i w_j |r_i - r_j|`` over the pairs, which
            takes memory for all of them and cannot estimate an intercept.
        penalty: ``"ridge"`` (``coef²``), ``"lasso"`` (``|coef|``), ``"bridge"`` (``|coef| ** penalty_power``) or
            ``"edge"`` (Huber's loss of ``differences @ coef``). Or one of ``jaxmm.penalties``, with its own strength.
            Of those, ``l1`` is the lasso; the others need a smooth loss with a fixed scale, and start from 0.
        weights: Non-negative weights of the observations.
        quantile: For ``"quantile"``; by default 0.5.
        power: For ``"power"``, in (0, 2]; by default 1.5. Below 1 the minimum is a local one.
        scale: For ``"huber"``, ``"cauchy"`` and ``"tukey"``, in the units of ``y``. The defaults suit errors of
            unit variance, and the last two start from Huber's fit. ``"mad"`` multiplies the default by a robust
            standard deviation, estimated from the median absolute residual. The run then starts from least squares and
            updates that estimate in each step, as statsmodels' ``RLM`` does. A number that clips no residual, or nearly
            all, gets a ``DataWarning``.
        strength: A number, by default 1, or one for each penalized value; 0 exempts an intercept.
        penalty_power: For ``"bridge"``, in (0, 2]; by default 0.5.
        penalty_scale: For ``"edge"``, the difference at which the penalty turns linear; by default 0.01.
        differences: For ``"edge"``; by default the first differences of the coefficients.
        curvature: ``"uniform"`` factors one matrix for the whole run, and ``"sharp"`` takes fewer but more expensive
            steps. ``"auto"`` is uniform for the squared, logistic and probit losses. A lasso of over 64 columns is
            fitted on a working set of them: by Newton steps for the logistic and probit losses, and else with sharp
            curvature.
        init: An earlier fit, or starting values of the coefficients.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RegressionFit``.

    References:
        Huber (1981); De Leeuw and Lange (2009), *Sharp quadratic majorization in one dimension*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.regression([[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 3, 5, 70, 9], loss="absolute")
        >>> print(fit.coef.round(4))
        [1. 2.]
    """
    one_of(loss, "loss", _LOSSES)
    rule = None
    if isinstance(penalty, Penalty):
        rule = _as_rule(penalty, loss, scale, strength)
        penalty, strength = ("lasso", penalty.strength) if rule is None else (_PROXIMAL, None)
    else:
        penalty = penalty and one_of(penalty, "penalty", PENALTIES)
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

    estimated = isinstance(scale, str) and bool(one_of(scale, "scale", ("mad",)))
    if estimated and starts is not None:
        raise ValueError(
            "runs that each estimate their own scale cannot be compared; with starts, pass a number as scale"
        )
    uniform = curvature == "uniform" or (curvature == "auto" and suits)
    settings = Settings(loss, penalty, *powers, uniform, estimated, weights is not None)
    numbers = (quantile, None if estimated else scale, strength, penalty_scale, differences)
    return _fit(design, y, weights, *numbers, init, rule, settings=settings, starts=starts, key=key, options=options)


def _as_rule(penalty: Penalty, loss: str, scale: Any, strength: Any) -> Penalty | None:
    """Return ``None`` for the lasso, which has solvers of its own."""
    if strength is not None or callable(penalty.strength):
        raise ValueError(
            "a penalty from jaxmm.penalties brings its strength; give it a number or an array there, as in l1(0.5)"
        )
    if is_l1(penalty):
        return None
    if loss not in ("squared", *_SCALED, *SEPARABLE) or isinstance(scale, str):
        raise ValueError(f"this penalty needs a smooth loss with a fixed scale, and loss is {loss!r}; use l1 instead")
    return dataclasses.replace(penalty, strength=as_values(penalty.strength, "strength"))


def _exponent(value: float | None, name: str, default: float, used: bool) -> float | None:
    if is_traced(value):
        raise ValueError(
            f"{name} is traced by jax.jit or jaxmm.batch; it chooses the method, so it must be a Python number"
        )
    require_positive(default if value is None else value, name, most=2)
    return float(default if value is None else value) if used else None


def _with_separation_told(checks: Checks, solution: Solution, is_separable: Array) -> Solution:
    cut_short = (solution.status == Status.MAX_STEPS.value) & (solution.steps < _STEPS_TO_TELL)
    doubt = is_separable & checks.valid & ~cut_short
    message = "the classes appear to be separable, so no finite coefficients are best; add penalty='ridge'"
    return overrule(checks, solution, doubt, Status.NO_MINIMUM, message)


def _of_any_length(reader: Reader, value: Any, name: str) -> Array | None:
    """The penalty checks these shapes, which depend on each other."""
    return None if value is None else reader.array(value, name, "_ _" if name == "differences" else " | _")


def _takes_missing_rows(given: dict[str, Any]) -> bool:
    """Gini's loss has a term for each pair, and a copy would take as long as a lasso on working sets."""
    settings = given["settings"]
    return settings.loss != "gini" and not (settings.penalty == "lasso" and given["design"].shape[1] > lasso.LEAST_SET)


@model(_centring, padding=Padding(_takes_missing_rows))
def _fit(
    checks: Checks,
    design: Matrix,
    y: Vector,
    weights: RowWeights,
    quantile: Number,
    scale: Number,
    strength: Annotated[Any, Setting("columns", _of_any_length)],
    penalty_scale: Number,
    differences: Annotated[Any, Setting("_ columns", _of_any_length)],
    init: Coefficients,
    rule: Penalty | None,
    *,
    settings: Settings,
) -> Prepared[RegressionFit]:
    observed, y, weights = checks.regression(design, y, weights)
    if settings.loss == "quantile" and quantile is None:
        quantile = jnp.asarray(0.5, y.dtype)

    def data_term(rows: Array | Scaled) -> Term:
        return posing.loss_term(checks, rows, y, weights, scale if quantile is None else quantile, settings)

    is_convex_and_smooth = settings.loss in ("squared", "huber", *SEPARABLE) and not settings.estimated_scale
    if rule is not None:
        posed = posing.by_proximal_steps(checks, design, observed, weights, data_term, rule, init)
    elif settings.penalty == "lasso" and is_convex_and_smooth and design.shape[1] > lasso.LEAST_SET:
        posed = posing.on_working_sets(checks, design, observed, weights, data_term, strength, init)
    else:
        penalty = None
        if settings.penalty is not None:
            identity = jnp.eye(design.shape[1], dtype=y.dtype)
            penalty = posing.penalty_term(checks, identity, strength, penalty_scale, differences, settings)
        posed = posing.on_all_columns(checks, design, observed, weights, data_term, penalty, init, settings)

    data = posed.problem
    start = posed.start
    own = {}
    if settings.estimated_scale:
        settled = scales.settle(checks, start, data)
        start = settled.x
        own["scale"] = scales.from_residuals(start, data.terms[0])
        data = scales.with_scale(data, own["scale"])
    elif init is None and rule is None and settings.loss in ("cauchy", "tukey"):
        start = from_hubers_fit(checks, posed.algorithm, start, data)

    def judged(solution: Solution) -> Solution:
        if settings.estimated_scale:
            message = "the estimate of the scale does not settle; pass a number as scale"
            return overrule(checks, solution, ~settled.converged & checks.valid, Status.STALLED, message)
        if settings.loss in _SCALED:
            scales.caution_scale(checks, solution.x, data.terms[0])
        if settings.loss in SEPARABLE:
            return _with_separation_told(checks, solution, posed.is_separable(solution.x, data))
        return solution

    def finish(solution: Solution) -> Fields:
        solution = judged(solution)
        coef = posed.coef(solution.x)
        kept = linear.kept(posed.centred, coef, posed.basis) | {"observations": jnp.count_nonzero(weights)}
        fields = {"coef": posed.centred.to_old(coef), "fitted": posed.fitted(coef)}
        return own | fields | {"solution": solution, "_kept": kept}

    def run(checks: Checks, algorithm: Algorithm, options: Options, start: Array, args: Any) -> Solution:
        if isinstance(options.accelerator, Auto) and not posed.is_slow:
            options = dataclasses.replace(options, accelerator=None)
        return run_from_starts(checks, algorithm, options, start, args, posed.draw)

    cls = RobustFit if settings.estimated_scale else RegressionFit
    return Prepared(cls, posed.algorithm, start, (data,), finish, run=run)
