"""Simple matrices that dominate a weight matrix. The tighter the bound, the faster the majorization."""

from jaxmm.bounds._diagonal import diagonal
from jaxmm.bounds._min_trace import MinTrace, min_trace
from jaxmm.bounds._rank_one import rank_one

__all__ = ["MinTrace", "diagonal", "min_trace", "rank_one"]
