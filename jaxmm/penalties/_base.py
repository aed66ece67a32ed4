"""What all penalties share."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import is_inexact, ravel
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tree import PyTree

T = TypeVar("T")

STATIC = {"static": True}


@dataclasses.dataclass(frozen=True, eq=False)
class Penalty:
    """A function ``penalty(x, *args)`` with its proximal map. The functions of ``jaxmm.penalties`` return one.

    Attributes:
        strength: The strength, as it was given.
        is_separable: Whether it is a sum over the entries of ``x``.
    """

    strength: Any
    is_separable: ClassVar[bool] = False

    def __call__(self, x: PyTree, *args: Any) -> Array:
        values = self._each(self._value, _as_arrays(x), args, skipped=lambda _: 0)
        return tree.total(values)

    def prox(self, v: PyTree, step: Any, *args: Any) -> PyTree:
        """Return the ``x`` that minimizes ``penalty(x) + Σ (x - v)² / (2 step)``.

        ``step`` is a positive number. If the penalty ``is_separable``, it may also be shaped like ``v``.
        """
        v = _as_arrays(v)
        if not self.is_separable and any(np.ndim(leaf) for leaf in jax.tree.leaves(step)):
            raise ValueError("this penalty links the entries of x, so step must be one number")
        return self._each(self._prox, v, args, _spread(step, v, "step"), skipped=lambda leaf: leaf)

    def _each(
        self,
        method: Callable[..., Array],
        x: PyTree,
        args: tuple[Any, ...],
        *more: PyTree,
        skipped: Callable[[Any], Any],
    ) -> PyTree:
        """Apply ``method(array, strength, *more)``. A strength that is a plain 0 exempts an array of any shape."""

        def apply(leaf: Any, strength: Any, *rest: Any) -> Any:
            if not is_inexact(leaf) or (isinstance(strength, int | float) and strength == 0):
                return skipped(leaf)
            if jnp.iscomplexobj(leaf):
                raise ValueError("x is complex, and the penalties are for real arrays; stack its two parts")
            strength, *numbers = (jnp.asarray(value, leaf.dtype) for value in (strength, *rest))
            if strength.ndim and not (self.is_separable and _broadcasts(strength.shape, leaf.shape)):
                allowed = f"broadcast to the shape of x, {leaf.shape}" if self.is_separable else "be one number"
                raise ValueError(f"strength has shape {strength.shape}; for this penalty it must {allowed}")
            return method(leaf, jnp.where(strength >= 0, strength, jnp.nan), *numbers)  # so that the run has a status

        strength = self.strength(*args) if callable(self.strength) else self.strength
        return jax.tree.map(apply, x, _spread(strength, x, "strength"), *more)

    def _value(self, x: Array, strength: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, strength: Array, step: Array) -> Array:
        raise NotImplementedError


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(own in (1, full) for own, full in zip(shape[::-1], to[::-1], strict=False))


def _as_arrays(x: PyTree) -> PyTree:
    z, unravel = ravel(x)
    return unravel(z)


def _spread(prefix: PyTree, x: PyTree, name: str) -> PyTree:
    if isinstance(x, Array):
        return np.asarray(prefix) if isinstance(prefix, list | tuple) else prefix
    try:
        return jax.tree.map(lambda value, part: jax.tree.map(lambda _: value, part), prefix, x)
    except ValueError:
        raise ValueError(f"{name} must be a number, or have the structure of x, {jax.tree.map(np.shape, x)}") from None


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def penalty(key: str) -> Callable[[type[T]], type[T]]:
    """Make a class a pytree, so that a model can trace its strength. Pickles name it by the ``key``."""
    return lambda cls: pickled_as(key)(
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    )


def as_strength(strength: Any) -> Any:
    if not callable(strength):
        for leaf in jax.tree.leaves(strength):
            require_positive(leaf, "strength", zero=True)
    if strength is None:
        raise ValueError("strength is None; pass a non-negative number, or a function of the args")
    return strength


def require_penalty(value: object) -> None:
    if not isinstance(value, Penalty):
        raise TypeError(
            f"penalty is {value!r}; pass one of jaxmm.penalties, or give your own function and its prox to "
            "majorizers.quadratic"
        )
