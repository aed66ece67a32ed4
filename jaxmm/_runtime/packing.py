"""Fewer results for a compiled call, since each costs microseconds."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._runtime.tree import PyTree


def _place(leaf: Any) -> str | None:
    dtype = jnp.result_type(leaf)
    return dtype.name if jnp.ndim(leaf) == 0 and isinstance(dtype, np.dtype) else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree with its scalars stacked by dtype."""

    scalars: dict[str, Array]
    arrays: list[Array]
    places: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, x: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(x)
        places = tuple(map(_place, leaves))
        groups = {kind: [leaf for leaf, place in zip(leaves, places, strict=True) if place == kind] for kind in places}
        arrays = groups.pop(None, [])
        return cls({str(kind): jnp.stack(group) for kind, group in groups.items()}, arrays, places, structure)

    def unpacked(self, xp: Any = np) -> PyTree:
        """Return the pytree; with ``xp=jnp`` while it is traced. Leading axes that were added stay in front."""
        stacks = {kind: xp.moveaxis(xp.asarray(stack), -1, 0) for kind, stack in self.scalars.items()}
        sources: dict[str | None, Any] = {kind: iter(stack) for kind, stack in stacks.items()}
        sources[None] = iter(self.arrays)
        return jax.tree.unflatten(self.structure, [next(sources[place]) for place in self.places])


def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return a placeholder. NumPy compiles nothing for it, but has no random keys."""
    return (np if isinstance(dtype, np.dtype) else jnp).zeros(shape, dtype)
