"""Bounds on the second derivative of a function that acts on each entry of an array by itself."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._intervals import arithmetic as ia
from jaxmm._intervals.arithmetic import Interval
from jaxmm._intervals.enclosure import enclosed
from jaxmm._intervals.graph import Node, ancestors
from jaxmm._intervals.rules import ADDITIVE, SPECIAL_ULPS, bounds_of, leaves_domain

_TANH_BEND = math.atanh(3**-0.5)  # where the second derivative of tanh is least
_FAR_TAIL = -30  # below this the second derivative of log Φ is lost in cancellation, and is within 0.002 of -1


class Jet(NamedTuple):
    """Bounds on a value and its first two derivatives. At a kink the second is infinite."""

    value: Interval
    slope: Interval
    bend: Interval


def derivative(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _logistic_density(x: Interval) -> Interval:
    return ia.negative(ia.valley(lambda t: -jax.nn.sigmoid(t) * jax.nn.sigmoid(-t), x, ulps=SPECIAL_ULPS))


def _softplus(x: Interval) -> tuple[Interval, Interval]:
    return ia.padded(jax.nn.sigmoid(x.low), jax.nn.sigmoid(x.high), SPECIAL_ULPS), _logistic_density(x)


def _tanh(x: Interval) -> tuple[Interval, Interval]:
    def bend(t: Array) -> Array:
        return -8 * jnp.tanh(t) * jax.nn.sigmoid(2 * t) * jax.nn.sigmoid(-2 * t)

    turns = [jnp.clip(at, x.low, x.high).astype(x.low.dtype) for at in (-_TANH_BEND, _TANH_BEND)]
    density = _logistic_density(Interval(2 * x.low, 2 * x.high))
    return Interval(4 * density.low, 4 * density.high), ia.spanned(*map(bend, (*x, *turns)), ulps=SPECIAL_ULPS)


def _logistic(x: Interval) -> tuple[Interval, Interval]:
    slope, bend = _tanh(Interval(x.low / 2, x.high / 2))
    return Interval(slope.low / 4, slope.high / 4), Interval(bend.low / 8, bend.high / 8)


def _log_ndtr(x: Interval) -> tuple[Interval, Interval]:
    """The slope h falls, and the second derivative -h (x + h) rises from -1 to 0 (Sampford 1953)."""
    slope = derivative(jax.scipy.special.log_ndtr)
    slack = float(jnp.finfo(x.low.dtype).eps) ** 0.3

    def bend(t: Array) -> Array:
        t = jnp.maximum(t, _FAR_TAIL)
        return -slope(t) * (t + slope(t))

    low = jnp.where(x.low < _FAR_TAIL, -1, jnp.maximum((1 + slack) * bend(x.low), -1))
    slopes = Interval((1 - slack) * slope(x.high), (1 + slack) * slope(x.low))
    return slopes, Interval(low, jnp.minimum((1 - slack) * bend(x.high), 0))


# Automatic differentiation writes these derivatives with terms that cancel, which intervals cannot see.
_DERIVATIVES = {"softplus": _softplus, "tanh": _tanh, "logistic": _logistic, "log_ndtr": _log_ndtr}


def _chained(node: Node, value: Interval, inner: Jet, inputs: Sequence[Interval]) -> Jet:
    if node.name in _DERIVATIVES:
        slope, bend = _DERIVATIVES[node.name](inner.value)
    else:
        first = derivative(node.of_parents)
        results, found = enclosed(lambda x: (first(x), derivative(first)(x)), inner.value)
        slope, bend = (found[item] for item in results)
    outside = leaves_domain(node, *inputs)
    outside = jnp.isinf(value.magnitude) & (node.name != "exp") | (outside is not None and outside)
    total = ia.add(ia.multiply(bend, ia.square(inner.slope)), ia.multiply(slope, inner.bend))
    return Jet(value, ia.multiply(slope, inner.slope), ia.unbounded_where(outside, total))


def _larger(value: Interval, a: Jet, b: Jet) -> Jet:
    def either(first: Interval, second: Interval, between: Interval) -> Interval:
        return ia.select(a.value.low > b.value.high, first, ia.select(b.value.low > a.value.high, second, between))

    kink = ia.hull(a.bend, b.bend)
    kink = kink._replace(high=jnp.full_like(kink.high, jnp.inf))
    return Jet(value, either(a.slope, b.slope, ia.hull(a.slope, b.slope)), either(a.bend, b.bend, kink))


def _negative(jet: Jet) -> Jet:
    return Jet(*map(ia.negative, jet))


def _jet(node: Node, *inputs: Jet) -> Jet:
    values = [jet.value for jet in inputs]
    value = bounds_of(node, *values)
    if node.name in ADDITIVE:
        fixed = node.name == "select_n"
        return Jet(value, *(bounds_of(node, *values[:fixed], *(jet[k] for jet in inputs[fixed:])) for k in (1, 2)))
    if node.name in ("mul", "div"):
        a, b = inputs
        if not isinstance(node.inputs[1], Node):
            return Jet(value, bounds_of(node, a.slope, b.value), bounds_of(node, a.bend, b.value))
        cross = ia.multiply(a.slope, b.slope)
        slope = ia.add(ia.multiply(a.slope, b.value), ia.multiply(a.value, b.slope))
        return Jet(
            value,
            slope,
            ia.add(ia.add(ia.multiply(a.bend, b.value), ia.multiply(a.value, b.bend)), ia.add(cross, cross)),
        )
    if node.name in ("max", "abs"):
        return _larger(value, inputs[0], inputs[1] if node.name == "max" else _negative(inputs[0]))
    if node.name == "min":
        return _negative(_larger(ia.negative(value), *map(_negative, inputs)))
    [inner] = (jet for jet, item in zip(inputs, node.inputs, strict=True) if isinstance(item, Node))
    return _chained(node, value, inner, values)


def bend_within(result: Node, root: Node, span: Interval) -> Interval:
    """Bound the second derivative of ``result`` in ``root``, entry by entry."""
    jets = {root: Jet(span, Interval.of(jnp.ones_like(span.low)), Interval.of(jnp.zeros_like(span.low)))}

    def look_up(item: Node | Array) -> Jet:
        if isinstance(item, Node):
            return jets[item]
        zero = Interval.of(jnp.zeros_like(item))
        return Jet(Interval.of(item), zero, zero)

    for node in ancestors([result], [root]):
        jets[node] = _jet(node, *map(look_up, node.inputs))
    return Interval(*(jnp.broadcast_to(end, result.shape) for end in jets[result].bend))
