"""Bounds on a JAX function over a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_array
from jaxmm._intervals import rules, sharp
from jaxmm._intervals.arithmetic import Interval, unbounded_where
from jaxmm._intervals.boxes import as_box, check_box
from jaxmm._intervals.enclosure import Enclosure, enclosed
from jaxmm._intervals.graph import Node, variable
from jaxmm._intervals.smooth import Smooth
from jaxmm._runtime.tree import PyTree


def enclose(fn: Callable[[PyTree], PyTree], lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """Return ``(low, high)`` with ``low <= fn(x) <= high`` for all ``lower <= x <= upper``, by interval arithmetic.

    The bounds allow for rounding, and hold wherever ``fn`` is not NaN. They are tight if each variable occurs once,
    and otherwise grow looser as the box widens. ``fn`` may be a ``jax.grad`` or ``jax.hessian``; at a kink those are
    whatever JAX makes them. A loop or ``lax.cond`` over the variables, like any primitive without a rule, raises
    ``NotImplementedError``; see ``register``.

    Args:
        fn: A function of one argument.
        lower: The lower corner: an array, or a pytree of them. Its entries may be infinite.
        upper: The upper corner.

    Returns:
        Two pytrees like the result of ``fn``.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print("%.4f %.4f" % jaxmm.bounds.enclose(lambda x: jnp.exp(-(x**2)), -1.0, 2.0))
        0.0183 1.0000
    """
    if not callable(fn):
        raise TypeError(f"fn is {fn!r}; it must be a function")
    return _enclose(fn, *as_box(lower, upper), registered=tuple(rules.REGISTERED.items()))


@checked
def _enclose(checks: Checks, fn: Any, lower: PyTree, upper: PyTree, *, registered: Any) -> tuple[PyTree, PyTree]:
    """What is ``registered`` is passed only so that a new rule compiles anew."""
    check_box(checks, lower, upper)
    lows, structure = jax.tree.flatten(lower)
    boxes = [Interval(low, high) for low, high in zip(lows, jax.tree.leaves(upper), strict=True)]
    results, found = enclosed(lambda *leaves: fn(jax.tree.unflatten(structure, leaves)), *boxes)
    return checks.blank((jax.tree.map(lambda r: found[r].low, results), jax.tree.map(lambda r: found[r].high, results)))


def remainder(fn: Callable[[Array], Array], at: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """Return ``(low, high)`` with ``low <= (fn(x) - fn(at) - fn'(at)(x - at)) / (x - at)² <= high`` on an interval.

    These are the coefficients of quadratics that touch ``fn`` at ``at``, and lie below and above it from ``lower`` to
    ``upper``. Where the second derivative is monotone they are sharp, and they are never worse than its bounds are.

    Args:
        fn: A function that acts on each entry of an array by itself.
        at: The support points.
        lower: Where each interval begins.
        upper: Where it ends.

    Returns:
        Two arrays like ``at``. If ``fn`` jumps, both are infinite. At a convex kink, ``high`` is infinite.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print("%.4f %.4f" % jaxmm.bounds.remainder(jnp.exp, 0.5, 0.0, 1.0))
        0.7026 0.9808
    """
    centre = as_array(at, "at")
    ends = [
        jnp.broadcast_to(as_array(end, name, dtype=centre.dtype), centre.shape)
        for name, end in (("lower", lower), ("upper", upper))
    ]
    return _remainder(fn, centre, ends[0], ends[1], registered=tuple(rules.REGISTERED.items()))


@checked
def _remainder(
    checks: Checks, fn: Any, at: Array, lower: Array, upper: Array, *, registered: Any
) -> tuple[Array, Array]:
    checks.finite({"at": at, "lower": lower, "upper": upper}, "the interval")
    checks.reject((at < lower) | (at > upper), "at{at} is {value}; it must lie from lower to upper", value=at)
    graph = Smooth()
    root = variable(jnp.asarray(at))
    result = graph.settled(graph.call(fn, root))
    if isinstance(result, Node) and graph.root_of(result) is not root:
        raise ValueError("fn must act on each entry of its argument by itself, as jnp.exp does")
    zeros = jnp.zeros_like(at)
    is_curved = isinstance(result, Node) and result is not root
    found = sharp.curvature(result, root, at - lower, upper - at) if is_curved else Interval(zeros, zeros)
    gates = Enclosure(graph.gates, {root: Interval(lower, upper)})
    for gate in graph.gates:
        changes = gates[gate].low != gates[gate].high
        found = unbounded_where(changes if gate.shape == root.shape else changes.any(), found)
    return checks.blank((found.low / 2, found.high / 2))


def register(primitive: Any, rule: Callable[..., tuple[ArrayLike, ArrayLike]]) -> None:
    """Teach ``enclose``, ``majorizers.automatic`` and ``check`` a primitive, or replace its rule.

    Args:
        primitive: One of JAX's elementary operations, or its name as the error message gave it.
        rule: ``rule(*operands, **parameters)`` gets a pair ``(low, high)`` for each operand, and the primitive's own
            parameters, and returns such a pair for its result. That is then widened for rounding. ``automatic``
            takes a primitive with one operand and a result of that shape to be smooth, and to act entry by entry.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> jaxmm.bounds.register("rem", lambda x, modulus: (-modulus[1], modulus[1]))
        >>> print("%.1f %.1f" % jaxmm.bounds.enclose(lambda x: jnp.fmod(x, 3.0), 0.0, 10.0))
        -3.0 3.0
    """
    name = getattr(primitive, "name", primitive)
    if not isinstance(name, str) or not callable(rule):
        raise TypeError("register takes a JAX primitive or its name, and a function")
    rules.REGISTERED[name] = rule
