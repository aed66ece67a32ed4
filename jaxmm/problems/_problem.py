"""An algorithm with a stack of instances."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmm._data.inputs import as_count
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm

Instance = tuple[Any, ...]  # the start, and then the args


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An algorithm and instances for it, stacked along their first axis as ``jaxmm.batch`` takes them.

    Attributes:
        name: The name of the function that drew the instances.
        algorithm: The plain MM algorithm. It is the same object for all seeds and sizes.
        starts: The start of each instance, as NumPy arrays.
        args: The tuple of the algorithm's further arguments, each with an entry for each instance.
        credit: The source of the algorithm.
    """

    name: str
    algorithm: Algorithm
    starts: PyTree
    args: tuple[np.ndarray, ...]
    credit: str

    def instance(self, index: int = 0) -> Instance:
        """Return ``(start, *args)`` of one instance, as in ``jaxmm.solve(problem.algorithm, *problem.instance(3))``."""
        index = as_count(index, "index", -self._count, self._count - 1, f" for {self._count} instances")
        return jax.tree.map(lambda stack: stack[index, ...], (self.starts, *self.args))

    @property
    def _count(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])

    def __repr__(self) -> str:
        return f"{self.name}: {self._count:,} instance{'s' * (self._count != 1)}, after {self.credit}"


def stacked(
    draw: Callable[[np.random.Generator], Instance], count: int, seed: int, dtype: DTypeLike | None
) -> tuple[PyTree, tuple[np.ndarray, ...]]:
    """Return the starts and the args of ``count`` instances, each drawn from a generator of its own."""
    floats = _as_float_type(dtype)
    generators = np.random.default_rng(as_count(seed, "seed", 0)).spawn(as_count(count, "count"))

    def stack(*members: Any) -> np.ndarray:
        return np.array(members, floats if np.asarray(members[0]).dtype.kind == "f" else np.int32)

    starts, *args = jax.tree.map(stack, *map(draw, generators))
    return starts, tuple(args)


def _as_float_type(dtype: DTypeLike | None) -> np.dtype:
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    wanted = widest if dtype is None else np.dtype(dtype)
    if wanted not in (np.float32, np.float64):
        raise ValueError(f"dtype is {wanted}; it must be float32 or float64")
    if wanted.itemsize > widest.itemsize:
        raise ValueError("dtype is float64, which JAX has not enabled; call jax.config.update('jax_enable_x64', True)")
    return wanted
