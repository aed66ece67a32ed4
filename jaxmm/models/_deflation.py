"""Several eigenpairs, by the power method with deflation."""

from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import SQUARE, Data, Square, Start
from jaxmm._data.inputs import as_count
from jaxmm._linalg.definiteness import check_definite
from jaxmm._linalg.dense import column_lengths, inverse_root, safe_divide, safe_sqrt
from jaxmm._linalg.spectral import positive_signs
from jaxmm._runtime import control, tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._eigen import power_operator, unless_lost
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

_PRODUCT_ULPS = 8  # the rounding of a matrix times a vector


@result
class EigenFit(Fit):
    """The result of ``eigenpairs`` and ``modified_eigenproblem``. Its ``loss`` only serves to follow the run.

    Attributes:
        eigenvalues: The largest first, or the smallest first if those were asked for.
        eigenvectors: A column for each eigenvalue. They are orthonormal, or ``X'BX = I`` if there is a B.
    """

    eigenvalues: Array = estimate()
    eigenvectors: Array

    _axes: ClassVar[FieldAxes] = {"eigenvectors": "rows components"}


def eigenpairs(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    count: int,
    largest: bool = True,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> EigenFit:
    """Find the ``count`` largest or smallest solutions of ``Ax = λBx``, by the power method with deflation.

    In each step every vector is multiplied by the matrix, and its parts along the vectors before it are taken out.
    The matrix is shifted or inverted as in ``rayleigh_quotient``. If its eigenvalues are then λ₁ ≥ λ₂ ≥ …, the rate is
    the largest λⱼ₊₁/λⱼ for j up to ``count``, so close eigenvalues take many steps.

    Args:
        a: A, symmetric.
        b: B, positive definite; by default the identity.
        count: The number of eigenvalues.
        largest: Which end of the spectrum to find.
        init: A fit, or a matrix with a first guess at each eigenvector in its columns.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``EigenFit``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.eigenpairs([[2, 1, 0], [1, 2, 0], [0, 0, 5]], count=2).eigenvalues.round(3))
        [5. 3.]
    """
    return _fit(a, b, init, count=as_count(count, "count"), sign=-1 if largest else 1, options=options)


def _nested_traces(x: Array, operator: Array) -> Array:
    """Return minus the sum over j of tr X'MX for the first j columns, which is least at the eigenvectors in order."""
    return -jnp.sum(x * (operator @ x), axis=0) @ jnp.arange(x.shape[1], 0, -1, dtype=x.dtype)


def _surrogate(x: Array, y: Array, operator: Array) -> Array:
    """For the first j columns, M >= MY (Y'MY)⁻¹ Y'M = ZZ'. One triangular factor of Y'MY serves every j."""
    z = operator @ y @ inverse_root(y.T @ operator @ y)
    later = jnp.arange(x.shape[1], 0, -1, dtype=x.dtype)
    return -jnp.sum(jnp.minimum(later[:, None], later[None]) * (x.T @ z) ** 2)


def _in_turn(targets: Array, rounding: Array, spare: Array) -> Array:
    """Orthonormalize the columns in order. One of which deflation leaves only ``rounding`` gives way to its spare."""

    def add(j: Array, found: Array) -> Array:
        both = jnp.stack([targets[:, j], spare[:, j]], axis=1)
        for _ in range(2):  # the second time takes out the rounding of the first
            both -= found @ (found.T @ both)
        new = jnp.where(tree.norm(both[:, 0]) > rounding[j], both[:, 0], both[:, 1])
        return found.at[:, j].set(safe_divide(new, safe_sqrt(new @ new)))

    return control.fori_loop(0, targets.shape[1], add, jnp.zeros_like(targets))


def _rounding(sizes: Array) -> Array:
    return _PRODUCT_ULPS * tree.eps(sizes) * column_lengths(sizes)


def _step(x: Array, operator: Array) -> Array:
    return _in_turn(operator @ x, _rounding(jnp.abs(operator) @ jnp.abs(x)), x)


@recipe("eigenpairs")
def _deflating() -> Algorithm:
    return Algorithm(
        _nested_traces, _step, surrogate=_surrogate, minimizes=True, space=spaces.orthonormal(), project=unconstrained
    )


@model()
def _fit(
    checks: Checks,
    a: Square,
    b: Annotated[Any, Data(SQUARE, optional=True)],
    init: Annotated[Any, Start("rows count", fields="eigenvectors")],
    *,
    count: int,
    sign: int,
) -> Prepared[EigenFit]:
    as_count(count, "count", 1, len(a), f" for a matrix of order {len(a)}")
    checks.finite(a, "a")
    a, basis = checks.symmetric(a, "a"), None
    if b is not None:
        basis = inverse_root(check_definite(checks, b, "b"))
        a, init = basis.T @ a @ basis, None if init is None else basis.T @ b @ init
    operator, _ = power_operator(sign * a, jnp.eye(len(a), dtype=a.dtype), None)
    operator = safe_divide(operator + operator.T, 2 * jnp.abs(operator).max())
    irregular = tree.pseudo_random(a[:, :count], 0)
    guess = irregular if init is None else init

    def finish(solution: Solution) -> Fields:
        vectors = solution.x if basis is None else basis @ solution.x
        values = jnp.sum(solution.x * (a @ solution.x), axis=0)
        solution = unless_lost(checks, solution, sign * a, solution.x)
        return {"solution": solution, "eigenvalues": values, "eigenvectors": vectors * positive_signs(vectors)[None]}

    return Prepared(EigenFit, _deflating(), _in_turn(guess, _rounding(guess), irregular), (operator,), finish)
