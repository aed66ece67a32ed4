"""How a function declares its array arguments, in their annotations: their axes, and the part that each plays.

Axes are named, with spaces between the names and ``|`` between alternatives. Axes of one name have one length, and are
aligned by their labels. A fit keeps the labels of ``rows`` and ``columns``. An axis with the name of an integer
setting, such as ``rank``, has that length, and ``_`` may have any.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from jax import Array

from jaxmm._data.inputs import as_parameters

Arguments = dict[str, Any]
Converter = Callable[[Any, Any, str], Any]  # of the reader, a value that may be None, and its name
Fields = str | tuple[str, ...] | dict[str, str]  # of a fit; a dict gives the axes of each

CELLS = "rows columns | rows | columns"
SQUARE = "rows rows"
PAIRS = "rows rows | pairs"
METRIC = "rows | rows rows"
_MOST_AXES = 16


def axis_names(numbers: Any) -> str:
    """Name the axes of an array of any order, or of one of its margins."""
    return " ".join({0: "rows", 1: "columns"}.get(k, f"categories-on-axis-{k}") for k in np.atleast_1d(numbers))


ANY_AXES = "|".join(axis_names(range(ndim)) for ndim in range(1, _MOST_AXES))


@functools.cache
def choices_of(axes: str) -> list[list[str]]:
    return [choice.split() for choice in axes.split("|")]


@dataclasses.dataclass(frozen=True)
class Input:
    """An argument.

    Attributes:
        axes: Their names; for a dict of arrays, a function of the key that gives them; or ``None``, if only
            ``convert`` understands the argument.
        convert: Takes the place of the usual conversion to a float array of the declared shape.
        optional: Whether ``None`` passes.
        sparse: Whether it may be a sparse table.
    """

    axes: str | Callable[[Any], str] | None = None
    convert: Converter | None = None
    optional: bool = True
    sparse: bool = False


@dataclasses.dataclass(frozen=True)
class Data(Input):
    """Numbers that set the precision. A masked one is missing, and becomes NaN."""

    optional: bool = False


class Response(Data):
    """The data that the others must match in length, and so is never the one that an error blames."""


class Weights(Input):
    """A masked weight is 0. Where the axes allow, weights by row or column are spread over the first data's cells."""


class Setting(Input):
    """Numbers that take on the precision of the data."""


class Settings(Setting):
    """A list of which only some items are arrays."""


class Categories(Input):
    """Labels or positions. They keep their own type, which may order them."""


@dataclasses.dataclass(frozen=True)
class Start(Setting):
    """The argument ``init``: an array, or if ``fields`` is a dict a sequence of arrays, or else a fit.

    Attributes:
        fields: What stands for a fit; or a function of the fit and the arguments that chooses that.
        finite: Whether every entry must be finite.
    """

    fields: Fields | Callable[[Any, Arguments], Fields] = ()
    finite: bool = True


def as_given(reader: Any, value: Any, name: str) -> Any:
    """The converter of an argument that is only to be aligned."""
    return value


def as_any_parameters(reader: Any, value: Any, name: str) -> Any:
    """The converter of a pytree of real variables."""
    return as_parameters(value, name)


Declared = Mapping[str, Input]

# The usual ones.
Matrix = Annotated[Array, Data("rows columns")]
Square = Annotated[Array, Data(SQUARE)]
Vector = Annotated[Array, Response("rows")]
RowWeights = Annotated[Any, Weights("rows")]
CellWeights = Annotated[Any, Weights(CELLS)]
Number = Annotated[Any, Setting("")]
Coefficients = Annotated[Any, Start("columns", fields="coef")]
