"""Checks of an untraced call's own inputs, which the host makes before anything is compiled or run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend.core import Primitive

_GUARD = Primitive("guard")
_GUARD.multiple_results = True
_GUARD.def_abstract_eval(lambda *_, check: [])


class Guard(NamedTuple):
    check: Callable[..., None]
    positions: list[int]  # of its arguments, among the call's inputs
    dtypes: list[str]  # that the program gives them

    def __call__(self, inputs: Sequence[Any]) -> None:
        with np.errstate(all="ignore"):
            self.check(*(np.asarray(inputs[k], dtype) for k, dtype in zip(self.positions, self.dtypes, strict=True)))


def guard(check: Callable[..., None], *inputs: Array) -> None:
    """Have each run of the call that is being traced begin with ``check(*inputs)``, on NumPy arrays."""
    _GUARD.bind(*inputs, check=check)


def guards_of(jaxpr: Any) -> list[Guard]:
    positions = {variable: k for k, variable in enumerate(jaxpr.invars)}
    return [
        Guard(each.params["check"], [positions[v] for v in each.invars], [v.aval.dtype.name for v in each.invars])
        for each in jaxpr.eqns
        if each.primitive is _GUARD
    ]
