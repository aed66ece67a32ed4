"""The result of a cross-validation, and what it says to choose."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxmm._data.frames import pandas
from jaxmm._runtime.tracing import is_traced
from jaxmm.models._fit import result

_LEVEL = 1e-3  # errors this close, relatively, are level: a ridge that removes the extra components leaves ties


@result
class CrossValidation:
    """The result of ``cross_validate_lowrank``. Printed, it gives the least error of each rank.

    Attributes:
        ranks: The ranks that were tried.
        ridges: The ridges, in the order given.
        errors: The weighted mean squared error of the held-out cells, by rank, ridge and fold.
        status: The status of each fit.
        steps: The number of steps of each fit.
    """

    ridges: Array
    errors: Array
    status: Array
    steps: Array
    ranks: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _most_rank: int | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    @property
    def mean_errors(self) -> Array:
        """The mean over the folds, by rank and ridge."""
        return self.errors.mean(axis=-1)

    @property
    def standard_errors(self) -> Array:
        """The standard errors of those means, as if the folds were independent."""
        return self.errors.std(axis=-1, ddof=1) / self.errors.shape[-1] ** 0.5

    @property
    def _has_best(self) -> bool:
        return not is_traced(self.errors) and self.errors.ndim == 3 and not np.isnan(self.mean_errors).all()

    def _best(self) -> tuple[int, int]:
        if not self._has_best:
            raise ValueError("there is no best choice: this is a batch, or every choice has a fit that failed")
        means = np.asarray(self.mean_errors)
        at_rank, at_ridge = np.unravel_index(np.nanargmin(means), means.shape)
        return int(at_rank), int(at_ridge)

    @property
    def rank(self) -> int:
        """The rank with the least mean error."""
        return self.ranks[self._best()[0]]

    @property
    def ridge(self) -> float:
        """The ridge with the least mean error."""
        return float(self.ridges[self._best()[1]])

    def simplest(self) -> tuple[int, float]:
        """Return the rank and the ridge that the one-standard-error rule chooses (Breiman and others 1984).

        Of the fits whose mean error is within one standard error of the least, it takes the lowest rank, and for that
        the largest ridge.
        """
        best = self._best()
        means = np.asarray(self.mean_errors)
        close = np.argwhere(means <= means[best] + np.asarray(self.standard_errors)[best])
        choices = [(self.ranks[i], float(self.ridges[j])) for i, j in close]
        return min(choices, key=lambda choice: (choice[0], -choice[1]))

    def frame(self) -> Any:
        """Return a pandas frame of the mean errors and their standard errors, with a row for each rank and ridge."""
        if is_traced(self.errors) or self.errors.ndim > 3:
            raise ValueError("a frame is of one cross-validation, made outside jax.jit, jax.vmap and jaxmm.batch")
        pd = pandas()
        index = pd.MultiIndex.from_product([self.ranks, np.asarray(self.ridges)], names=["rank", "ridge"])
        return pd.DataFrame(
            {"error": np.ravel(self.mean_errors), "standard error": np.ravel(self.standard_errors)}, index
        )

    def _edges(self) -> Iterator[str]:
        """Describe each edge of the grid at which the error is least and still falls, if there is more beyond it."""
        if not self._has_best:
            return
        means = np.nan_to_num(np.asarray(self.mean_errors), nan=np.inf)
        grids = {"rank": (self.ranks, 1, self._most_rank), "ridge": (self.ridges, 0, np.inf)}
        for axis, (name, (values, least, most)) in enumerate(grids.items()):
            grid = np.asarray(values)
            errors = means.min(axis=1 - axis)
            best = grid[errors.argmin()]
            others = errors[grid != best]
            if not others.size or errors.min() > (1 - _LEVEL) * others.min():
                continue
            for side, edge, limit in (("smallest", grid.min(), least), ("largest", grid.max(), most)):
                if best == edge != limit:
                    yield f"the best {name}, {best:.4g}, is the {side} that was tried; extend {name}s beyond it"

    def __str__(self) -> str:
        if not self._has_best:
            return repr(self)
        simplest, its_ridge = self.simplest()
        lines = ["rank  best ridge       error  standard error"]
        for rank, means, spreads in zip(
            self.ranks, *map(np.asarray, (self.mean_errors, self.standard_errors)), strict=True
        ):
            k = np.nan_to_num(means, nan=np.inf).argmin()
            lines.append(f"{rank:4d}  {self.ridges[k]:10.4g}  {means[k]:10.5g}  {spreads[k]:14.2g}")
        lines.append(f"Least error: rank {self.rank}, ridge {self.ridge:.4g}.")
        lines.append(f"Simplest within one standard error: rank {simplest}, ridge {its_ridge:.4g}.")
        return "\n".join([*lines, *(f"Note that {edge}." for edge in self._edges())])

    def __repr__(self) -> str:
        if not self._has_best:
            return f"CrossValidation(errors of shape {self.errors.shape})"
        return f"CrossValidation(rank={self.rank}, ridge={self.ridge:.4g}, error={self.mean_errors[self._best()]:.6g})"
