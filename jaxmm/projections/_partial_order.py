"""Isotonic regression on a directed graph, by recursive minimum cuts.

A block of the fit splits if some upper set of it has a positive sum of residuals, and the best such set is the
source side of a minimum cut. All blocks are cut at once, by a push-relabel method that moves every node in
each pass.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import RowWeights, Vector
from jaxmm._data.intake import intake
from jaxmm._data.origins import Shift
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import is_traced
from jaxmm.projections._common import observed
from jaxmm.projections._pooling import block_means


def _stranded(supply: Array, noise: Array, edges: Array, usable: Array) -> Array:
    """Send supply up the edges to the nodes in deficit; return the nodes from which none can then be reached."""
    n = len(supply)
    count = len(edges)
    tails, heads = jnp.concatenate([edges, edges[:, ::-1]]).T
    arcs = jnp.arange(2 * count)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        excess, flow, heights = carry
        room = jnp.concatenate([jnp.where(usable, jnp.inf, 0).astype(flow.dtype), flow])
        lowest = jax.ops.segment_min(jnp.where(room > 0, heights[heads], n), tails, n)
        heights = jnp.where(excess < -noise, 0, jnp.maximum(heights, jnp.minimum(lowest, n - 1) + 1))
        # No path crosses a height that no node has.
        heights = jnp.where(heights > jnp.argmin(jnp.zeros(n + 1, bool).at[heights].set(True)), n, heights)
        downhill = (room > 0) & (heights[tails] == heights[heads] + 1) & (heights[tails] < n)
        chosen = arcs == jax.ops.segment_min(jnp.where(downhill, arcs, 2 * count), tails, n)[tails]
        sent = jnp.where(chosen & (excess > noise)[tails], jnp.minimum(excess[tails], room), 0)
        return excess.at[tails].add(-sent).at[heads].add(sent), flow + sent[:count] - sent[count:], heights

    start = (supply, jnp.zeros(count, supply.dtype), jnp.zeros(n, jnp.int32))
    return control.while_loop(lambda c: jnp.any((c[0] > noise) & (c[2] < n)), advance, start)[2] == n


def partial_order_fit(y: Array, weights: Array, edges: Array) -> Array:
    n = len(y)
    values, masses = jax.lax.stop_gradient((y, weights))

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks = carry[0]
        means = block_means(values, masses, blocks)
        supply = masses * (values - means)
        noise = 4 * tree.eps(y) * jax.ops.segment_max(jnp.abs(masses * values) + jnp.abs(supply), blocks, n)[blocks]
        upper = _stranded(supply, noise, edges, blocks[edges[:, 0]] == blocks[edges[:, 1]])
        gains = (jax.ops.segment_sum(part, blocks, n)[blocks] for part in (supply * upper, -supply * ~upper))
        upper &= jnp.minimum(*gains) > noise
        halves = 2 * blocks + upper
        return jax.ops.segment_min(jnp.arange(n, dtype=jnp.int32), halves, 2 * n)[halves], upper.any()

    blocks, _ = control.while_loop(lambda carry: carry[1], split, (jnp.zeros(n, jnp.int32), jnp.asarray(True)))
    return block_means(y, weights, blocks)


def as_edges(edges: Any) -> Array:
    pairs: Any = jnp.asarray(edges) if is_traced(edges) else np.asarray(edges)
    if pairs.size == 0:
        return jnp.zeros((1, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(f"edges is {pairs.dtype}{list(pairs.shape)}; it must be pairs (i, j) of integers")
    return pairs


def check_edges(checks: Checks, edges: Array, n: int) -> Array:
    checks.reject((edges < 0) | (edges >= n), f"edges{{at}} is {{value}}; it must be from 0 to {n - 1}", value=edges)
    return jnp.clip(edges, 0, n - 1)


def partial_order(y: ArrayLike, weights: ArrayLike | None = None, *, edges: ArrayLike) -> Array:
    """Return the nearest ``x`` with ``x[i] <= x[j]`` for each pair ``(i, j)`` in ``edges``, exactly.

    A cycle ties its entries together. The search suits up to some thousands of entries.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.projections.partial_order([4, 2, 5], edges=[(0, 1), (0, 2)]))
        [3. 3. 5.]
    """
    return _partial_order(y, weights, as_edges(edges))


@intake(Shift("y", None))
def _partial_order(checks: Checks, y: Vector, weights: RowWeights, edges: Array) -> Array:
    y, weights = observed(checks, y, weights)
    edges = check_edges(checks, edges, len(y))
    return checks.blank(partial_order_fit(jnp.where(checks.valid, y, 0), jnp.where(checks.valid, weights, 1), edges))
