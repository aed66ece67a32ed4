"""From an objective and a surrogate to an algorithm."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import as_count, one_of
from jaxmm._runtime.leaves import displacement, is_inexact, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import Optimizer, argmin, constrained_argmin, optimizer_steps, step_left
from jaxmm.core.algorithm import Algorithm, Map, Objective, Surrogate, unconstrained
from jaxmm.core.space import is_unbounded
from jaxmm.core.stopping.inner import InnerSolve, in_any_space
from jaxmm.core.within import descent_left, minimize_within, on_vectors

Minimizer: TypeAlias = Map | Optimizer | str | None


def majorize(
    f: Objective,
    g: Surrogate,
    minimize: Minimizer = None,
    *,
    constraints: Callable[..., Array] | None = None,
    inner_steps: int = 10,
    space: PyTree = None,
) -> Algorithm:
    """Return the algorithm that minimizes ``g(., y)`` at each iterate ``y``.

    Args:
        f: The objective ``f(x, *args)``. It is NaN or infinite outside its domain.
        g: The surrogate: ``g(x, y, *args) >= f(x, *args)``, with equality at ``x = y``.
        minimize: ``minimize(y, *args)`` gives the surrogate's argmin. With ``None`` it is found numerically:
            by ``"newton"`` for up to 64 variables and by ``"lbfgs"`` beyond, either of which may be named. An
            optax optimizer takes ``inner_steps`` steps instead. No numerical step raises the surrogate or
            leaves the domain, so a minimum on the domain's edge needs ``constraints``. A run in which
            it is stuck there, or at a kink, ends as ``STALLED``.
        constraints: ``constraints(x, y, *args)`` gives convex majorizers of functions that must be ``<= 0``.
            From a feasible start every iterate is feasible. Meant for small problems.
        inner_steps: The steps of an optax optimizer in each step of the algorithm.
        space: As for ``Algorithm``. The numerical minimizer keeps to it, by projected gradient and Newton steps, and
            finds a minimum on its boundary too.

    Examples:
        >>> import jaxmm
        >>> quartic = jaxmm.majorize(lambda x: x**4 - 10 * x**2, lambda x, y: x**4 - 20 * x * y + 10 * y**2)
        >>> solution = jaxmm.solve(quartic, 3.0)
        >>> print(f"{solution.x:.4f} {jaxmm.rate(quartic, solution):.4f}")
        2.2361 0.3333
    """
    if not callable(g):
        raise TypeError(f"g is {g!r}; it must be a function of (x, y, *args)")
    if constraints is not None and minimize is not None:
        raise ValueError("constraints are handled by the built-in minimizer; pass either them or minimize")
    if callable(minimize):
        return Algorithm(f, minimize, surrogate=g, minimizes=True, space=space)
    if not (minimize is None or isinstance(minimize, Optimizer)):
        one_of(minimize, "minimize", ("newton", "lbfgs"))
    steps = as_count(inner_steps, "inner_steps")

    def inside_domain(y: PyTree, args: tuple[Any, ...]) -> Callable[[PyTree], Array]:
        def surrogate(x: PyTree) -> Array:
            still = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_inexact(leaf) else leaf, x)
            return g(x, y, *args) + jnp.where(jnp.isfinite(f(still, *args)), 0, jnp.inf)

        return surrogate

    def update(y: PyTree, *args: Any) -> PyTree:
        start, unravel = ravel(y)
        surrogate = on_vectors(inside_domain(y, args), unravel)
        if constraints is not None:
            limits = constraints
            return unravel(constrained_argmin(surrogate, lambda z: ravel(limits(unravel(z), y, *args))[0], start))
        if isinstance(minimize, Optimizer):
            return unravel(optimizer_steps(surrogate, start, minimize, steps))
        return unravel(argmin(surrogate, start, minimize))

    def within(space: PyTree) -> Map:
        if is_unbounded(space):
            return minimizing(g, update)
        if isinstance(minimize, Optimizer):
            raise ValueError("an optax optimizer does not keep to a space; leave minimize out")
        return InnerSolve(
            lambda y, *args: minimize_within(inside_domain(y, args), y, space),
            lambda y, *args: descent_left(lambda x: g(x, y, *args), y, space),
        )

    if constraints is None:
        return Algorithm(f, in_any_space(within), surrogate=g, project=unconstrained, space=space)
    if space is not None:
        raise ValueError("pass either constraints or a space; write the space's bounds as further constraints")
    return Algorithm(f, update, surrogate=g)


def minimizing(g: Surrogate, update: Map) -> InnerSolve:
    """Mark ``update`` as a numerical search for a lower point of ``g(., y)``, which can get stuck."""
    return InnerSolve(update, lambda y, *args: step_left(lambda x: g(x, y, *args), y))


def descending(f: Objective, update: Map) -> InnerSolve:
    """Mark ``update`` as a line search on ``f`` itself, which can get stuck."""
    return minimizing(lambda x, y, *args: f(x, *args), update)


def at_point(value: Any, *args: Any) -> Any:
    """Evaluate a parameter that may be given either as a value or as a function."""
    return value(*args) if callable(value) else value


def linearized(f: Objective, y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Array]:
    """Return ``f(y)``, and the gradient there over the flattened variables."""
    z, unravel = ravel(y)
    return jax.value_and_grad(lambda u: f(unravel(u), *args))(z)


def taylor(f: Objective, x: PyTree, y: PyTree, args: tuple[Any, ...]) -> Array:
    """Return the tangent of ``f`` at ``y``, evaluated at ``x``."""
    value, gradient = linearized(f, y, args)
    return value + jnp.sum(gradient * displacement(x, y))
