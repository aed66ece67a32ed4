"""What a check has found, and its wording."""

import contextlib
import contextvars
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_NAMED = 8
_USUAL_DIGITS = 6
_ALL_DIGITS = 17
_LABELS: contextvars.ContextVar[Callable[[str], Any]] = contextvars.ContextVar("labels", default=lambda axis: None)
_ROWS = ("rows", "persons", "objects", "cells", "variables")
_AXES = dict.fromkeys(_ROWS, "rows") | dict.fromkeys(("columns", "items"), "columns")
_LISTED = re.compile(r"(\w+) \{which\}(?! of (?!design|x\b|data))")  # unless the columns are another argument's


@contextlib.contextmanager
def naming(labels: Callable[[str], Any]) -> Iterator[None]:
    """Let messages give the ``labels`` of the axes ``"rows"`` and ``"columns"`` beside positions."""
    token = _LABELS.set(labels)
    try:
        yield
    finally:
        _LABELS.reset(token)


def _labelled(noun: str, positions: Any, length: int | None = None) -> str:
    labels = _LABELS.get()(_AXES.get(noun, ""))
    if noun == "variables" and _LABELS.get()("columns") is not None:
        labels = _LABELS.get()("columns")
    if labels is None or length not in (None, len(labels)):
        return ""
    return f" (labelled {', '.join(str(labels[k]) for k in positions)})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Finding:
    """``mask`` marks the offenders in row ``row`` (flat over the leading axes) of an array of ``shape``."""

    mask: Array
    row: Array | None
    details: dict[str, Array]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    message: str = dataclasses.field(metadata={"static": True})
    category: type[Exception] = dataclasses.field(metadata={"static": True})

    def describe(self) -> str:
        offenders = np.flatnonzero(self.mask)
        first = offenders[0] + (0 if self.row is None else int(self.row) * self.shape[-1])
        index = [int(i) for i in np.unravel_index(first, self.shape)]
        named = ", ".join(map(str, offenders[:_MOST_NAMED]))
        if offenders.size > _MOST_NAMED:
            named += f" and {offenders.size - _MOST_NAMED} more"
        details = {k: np.asarray(v).flat[offenders[0] if v.ndim else 0] for k, v in self.details.items()}
        if listed := _LISTED.search(self.message):
            named += _labelled(listed[1], offenders[:_MOST_NAMED], np.size(self.mask))
        shown = _told_apart(details)
        if "column {column}" in self.message:
            shown["column"] += _labelled("columns", [int(details["column"])])
        return self.message.format(at=index or "", transposed=index[:-2] + index[:-3:-1], which=named, **shown)


def _told_apart(numbers: dict[str, Any]) -> dict[str, str]:
    """Print with enough digits that different numbers look different, and that only whole ones look whole."""
    for digits in range(_USUAL_DIGITS, _ALL_DIGITS + 1):
        shown = {
            name: str(value) if value.dtype.kind == "i" else f"{value:.{digits}g}" for name, value in numbers.items()
        }
        distinct = len(set(shown.values())) >= len({repr(value.item() + 0.0) for value in numbers.values()})
        if distinct and not any(
            text.lstrip("-").isdigit() and int(text) != numbers[name] for name, text in shown.items()
        ):
            break
    return shown


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Findings with their scalars stacked by dtype, since each result of a compiled call costs microseconds."""

    scalars: dict[str, Array]
    arrays: list[Array]
    places: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, findings: list[Finding]) -> "Packed":
        leaves, structure = jax.tree.flatten(findings)
        places = tuple(None if jnp.ndim(leaf) else jnp.result_type(leaf).name for leaf in leaves)
        groups = {kind: [leaf for leaf, place in zip(leaves, places, strict=True) if place == kind] for kind in places}
        arrays = groups.pop(None, [])
        return cls({str(kind): jnp.stack(group) for kind, group in groups.items()}, arrays, places, structure)

    def unpacked(self) -> list[Finding]:
        sources: dict[str | None, Any] = {kind: iter(np.asarray(stack)) for kind, stack in self.scalars.items()}
        sources[None] = iter(self.arrays)
        return jax.tree.unflatten(self.structure, [next(sources[place]) for place in self.places])
