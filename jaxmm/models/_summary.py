"""A fit as a short table."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmm._data.labels import is_default

_MOST_ROWS = 24  # of one field


class Summary(str):
    """The text that ``Fit.summary`` returns, with its figures as attributes. What does not apply is ``None``.

    Attributes:
        degrees_of_freedom: The observations less the parameters that they identify.
        log_likelihood: With all its constants.
        aic: Minus twice that, plus twice the parameters. As in statsmodels, the error variance of a least squares
            fit is not counted.
        bic: The same with the logarithm of the number of observations for each parameter.
    """

    degrees_of_freedom: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None

    def __new__(cls, text: str) -> "Summary":
        return super().__new__(cls, text)

    def __repr__(self) -> str:
        return str(self)


def _names(field: str, shape: tuple[int, ...], labels: Any) -> Iterator[str]:
    labelled = labels is not None and shape[:1] == (len(labels),) and not is_default(labels)
    for index in np.ndindex(shape):
        parts = [labels[index[0]], *index[1:]] if labelled else index
        yield f"{field}[{', '.join(map(str, parts))}]" if parts else field


def _rows(field: str, estimates: Any, errors: Any, labels: Any) -> list[tuple[str, str, str]]:
    rows: list[tuple[str, str, str]] = []
    known = jax.tree.leaves(errors)
    for k, (path, leaf) in enumerate(jax.tree.leaves_with_path(estimates)):
        values = np.asarray(leaf)
        shown = [f"{error:.4g}" for error in np.ravel(known[k])] if known else [""] * values.size
        names = _names(field + jax.tree_util.keystr(path), values.shape, labels)
        rows += zip(names, (f"{value:.6g}" for value in values.flat), shown, strict=True)
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_MOST_ROWS], (f"and {len(rows) - _MOST_ROWS} more", "", "")]


def summarize(
    heading: str, estimates: dict[str, tuple[Any, Any]], errors: dict[str, Any], figures: dict[str, Any], note: str
) -> Summary:
    """``estimates`` holds the values of each field, and the labels of their first axis."""
    rows = [
        row for field, (values, labels) in estimates.items() for row in _rows(field, values, errors.get(field), labels)
    ]
    lines = [heading]
    if rows:
        rows.insert(0, ("", "estimate", "standard error" if errors else ""))
        width = max(len(row[0]) for row in rows)
        lines += [f"{name:<{width}}  {value:>12}  {error:>14}".rstrip() for name, value, error in rows]
    titles = {
        "degrees_of_freedom": "degrees of freedom",
        "log_likelihood": "log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
    }
    if figures:
        lines.append(", ".join(f"{titles[name]} {value:.7g}" for name, value in figures.items()))
    summary = Summary("\n".join([*lines, note] if note else lines))
    vars(summary).update(figures)
    return summary


def figures_of(observations: float, parameters: float, log_likelihood: float | None) -> dict[str, float]:
    figures = {"degrees_of_freedom": observations - parameters}
    if log_likelihood is not None:
        figures["log_likelihood"] = log_likelihood
        figures["aic"] = 2 * parameters - 2 * log_likelihood
        figures["bic"] = math.log(observations) * parameters - 2 * log_likelihood
    return figures
