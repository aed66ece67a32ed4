"""Bounds on weight matrices and on functions. The tighter the bound, the faster the majorization."""

from jaxmm.bounds._diagonal import diagonal
from jaxmm.bounds._enclose import enclose, register, remainder
from jaxmm.bounds._min_trace import MinTrace, min_trace
from jaxmm.bounds._rank_one import rank_one

__all__ = ["MinTrace", "diagonal", "enclose", "min_trace", "rank_one", "register", "remainder"]
