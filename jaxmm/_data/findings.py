"""What a check has found, and its wording."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_MOST_NAMED = 8
_AXES = ("rows", "columns")
_USUAL_DIGITS = 6
_ALL_DIGITS = 17
_LABELS: contextvars.ContextVar[Any] = contextvars.ContextVar("labels", default=(lambda axis: None, None))


@contextlib.contextmanager
def naming(labels: Callable[[str], Any], padded_rows: int | None = None) -> Iterator[None]:
    """Let messages give the ``labels`` of the axes ``"rows"`` and ``"columns"`` beside positions."""
    token = _LABELS.set((labels, padded_rows))
    try:
        yield
    finally:
        _LABELS.reset(token)


def literally(text: str) -> str:
    """Make a message of text that may hold braces."""
    return text.replace("{", "{{").replace("}", "}}")


def among_real_rows(mask: Any, real_rows: Any) -> Any:
    """Clear a mask in the rows that padding has added, which any axis of the padded length holds."""
    shape = np.shape(mask)
    for axis, length in enumerate(shape):
        if real_rows is not None and length == len(real_rows):
            mask = mask & real_rows.reshape(-1, *[1] * (len(shape) - axis - 1))
    return mask


def _labelled(axis: str, positions: Any, length: int | None = None) -> str:
    labels_of, padded_rows = _LABELS.get()
    labels = labels_of(axis)
    if labels is None or length not in (None, len(labels), padded_rows if axis == "rows" else None):
        return ""
    return f" (labelled {', '.join(str(labels[k]) for k in positions)})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Finding:
    """``mask`` marks the offenders in an array of ``shape``, or in its ``row`` (flat over the leading axes)."""

    mask: Any
    row: Any
    details: dict[str, Any]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    message: str = dataclasses.field(metadata={"static": True})
    category: type[Exception] = dataclasses.field(metadata={"static": True})

    def if_found(self) -> "Finding":
        """Leave out a mask of one entry, which tells nothing more."""
        return self if self.shape else dataclasses.replace(self, mask=None)

    def _first_row(self) -> "Finding":
        width = self.shape[-1]
        row = np.flatnonzero(self.mask)[0] // width
        details = {k: np.reshape(np.asarray(v), (-1, width))[row] if v.ndim else v for k, v in self.details.items()}
        return dataclasses.replace(self, mask=np.asarray(self.mask).reshape(-1, width)[row], row=row, details=details)

    def describe(self) -> str:
        if np.ndim(self.mask) > 1:
            return self._first_row().describe()
        offenders = np.flatnonzero(True if self.mask is None else self.mask)
        first = offenders[0] + (0 if self.row is None else int(self.row) * self.shape[-1])
        index = [int(i) for i in np.unravel_index(first, self.shape)]
        named = ", ".join(map(str, offenders[:_MOST_NAMED]))
        if offenders.size > _MOST_NAMED:
            named += f" and {offenders.size - _MOST_NAMED} more"
        details = {k: np.asarray(v).flat[offenders[0] if v.ndim else 0] for k, v in self.details.items()}
        lists = {axis: named + _labelled(axis, offenders[:_MOST_NAMED], np.size(self.mask)) for axis in _AXES}
        shown = _told_apart(details)
        if "column" in details:
            shown["labelled_column"] = shown["column"] + _labelled("columns", [int(details["column"])])
        return self.message.format(at=index or "", transposed=index[:-2] + index[:-3:-1], which=named, **lists | shown)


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
