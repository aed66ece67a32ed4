"""What one member of a batch needs, read from its jaxpr."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

_LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_LIVE_ARRAYS = 16  # of the largest size, at any one time
_SPLIT_WORK = 2000  # from about this much arithmetic, jaxlib may split a stacked LAPACK call


class Footprint(NamedTuple):
    bytes: int  # an estimate
    threadsafe: bool


def equations(jaxpr: Any, seen: set[int]) -> Iterator[Any]:
    if id(jaxpr) in seen:
        return
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner, seen)


def footprint(jaxpr: Any) -> Footprint:
    """Return an estimate of a member's bytes, and whether members may safely run in several threads.

    jaxlib splits LAPACK calls on large stacks of matrices over XLA's thread pool and waits for them from within
    that pool, so as many such calls at once as there are cores never return.
    """
    largest, threadsafe = 1, True
    for equation in equations(jaxpr, set()):
        shapes = [getattr(v.aval, "shape", ()) for v in equation.outvars]
        largest = max([largest, *map(math.prod, shapes)])
        if equation.primitive.name in _LAPACK and math.prod((shape := max(shapes, key=math.prod))[:-2]) > 1:
            threadsafe &= math.prod(shape) * min(shape[-2:]) < _SPLIT_WORK
    return Footprint(8 * _LIVE_ARRAYS * largest, threadsafe)
