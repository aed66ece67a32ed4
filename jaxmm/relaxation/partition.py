"""Reading and writing one block of an iterate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmm._runtime.tree import PyTree


class Block(NamedTuple):
    """A key of a dict, a position in a sequence, or positions in a vector."""

    where: Any
    in_vector: bool

    def get(self, x: PyTree) -> PyTree:
        if self.in_vector:
            if not isinstance(x, jax.Array) or x.ndim != 1:
                raise ValueError("x must be one vector when blocks are given by indices")
            if self.where.max() >= len(x) or self.where.min() < -len(x):
                raise ValueError(f"the block {self.where.tolist()} reaches outside x, which has {len(x)} entries")
        elif self.where not in (x if isinstance(x, Mapping) else range(len(x)) if isinstance(x, tuple | list) else ()):
            raise ValueError(f"x has no block {self.where!r}; it must be a dict, tuple or list that has every block")
        return x[self.where]

    def put(self, x: PyTree, value: PyTree) -> PyTree:
        if self.in_vector:
            return x.at[self.where].set(value)
        if isinstance(x, Mapping):
            return {**x, self.where: value}
        items = [value if k == self.where else item for k, item in enumerate(x)]
        return x._make(items) if hasattr(x, "_make") else type(x)(items)


def as_blocks(places: Sequence[Any], in_vector: bool) -> list[Block]:
    if not in_vector:
        return [Block(place, False) for place in places]
    sets = [np.asarray(place) for place in places]
    for positions in sets:
        if positions.dtype.kind not in "iu" or positions.ndim > 1 or np.unique(positions).size != positions.size:
            raise ValueError(f"the block {positions.tolist()} must be a list of distinct integer positions")
    return [Block(positions, True) for positions in sets]
