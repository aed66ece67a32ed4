"""A matrix that is sparse but for a part of low rank, and is only ever multiplied."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.sparse.pattern import Pattern
from jaxmm._linalg.sparse_product import product
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as

Outer = tuple[Array, Array] | None  # the factors of U V'

_CANCELLED_ULPS = 4


@pickled_as("SparseMatrix")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """``U V'``, plus an ``excess`` in the stored cells. It has the few methods of an array that need no other cell."""

    pattern: Pattern
    excess: Array
    mirrored: Array | None  # the excess, sorted by column
    outer: Outer
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})

    __array_ufunc__ = None  # so that NumPy leaves a product to __rmatmul__

    @classmethod
    def of(cls, pattern: Pattern, entries: Array, outer: Outer = None) -> "Sparse":
        """Return the matrix with these ``entries`` in the stored cells, and those of ``outer`` or 0 in the absent."""
        excess = entries if outer is None else entries - pattern.sampled(*outer)
        mirrored = None if pattern.index is None else jnp.take(excess, pattern.index.by_column, mode="clip")
        return cls(pattern, excess, mirrored, outer)

    @property
    def entries(self) -> Array:
        """Those of the stored cells."""
        if self.outer is None:
            return self.excess
        entries = self.excess + self.pattern.sampled(*self.outer)
        return jnp.where(jnp.abs(entries) > _CANCELLED_ULPS * tree.eps(entries) * jnp.abs(self.excess), entries, 0)

    @property
    def shape(self) -> tuple[int, int]:
        n, m = self.pattern.shape
        return (m, n) if self.transposed else (n, m)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def dtype(self) -> Any:
        return self.excess.dtype

    @property
    def T(self) -> "Sparse":
        return dataclasses.replace(self, transposed=not self.transposed)

    def __matmul__(self, dense: Array) -> Array:
        if dense.ndim == 1:
            return (self @ dense[:, None])[:, 0]
        result = product(self.pattern, self.excess, self.mirrored, dense, self.transposed)
        if self.outer is None:
            return result
        own, other = self.outer[::-1] if self.transposed else self.outer
        sums = other.T @ dense
        return result + (own * sums if len(sums) == 1 else own @ sums)

    def __rmatmul__(self, dense: Array) -> Array:
        return (self.T @ dense.T).T

    def sum(self, axis: int | None = None) -> Array:
        if axis is not None:
            return (self if axis == 1 else self.T) @ jnp.ones(self.shape[axis], self.dtype)
        return self.excess.sum() + (0 if self.outer is None else self.outer[0].sum(axis=0) @ self.outer[1].sum(axis=0))

    def mean(self) -> Array:
        return self.sum() / float(self.size)


def support(weights: Any) -> Any:
    """Return 1 where non-negative weights, dense or ``Sparse``, are positive. The terms of U V' must not overlap."""
    if not isinstance(weights, Sparse):
        return (weights > 0).astype(weights.dtype)
    outer = jax.tree.map(support, weights.outer)
    return Sparse.of(weights.pattern, support(weights.entries), outer)


def regression_pulls(own: Array, design: Array, axis: int, weights: Any, weighted: Any = None) -> Array:
    """Return Σ (weighted - weights × fit) × design along an ``axis`` of tables that are dense or ``Sparse``.

    The fit is the product of each line's ``own`` coefficients with the ``design``.
    """
    left, right = (own, design) if axis == 1 else (design, own)
    if not isinstance(weights, Sparse):
        residuals = (0 if weighted is None else weighted) - weights * (left @ right.T)
        return jnp.tensordot(residuals, design, (axis, 0))
    fit = weights.pattern.sampled(left, right)
    stored = Sparse.of(weights.pattern, (0 if weighted is None else weighted.excess) - weights.excess * fit)
    pulls = dataclasses.replace(stored, outer=weighted and weighted.outer, transposed=axis == 0) @ design
    if weights.outer is not None:
        for u, v in zip(weights.outer[1 - axis].T, weights.outer[axis].T, strict=True):
            pulls -= u[:, None] * (own @ ((design.T * v) @ design))
    return pulls
