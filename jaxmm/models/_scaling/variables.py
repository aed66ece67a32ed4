"""The one notion of a variable's level: the cone of quantifications that it admits.

A quantification gives each category a number, with mean 0 and variance 1 over the rows. A missing value gets 0.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg import segments
from jaxmm._linalg.dense import regression_matrix, safe_divide, safe_sqrt
from jaxmm._runtime import control, tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.starts import normal_like
from jaxmm.models._scaling.tables import WITH_MULTIPLE, Coded, Layout
from jaxmm.projections._pooling import increasing_fit
from jaxmm.projections._splines import b_splines, monotone_fit, ramps

_APEX_POWER = 0.75  # of eps: a shorter projection is rounding, and has no direction
_NOISE = 2  # of a random start, in standard deviations of the linear one


@pickled_as("ScalingVariables")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """Arrays with a leading axis over the variables. Indexing by the codes stands in for indicator matrices."""

    codes: Array  # a missing value has the code one past the end
    values: Array
    shares: Array
    linear: Array  # the standardized values
    basis: Array | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    weights: Array | None = None  # of the rows, with mean 1

    def rows(self, j: Any, per_category: Array) -> Array:
        return per_category.at[self.codes[j]].get(mode="fill", fill_value=0)

    def table(self, per_category: Array) -> Array:
        """Apply ``rows`` to every variable."""
        return jax.vmap(self.rows)(jnp.arange(len(self.codes)), per_category)

    def weighted(self, per_row: Array) -> Array:
        return per_row if self.weights is None else (self.weights * per_row.T).T

    def correlations(self, table: Array) -> Array:
        return table @ self.weighted(table.T) / table.shape[1]

    def means(self, j: Any, per_row: Array) -> Array:
        """Return the category means, centred over the rows in which the variable is observed."""
        shares = self.shares[j].reshape(-1, *[1] * (per_row.ndim - 1))
        sums = segments.sums(self.weighted(per_row), self.codes[j], len(shares)) / len(per_row)
        return safe_divide(sums - shares * sums.sum(axis=0) / shares.sum(), shares)

    def project(self, j: Any, target: Array) -> Array:
        """Project centred category values on the variable's cone."""
        shares = self.shares[j]
        linear = self.linear[j]
        basis = None if self.basis is None else self.basis[j]

        def fit(level: str) -> Array:
            if level in ("nominal", "ordinal", "multiple_ordinal"):
                return target if level == "nominal" else increasing_fit(target, shares)
            if basis is None or level == "numerical":
                return linear * jnp.maximum(shares @ (linear * target), 0)
            if level == "spline":
                return basis @ (regression_matrix(basis, shares) @ target)
            return monotone_fit(target, shares, basis[:, 1:])

        used = [level for level in WITH_MULTIPLE if level in self.layout.levels]
        kinds = jnp.array([used.index(level) for level in self.layout.levels])
        return control.switch(kinds[j], [lambda level=level: fit(level) for level in used]) * (shares > 0)

    def quantify(self, j: Any, target: Array, old: Array) -> Array:
        """Return the quantification nearest in direction to ``target``, or ``old`` if none points its way."""
        # A mean left by rounding would otherwise grow, since a constant fits every regression.
        new = self.project(j, target - self.shares[j] @ target / self.shares[j].sum())
        length = safe_sqrt(self.shares[j] @ new**2)
        return jnp.where(
            length > tree.eps(new) ** _APEX_POWER * safe_sqrt(self.shares[j] @ target**2), safe_divide(new, length), old
        )

    def admissible(self, numbers: Array) -> Array:
        """Return the nearest quantifications; the linear one where a variable's numbers point nowhere."""
        return jax.lax.map(lambda j: self.quantify(j, numbers[j], self.linear[j]), jnp.arange(len(numbers)))

    def random(self, key: Array) -> Array:
        """A trend keeps the projection on a monotone cone from being a single step."""
        still = jax.lax.stop_gradient(self)
        return still.admissible(still.linear + _NOISE * normal_like(key, still.linear))


def first_numbers(checks: Checks, data: Variables, init: Array | None) -> Array:
    if init is not None and init.ndim != 2:
        raise ValueError("init must have one number for each category")
    checks.finite(init, "init")
    return data.linear if init is None else jax.lax.stop_gradient(data).admissible(checks.zeroed(init))


def variables(checks: Checks, coded: Coded) -> Variables:
    layout = coded.layout
    codes = coded.codes
    m, width = coded.values.shape
    codes = jnp.where(codes < 0, width, codes)
    weights = coded.weights
    if weights is not None:
        checks.weights(weights)
        checks.reject(~weights.any(), "no row is left: all have weight 0, or no response")
        weights /= weights.mean()
    counted = jnp.ones(codes.shape[1], coded.values.dtype) if weights is None else weights
    shares = jax.vmap(lambda row: segments.sums(counted, row, width))(codes) / codes.shape[1]
    raw = jnp.take_along_axis(jnp.pad(coded.values, ((0, 0), (0, 1))), codes, axis=1).T
    checks.finite(raw, "data")
    values = jnp.where(shares > 0, coded.values, 0)
    centred = (values - jnp.sum(shares * values, axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)) * (
        shares > 0
    )
    spread = safe_sqrt(jnp.sum(shares * centred**2, axis=1))
    checks.varying(spread, jnp.abs(values).max(axis=1), "data")
    linear = safe_divide(centred, spread[:, None])
    basis = None

    def splines(j: Array) -> Array:
        # The knots are quantiles of the rows, not of the categories.
        observed = linear[j].at[codes[j]].get(mode="fill", fill_value=jnp.nan)
        observed = jnp.where(counted > 0, observed, jnp.nan)
        knots = jnp.nanquantile(observed, jnp.linspace(0, 1, layout.knots + 2, dtype=linear.dtype)[1:-1])
        return ramps(b_splines(linear[j], shares[j] > 0, knots, layout.degree))

    if {"spline", "monotone_spline"} & set(layout.levels):
        basis = checks.zeroed(jax.lax.map(splines, jnp.arange(m)))
    return Variables(codes, coded.values, shares, linear, basis, layout, weights)


def lookup(data: Variables, per_category: Array, new: Array) -> Array:
    """Return the numbers of new rows, variable by variable. Between known values they are interpolated.

    What is missing, or new to a nominal variable, gets 0. Only a numerical variable is extrapolated.
    """

    def one(j: int, known: Array) -> Array:
        used = data.shares[j] > 0
        values = jnp.where(used, data.values[j], jnp.inf)
        count = used.sum()
        x = jnp.nan_to_num(new[j])
        if data.weights is not None:  # a category may have only rows of weight 0
            order = jnp.argsort(values)
            values = values[order]
            known = known[order]
        right = jnp.clip(jnp.searchsorted(values, x), 1, count - 1)
        share = safe_divide(x - values[right - 1], values[right] - values[right - 1])
        usable = ~jnp.isnan(new[j]) & (
            (data.layout.levels[j] != "nominal") | (x == values[right]) | (x == values[right - 1])
        )
        share = share if data.layout.levels[j] == "numerical" else jnp.clip(share, 0, 1)
        return (usable * (known[right - 1].T + share * (known[right] - known[right - 1]).T)).T

    return jnp.stack([one(j, known) for j, known in enumerate(per_category)])


def completed(data: Variables, per_category: Array) -> Array:
    """Treat the categories that occur only in rows of weight 0 as new values."""
    if data.weights is None:
        return per_category
    looked_up = lookup(data, per_category, jnp.where(jnp.isfinite(data.values), data.values, jnp.nan))
    return jnp.where((data.shares > 0).T, per_category.T, looked_up.T).T
