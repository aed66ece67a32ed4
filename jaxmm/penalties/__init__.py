"""Penalties with their proximal maps, for ``majorizers.proximal_gradient``, ``quadratic`` and ``proximal_distance``,
and for ``models.regression``.

A penalty applies to each array in ``x``. Its ``strength`` is usually a non-negative number. If ``x`` is a dict or
tuple, it can be a dict or tuple with a strength for each part, where 0 exempts a part. It can also be a function of the
algorithm's ``args`` that returns either form. The strength can then vary, and be differentiated, without a new
compilation. For the penalties that are sums over entries, a strength may also be an array.
"""

from jaxmm.penalties._base import Penalty
from jaxmm.penalties._linked import group, indicator, nuclear, total_variation
from jaxmm.penalties._separable import elastic_net, l1, mcp, scad

__all__ = ["Penalty", "elastic_net", "group", "indicator", "l1", "mcp", "nuclear", "scad", "total_variation"]
