"""The options of ``solve``, checked and split into what is traced and what is compiled in."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import jax
import numpy as np
from jax import Array

from jaxmm._data.inputs import as_count, one_of
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.acceleration import Accelerator, as_accelerator

MAX_STEPS = 10_000
_MOST_STEPS = 2**30  # evaluations are counted in int32
_STATIC = {"static": True}


class SolveOptions(TypedDict, total=False):
    """The keywords of ``solve``, which every model passes on."""

    max_steps: int | Array
    atol: float | Array | None
    rtol: float | Array | None
    xtol: float | Array | None
    stop: Callable[..., Array] | None
    accelerate: str | Accelerator | None
    history: bool | str | Callable[..., Any]
    progress: bool
    derivatives: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """Changing ``max_steps`` (without a history) or a tolerance compiles nothing anew."""

    max_steps: Any
    tolerances: dict[str, Any]
    stop: Callable[..., Array] | None
    history: bool | str | Callable[..., Any]
    schedule: Callable[..., Any] | None
    unrolled_steps: int | None = dataclasses.field(metadata=_STATIC)  # None for implicit derivatives
    accelerator: Accelerator | None = dataclasses.field(metadata=_STATIC)
    history_length: int = dataclasses.field(metadata=_STATIC)
    progress: bool = dataclasses.field(metadata=_STATIC)
    starts: int | None = dataclasses.field(metadata=_STATIC)  # this and the key are a model's
    key: Any

    @property
    def default_rule(self) -> bool:
        return not self.tolerances and self.stop is None

    @property
    def may_stall(self) -> Any:
        """Whether a run without progress ends early. Tolerances of 0, or a ``stop``, ask for all the steps."""
        if self.stop is not None:
            return False
        return not self.tolerances or functools.reduce(operator.or_, (t > 0 for t in self.tolerances.values()))


def _as_tolerance(value: Any, name: str) -> Any:
    if isinstance(value, numbers.Real):
        return float(value)
    if not isinstance(value, Array | np.ndarray) or value.shape != ():
        raise ValueError(f"{name} is {value!r}; it must be a non-negative number or None")
    return value


def as_options(
    given: Mapping[str, Any],
    *,
    accelerate: str | None,
    schedule: Callable[..., Any] | None = None,
    starts: Any = None,
    key: Any = None,
) -> Options:
    """Check the keywords of ``solve``; ``accelerate`` is the caller's default, unless the steps are unrolled."""
    for name in given.keys() - SolveOptions.__optional_keys__:
        known = ", ".join(SolveOptions.__annotations__)
        raise TypeError(f"unexpected keyword {name!r}; the options of a solve are {known}")
    history = given.get("history") or False
    stop = given.get("stop")
    if not (isinstance(history, bool) or history == "iterates" or callable(history)):
        raise ValueError(f"history is {history!r}; pass True, 'iterates' or a function of (x, *args)")
    if stop is not None and not callable(stop):
        raise ValueError(f"stop is {stop!r}; pass a function of (state, *args) that returns a boolean")
    if schedule is not None and not callable(schedule):
        raise ValueError(f"schedule is {schedule!r}; pass a function of (step, *args) that returns that step's args")
    if (starts is None) != (key is None) or not (key is None or isinstance(key, Array | np.ndarray)):
        raise ValueError("random starts need both starts and key, such as jax.random.key(0)")
    unrolled = one_of(given.get("derivatives", "implicit"), "derivatives", ("implicit", "unrolled")) == "unrolled"
    max_steps: Any = given.get("max_steps", MAX_STEPS)
    if history or unrolled or not is_traced(max_steps):
        max_steps = np.int32(as_count(max_steps, "max_steps", 0, _MOST_STEPS))
    tolerances = {name: given.get(name) for name in ("atol", "rtol", "xtol")}
    return Options(
        max_steps=max_steps,
        tolerances={name: _as_tolerance(value, name) for name, value in tolerances.items() if value is not None},
        stop=stop,
        history=history,
        schedule=schedule,
        unrolled_steps=int(max_steps) if unrolled else None,
        accelerator=as_accelerator(given.get("accelerate", None if unrolled else accelerate)),
        history_length=int(max_steps) + 1 if history else 0,
        progress=bool(given.get("progress")),
        starts=None if starts is None else as_count(starts, "starts"),
        key=key,
    )
