"""What the results of the optimal scaling models share."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.categories import as_vector
from jaxmm._data.checks import Checks, checked
from jaxmm._data.frames import Labels
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields
from jaxmm.models._scaling.tables import Layout, as_values
from jaxmm.models._scaling.variables import Variables, completed, lookup
from jaxmm.models._tables import FieldAxes, Table


@result
class QuantifiedFit(Fit):
    """The base of the optimal scaling results.

    A missing value is quantified as 0, the mean. So is a label in new rows that the fit has not seen, but a new
    number of a variable that is not nominal is interpolated. Unused categories are dropped. Inside ``jax.jit`` or
    ``jaxmm.batch`` the number of categories is unknown, so ``categories`` is padded with infinity to the number of
    rows.
    """

    _numbers: Array

    _axes: ClassVar[FieldAxes] = {"quantifications": lambda j: f"categories-{j} | categories-{j} components"}

    def _labels_of(self, axis: str, length: int) -> Labels:
        """The variables of ``x`` come before those of ``y``."""
        if axis in ("columns", "responses"):
            return np.fromiter(self.names[:length] if axis == "columns" else self.names[-length:], object)
        if axis.startswith("categories-") and not self.status.ndim:
            return np.asarray(self.categories[int(axis.removeprefix("categories-"))])
        return super()._labels_of(axis, length)

    def _tables(self, field: str, value: Any) -> dict[Any, Table]:
        tables = super()._tables(field, value)
        if None in tables or len(set(self.names)) < len(self.names):  # x and y may use the same names
            return tables
        return {self.names[j]: table for j, table in tables.items()}

    @property
    def _variables(self) -> Variables:
        variables, *_ = self.args
        return variables

    def _named(self, layout: Layout) -> Self:
        variables, *rest = self.args
        return dataclasses.replace(self, args=(dataclasses.replace(variables, layout=layout), *rest))

    @property
    def names(self) -> tuple[Any, ...]:
        """The names of the variables, or their positions."""
        return self._variables.layout.names

    @property
    def categories(self) -> tuple[Any, ...]:
        """For each variable, its labels or distinct values, in order."""
        data = self._variables
        pairs = enumerate(zip(data.layout.labels, data.layout.sizes, strict=True))
        return tuple(data.values[..., j, :size] if labels is None else as_vector(labels) for j, (labels, size) in pairs)

    @property
    def quantifications(self) -> tuple[Array, ...]:
        """For each variable, the numbers that its categories were given."""
        batch = (slice(None),) * self.status.ndim
        return tuple(self._numbers[(*batch, j, slice(size))] for j, size in enumerate(self._variables.layout.sizes))

    def quantify(self, data: Any) -> Array:
        """Replace the entries of new rows, which have all the variables, by their quantifications."""
        known = self._variables
        new = as_values(data, known.layout, self._numbers.dtype)
        return _quantify(dataclasses.replace(known, layout=known.layout.anonymous), self._numbers, new)

    def _observations(self) -> Any:
        data = self._variables
        return data.codes.shape[1] if data.weights is None else np.count_nonzero(data.weights)


@checked
def _quantify(checks: Checks, known: Variables, numbers: Array, new: Array) -> Array:
    checks.observed(new.T, None, "data")
    return checks.blank(jnp.swapaxes(lookup(known, numbers, new), 0, 1))


@result
class ScalingFit(QuantifiedFit):
    """The result of ``aspect``, ``lineals`` and ``ordinals``, and the base of those that build on them.

    Attributes:
        transformed: The quantified table; its columns have mean 0 and variance 1.
        correlations: Their correlation matrix.
    """

    transformed: Array
    correlations: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"transformed": "rows columns", "correlations": "columns columns"}


def scaling_fields(data: Variables, solution: Solution) -> Fields:
    numbers = completed(data, solution.x)
    table = data.table(numbers)
    return {"_numbers": numbers, "transformed": table.T, "correlations": data.correlations(table)}
