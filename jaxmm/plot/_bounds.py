"""A picture of how tightly weights are bounded."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmm import bounds
from jaxmm._data.inputs import as_array, one_of
from jaxmm.plot._canvas import titled


def rank_one_bound(weights: Any, method: str = "optimal", *, show: str = "cells", ax: Axes | None = None) -> Axes:
    """Plot the bound ``u[i] * v[j]`` of ``bounds.rank_one`` against ``weights[i, j]``, or plot ``u`` or ``v``.

    The nearer the cells lie to the diagonal, the fewer steps a low-rank fit by majorization tends to take.
    To compare methods, draw them on the same axes.

    Args:
        weights: A non-negative matrix. Cells of weight 0 are left out.
        method: One of those of ``bounds.rank_one``.
        show: ``"cells"``, or ``"rows"`` for ``u``, or ``"columns"`` for ``v``.
        ax: The Matplotlib axes to draw on.
    """
    one_of(show, "show", ("cells", "rows", "columns"))
    table = np.asarray(as_array(weights, "weights", ndim=2, masked=0))
    u, v = map(np.asarray, bounds.rank_one(weights, method))
    if show == "cells":
        ax = titled(ax, "weight", "bound")
        ax.loglog(table[table > 0], np.outer(u, v)[table > 0], ".", alpha=0.6, label=method)
        ax.plot(*[[table[table > 0].min(initial=table.max()), table.max()]] * 2, "k", lw=1)
    else:
        ax = titled(ax, show.removesuffix("s"), "u" if show == "rows" else "v")
        ax.plot(u if show == "rows" else v, "o-", ms=4, label=method)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax
