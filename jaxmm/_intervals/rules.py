"""How each operation maps intervals."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._intervals import arithmetic as ia
from jaxmm._intervals.arithmetic import Interval
from jaxmm._intervals.graph import Node

Rule = Callable[..., Interval]  # of the node and an interval for each of its inputs

_FUNCTION_ULPS = 16  # XLA's elementary functions are not correctly rounded
SPECIAL_ULPS = 512  # nor, by far, its gamma and error functions
_GAMMA_BOTTOM = 1.4616321449683623
_INF = math.inf

# These only move entries about, by positions that must not vary.
MOVES = """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev scatter slice
split squeeze stack stop_gradient tile transpose unstack sharding_constraint reshard pvary name""".split()  # noqa: SIM905
ADDITIVE = ("add", "add_any", "sub", "neg", "select_n", "convert_element_type", "copy", "name")
SUMS = ("reduce_sum", "cumsum", "scatter-add", "scatter_add")
PRODUCTS = ("dot_general", "conv_general_dilated")
STEPS = ("ceil", "floor", "round", "sign")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_ORDERED = (
    "max",
    "min",
    "clamp",
    "reduce_max",
    "reduce_min",
    "cummax",
    "cummin",
    "and",
    "or",
    "reduce_and",
    "reduce_or",
)


@dataclasses.dataclass(frozen=True)
class Monotone:
    """A monotone function of one number."""

    domain: tuple[float, float] = (-_INF, _INF)
    values: tuple[float, float] = (-_INF, _INF)
    ulps: float = _FUNCTION_ULPS
    amplifies: int = 0  # the rounding of the argument counts times its size to this power

    def __call__(self, node: Node, x: Interval) -> Interval:
        first, last = (node.apply(jnp.clip(end, *self.domain)) for end in x)
        low, high = jnp.minimum(first, last), jnp.maximum(first, last)
        if self.amplifies:
            factor = 1 + ia.ULPS * jnp.finfo(low.dtype).eps * jnp.minimum(x.magnitude, 2000) ** self.amplifies
            low, high = low * jnp.where(low > 0, 1 / factor, factor), high * jnp.where(high > 0, factor, 1 / factor)
        low, high = ia.padded(low, high, self.ulps)
        return Interval(jnp.maximum(low, self.values[0]), jnp.minimum(high, self.values[1]))


_POSITIVE = (0, _INF)
_UNIT = (-1, 1)
MONOTONE = {
    "exp": Monotone(amplifies=1),
    "exp2": Monotone(amplifies=1),
    "expm1": Monotone(values=(-1, _INF)),
    "log": Monotone(_POSITIVE),
    "log2": Monotone(_POSITIVE),
    "log1p": Monotone((-1, _INF), ulps=SPECIAL_ULPS),
    "sqrt": Monotone(_POSITIVE),
    "rsqrt": Monotone(_POSITIVE),
    "cbrt": Monotone(),
    "sinh": Monotone(amplifies=1),
    "tanh": Monotone(values=_UNIT),
    "asinh": Monotone(),
    "acosh": Monotone((1, _INF)),
    "atanh": Monotone(_UNIT, ulps=SPECIAL_ULPS),
    "asin": Monotone(_UNIT),
    "acos": Monotone(_UNIT),
    "atan": Monotone(),
    "logistic": Monotone(values=(0, 1), amplifies=1),
    "softplus": Monotone(ulps=SPECIAL_ULPS, amplifies=1),
    "erf": Monotone(),
    "erfc": Monotone(values=(0, 2), ulps=SPECIAL_ULPS, amplifies=2),
    "erf_inv": Monotone(_UNIT, ulps=SPECIAL_ULPS),
    "log_ndtr": Monotone(values=(-_INF, 0), ulps=SPECIAL_ULPS),
}


def _ordered(node: Node, *inputs: Interval) -> Interval:
    """An operation that is exact, and does not fall in any input."""
    return Interval(node.apply(*(x.low for x in inputs)), node.apply(*(x.high for x in inputs)))


def _move(node: Node, *inputs: Interval) -> Interval:
    if any(parent.value.dtype != node.value.dtype for parent in node.parents):
        raise NotImplementedError(f"the positions given to {node.name} depend on the variables, so it has no bounds")
    return _ordered(node, *inputs)


def _sum(node: Node, *inputs: Interval) -> Interval:
    sizes = [x.magnitude if x.low.dtype == node.value.dtype else x.low for x in inputs]
    terms = inputs[-1].low.size // (max(node.value.size, 1) if node.name == "reduce_sum" else 1)
    return ia.padded(*_move(node, *inputs), terms + ia.ULPS, node.apply(*sizes))


def _product(node: Node, a: Interval, b: Interval) -> Interval:
    contracted = node.params["dimension_numbers"][0][1] if node.name == "dot_general" else range(b.low.ndim)
    return ia.bilinear(node.apply, a, b, math.prod(b.low.shape[axis] for axis in contracted))


def _divide(node: Node, a: Interval, b: Interval) -> Interval:
    if not jnp.issubdtype(node.value.dtype, jnp.floating):
        raise NotImplementedError("there are no bounds for a division of integers that depend on the variables")
    return ia.multiply(a, ia.reciprocal(b))


def integer_power(x: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return ia.reciprocal(integer_power(x, -exponent))
    ulps = ia.ULPS + exponent
    return (
        ia.padded(x.low**exponent, x.high**exponent, ulps)
        if exponent % 2
        else ia.valley(lambda t: t**exponent, x, 0, ulps)
    )


def _power(node: Node, base: Interval, exponent: Interval) -> Interval:
    """On each side of 0 the extremes are at the corners. A negative base has powers with whole exponents only."""

    def corners(first: Array, last: Array) -> Interval:
        return ia.spanned(*(node.apply(b, e) for b in (first, last) for e in ia.ends(exponent)), ulps=_FUNCTION_ULPS)

    right = corners(*(jnp.where(end > 0, end, 0) for end in base))
    left = corners(*(jnp.where(end < 0, end, -0.0) for end in base))
    both = ia.select(base.high < 0, left, ia.hull(left, right))
    whole = (exponent.low == exponent.high) & (exponent.low == jnp.floor(exponent.low))
    some_whole = jnp.floor(exponent.high) >= exponent.low
    return ia.select(base.low < 0, ia.select(whole, both, ia.unbounded_where(some_whole, right)), right)


def _reaches(x: Interval, phase: float, period: float) -> Array:
    """Does the interval hold the phase plus some whole number of periods, or come within rounding of one?"""
    first, last = ia.padded((x.low - phase) / period, (x.high - phase) / period, size=1)
    return jnp.floor(last) >= first


def _wave(crest: float, node: Node, x: Interval) -> Interval:
    low, high = ia.spanned(node.apply(x.low), node.apply(x.high), ulps=_FUNCTION_ULPS)
    low = jnp.where(_reaches(x, crest + math.pi, 2 * math.pi), -1, jnp.maximum(low, -1))
    return Interval(low, jnp.where(_reaches(x, crest, 2 * math.pi), 1, jnp.minimum(high, 1)))


def _tangent(node: Node, x: Interval) -> Interval:
    return ia.unbounded_where(_reaches(x, math.pi / 2, math.pi), Monotone()(node, x))


def _log_gamma(node: Node, x: Interval) -> Interval:
    return ia.unbounded_where(x.low < 0, ia.padded(*ia.valley(node.apply, x, _GAMMA_BOTTOM), SPECIAL_ULPS, 1))


def _polygamma(node: Node, *inputs: Interval) -> Interval:
    """The digamma function and its derivatives are monotone to the right of their poles."""
    *order, x = inputs
    if order and not order[0].is_point:
        raise NotImplementedError("the order of polygamma depends on the variables, so it has no bounds")
    values = [node.apply(*(n.low for n in order), end) for end in x]
    return ia.unbounded_where(x.low <= 0, ia.padded(*ia.spanned(*values), SPECIAL_ULPS, None if order else 1))


def _comparison(node: Node, a: Interval, b: Interval) -> Interval:
    if node.name in ("eq", "ne"):
        one_thing = jnp.broadcast_to(node.inputs[0] is node.inputs[1], node.shape)
        equal = Interval(one_thing | ((a.low == b.high) & (a.high == b.low)), (a.low <= b.high) & (b.low <= a.high))
        return equal if node.name == "eq" else _not(node, equal)
    least, most = node.apply(a.low, b.high), node.apply(a.high, b.low)
    return Interval(least & most, least | most)


def _not(node: Node, x: Interval) -> Interval:
    return Interval(~x.high, ~x.low)


def _select(node: Node, which: Interval, *cases: Interval) -> Interval:
    found = _ordered(node, Interval.of(which.low), *cases)
    for k, case in enumerate(cases):
        is_possible = (which.low.astype(jnp.int32) <= k) & (k <= which.high.astype(jnp.int32))
        found = ia.select(is_possible, ia.hull(found, case), found)
    return found


def _convert(node: Node, x: Interval) -> Interval:
    if jnp.iscomplexobj(node.value):
        raise NotImplementedError("complex numbers have no order, so there are no bounds for them")
    if node.value.dtype == bool:
        return Interval(~x.holds(0), (x.low != 0) | (x.high != 0))
    narrows = jnp.issubdtype(x.low.dtype, jnp.floating) and node.value.dtype.itemsize < x.low.dtype.itemsize
    return ia.padded(*_ordered(node, x)) if narrows else _ordered(node, x)


def _smooth_maximum(node: Node, *inputs: Interval) -> Interval:
    return ia.padded(*_ordered(node, *inputs), SPECIAL_ULPS + inputs[0].low.size // max(node.value.size, 1), 1)


def _sort(node: Node, *inputs: Interval) -> Interval:
    if len(inputs) > 1:
        raise NotImplementedError("there are no bounds for a sort of one array by another, or for an argsort")
    return _ordered(node, *inputs)


RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(SUMS, _sum),
    **dict.fromkeys(PRODUCTS, _product),
    **dict.fromkeys((*STEPS, *_ORDERED, "real"), _ordered),
    **dict.fromkeys(COMPARISONS, _comparison),
    **MONOTONE,
    "add": lambda _, a, b: ia.add(a, b),
    "add_any": lambda _, a, b: ia.add(a, b),
    "sub": lambda _, a, b: ia.subtract(a, b),
    "neg": lambda _, x: ia.negative(x),
    "mul": lambda _, a, b: ia.multiply(a, b),
    "div": _divide,
    "abs": lambda node, x: ia.valley(node.apply, x, ulps=0),
    "square": lambda _, x: ia.square(x),
    "integer_pow": lambda node, x: integer_power(x, node.params["y"]),
    "pow": _power,
    "sin": functools.partial(_wave, math.pi / 2),
    "cos": functools.partial(_wave, 0.0),
    "tan": _tangent,
    "cosh": lambda node, x: ia.valley(node.apply, x, ulps=SPECIAL_ULPS),
    "lgamma": _log_gamma,
    "digamma": _polygamma,
    "polygamma": _polygamma,
    "logaddexp": _smooth_maximum,
    "logsumexp": _smooth_maximum,
    "not": _not,
    "is_finite": lambda _, x: Interval(x.magnitude < _INF, (x.high > -_INF) & (x.low < _INF)),
    "select_n": _select,
    "convert_element_type": _convert,
    "sort": _sort,
}
# Those that a user has registered: functions of the inputs' bounds and the primitive's parameters.
REGISTERED: dict[str, Callable[..., Any]] = {}


def bounds_of(node: Node, *inputs: Interval) -> Interval:
    if node.name in REGISTERED:
        low, high = (jnp.asarray(end, node.value.dtype) for end in REGISTERED[node.name](*inputs, **node.params))
        found = ia.padded(low, high, _FUNCTION_ULPS)
    elif node.name in RULES:
        found = RULES[node.name](node, *inputs)
    else:
        raise NotImplementedError(
            f"there is no interval rule for the primitive {node.name!r}; write the function without it, or give one "
            f"with jaxmm.bounds.register({node.name!r}, rule)"
        )
    return Interval(*(jnp.broadcast_to(end, node.shape) for end in found))


def leaves_domain(node: Node, *inputs: Interval) -> Array | None:
    """Tell where the operation may give NaN for finite numbers; ``None`` if it never does."""
    if node.name in MONOTONE and (domain := MONOTONE[node.name].domain) != (-_INF, _INF):
        return (inputs[0].low < domain[0]) | (inputs[0].high > domain[1])
    if node.name == "pow":
        return (inputs[0].low < 0) & ((inputs[1].low != inputs[1].high) | (inputs[1].low != jnp.floor(inputs[1].low)))
    return inputs[0].holds(0) & inputs[1].holds(0) if node.name == "div" else None
