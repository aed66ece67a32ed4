"""Unit vectors, and matrices with a structure."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import polar, truncate_psd
from jaxmm._runtime import platforms, tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.space import Space
from jaxmm.spaces._bounded import AlongAxis

_LEAST_KEPT = 0.01  # of the last step's variance in any direction, by an extrapolation
_MARGIN_ULPS = 4  # the rounding of an eigenvalue, for each row


def _each_matrix(fn: Callable[[Array], Array], x: Array) -> Array:
    return fn(x) if x.ndim == 2 else platforms.map_stack(fn, x.reshape(-1, *x.shape[-2:])).reshape(x.shape)


def _symmetric(x: Array) -> Array:
    return (x + x.mT) / 2


def _with_floor(x: Array, floor: float) -> Array:
    """Raise the eigenvalues of the symmetric part to the ``floor``."""
    order = x.shape[-1]
    above = _each_matrix(lambda matrix: truncate_psd(matrix, order, jnp.asarray(floor, x.dtype)), x)
    return _symmetric(above) + floor * jnp.eye(order, dtype=x.dtype)


@pickled_as("SphereSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Sphere(AlongAxis):
    name = "sphere"
    is_convex = False

    def project(self, x: Array) -> Array:
        return safe_divide(x, safe_sqrt(self._sum(x**2)))

    def excludes(self, x: Array) -> Array:
        return super().excludes(x) | jnp.any(self._sum(x**2) == 0)

    def tangent(self, x: Array, v: Array) -> Array:
        return v - x * safe_divide(self._sum(x * v), self._sum(x**2))

    def retract(self, x: Array, v: Array) -> Array:
        return self.project(x + v)


@pickled_as("OrthonormalSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Orthonormal(Space):
    name = "orthonormal"
    is_entrywise = False
    is_convex = False
    is_linear = False

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) > 1 and shape[-2] >= shape[-1] else "be a matrix with no more columns than rows"

    def project(self, x: Array) -> Array:
        return _each_matrix(polar, x)

    def tangent(self, x: Array, v: Array) -> Array:
        return v - x @ _symmetric(x.mT @ v)

    def retract(self, x: Array, v: Array) -> Array:
        """The polar factor of x + v, to second order. All singular values of x are tied, so an SVD would not serve."""
        return x + v - x @ (v.mT @ v) / 2


@pickled_as("SymmetricSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Symmetric(Space):
    name = "symmetric"
    is_entrywise = False

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        return None if len(shape) > 1 and shape[-2] == shape[-1] else "be a square matrix"

    def project(self, x: Array) -> Array:
        return _symmetric(x)

    def tangent(self, x: Array, v: Array) -> Array:
        return _symmetric(v)


@pickled_as("PositiveDefiniteSpace")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _PositiveDefinite(_Symmetric):
    name = "positive_definite"
    is_linear = False

    def project(self, x: Array) -> Array:
        """A matrix that is inside stays as it is: an eigendecomposition would blur its small entries.

        Any other ends just inside, since rounding could give it a negative eigenvalue, and a likelihood a false value.
        """
        x = _symmetric(x)
        is_inside = jnp.isfinite(lapack.cholesky(x)).all(axis=(-2, -1), keepdims=True)
        order = x.shape[-1]
        margin = _MARGIN_ULPS * order * tree.eps(x) * jnp.abs(x).max(axis=(-2, -1), keepdims=True)
        return jnp.where(is_inside, x, _with_floor(x, 0) + margin * jnp.eye(order, dtype=x.dtype))

    def excludes(self, x: Array) -> Array:
        scale = safe_sqrt(self.positive_part(x))[..., None]
        return super().excludes(x / (scale * scale.mT)) | jnp.any(scale == 0)

    def confine(self, proposal: Array, point: Array, image: Array) -> Array:
        """In the coordinates in which the image is the identity, so that units play no part."""
        root = lapack.cholesky(image)
        half = lapack.solve_triangular(root, proposal, lower=True)
        return _symmetric(root @ _with_floor(lapack.solve_triangular(root, half.mT, lower=True), _LEAST_KEPT) @ root.mT)

    def positive_part(self, x: Array) -> Array:
        return jnp.diagonal(x, axis1=-2, axis2=-1)


def sphere(axis: int = -1) -> Space:
    """Vectors of length 1 along ``axis``."""
    return _Sphere(axis)


def orthonormal() -> Space:
    """Matrices with orthonormal columns: ``X'X = I``."""
    return _Orthonormal()


def symmetric() -> Space:
    """Symmetric matrices."""
    return _Symmetric()


def positive_definite() -> Space:
    """Symmetric matrices with positive eigenvalues, such as covariances. A run measures the diagonal on a log scale."""
    return _PositiveDefinite()
