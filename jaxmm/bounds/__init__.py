"""Simple matrices that dominate a weight matrix. The tighter the bound, the faster the majorization."""

from jaxmm.bounds._rank_one import rank_one

__all__ = ["rank_one"]
