"""What one member of a batch needs, read from its jaxpr."""

import math
from typing import Any, NamedTuple

from jaxmm._runtime import xla
from jaxmm._runtime.jaxprs import equations, largest_array

_LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
_LIVE_ARRAYS = 16  # of the largest size, at any one time
_SPLIT_WORK = 2000  # from about this much arithmetic, jaxlib may split a stacked LAPACK call


class Footprint(NamedTuple):
    bytes: int  # an estimate
    threadsafe: bool
    has_single_kernels: bool  # which cannot hold calls of a library


def footprint(jaxpr: Any) -> Footprint:
    """Return an estimate of a member's bytes, and whether members may safely run in several threads."""
    threadsafe = not xla.STACKED_LAPACK_CAN_DEADLOCK or not any(map(_may_be_split, equations(jaxpr)))
    return Footprint(
        8 * _LIVE_ARRAYS * largest_array(jaxpr), threadsafe, any(map(xla.is_one_kernel_mark, equations(jaxpr)))
    )


def _may_be_split(equation: Any) -> bool:
    if equation.primitive.name not in _LAPACK:
        return False
    shape = max((variable.aval.shape for variable in equation.outvars), key=math.prod)
    return math.prod(shape[:-2]) > 1 and math.prod(shape) * min(shape[-2:]) >= _SPLIT_WORK
