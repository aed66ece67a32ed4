"""Eigenproblems in one vector, as optimization."""

import dataclasses
import functools
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import METRIC, SQUARE, Data, Square, Start
from jaxmm._data.inputs import one_of
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_definite
from jaxmm._linalg.dense import column_lengths, inverse_root, is_semidefinite, is_singular, safe_divide, safe_sqrt
from jaxmm._linalg.spectral import positive_signs
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import normal_like
from jaxmm.core.status import Status
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes
from jaxmm.projections._linear import Projection, nearest_on_sphere, to_sphere
from jaxmm.relaxation.orders import sweep

_LOST = 1e-3  # the share of the loss that the rounding of a step may hide
_UNSEEN_POWER = 0.4  # the stopping rule may take a step below eps**p for convergence
_EIGENVALUE_ULPS = 64  # the rounding of an eigenvalue, relative to the largest


@result
class VectorFit(Fit):
    """The result of ``rayleigh_quotient`` and ``quadratic_on_sphere``.

    Attributes:
        vector: The optimum x, scaled so that ``x'Bx = 1`` or ``x'Dx = 1``.
        value: The quotient or the quadratic there. It is ``loss``, or its negative for a maximum.
    """

    vector: Array = estimate()
    value: Array

    _axes: ClassVar[FieldAxes] = {"vector": "rows"}


def rayleigh_quotient(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    largest: bool = True,
    method: str = "power",
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> VectorFit:
    """Find the largest or smallest ``x'Ax / x'Bx``, which is an extreme eigenvalue. For several, use ``eigenpairs``.

    For the largest quotient of a positive semi-definite A the power method has the rate λ₂/λ₁. For the smallest
    of a positive definite one it is applied to the inverse. In other cases A is first shifted by a multiple of B.

    Args:
        a: A, symmetric.
        b: B, positive definite; by default the identity.
        largest: Which end of the spectrum to find.
        method: ``"power"``, or ``"coordinates"`` for exact coordinate descent.
        init: A fit, or the first vector.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``VectorFit``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.rayleigh_quotient([[2, 1], [1, 2]])
        >>> print(f"{fit.value:.3f} {fit.rate():.3f}")
        3.000 0.333
    """
    power = one_of(method, "method", ("power", "coordinates")) == "power"
    return _rayleigh(a, b, init, sign=-1 if largest else 1, power=power, options=options)


def _quotient(x: Array, a: Array, b: Array, *rest: Array) -> Array:
    return x @ a @ x / (x @ b @ x)


def _normalized(x: Array, a: Array, b: Array, *rest: Array) -> Array:
    return x * jax.lax.rsqrt(x @ b @ x)


def _power_step(x: Array, a: Array, b: Array, operator: Array, inverse: Array | bool = False) -> Array:
    new = operator @ x
    return _normalized(jnp.where(new.any(), new, x), a, b)


def _coordinate_sweep(x: Array, a: Array, b: Array) -> Array:
    def move(i: Array, state: Array) -> Array:
        """With x'Bx = 1, the best x + t e_i has g + h t + c t² = 0. The root may be infinite, so is kept as a ratio."""
        x, ax, bx = state
        g = ax[i] - (x @ ax) * bx[i]
        h = a[i, i] - (x @ ax) * b[i, i]
        c = h * bx[i] - g * b[i, i]
        spread = safe_sqrt(h**2 - 4 * g * c)
        keep = jnp.where(h >= 0, h + spread, 2 * c)
        add = jnp.where(h >= 0, -2 * g, spread - h)
        size = jnp.abs(keep) + jnp.abs(add) * jnp.sqrt(b[i, i])
        new = safe_divide(keep * state + add * jnp.stack([jnp.arange(len(x)) == i, a[i], b[i]]), size)
        usable = new[0] @ new[2] > tree.eps(x) ** 0.5
        return jnp.where(usable, new * jax.lax.rsqrt(jnp.where(usable, new[0] @ new[2], 1)), state)

    x = _normalized(x, a, b)
    new = sweep(move, len(x), "cyclic", None, jnp.sum, jnp.stack([x, a @ x, b @ x]))[0]
    return jnp.where(new @ b @ x < 0, -new, new)


def _power_surrogate(x: Array, y: Array, a: Array, b: Array, operator: Array, inverse: Array | bool = False) -> Array:
    """On the sphere the quotient is a constant less the convex x'B(operator)x, which lies above its tangent.

    For ``inverse`` iteration the bound is Cauchy and Schwarz's, x'Bx >= (x'By)².
    """
    x = _normalized(x, a, b)
    y = _normalized(y, a, b)
    return jnp.where(inverse, x @ a @ x / (x @ b @ y) ** 2, _quotient(y, a, b) - 2 * (x - y) @ b @ operator @ y)


def power_operator(a: Array, b: Array, basis: Array | None) -> tuple[Array, Array]:
    """Return the matrix whose dominant eigenvector minimizes the quotient, and whether it is the inverse A⁻¹B.

    A shift would do for any A, but its steps all but stop where the eigenvalues differ much in size.
    The ``basis`` whitens B, unless that is the identity.
    """
    whitened = -a if basis is None else -basis.T @ a @ basis
    shift = jax.lax.stop_gradient(jnp.where(is_semidefinite(whitened), 0, jnp.abs(whitened).sum(axis=1).max()))
    shifted = shift * jnp.eye(len(a), dtype=a.dtype) - (a if basis is None else basis @ basis.T @ a)

    def inverted(_: object) -> tuple[Array, Array]:
        is_definite = ~is_singular(jax.lax.stop_gradient(a)).any()
        inverse = lapack.cho_solve(lapack.cholesky(jnp.where(is_definite, a, b)), b)
        return jnp.where(is_definite, inverse, shifted), is_definite

    return when(jnp.all(jnp.diagonal(a) > 0), inverted, (shifted, jnp.asarray(False)))


def unless_lost(checks: Checks, solution: Solution, a: Array, vectors: Array) -> Solution:
    """Overrule a run for the lowest eigenvectors of ``a`` that has stopped because a huge shift made its steps tiny.

    A residual that is small for the matrix but large for its eigenvalue may mean that, or an eigenvalue of 0. Only
    then is the spectrum computed, to tell which.
    """
    a, vectors = jax.lax.stop_gradient((a, vectors))
    images = a @ vectors
    values = jnp.sum(vectors * images, axis=0)
    residuals, size = column_lengths(images - vectors * values[None]), jnp.abs(a).sum(axis=1).max()
    doubts = (residuals > _LOST * jnp.abs(values)) & (residuals < tree.eps(a) ** _UNSEEN_POWER * size)
    doubts &= solution.converged

    def confirmed(doubts: Array) -> Array:
        true = lapack.eigvalsh(a)[: len(values)]
        return doubts & (jnp.abs(values - true) > _LOST * jnp.abs(true) + _EIGENVALUE_ULPS * tree.eps(a) * size)

    message = (
        "the wanted eigenvalues are so small beside those at the other end that the power method cannot find them; "
        "rescale the variables, or use numpy.linalg.eigh"
    )
    return overrule(checks, solution, when(doubts.any(), confirmed, doubts), Status.STALLED, message)


@recipe("eigenvector")
def _eigenvector(power: bool, is_round: bool = False) -> Algorithm:
    """Unless the metric ``is_round``, x lies on an ellipsoid that depends on the arguments, which no space can say."""
    if power:
        algorithm = Algorithm(_quotient, _power_step, surrogate=_power_surrogate, minimizes=True)
    else:
        algorithm = Algorithm(_quotient, _coordinate_sweep)
    return _on_unit_sphere(algorithm) if is_round else dataclasses.replace(algorithm, project=_normalized)


def _on_unit_sphere(algorithm: Algorithm) -> Algorithm:
    return dataclasses.replace(algorithm, space=spaces.sphere(), project=unconstrained)


@model()
def _rayleigh(
    checks: Checks,
    a: Square,
    b: Annotated[Any, Data(SQUARE, optional=True)],
    init: Annotated[Any, Start("rows", fields="vector")],
    *,
    sign: int,
    power: bool,
) -> Prepared[VectorFit]:
    checks.finite(a, "a")
    basis = None if b is None else inverse_root(check_definite(checks, b, "b"))
    b = jnp.eye(len(a), dtype=a.dtype) if b is None else b
    args: tuple[Array, ...] = (sign * checks.symmetric(a, "a"), (b + b.T) / 2)
    if power:
        args += power_operator(args[0], args[1], basis)
    irregular = tree.pseudo_random(a[0], 0)
    start = (irregular if basis is None else basis @ irregular) if init is None else init
    checks.reject(~start.any(), "init is 0; it must be a non-zero vector")

    def finish(solution: Solution) -> Fields:
        x, (signed, metric) = solution.x, args[:2]
        if power:
            matrix, unit = (signed, x) if basis is None else (basis.T @ signed @ basis, x @ metric @ basis)
            solution = unless_lost(checks, solution, matrix, unit[:, None])
        return {"solution": solution, "vector": x * positive_signs(x), "value": sign * solution.value}

    return Prepared(VectorFit, _eigenvector(power, basis is None), _normalized(start, *args), args, finish)


def quadratic_on_sphere(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    metric: ArrayLike | None = None,
    cone: Projection | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> VectorFit:
    """Minimize ``x'Ax + 2 b'x`` subject to ``x'Dx = 1``, for any symmetric A, by bounding A with a multiple of D.

    Args:
        a: A, symmetric.
        b: The vector of the linear term; by default 0.
        metric: D, a positive vector or a positive definite matrix; by default I.
        cone: The projection on a convex cone that ``x`` must lie in, such as ``jaxmm.projections.non_negative`` or
            ``isotonic``. It is called as ``cone(y, weights)``. D must then be a vector, and the minimum may be local.
        init: A fit or a start; the default one leads to the global minimum if there is no cone.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``VectorFit``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Quadratic on a Sphere".

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(jaxmm.models.quadratic_on_sphere(np.eye(2), [-3, -4]).vector.round(3))
        [0.6 0.8]
    """
    return _on_sphere(a, b, metric, init, cone=cone, starts=starts, key=key, options=options)


def _quadratic(x: Array, a: Array, b: Array, d: Array, bound: Array) -> Array:
    return x @ (a @ x + 2 * b)


def _sphere_step(cone: Projection | None, x: Array, a: Array, b: Array, d: Array, bound: Array) -> Array:
    new, apex = to_sphere(bound * x - (a @ x + b) / d, d, cone)
    return jnp.where(apex, x, new)


def _sphere_surrogate(x: Array, y: Array, a: Array, b: Array, d: Array, bound: Array) -> Array:
    return _quadratic(y, a, b, d, bound) + (x - y) @ (2 * (a @ y + b) + bound * d * (x - y))


@recipe("quadratic_on_sphere")
def _bounding(cone: Projection | None, is_round: bool = False) -> Algorithm:
    step = functools.partial(_sphere_step, cone)
    algorithm = Algorithm(_quadratic, step, surrogate=_sphere_surrogate, minimizes=True)
    return _on_unit_sphere(algorithm) if is_round and cone is None else algorithm


@model()
def _on_sphere(
    checks: Checks,
    a: Square,
    b: Annotated[Any, Data("rows", optional=True)],
    metric: Annotated[Any, Data(METRIC, optional=True)],
    init: Annotated[Any, Start("rows", fields="vector")],
    *,
    cone: Projection | None,
) -> Prepared[VectorFit]:
    d = jnp.ones(len(a), a.dtype) if metric is None else metric
    if cone is not None and d.ndim == 2:
        raise ValueError("with a cone, metric must be a vector: the projection works in a diagonal metric")
    checks.finite(a, "a")
    checks.finite(b, "b")
    a, b, basis = checks.symmetric(a, "a"), jnp.zeros_like(a[0]) if b is None else b, None
    if d.ndim == 2:
        basis = inverse_root(check_definite(checks, d, "metric"))
        a, b, d, init = basis.T @ a @ basis, b @ basis, jnp.ones_like(b), None if init is None else init @ d @ basis
    checks.positive(d, "metric")
    scale, slope = jax.lax.stop_gradient((jax.lax.rsqrt(d), b))
    values, vectors = lapack.eigh(checks.zeroed(jax.lax.stop_gradient(a) * jnp.outer(scale, scale)))
    # The global minimum opposes b along the lowest eigenvector, and no step changes that sign.
    lowest = vectors[:, 0] * jnp.where(vectors[:, 0] @ (scale * slope) > 0, -1, 1)
    guess = scale * (lowest - safe_divide(scale * slope, tree.norm(scale * slope)))
    start = nearest_on_sphere(guess if init is None else init, d, cone)[0]
    # Within a cone the bound also outweighs b, so that no target can fall on the apex.
    margin = 0 if cone is None else tree.norm(scale * slope) + 0.01 * jnp.abs(values).max()
    args = (a, b, d, values[-1] + margin)

    def draw(key: Array) -> Array:
        return nearest_on_sphere(scale * normal_like(key, start), d, cone)[0]

    def finish(solution: Solution) -> Fields:
        usual = jnp.abs(solution.value) + tree.norm(scale * slope) + jnp.abs(values[len(values) // 2])
        message = f"the eigenvalues of a differ too much for {a.dtype}, so the steps are lost in rounding"
        is_lost = (tree.eps(a) * values[-1] > _LOST * usual) & solution.converged
        solution = overrule(checks, solution, is_lost, Status.STALLED, message)
        vector = solution.x if basis is None else basis @ solution.x
        return {"solution": solution, "vector": vector, "value": solution.value}

    return Prepared(VectorFit, _bounding(cone, metric is None or basis is not None), start, args, finish, draw)
