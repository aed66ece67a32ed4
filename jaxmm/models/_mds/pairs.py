"""Dissimilarities: their input and their checks."""

import functools
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.checks import NOT_SYMMETRIC, Checks, asymmetry_allowed, fits_float32
from jaxmm._data.declarations import PAIRS, Data, Start, Weights
from jaxmm._data.inputs import as_array, as_count, as_square
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import is_semidefinite, safe_sqrt
from jaxmm._linalg.graphs import least_linked, spread_labels
from jaxmm._linalg.rowwise import by_rows
from jaxmm._runtime import tree
from jaxmm._runtime.meshes import row_of
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tracing import is_traced, when

_SAMPLE = 32  # objects that are enough to tell similarities
_DEFINITE_MARGIN = 0.2  # of the diagonal, for ratings, and for correlations that were rounded or taken pair by pair
_BLUR_POWER = 1.5  # of eps: lost in the rounding of any squared distance but one that is all but 0


@pickled_as("Pairs")
class Pairs(NamedTuple):
    """Square, symmetric and hollow tables. Without weights, a missing dissimilarity is -1; with them, 0."""

    delta: Array
    weights: Array | None
    total: Array  # Σ w δ² over the pairs
    complete: Array
    blur: Array  # added to squared distances; it keeps them off the kink at 0, and is otherwise lost in rounding
    real: Array | None = None  # in a padded call, the user's objects; all pairs of the others are missing

    @property
    def mass(self) -> Array:
        """The weights, also where they are implicit."""
        if self.weights is not None:
            return self.weights
        return ((self.delta >= 0) & ~jnp.eye(len(self.delta), dtype=bool)).astype(self.delta.dtype)


def count_of(x: Array, real: Array | None) -> Any:
    return len(x) if real is None else real.sum(dtype=x.dtype)


def centred(x: Array, real: Array | None) -> Array:
    """Objects that are not ``real`` go to the origin."""
    if real is None:
        return x - x.mean(axis=0)
    x = jnp.where(real[:, None], x, 0)
    return jnp.where(real[:, None], x - x.sum(axis=0) / count_of(x, real), 0)


def objects(table: Array, name: str) -> int:
    """Return the number of objects behind a square or condensed table."""
    n = len(table) if table.ndim == 2 else (1 + math.isqrt(1 + 8 * len(table))) // 2
    if table.ndim == 1 and n * (n - 1) // 2 != len(table):
        raise ValueError(f"{name} has {len(table)} entries; a condensed table of n objects has n(n - 1)/2")
    if n < 2:
        raise ValueError(f"{name} has one object; scaling needs at least two")
    return n


def count_objects(reader: Reader, table: Array, name: str) -> None:
    """Note the objects and the pairs of a square or condensed table, and check ``ndim`` against those."""
    n = objects(table, name)
    reader.lengths |= {"rows": n, "pairs": n * (n - 1) // 2}
    as_count(reader.given["ndim"], "ndim", 1, n, f" for {n} objects")


def _as_table(reader: Reader, value: Any, name: str, masked: float = np.nan) -> Array:
    table = as_array(value, name, ndim=(1, 2), dtype=reader.dtype, masked=masked)
    return as_square(table, name) if table.ndim == 2 else table


def _as_dissimilarities(reader: Reader, value: Any, name: str) -> Array:
    table = _as_table(reader, value, name)
    count_objects(reader, table, name)
    return table


def _has_gaps(delta: Array) -> bool:
    gaps = delta != delta
    return bool(gaps.any()) and bool(gaps.sum() > (gaps.diagonal().sum() if gaps.ndim == 2 else 0))


def _as_weights(reader: Reader, weights: Any, name: str) -> Array | None:
    delta = reader.first
    if weights is None:  # with weights the steps are exact for the missing pairs, which otherwise are imputed
        return jnp.ones_like(delta) if not is_traced(delta) and _has_gaps(delta) else None
    weights = _as_table(reader, weights, name, masked=0)
    if objects(weights, name) != (n := reader.lengths["rows"]):
        raise ValueError(f"weights has shape {weights.shape}; it must be square or condensed for {n} objects")
    return weights


def _as_start(reader: Reader, init: Any, name: str) -> Array | None:
    return reader.usual(getattr(init, "embedding", init), name)


Dissimilarities = Annotated[Array, Data(PAIRS, _as_dissimilarities)]
PairWeights = Annotated[Any, Weights(PAIRS, _as_weights)]
Configuration = Annotated[Any, Start("rows ndim", _as_start, fields="embedding", finite=False)]  # see ``check_start``


def square(table: Array) -> Array:
    if table.ndim == 2:
        return table
    n = objects(table, "the table")
    i, j = jnp.indices((n, n), sparse=True)
    low = jnp.minimum(i, j)
    high = jnp.maximum(i, j)
    return jnp.where(i == j, 0, table[low * n - low * (low + 1) // 2 + high - low - 1])


def with_gaps(table: Array, missing: Array) -> Array:
    return jnp.where(missing & ~jnp.eye(table.shape[-1], dtype=bool), jnp.nan, table)


def blur_for(mean_square: Array) -> Array:
    return jax.lax.stop_gradient(tree.eps(mean_square) ** _BLUR_POWER * jnp.where(mean_square > 0, mean_square, 1))


def _observed(rows: Array, delta: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return rows of both tables, with 0 on the diagonal and for the missing pairs."""
    counted = ~jnp.isnan(delta) & (rows[:, None] != jnp.arange(delta.shape[1]))
    weights = jnp.where(counted, 1 if weights is None else weights, 0).astype(delta.dtype)
    return jnp.where(weights > 0, delta, 0), weights


def _looks_like_similarities(delta: Array, largest: Array, real: Array | None) -> Array:
    """Those are largest on the diagonal, but so is a constant less similarities whose diagonal was left at 0.

    Real ones are also all but positive semi-definite, or transitive: what is like two things makes those alike.
    """
    is_real = jnp.ones(len(delta), bool) if real is None else real
    diagonal = jnp.where(is_real, jnp.diagonal(delta), delta[0, 0])
    corner = jnp.nan_to_num(delta[:_SAMPLE, :_SAMPLE])
    definite = is_semidefinite(corner + _DEFINITE_MARGIN * jnp.diag(jnp.diagonal(corner)))
    inside = is_real[:_SAMPLE, None] & is_real[:_SAMPLE]
    pairs = inside & ~jnp.eye(len(corner), dtype=bool)
    excess = (corner - corner.mean(where=pairs)) * pairs
    excess = centred(excess, is_real[:_SAMPLE])
    transitive = jnp.trace(excess @ excess @ excess) > 0
    return jnp.all((diagonal > 0) & (diagonal < jnp.inf)) & (diagonal.max() >= largest) & (definite | transitive)


def _check_cells(checks: Checks, delta: Array, weights: Array | None) -> None:
    """Scan for the first row with a fault, and name the cell in that row alone."""
    delta, weights = jax.lax.stop_gradient((delta, weights))

    def summary(*rows: Any) -> Array:
        """For each row of both tables: the largest entry, whether any needs float64, and whether any is a fraction."""
        cells = jnp.stack(_observed(*rows), axis=1)
        return jnp.stack([cells, ~fits_float32(cells), cells != jnp.round(cells)], axis=1).max(axis=3)

    largest, wide, fractional = by_rows(summary, delta, weights).max(axis=0)
    slack = asymmetry_allowed(largest, (wide == 0) & (fractional > 0))
    similar = _looks_like_similarities(delta, largest[0], checks.real_rows)
    advice = "similarities, such as correlations; turn them into dissimilarities first, as by sqrt(2 - 2 * r)"
    checks.caution(similar, f"dissimilarities is largest on its diagonal, so it appears to hold {advice}")
    cell = "[{row}, {column}]"
    mirror = "[{column}, {row}]"

    def faults(rows: Array, *tables: Any) -> list[tuple[Array, str, Array, Array]]:
        d, w = _observed(rows, *tables[:2])
        dt, wt = _observed(rows, *tables[2:])
        lopsided = jnp.isnan(tables[0]) & (wt > 0)
        found = [(lopsided, f"dissimilarities{cell} is missing but not its mirror; give both or neither", d, dt)]
        for name, a, b, tolerance in (("weights", w, wt, slack[1]), ("dissimilarities", d, dt, slack[0])):
            sign = f"{name}{cell} is {{value}}; {name} must be non-negative and finite"
            symmetry = f"{name}{cell} is {{value}} but {name}{mirror} is {{other}}; " + NOT_SYMMETRIC.format(name=name)
            found += [(~((a >= 0) & (a < jnp.inf)), sign, a, b), (jnp.abs(a - b) > tolerance, symmetry, a, b)]
        return found

    def any_fault(*rows: Any) -> Array:
        return functools.reduce(jnp.logical_or, (fault[0] for fault in faults(*rows))).any(axis=1)

    row = jnp.argmax(by_rows(any_fault, delta, weights, mirrored=True))
    lines = jax.tree.map(lambda t: row_of(t, row)[None], (delta, weights)) + jax.tree.map(
        lambda t: t[:, row][None], (delta, weights)
    )
    checks.reject(
        similar & jnp.any(lines[0] < 0), f"dissimilarities has negative entries, and appears to hold {advice}"
    )
    for mask, message, value, other in faults(row[None], *lines):
        checks.reject(mask[0], message, row=row, column=jnp.arange(len(delta)), value=value[0], other=other[0])


def checked_pairs(checks: Checks, delta: Array, weights: Array | None, anchored: Array | None = None) -> Pairs:
    """Check the tables, ignoring their diagonals. Anchored objects count as linked to one another."""
    delta = square(delta)
    weights = None if weights is None else square(weights)
    n = len(delta)
    _check_cells(checks, delta, weights)

    def averaged(which: int, rows: Array, *tables: Any) -> Array:
        one = _observed(rows, *tables[:2])
        other = _observed(rows, *tables[2:])
        mean = (one[which] + other[which]) / 2
        return mean if weights is not None else jnp.where((one[1] == 0) & (rows[:, None] != jnp.arange(n)), -1, mean)

    clean = by_rows(functools.partial(averaged, 0), delta, weights, mirrored=True)
    mass = None if weights is None else by_rows(functools.partial(averaged, 1), delta, weights, mirrored=True)

    def linked(d: Array, w: Array | None) -> Array:
        return d >= 0 if w is None else w > 0

    def neighbours(labels: Array) -> Array:
        least = by_rows(lambda _, d, w: least_linked(linked(d, w), labels, n), clean, mass)
        return (
            least
            if anchored is None
            else jnp.where(anchored, jnp.minimum(least, jnp.where(anchored, labels, n).min()), least)
        )

    real = checks.real_rows
    count = count_of(clean, real)
    links = by_rows(lambda i, d, w: jnp.sum(linked(d, w) | (i[:, None] == jnp.arange(n)), axis=1), clean, mass)
    complete = jnp.all(links == count, where=real)
    checks.reject(
        when(~complete, lambda _: spread_labels(neighbours, n), jnp.zeros(n, jnp.int32)) > 0,
        "the pairs with weight leave the objects in disconnected groups: objects {rows} are not linked to object 0; "
        "scale the groups separately",
    )
    total = by_rows(lambda _, d, w: jnp.sum((d > 0 if w is None else w) * d**2, axis=1), clean, mass).sum() / 2
    blur = blur_for(2 * total / (count * (count - 1.0) if mass is None else mass.sum()))
    return Pairs(clean, mass, total, complete, blur, real)


def check_start(checks: Checks, init: Any, needed: Array) -> None:
    """Reject a start that no step could leave, unless no distance is ``needed`` anyway."""
    checks.finite(init, "init")
    if init is not None:
        points = jnp.vstack(jax.tree.leaves(init))
        checks.reject(jnp.all(points == points[0]) & needed, "init has all its points in one place; spread them out")


def squared_distances(a: Array, b: Array) -> Array:
    if a.shape[1] > 8:
        return jnp.sum((a[:, None] - b) ** 2, axis=-1)
    return tree.total([(a[:, k, None] - b[:, k]) ** 2 for k in range(a.shape[1])])  # fuses, as a reduction does not


def distances(a: Array, b: Array, blur: Array) -> Array:
    return safe_sqrt(squared_distances(a, b) + blur)
