"""The eigenvalues of ``diag(poles) + zz'``, which solve the secular equation ``1 = Σ z² / (λ - poles)``.

One lies above each pole, and there minimizes the convex ``λ - Σ z² log |λ - poles|``. The iterate holds the logit of
each one's place in its interval. That keeps its distances to both ends accurate, which the eigenvectors need.
"""

from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, Number, Start
from jaxmm._linalg.dense import column_lengths, safe_divide, safe_sqrt
from jaxmm._linalg.spectral import as_eigh, positive_signs
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._deflation import EigenFit
from jaxmm.models._protocol import Fields, Prepared, model

_GAP_ULPS = 2  # tied poles are moved this far apart, which changes the matrix by no more than rounding does
_SHORT_POWER = 0.25  # a step below eps**p is too short for the loss to judge, and is safe
_ORTHONORMAL = 1e-4  # the error allowed in K'K, which admits vectors that were computed in float32


def modified_eigenproblem(
    eigenvalues: ArrayLike,
    eigenvectors: ArrayLike,
    vector: ArrayLike,
    *,
    gamma: ArrayLike = 1.0,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> EigenFit:
    """Given all eigenpairs of a symmetric B, find those of ``B + gamma * cc'`` from the secular equation.

    That updates the decomposition of a cross-product matrix when a row c is added, or with ``gamma=-1`` removed.
    Eigenvalues may be tied, and c may be orthogonal to eigenvectors.

    Args:
        eigenvalues: The eigenvalues of B, in any order.
        eigenvectors: A square orthonormal matrix with a column for each eigenvalue, as from ``numpy.linalg.eigh``.
        vector: The vector c.
        gamma: A number of either sign.
        init: A fit, or a first guess at the new eigenvalues.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``EigenFit``, with the largest eigenvalue first.

    References:
        Golub (1973); Bunch, Nielsen and Sorensen (1978); Gu and Eisenstat (1994).

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(jaxmm.models.modified_eigenproblem([1, 4], np.eye(2), [2, 1]).eigenvalues.round(3))
        [7. 3.]
    """
    return _fit(eigenvalues, eigenvectors, vector, gamma, init, options=options)


class _Places(NamedTuple):
    """Where the roots lie. The matrices have a row for each root and a column for each pole."""

    left: Array  # the distance to the lower end of its interval
    right: Array
    distances: Array  # λ - poles
    shares: Array  # the part of that distance which lies within the interval


def _widths(poles: Array, squares: Array) -> Array:
    """The last root exceeds its pole by at most z'z, so it lies well inside an interval of twice that."""
    return jnp.append(jnp.diff(poles), 2 * squares.sum())


def _places(logits: Array, poles: Array, squares: Array) -> _Places:
    left, right = (_widths(poles, squares) * jax.nn.sigmoid(side * logits) for side in (1, -1))
    is_below = jnp.tri(len(poles), dtype=bool)
    within = jnp.where(is_below, left[:, None], -right[:, None])
    distances = within + (jnp.where(is_below, poles[:, None], jnp.roll(poles, -1)[:, None]) - poles[None])
    return _Places(left, right, distances, within / distances)


def _loss(logits: Array, poles: Array, squares: Array) -> Array:
    at = _places(logits, poles, squares)
    return jnp.sum(at.left - jnp.log(jnp.abs(at.distances)) @ squares)


def _at_ends(shares: Array, squares: Array) -> tuple[Array, Array]:
    """Gather these shares of the poles' weights at the lower and the upper end of each interval."""
    return jnp.tril(shares) @ squares, jnp.triu(shares, 1) @ squares


def _surrogate(logits: Array, old: Array, poles: Array, squares: Array) -> Array:
    """A distance is its part within the interval plus a constant, and Jensen's inequality bounds -log of that sum."""
    new, at = _places(logits, poles, squares), _places(old, poles, squares)
    lower, upper = _at_ends(at.shares, squares)
    changes = new.left - at.left - lower * jnp.log(new.left / at.left) - upper * jnp.log(new.right / at.right)
    return _loss(old, poles, squares) + changes.sum()


def _two_poles(slope: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the logit of the p that minimizes ``slope p - lower log p - upper log(1 - p)``, and whether one does."""
    b = slope + upper - lower
    total = jnp.abs(b) + safe_sqrt(b**2 + 4 * lower * upper)
    odds = jnp.where(b > 0, safe_divide(2 * lower, total), safe_divide(total, 2 * upper))
    return jnp.log(jnp.where(odds > 0, odds, 1)), odds > 0


def _rises(at: _Places, new: _Places, squares: Array) -> Array:
    """Tell for each root whether its loss rises, however small its share of the total is."""
    move = jnp.where(at.left < at.right, new.left - at.left, at.right - new.right)
    relative = move[:, None] / at.distances
    logs = jnp.where(relative > -0.5, jnp.log1p(relative), jnp.log(new.distances / at.distances))
    return ~(move <= logs @ squares)


def _step(logits: Array, poles: Array, squares: Array) -> Array:
    """Minimize the surrogate. Then try the two poles that match the curvature too, which converge quadratically."""
    widths = _widths(poles, squares)
    safe, _ = _two_poles(widths, *_at_ends(_places(logits, poles, squares).shares, squares))
    at = _places(safe, poles, squares)
    slopes = 1 - ((1 - at.shares) / at.distances) @ squares
    fast, exists = _two_poles(slopes * widths, *_at_ends(at.shares**2, squares))
    is_short = jnp.abs(fast - safe) < tree.eps(safe) ** _SHORT_POWER
    return jnp.where(exists & (is_short | ~_rises(at, _places(fast, poles, squares), squares)), fast, safe)


@recipe("modified_eigenproblem")
def _algorithm() -> Algorithm:
    return Algorithm(_loss, _step, surrogate=_surrogate, project=unconstrained)


def _apart(poles: Array, squares: Array) -> tuple[Array, Array]:
    """Separate tied poles, and give each some weight. All are at most 1 in size, and keep their derivatives."""
    eps = tree.eps(poles)
    ramp = _GAP_ULPS * eps * jnp.arange(len(poles), dtype=poles.dtype)
    gaps = jax.lax.cummax(jax.lax.stop_gradient(poles) - ramp) + ramp - poles
    return poles + jax.lax.stop_gradient(gaps), squares + eps**2


def _vectors(at: _Places, poles: Array, signs: Array) -> Array:
    """Use the z for which the computed roots are exact, by Löwner's formula. That makes the vectors orthogonal."""
    differences = poles[:, None] - poles[None] + jnp.eye(len(poles), dtype=poles.dtype)
    z = signs * jnp.exp(jnp.log(jnp.abs(at.distances / differences)).sum(axis=0) / 2)
    vectors = z[:, None] / at.distances.T
    return vectors / column_lengths(vectors)[None]


@model()
def _fit(
    checks: Checks,
    eigenvalues: Annotated[Array, Data("eigenpairs")],
    eigenvectors: Annotated[Array, Data("rows eigenpairs")],
    vector: Annotated[Array, Data("rows")],
    gamma: Number,
    init: Annotated[Any, Start("_", fields="eigenvalues")],
) -> Prepared[EigenFit]:
    order = len(vector)
    if len(eigenvalues) != order:
        raise ValueError(f"eigenvalues has {len(eigenvalues)} entries; all {order} eigenpairs of B are needed")
    if init is not None and len(init) != order:
        raise ValueError(f"init has {len(init)} eigenvalues; it needs all {order}")
    for name, given in {"eigenvalues": eigenvalues, "eigenvectors": eigenvectors, "vector": vector}.items():
        checks.finite(given, name)
    checks.finite(gamma, "gamma")
    errors = eigenvectors.T @ eigenvectors - jnp.eye(order, dtype=vector.dtype)
    checks.reject(jnp.abs(errors).max() > _ORTHONORMAL, "the columns of eigenvectors must be orthonormal")

    # A negative gamma is a positive one for -B.
    size = jnp.maximum(jnp.abs(eigenvalues).max(), jnp.abs(gamma) * (vector @ vector))
    unit = jnp.where(gamma < 0, -1, 1) * jnp.where(size > 0, size, 1)
    rising = jnp.argsort(eigenvalues / unit)
    values, basis = eigenvalues[rising], eigenvectors[:, rising]
    z = vector @ basis
    poles, squares = _apart(values / unit, gamma / unit * z**2)

    start = jnp.zeros_like(poles)
    if init is not None:
        places = (jnp.sort(init / unit) - poles) / _widths(poles, squares)
        start = jax.scipy.special.logit(jnp.clip(places, tree.eps(z), 1 - tree.eps(z)))

    def finish(solution: Solution) -> Fields:
        # One more step doubles the digits that the stopping rule asked for.
        at = _places(_step(solution.x, poles, squares), poles, squares)
        ceilings = jnp.append(values[1:], values[-1] + gamma * (z @ z)) / unit
        interlaced = jnp.minimum(poles + at.left, ceilings)  # so ties that were moved apart are ties again
        found = unit * interlaced, _vectors(at, poles, jnp.where(z < 0, -1, 1).astype(z.dtype))
        new, turn = as_eigh(jnp.diag(values) + gamma * jnp.outer(z, z), *jax.lax.stop_gradient(found))
        falling = jnp.argsort(-new)
        vectors = basis @ turn[:, falling]
        return {"eigenvalues": new[falling], "eigenvectors": vectors * positive_signs(vectors)[None]}

    return Prepared(EigenFit, _algorithm(), start, (poles, squares), finish)
