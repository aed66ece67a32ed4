"""Classical scaling."""

from typing import Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.rowwise import by_rows
from jaxmm._linalg.spectral import descending_eigh, polar
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotations
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds.geometry import classical_basis, inner_products, principal_coordinates
from jaxmm.models._mds.pairs import Configuration, Dissimilarities, Pairs, check_start, checked_pairs
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Fields, Prepared, model


@result
class ClassicalFit(Fit):
    """The result of ``classical_scaling``.

    Attributes:
        embedding: The principal coordinates. A column whose eigenvalue is not positive is 0.
        eigenvalues: The leading eigenvalues of B.
    """

    embedding: Array = estimate()
    eigenvalues: Array

    _component: ClassVar[str] = "dimension"

    @property
    def explained_variance(self) -> Array:
        """The variance of each coordinate, with n - 1 as the divisor."""
        return jnp.maximum(self.eigenvalues, 0) / (self.embedding.shape[-2] - 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """The eigenvalues as shares of the trace of B. If B has negative ones too, the shares can add up to over 1."""
        pairs, _ = self.args
        trace = pairs.total / self.embedding.shape[-2]
        return safe_divide(jnp.maximum(self.eigenvalues, 0), jnp.asarray(trace)[..., None])

    def _shepard(self) -> Shepard:
        pairs, _ = self.args
        return of_pairs(self.embedding, pairs.delta, pairs.delta >= 0)

    def _observations(self) -> Any:
        return len(self.embedding) * (len(self.embedding) - 1) // 2


def classical_scaling(
    dissimilarities: ArrayLike, *, ndim: int = 2, init: Any = None, **options: Unpack[SolveOptions]
) -> ClassicalFit:
    """Minimize the strain ``|B - X X'|²``, where B is the doubly centred table of ``-δ² / 2``.

    A block Krylov method finds the leading eigenvectors, and shifted subspace iteration finishes them.

    Args:
        dissimilarities: Square, or condensed as by ``scipy.spatial.distance.pdist``. No pair may be missing.
        ndim: The number of dimensions.
        init: A starting configuration, or an earlier fit.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``ClassicalFit``, with the ``embedding`` and its ``eigenvalues``.

    References:
        Torgerson (1958).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.classical_scaling([1, 3, 2], ndim=1).embedding.round(3).ravel())
        [-1.333 -0.333  1.667]
    """
    return _fit(dissimilarities, init, ndim=ndim, options=options)


def _strain(basis: Array, pairs: Pairs, size: Array) -> Array:
    values = descending_eigh(basis.T @ inner_products(pairs, basis))[0]
    # Rounding can make this difference negative. Clipping it would hide that noise from the loop, which measures it.
    return jnp.abs(size - jnp.sum(jnp.maximum(values, 0) ** 2))


def _update(basis: Array, pairs: Pairs, size: Array) -> Array:
    # The norm of B makes B plus the shift positive semi-definite, and so the step a majorization.
    return polar(basis + safe_divide(inner_products(pairs, basis), jax.lax.stop_gradient(safe_sqrt(size))))


@recipe("classical_scaling")
def _subspace_iteration() -> Algorithm:
    return Algorithm(
        _strain, _update, symmetries=lambda v, *_: rotations(v), space=spaces.orthonormal(), project=unconstrained
    )


@model()
def _fit(checks: Checks, dissimilarities: Dissimilarities, init: Configuration, *, ndim: int) -> Prepared[ClassicalFit]:
    pairs = checked_pairs(checks, dissimilarities, None)
    checks.reject(pairs.delta < 0, "dissimilarities{at} is missing; classical scaling needs all pairs, smacof does not")
    means = by_rows(lambda _, d: jnp.mean(d**2, axis=1), pairs.delta)

    def centred_squares(rows: Array, d: Array) -> Array:
        return jnp.sum((d**2 - means[rows, None] - means + means.mean()) ** 2, axis=1)

    args = (pairs, by_rows(centred_squares, pairs.delta).sum() / 4)
    check_start(checks, init, pairs.total > 0)
    start = classical_basis(pairs, ndim) if init is None else polar(checks.zeroed(init - init.mean(axis=0)))

    def finish(solution: Solution) -> Fields:
        embedding, values = principal_coordinates(solution.x, inner_products(pairs, solution.x))
        return {"embedding": embedding, "eigenvalues": values}

    return Prepared(ClassicalFit, _subspace_iteration(), start, args, finish)
