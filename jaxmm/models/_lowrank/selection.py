"""Choosing the rank and the ridge by cross-validation."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, ConvergenceWarning, DataWarning, checked
from jaxmm._data.inputs import as_array, as_count
from jaxmm._data.precision import Precision
from jaxmm._linalg.subspace import svd_by_products
from jaxmm._runtime import slices
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.acceleration.auto import Auto
from jaxmm.core.driver import check_options, run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.status import Status
from jaxmm.models._lowrank import methods, runaway
from jaxmm.models._lowrank.choice import CrossValidation
from jaxmm.models._lowrank.problem import Factors, augmented, squares_of_product
from jaxmm.models._lowrank.start import off_saddles, revived, start
from jaxmm.models._lowrank.tables import (
    Observed,
    Penalties,
    Posed,
    Table,
    about,
    as_effects_ridge,
    in_units_of,
    observe,
    pose,
    read_table,
    restricted,
)

_LEAST_FOLDS = 3  # two would cut the table into blocks that share no line
_DEFAULT_PATH = np.geomspace(1, 1e-3, 13)  # times the ridge at which the fit has no component left
_RTOL = 1e-6  # far below the differences between folds


def cross_validate_lowrank(
    x: Any,
    weights: Any = None,
    *,
    ranks: int | Sequence[int],
    ridges: ArrayLike | None = None,
    folds: int = 5,
    key: Array | None = None,
    center: bool = False,
    scale: bool = False,
    row_effects: bool = False,
    effects_ridge: ArrayLike | None = None,
    absent_weight: ArrayLike | None = None,
    **options: Unpack[SolveOptions],
) -> CrossValidation:
    """Find the rank and the ridge with which ``weighted_lowrank`` best predicts cells that it has not seen.

    Each row and each column gets a random number from 0 to ``folds - 1``. A cell's fold is the sum of its row's and its
    column's number, modulo ``folds`` (after Wold 1978). Absent cells that have a weight are held out and scored like
    any others. In each fold the ridges are tried from large to small, and each fit starts from the one before. Each
    rank is compiled once.

    Args:
        x: A dense or sparse table, as for ``weighted_lowrank``.
        weights: As for ``weighted_lowrank``. They also weight the errors.
        ranks: The ranks to try.
        ridges: The ridges to try. By default there are 13, from about the smallest that shrinks every component to 0,
            down to a thousandth of that.
        folds: The number of folds, at least 3.
        key: The random key for the folds; by default a fixed one.
        center: As for ``weighted_lowrank``.
        scale: As for ``weighted_lowrank``. The errors are then in units of the columns' variances.
        row_effects: As for ``weighted_lowrank``.
        effects_ridge: As for ``weighted_lowrank``.
        absent_weight: As for ``weighted_lowrank``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``. Without a stopping rule among them, ``rtol`` is
            1e-6.

    Returns:
        A ``CrossValidation``. A fit that fails or diverges has the error NaN, and is never the best. If the
        error is still falling at an edge of the grid, a ``DataWarning`` says so.

    References:
        S. Wold (1978), *Cross-validatory estimation of the number of components*.

    Examples:
        >>> import jaxmm
        >>> counts = jaxmm.datasets.crash()
        >>> choice = jaxmm.models.cross_validate_lowrank(counts, 1 / counts, ranks=[1, 2, 3], ridges=1)
        >>> choice.rank
        2
    """
    if all(options.get(rule) is None for rule in ("atol", "rtol", "xtol", "stop")):
        options["rtol"] = _RTOL
    with Precision(may_widen=True) as precision:
        table = read_table(x, weights, absent_weight, precision)
        shape = table.x.shape
        why = f" for x of shape {shape}"
        ranks = tuple(as_count(rank, "ranks", 1, min(shape), why) for rank in np.atleast_1d(ranks))
        if not ranks:
            raise ValueError("ranks is empty; it needs at least one entry")
        given = (
            table,
            None if ridges is None else as_array(ridges, "ridges", ndim=(0, 1), dtype=table.x.dtype).reshape(-1),
            as_effects_ridge(effects_ridge, center or row_effects, table.x.dtype),
            jax.random.key(0) if key is None else key,
            as_options(options, accelerate="auto"),
        )
        folds = as_count(folds, "folds", _LEAST_FOLDS, max(shape), why)
        flags: dict[str, Any] = {"center": bool(center), "scale": bool(scale), "row_effects": bool(row_effects)}
        paths = [_paths(*given, rank=rank, folds=folds, **flags) for rank in ranks]
    paths = precision.returned(paths)
    stack: Any = jnp.stack if is_traced(paths) else np.stack
    used, errors, status, steps = jax.tree.map(lambda *parts: stack(parts), *paths)
    found = CrossValidation(used[0], errors, status, steps, ranks, _most_rank=min(shape))
    if not is_traced(status):
        _warn_of_failures(found)
        for edge in found._edges():
            warn(edge, DataWarning)
    return found


def _warn_of_failures(found: CrossValidation) -> None:
    failed = np.argwhere(np.asarray(found.status) != Status.CONVERGED)
    if len(failed):
        rank, ridge, _ = first = failed[0]
        warn(
            f"{len(failed)} of {found.status.size} fits did not converge; the first, of rank {found.ranks[rank]} and "
            f"ridge {found.ridges[ridge]:.4g}, ended as {Status(int(found.status[tuple(first)])).name}",
            ConvergenceWarning,
        )


def _held_out_error(factors: Factors, fitted: Posed, held_out: Observed) -> Array:
    problem = about(in_units_of(held_out, fitted.scale), fitted.offset).problem
    return squares_of_product(*augmented(factors, fitted.problem), problem) / problem.weights.sum()


@checked
def _paths(
    checks: Checks,
    table: Table,
    ridges: Array | None,
    effects_ridge: Array | None,
    key: Array,
    options: Options,
    *,
    rank: int,
    folds: int,
    center: bool,
    scale: bool,
    row_effects: bool,
) -> tuple[Array, ...]:
    """Return the ridges, and by ridge and fold the errors, statuses and steps."""
    table, ridges, effects_ridge = jax.lax.stop_gradient((table, ridges, effects_ridge))
    data = observe(checks, table)
    whole = pose(checks, data, Penalties(None, effects_ridge), center, row_effects, scale).problem
    check_options(checks, options)
    if ridges is None:
        ridges = svd_by_products(whole.weighted, 1)[1][0] * jnp.asarray(_DEFAULT_PATH, whole.total.dtype)
    checks.non_negative(ridges, "ridges")
    falling = jnp.argsort(-ridges)
    keys = jax.random.split(key)
    row_classes, column_classes = (jax.random.permutation(keys[k], whole.weights.shape[k]) % folds for k in (0, 1))
    fold_of = (column_classes[:, None] + jnp.arange(folds)) % folds

    method = methods.chosen("auto", rank, symmetric=False, must_regress=True, is_complex=table.x.dtype.kind == "c")
    algorithm = methods.algorithm(method, rank, False, methods.INNER_STEPS)
    if isinstance(options.accelerator, Auto):
        options = dataclasses.replace(options, accelerator=methods.accelerator(method) or options.accelerator)

    def path(fold: Array) -> tuple[Array, Array, Array]:
        held_out = restricted(data, row_classes, fold_of == fold)
        training = restricted(data, row_classes, fold_of != fold)
        penalties = Penalties(ridges[0], effects_ridge)
        posed = pose(checks.for_loop_body(), training, penalties, center, row_effects, scale)
        first = off_saddles(start(posed.problem, None, rank, symmetric=False, exact=False), posed.problem, None)

        def fit(factors: Factors, ridge: Array) -> tuple[Factors, tuple[Array, Array, Array]]:
            problem = posed.problem._replace(ridge=ridge)
            guard = runaway.guard(problem, posed.largest, patient=False)
            begin = revived(factors, problem)
            inner = checks.for_loop_body()
            solution = run(inner, algorithm, options, begin, (problem,), warn=False, runaway=guard)
            usable = solution.converged | (solution.status == Status.MAX_STEPS.value)
            error = jnp.where(usable, _held_out_error(solution.x, posed, held_out), jnp.nan)
            return solution.x, (error, solution.status, solution.steps)

        return slices.scan(fit, first, ridges[falling])[1]

    _, by_fold = slices.scan(lambda _, fold: (None, path(fold)), None, jnp.arange(folds))
    return ridges, *(jnp.zeros_like(part.T).at[falling].set(part.T) for part in by_fold)
