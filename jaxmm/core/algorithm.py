"""The one type that every builder returns and every tool takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import one_of
from jaxmm._runtime import tree
from jaxmm._runtime.fingerprints import ByIdentity
from jaxmm._runtime.tree import PyTree
from jaxmm.core.space import require_spaces
from jaxmm.core.stopping.inner import InnerSolve

Objective: TypeAlias = Callable[..., Array]
Surrogate: TypeAlias = Callable[..., Array]
Map: TypeAlias = Callable[..., PyTree]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Algorithm(ByIdentity):
    """An objective ``f`` and an update ``A`` with ``f(A(x)) <= f(x)``.

    Build an algorithm once, and pass the data to ``solve`` as ``args``. Its functions are compiled at the first call,
    and any global or enclosing variable that they read keeps the value that it had then. A change to an argument is
    seen, and so is one to an object whose methods you have given as the functions.

    Attributes:
        objective: ``f(x, *args)``, a scalar. With ``None``, a run just seeks a fixed point of ``update``.
        update: ``A(x, *args)``, the next iterate, shaped like ``x``. ``x`` is a number, an array, or a pytree: any
            nesting of tuples, lists and dicts of them. Its real and complex arrays are the variables. Integer arrays
            and random keys may change too, but are never extrapolated. Anything that is not an array stays fixed.
        symmetries: ``symmetries(x, *args)`` gives the directions at ``x`` in which a solution can move and
            remain one, stacked along an extra first axis of each array. Rates and derivatives leave them out.
        project: ``project(x, *args)`` maps any point to a feasible one; pass ``jaxmm.unconstrained`` if all
            are. An accelerated run can then evaluate ``f`` and ``A`` at the same point and share their terms.
            Without it, only outputs of ``update`` count as feasible.
        surrogate: ``g(x, y, *args)``, the majorizer that ``update`` lowers. It is used for checks and plots.
        majorizes: What the surrogate claims: ``"everywhere"``, ``g(x, y) >= f(x)`` for all feasible ``x``;
            ``"sublevel"``, the same wherever ``g(x, y) <= f(y)``; ``"step"``, the same at ``x = A(y)`` only;
            ``"descent"``, Dinkelbach's claim that ``f(x) <= f(y)`` wherever ``g(x, y) <= f(y)``.
        minimizes: Whether ``update`` claims to minimize the surrogate, and not only to lower it.
        has_aux: Whether the update keeps values of its own between steps, such as a step length. They are called
            ``aux``. Each of the functions then takes ``aux`` before ``args``, and ``update`` returns ``(x, aux)``.
        maximize: True if the update raises the objective. The surrogate then lies below it.
        descends: False if single steps may go the wrong way, as on mini-batches. The objective is then only reported.
        space: The set in which ``x`` must lie: one of ``jaxmm.spaces``, or one for each part of ``x``, as in
            ``{"p": spaces.simplex(), "rate": spaces.positive()}``. Extrapolations, checks and numerical minimizers stay
            in it, and positive entries must converge on a log scale. Rates, derivatives and covariances count only the
            directions that it allows. If every point of it is feasible, pass ``project=jaxmm.unconstrained`` too.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> reciprocal = jaxmm.Algorithm(lambda x, a: a * x - jnp.log(x), lambda x, a: jnp.sqrt(x / a))
        >>> print(f"{jaxmm.solve(reciprocal, 1.0, 4.0).x:.4f}")
        0.2500
    """

    objective: Objective | None
    update: Map
    _: dataclasses.KW_ONLY
    symmetries: Map | None = None
    project: Map | None = None
    surrogate: Surrogate | None = None
    majorizes: str = "everywhere"
    minimizes: bool = False
    has_aux: bool = False
    maximize: bool = False
    descends: bool = True
    space: PyTree = None

    def __post_init__(self) -> None:
        one_of(self.majorizes, "majorizes", ("everywhere", "sublevel", "step", "descent"))
        for name in ("objective", "update", "symmetries", "project", "surrogate"):
            fn = getattr(self, name)
            if not callable(fn) and (fn is not None or name == "update"):
                raise TypeError(f"{name} is {fn!r}; it must be a function")
        if self.objective is None and (self.maximize or self.surrogate is not None):
            raise ValueError("objective is None, so there is nothing to maximize or for a surrogate to bound")
        require_spaces(self.space)
        if isinstance(self.update, InnerSolve) and self.update.within is not None:
            object.__setattr__(self, "update", self.update.within(self.space))

    @property
    def _projects(self) -> bool:
        """Does ``project`` say more than that every point is feasible?"""
        return self.project not in (None, unconstrained)

    def _watched(self) -> tuple[Any, ...]:
        """A method or a callable object may read attributes that change."""
        _, parts = vars(self).get("_recipe", (None, vars(self).values()))
        return tuple(filter(callable, parts))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return vars(self).get("_recipe") or super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        named = (f"{k}={getattr(f, '__name__', type(f).__name__)}" for k, f in vars(self).items() if callable(f))
        return f"Algorithm({', '.join(named)})"


def unconstrained(x: PyTree, *args: Any) -> PyTree:
    """Return ``x``. Pass this as an algorithm's ``project`` if every point with a finite objective is feasible."""
    return x


def require_algorithm(algorithm: object) -> None:
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm is {algorithm!r}; build one with jaxmm.Algorithm(objective, update)")


def objective_of(part: Algorithm, name: str) -> Objective:
    """Return the objective of an algorithm that is to become part of another."""
    require_algorithm(part)
    if part.objective is None or part.has_aux or part.maximize or not part.descends:
        raise ValueError(
            f"{name} must have an objective that each step lowers, to be combined with others; "
            "it cannot have has_aux=True, maximize=True or descends=False"
        )
    return part.objective


def shaped_like(result: PyTree, x: PyTree, name: str) -> PyTree:
    """Check that a user's function returned something shaped like ``x``, and give it the dtypes of ``x``."""
    got, expected = (jax.tree.map(lambda leaf: getattr(leaf, "shape", ()), side) for side in (result, x))
    if not tree.same_structure(result, x) or got != expected:
        raise ValueError(f"{name} returned shapes {got}; it must return the structure and shapes of x, {expected}")

    def cast(new: Any, old: Any) -> Any:
        if not isinstance(old, Array) or not jnp.issubdtype(old.dtype, jnp.number):
            return new
        if not jnp.issubdtype(old.dtype, jnp.inexact) and jnp.issubdtype(jnp.result_type(new), jnp.inexact):
            raise ValueError(f"{name} returned floats for integers; give the start as floats")
        return jnp.asarray(new, old.dtype)

    return jax.tree.map(cast, result, x)
