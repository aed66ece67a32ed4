"""What one member of a batch needs, read from its jaxpr."""

import math
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxmm._runtime import xla
from jaxmm._runtime.jaxprs import entries, equations, inner_jaxprs, largest_array

_LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_LIVE_ARRAYS = 16  # of the largest size, at any one time
_TINY = 2**13  # entries, below which calls of a linear algebra library cost more than they save
_SPLIT_WORK = 2000  # from about this much arithmetic, jaxlib may split a stacked LAPACK call


class Footprint(NamedTuple):
    bytes: int  # an estimate
    is_tiny: bool
    threadsafe: bool
    has_single_kernels: bool  # which cannot hold calls of a library


def _largest_of_its_own(jaxpr: Any, shared: frozenset[int]) -> int:
    """Pass over the inputs that have the size of a ``shared`` argument, and over what is made of those alone."""
    is_common: dict[Any, bool] = {}
    largest = 1
    for equation in equations(jaxpr):
        inputs = [v for v in equation.invars if not isinstance(v, Literal)]
        common = all(is_common.get(v, entries(v) in shared) for v in inputs)
        for variable in equation.outvars:
            is_common[variable] = common or (bool(inner_jaxprs(equation)) and entries(variable) in shared)
            largest = max(largest, 1 if is_common[variable] else entries(variable))
    return largest


def footprint(jaxpr: Any, mapped: frozenset[int] = frozenset(), shared: frozenset[int] = frozenset()) -> Footprint:
    """Return an estimate of a member's bytes, and whether members may safely run in several threads.

    ``mapped`` and ``shared`` are the sizes of its arguments.
    """
    threadsafe = not xla.STACKED_LAPACK_CAN_DEADLOCK or not any(map(_may_be_split, equations(jaxpr)))
    largest = max({_largest_of_its_own(jaxpr, shared - mapped), *mapped})
    has_single_kernels = any(map(xla.is_one_kernel_mark, equations(jaxpr)))
    return Footprint(8 * _LIVE_ARRAYS * largest, largest_array(jaxpr) < _TINY, threadsafe, has_single_kernels)


def _may_be_split(equation: Any) -> bool:
    if equation.primitive.name not in _LAPACK:
        return False
    shape = max((variable.aval.shape for variable in equation.outvars), key=math.prod)
    return math.prod(shape[:-2]) > 1 and math.prod(shape) * min(shape[-2:]) >= _SPLIT_WORK
