"""What the results of the optimal scaling models share."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields
from jaxmm.models._scaling.tables import Layout, as_values
from jaxmm.models._scaling.variables import Variables, completed, lookup


@result
class QuantifiedFit(Fit):
    """The base of the optimal scaling results.

    A missing value is quantified as 0, the mean. So is a label in new rows that the fit has not seen, but a new
    number of a variable that is not nominal is interpolated. Unused categories are dropped. For traced data the
    number of categories is unknown, and they are padded to the number of rows, with infinity.
    """

    _numbers: Array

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
        return tuple(data.values[..., j, :size] if labels is None else np.array(labels) for j, (labels, size) in pairs)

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


def scaling_fields(data: Variables, solution: Solution) -> Fields:
    numbers = completed(data, solution.x)
    table = data.table(numbers)
    return {"_numbers": numbers, "transformed": table.T, "correlations": data.correlations(table)}
