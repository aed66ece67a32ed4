"""A fit as short tables."""

import itertools
import math
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmm._data.labels import as_text
from jaxmm.models._tables import Table

Fields = dict[str, dict[Any, Table]]  # the tables of each field's parts

_MOST_SHOWN = 30  # rows, and columns, of one field
_NORMAL_QUANTILE = statistics.NormalDist().inv_cdf(0.975)
_LINE = 120  # characters


class Summary(str):
    """The text that ``Fit.summary`` returns, with its figures as attributes. What does not apply is ``None``.

    Attributes:
        observations: The number of rows, cells or pairs that the fit has used.
        degrees_of_freedom: The number of observations minus the number of identified parameters.
        log_likelihood: The log-likelihood, including its constant terms.
        aic: Minus twice the log-likelihood, plus twice the number of parameters. As in statsmodels, the error variance
            of a least squares fit is not counted.
        bic: Minus twice the log-likelihood, plus the number of parameters times the logarithm of ``observations``.
    """

    observations: int | None = None
    degrees_of_freedom: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None

    def __new__(cls, text: str) -> "Summary":
        return super().__new__(cls, text)

    def __repr__(self) -> str:
        return str(self)


def _cells(table: Table, errors: Table | None) -> list[list[str]]:
    """Return the heads of the columns, and the rows that are shown."""
    shown = np.s_[:_MOST_SHOWN, :_MOST_SHOWN]
    values = [[f"{value:.6g}" for value in row] for row in table.values[shown]]
    spreads = None if errors is None else [[f"{error:.4g}" for error in row] for row in errors.values[shown]]
    if table.column_labels is None:
        if errors is None or spreads is None:
            return [["estimate"], *values]
        ends = table.values[shown] + _NORMAL_QUANTILE * errors.values[shown] * np.array([-1, 1])
        rows = zip(values, spreads, ends, strict=True)
        heads = ["estimate", "standard error", "95% from", "to"]
        return [heads, *([*value, *spread, f"{low:.4g}", f"{high:.4g}"] for value, spread, (low, high) in rows)]
    if spreads is not None:
        values = [[f"{a} ({b})" for a, b in zip(*pair, strict=True)] for pair in zip(values, spreads, strict=True)]
    return [list(map(as_text, table.column_labels[:_MOST_SHOWN])), *values]


def _lines(title: str, table: Table, errors: Table | None) -> Iterator[str]:
    """Columns that do not fit in a line continue below."""
    names = [title, *map(as_text, itertools.islice(table.rows, _MOST_SHOWN))]
    cells = _cells(table, errors)
    margin = max(map(len, names))
    width = 2 + max(len(cell) for row in cells for cell in row)
    at_once = max(2, (_LINE - margin) // width)
    for first in range(0, len(cells[0]), at_once):
        for name, row in zip(names, cells, strict=True):
            yield name.ljust(margin) + "".join(cell.rjust(width) for cell in row[first : first + at_once])
    for length, what in zip(table.values.shape, ("rows", "columns"), strict=True):
        if length > _MOST_SHOWN:
            yield f"and {length - _MOST_SHOWN} more {what}"
    if errors is not None and table.column_labels is not None:
        yield "Standard errors are in parentheses."


def summarize(heading: str, estimates: Fields, errors: Fields, figures: dict[str, Any], note: str) -> Summary:
    lines = [heading]
    for field, tables in estimates.items():
        for key, table in tables.items():
            lines += _lines(field if key is None else f"{field}[{key}]", table, errors.get(field, {}).get(key))
    titles = {
        "observations": "observations",
        "degrees_of_freedom": "degrees of freedom",
        "log_likelihood": "log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
    }
    if figures:
        lines.append(
            ", ".join(
                f"{titles[name]} {value:{'d' if name == 'observations' else '.7g'}}" for name, value in figures.items()
            )
        )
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
