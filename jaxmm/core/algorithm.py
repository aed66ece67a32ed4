"""The one type that every builder returns and every tool takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.fingerprints import ByIdentity
from jaxmm._numerics.inputs import one_of
from jaxmm._numerics.tree import PyTree

Objective: TypeAlias = Callable[..., Array]
Surrogate: TypeAlias = Callable[..., Array]
Map: TypeAlias = Callable[..., PyTree]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Algorithm(ByIdentity):
    """An objective ``f`` and a map ``A`` with ``f(A(x)) <= f(x)``.

    Attributes:
        objective: ``f(x, *args)``, a scalar. ``x`` is any pytree of real arrays.
        update: ``A(x, *args)``, shaped like ``x``.
        symmetries: ``symmetries(x, *args)`` gives the directions at ``x`` in which a solution can move and
            remain one: a pytree like ``x`` with one more, leading axis. Rates and derivatives leave them out.
        project: ``project(x, *args)`` maps any point to a feasible one; pass ``jaxmm.unconstrained`` if all
            are. An accelerated run can then evaluate ``f`` and ``A`` at the same point and share their terms.
            Without it, only outputs of ``update`` count as feasible.
        surrogate: ``g(x, y, *args)``, the majorizer behind ``update``, for checks and plots.
        majorizes: What the surrogate claims: ``"everywhere"``, ``g(x, y) >= f(x)`` for all feasible ``x``;
            ``"step"``, the same at ``x = A(y)`` only; ``"descent"``, that lowering ``g`` lowers ``f``.
        minimizes: Whether ``update`` claims to be the surrogate's argmin, and not only to lower it.

    Build an algorithm once and pass data as ``args``. As with ``jax.jit``, its compiled code is kept, and with
    that the values that its functions read from outside at the first call.

    >>> import jaxmm, jax.numpy as jnp
    >>> reciprocal = jaxmm.Algorithm(lambda x, a: a * x - jnp.log(x), lambda x, a: jnp.sqrt(x / a))
    >>> print(f"{jaxmm.solve(reciprocal, 1.0, 4.0).x:.4f}")
    0.2500
    """

    objective: Objective
    update: Map
    _: dataclasses.KW_ONLY
    symmetries: Map | None = None
    project: Map | None = None
    surrogate: Surrogate | None = None
    majorizes: str = "everywhere"
    minimizes: bool = False

    def __post_init__(self) -> None:
        one_of(self.majorizes, "majorizes", ("everywhere", "step", "descent"))
        for name in ("objective", "update", "symmetries", "project", "surrogate"):
            fn = getattr(self, name)
            if not callable(fn) and (fn is not None or name in ("objective", "update")):
                raise TypeError(f"{name} is {fn!r}; it must be a function")

    def __repr__(self) -> str:
        named = (f"{k}={getattr(f, '__name__', type(f).__name__)}" for k, f in vars(self).items() if callable(f))
        return f"Algorithm({', '.join(named)})"


def unconstrained(x: PyTree, *args: Any) -> PyTree:
    """The ``project`` of an algorithm for which every point with a finite objective is feasible."""
    return x


def require_algorithm(algorithm: object) -> None:
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm is {algorithm!r}; build one with jaxmm.Algorithm(objective, update)")


def shaped_like(result: PyTree, x: PyTree, name: str) -> PyTree:
    """Check that a user's function returned something shaped like ``x``, and give it the dtypes of ``x``."""
    got, expected = jax.tree.map(jnp.shape, result), jax.tree.map(jnp.shape, x)
    if not tree.same_structure(result, x) or got != expected:
        raise ValueError(f"{name} returned shapes {got}; it must return the structure and shapes of x, {expected}")
    return tree.cast_like(result, x)


def objective_at(algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]) -> Array:
    value = algorithm.objective(x, *args)
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"objective returned {value!r}; it must return a real scalar")
    dtype = jnp.result_type(value)
    return jnp.asarray(value, dtype if jnp.issubdtype(dtype, jnp.floating) else tree.dtype(x))


def update_at(algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    return shaped_like(algorithm.update(x, *args), x, "update")


def settle_dtypes(algorithm: Algorithm, x: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Give the Python numbers in ``x`` the precision that the map returns for them."""
    x = jax.tree.map(jnp.asarray, x)
    if not any(leaf.weak_type for leaf in jax.tree.leaves(x)):
        return x
    image = jax.eval_shape(lambda z: algorithm.update(z, *args), x)
    if not tree.same_structure(image, x):
        image = x  # update_at reports the mismatch
    return jax.tree.map(
        lambda a, b: a.astype(b.dtype if a.weak_type and jnp.issubdtype(b.dtype, jnp.floating) else a.dtype),
        x,
        image,
    )
