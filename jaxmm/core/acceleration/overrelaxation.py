"""Over-relaxation."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Accelerator, Pair, Proposal


@dataclasses.dataclass(frozen=True)
class OverRelaxation(Accelerator):
    """Try ``x + factor * (A(x) - x)``. ``diagnose`` reports the best ``factor``."""

    factor: float = 1.8

    def __post_init__(self) -> None:
        object.__setattr__(self, "factor", float(self.factor))
        if not 0 < self.factor < float("inf"):
            raise ValueError(f"factor is {self.factor}; it must be positive and finite")

    def _start(self, x: PyTree) -> None:
        return None

    def _propose(self, memory: None, pair: Pair) -> Proposal:
        return Proposal(tree.step(pair.point, self.factor, pair.residual), jnp.asarray(True))

    def _observe(self, memory: None, old: Pair, new: Pair, extrapolated: Array, accepted: Array) -> None:
        return None
