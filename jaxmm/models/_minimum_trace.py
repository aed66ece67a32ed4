"""Minimum-trace factor analysis."""

from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Square, Start
from jaxmm._data.intake import Reader
from jaxmm._linalg.definiteness import check_semidefinite
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, positive_signs
from jaxmm._runtime import tree
from jaxmm.bounds._min_trace import dual_rank, dual_start, dual_sweep, long_enough
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotations
from jaxmm.models._factor_analysis import FactorFit
from jaxmm.models._fit import result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

_VANISHED_POWER = 0.35  # eigenvalues below eps**power * largest count as zero


@result
class MinimumTraceFit(FactorFit):
    """The result of ``minimum_trace_factor_analysis``. Its ``loss``, that of the dual, is the sum of the uniquenesses.

    ``loadings`` is square. Its last columns are 0, and the others reproduce the table exactly.

    Attributes:
        reliability: 1 minus the uniquenesses' share of the variance of the variables' sum. With ``non_negative``
            this is the greatest lower bound to the reliability of that sum.
        dual: The factor U of the dual solution.
    """

    reliability: Array
    dual: Array

    _axes: ClassVar[FieldAxes] = {"dual": "rows _"}


def minimum_trace_factor_analysis(
    correlations: ArrayLike, *, non_negative: bool = True, init: Any = None, **options: Unpack[SolveOptions]
) -> MinimumTraceFit:
    """Minimize the trace of ``correlations - diag(uniquenesses)`` while that stays positive semi-definite.

    This is ``bounds.min_trace`` of the negated table. The dual minimizes ``tr U'RU`` one row at a time, over rows of
    length 1, or with ``non_negative`` of at least 1.

    Args:
        correlations: A complete matrix of correlations or covariances.
        non_negative: Keep the uniquenesses from being negative.
        init: A fit, or its ``dual``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``MinimumTraceFit``.

    References:
        Bentler and Woodward (1980); Ten Berge, Snijders and Zegers (1981).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.minimum_trace_factor_analysis([[1, 0.72, 0.63], [0.72, 1, 0.56], [0.63, 0.56, 1]])
        >>> print(fit.uniquenesses.round(3))
        [0.19 0.36 0.51]
    """
    return _fit(correlations, init, non_negative=bool(non_negative), options=options)


def _links(r: Array) -> Array:
    return jnp.diag(jnp.diagonal(r)) - r


@recipe("minimum_trace")
def _dual(non_negative: bool) -> Algorithm:
    def sweep(u: Array, r: Array) -> Array:
        return dual_sweep(u, _links(r), jnp.diagonal(r) if non_negative else None)

    return Algorithm(
        lambda u, r: jnp.sum(u * (r @ u)),
        sweep,
        symmetries=lambda u, _: rotations(u),
        # A row that is too long is feasible but dear, so an extrapolation is judged after a sweep has shortened it.
        project=None if non_negative else unconstrained,
        space=spaces.real() if non_negative else spaces.sphere(),
    )


def _as_dual(reader: Reader, init: Any, name: str) -> Array | None:
    reader.lengths["width"] = dual_rank(reader.lengths["rows"])
    return reader.usual(init, name)


@model()
def _fit(
    checks: Checks,
    correlations: Square,
    init: Annotated[Any, Start("rows width", _as_dual, fields="dual")],
    *,
    non_negative: bool,
) -> Prepared[MinimumTraceFit]:
    r = checks.zeroed(check_semidefinite(checks, correlations, "correlations"))
    checks.positive(jnp.diagonal(r), "the diagonal of correlations")
    start = dual_start(r) if init is None else long_enough(init, dual_start(r), 1 if non_negative else None)

    def finish(solution: Solution) -> Fields:
        uniquenesses = jnp.diagonal(r) - safe_sqrt(jnp.sum((_links(r) @ solution.x) ** 2, axis=1))
        heywood = uniquenesses <= 0
        uniquenesses = jnp.where(heywood & non_negative, 0, uniquenesses)
        values, vectors = descending_eigh(r - jnp.diag(uniquenesses))
        kept = jnp.where(values > tree.eps(r) ** _VANISHED_POWER * values[0], values, 0)
        own = {"loadings": vectors * positive_signs(vectors) * safe_sqrt(kept), "uniquenesses": uniquenesses}
        return own | {"heywood": heywood, "reliability": 1 - uniquenesses.sum() / r.sum(), "dual": solution.x}

    return Prepared(MinimumTraceFit, _dual(non_negative), start, (r,), finish)
