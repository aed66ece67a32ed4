"""The linear rate of convergence."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks, ConvergenceWarning, checked
from jaxmm._data.inputs import as_count, one_of
from jaxmm._linalg.krylov import Spectrum, leading_eigenpairs
from jaxmm._linalg.spectral import spectral_radius
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import Closure, is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Flattened, Point, as_point, require_dense_size
from jaxmm.core.algorithm import Algorithm

DENSE_UP_TO = 200
RESTARTS = 25
_UNIT = 1e-6  # a rate this near 1 is 1, but for the error of a converged x
_UNIT_ULPS = 200  # the same in float32


def rate(
    algorithm: Algorithm,
    x: PyTree,
    *args: Any,
    method: str = "auto",
    tolerance: float | None = None,
    max_restarts: int = RESTARTS,
    aux: PyTree = None,
) -> Array:
    """Return the spectral radius of the map's Jacobian at ``x``, along its space and without its symmetries.

    At a fixed point this is the factor by which the error shrinks in each step. If the update holds an inner solver
    that stops early, it has no Jacobian, and the result is NaN with a warning.

    The result is also NaN if Arnoldi's method does not converge, and the warning then gives the estimate. A rate of 1
    gets a warning too, since it usually comes from a symmetry that was not declared. There are no warnings inside
    ``jax.jit``, ``jax.vmap`` or ``jaxmm.batch``.

    Args:
        algorithm: The algorithm.
        x: The point, or a ``Solution``.
        *args: The algorithm's arguments. If the run had a schedule, pass those of its last step.
        method: ``"dense"`` takes all eigenvalues of the ``jax.jacfwd`` matrix and is differentiable.
            ``"arnoldi"`` uses Jacobian-vector products and memory for about 100 copies of ``x``. ``"auto"`` is
            dense for up to 200 entries.
        tolerance: The residual that Arnoldi's eigenpair must reach; 1e-7 by default, 1e-4 in float32.
        max_restarts: The most Arnoldi cycles, of 40 products each.
        aux: For an algorithm that ``has_aux``, the value at which the extra state is held; by default the solution's.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> quartic = jaxmm.Algorithm(lambda x: x**4 - 10 * x**2, lambda x: jnp.cbrt(5 * x))
        >>> print(f"{jaxmm.rate(quartic, 5**0.5):.4f}")
        0.3333
    """
    at = as_point(algorithm, x, aux, args)
    dense, restarts = spectral_options(at, method, tolerance, max_restarts)
    return _rate(algorithm, at, tolerance, restarts, dense=dense)


def spectral_options(at: Point, method: str, tolerance: float | None, max_restarts: int) -> tuple[bool, int]:
    """Check the options of a rate. Return whether to form the matrix, and the most restarts."""
    if one_of(method, "method", ("auto", "dense", "arnoldi")) == "dense":
        require_dense_size(at)
    if tolerance is not None and not is_traced(tolerance) and not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}; it must be positive")
    return method == "dense" or (method == "auto" and at.size <= DENSE_UP_TO), as_count(max_restarts, "max_restarts")


def default_tolerance(x: Array) -> float:
    return 1e-7 if x.dtype == jnp.float64 else 1e-4


@checked
def _rate(checks: Checks, algorithm: Algorithm, at: Point, tolerance: Any, restarts: Any, *, dense: bool) -> Array:
    return radius_of(checks, Flattened(checks, algorithm, at), tolerance, restarts, dense)


def radius_of(checks: Checks, flat: Flattened, tolerance: Any, restarts: Any, dense: bool) -> Array:
    if dense:
        radius = spectral_radius(flat.matrix(flat.live_jacobian()))
        flat.caution_nonfinite(jnp.isnan(radius))
    else:
        tolerance = default_tolerance(flat.x) if tolerance is None else tolerance
        spectrum = arnoldi_spectrum(checks, flat, 4, tolerance, restarts)
        radius = jnp.where(spectrum.residuals[0] <= tolerance, jnp.abs(spectrum.values[0]), jnp.nan)
    checks.caution(
        jnp.abs(radius - 1) <= max(_UNIT, _UNIT_ULPS * tree.eps(flat.x)),
        "the rate is 1: either the solution is not unique or convergence is sublinear; declare the algorithm's "
        "symmetries, or call jaxmm.diagnose, which tells the two apart",
        ConvergenceWarning,
    )
    return checks.blank(radius)


def arnoldi_spectrum(checks: Checks, flat: Flattened, count: int, tolerance: Any, restarts: Any) -> Spectrum:
    """Estimate the leading eigenpairs, with a warning if the first is not to be trusted."""
    spectrum = _eigenpairs(count, Closure.trace(flat.live_jacobian(), flat.x), flat.x, tolerance, restarts)
    flat.caution_nonfinite(jnp.isnan(spectrum.residuals[0]))
    checks.caution(
        spectrum.residuals[0] > tolerance,
        "the rate did not converge: the estimate is {estimate}, with residual {residual}; raise max_restarts "
        f"or tolerance in {flat.analysis}",
        ConvergenceWarning,
        estimate=jnp.abs(spectrum.values[0]),
        residual=spectrum.residuals[0],
    )
    return spectrum


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigenpairs(count: int, operator: Closure, z: Array, tolerance: Any, restarts: Any) -> Spectrum:
    return leading_eigenpairs(operator, z, count, tolerance, restarts)


@_eigenpairs.defjvp
def _refuse_derivative(count: int, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "the matrix-free rate has no derivative; pass method='dense' to the function that computes it"
    )
