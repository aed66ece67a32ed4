"""The method ``rotate``, and its result."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import one_of
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import context
from jaxmm._runtime.programs import compiled
from jaxmm.core.options import SolveOptions, as_options
from jaxmm.core.solution import summary
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._rotation.axes import METHODS, find_axes, variances
from jaxmm.models._tables import FieldAxes

_STARTS = 10


class Components(NamedTuple):
    """What a rotation needs of a fit. ``loadings * sizes`` and ``scores / sizes`` are what it turns."""

    loadings: Array
    scores: Array | None
    sizes: Array | float
    explained: Array  # the share of the variance that all components explain together


class _Rotatable:
    """A fit with loadings that any rotation would serve as well."""

    def _components(self) -> Components:
        raise NotImplementedError

    def rotate(
        self: Any,
        method: str = "varimax",
        normalize: bool = True,
        *,
        starts: int = _STARTS,
        key: Array | None = None,
        **options: Unpack[SolveOptions],
    ) -> "RotatedFit":
        """Return the same fit on axes where each variable loads on few factors: a ``RotatedFit``.

        Args:
            method: ``"varimax"`` and ``"quartimax"`` keep the factors uncorrelated. ``"oblimin"``, which is direct
                quartimin, and ``"promax"``, with the power 4 as in R's ``stats::promax``, let them correlate.
            normalize: Judge each variable's loadings at length 1, as Kaiser did. For promax this concerns the varimax
                rotation that it starts from.
            starts: The criteria have local minima, so the best of this many runs is taken: from the unrotated
                loadings, and from random rotations of them.
            key: The random key for ``starts``; by default a fixed one.
            **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.
        """
        one_of(method, "method", METHODS)
        if not isinstance(normalize, bool | np.bool_):
            raise ValueError(f"normalize is {normalize!r}; it must be True or False")
        if jnp.iscomplexobj(self.loadings):
            raise ValueError("the fit is complex, and the criteria of rotation are for real loadings")

        def rotate(fit: Any) -> RotatedFit:
            return fit.rotate(method, normalize, starts=starts, key=key, **options)

        if self._float64 is not None and context.is_outermost():
            with jax.enable_x64(True):
                precise = rotate(self._float64)
            return precise._narrowed()
        if self.status.ndim:
            return jax.vmap(rotate)(self)

        solver = as_options(options, accelerate=None, starts=starts, key=jax.random.key(0) if key is None else key)
        parts = _sized_components(self)
        axes = find_axes(parts.loadings, solver, method=method, normalize=bool(normalize))
        own = _turned(parts, axes.turn, axes.rotation)
        rotated = RotatedFit(axes.solution, axes.algorithm, axes.args, **own, unrotated=self, method=method)
        rows, columns = self._labels
        # A symmetric table has labels for its rows alone.
        is_square = columns is None and rows is not None and len(rows) == len(self.loadings)
        rotated._keep_labels({"rows": rows, "columns": rows if is_square else columns})
        return rotated


@compiled
def _sized_components(fit: _Rotatable) -> Components:
    parts = fit._components()
    return parts._replace(loadings=parts.loadings * parts.sizes)


@compiled
def _turned(parts: Components, turn: Array, rotation: Array) -> dict[str, Any]:
    loadings = parts.loadings @ rotation
    correlations = turn.T @ turn
    explained = variances(loadings, correlations)
    to_scores = safe_divide(turn.T, jnp.asarray(parts.sizes, turn.dtype)).T
    return {
        "loadings": loadings,
        "scores": None if parts.scores is None else parts.scores @ to_scores,
        "factor_correlations": correlations,
        "structure": loadings @ correlations,
        "communalities": jnp.sum(parts.loadings**2, axis=1),
        "explained_variance": explained,
        "explained_variance_ratio": parts.explained * safe_divide(explained, explained.sum()),
        "rotation": rotation,
        "_kept": {"to_scores": to_scores},
    }


@result
class RotatedFit(Fit):
    """The result of ``rotate``. Factors come in order of decreasing variance, each with its largest loading positive.

    Whatever a rotation does not change, such as ``loss``, ``fitted``, ``mean``, ``uniquenesses`` and ``predict``, comes
    from the ``unrotated`` fit. ``solution``, ``algorithm``, ``steps`` and ``start_losses`` are those of the rotation.

    Attributes:
        loadings: The regressions of the variables on the factors, also called the pattern. They are scaled for factors
            of variance 1.
        scores: The factor scores, with variance 1 and the same ``scores @ loadings.T`` as before; ``None`` for a
            correlation matrix.
        factor_correlations: The identity after varimax and quartimax.
        structure: ``loadings @ factor_correlations``: the covariances of the fitted variables with the factors.
        communalities: The variance of each variable that the factors explain together.
        explained_variance: Each factor's part of the sum of those: the column sums of ``loadings * structure``.
        explained_variance_ratio: The share of the variance that the fit explains, split in those proportions.
        rotation: The matrix by which the unrotated loadings, scaled for factors of variance 1, were multiplied.
        unrotated: The fit that was rotated.
        method: The rotation's name.
    """

    loadings: Array = estimate()
    scores: Array | None
    factor_correlations: Array
    structure: Array
    communalities: Array
    explained_variance: Array
    explained_variance_ratio: Array
    rotation: Array
    unrotated: Any
    method: str = dataclasses.field(metadata={"static": True})

    _axes: ClassVar[FieldAxes] = {
        "factor_correlations": "components components",
        "structure": "columns components",
        "communalities": "columns",
        "rotation": "_ components",
    }
    _component: ClassVar[str] = "factor"

    def frame(self, field: str, values: Any = None) -> Any:
        """Return a field, its own or else the unrotated fit's, as a pandas frame; see ``Fit.frame``."""
        if field in self._array_fields() or field not in self.unrotated._array_fields():
            return Fit.frame(self, field, values)
        return self.unrotated.frame(field, values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "unrotated" not in vars(self):
            raise AttributeError(f"'RotatedFit' object has no attribute {name!r}")
        return getattr(self.unrotated, name)

    def _narrowed(self) -> Self:
        fit = super()._narrowed()
        vars(fit).update(unrotated=self.unrotated._narrowed())
        return fit

    @property
    def loss(self) -> Array:
        """The loss of the model, which no rotation changes."""
        return self.unrotated.loss

    @property
    def status(self) -> Array:
        """The ``Status`` code of the model's run if that did not converge, and else that of the rotation."""
        return jnp.where(self.unrotated.converged, self.solution.status, self.unrotated.status)

    @property
    def converged(self) -> Array:
        """Whether both the model's run and the rotation converged."""
        return self.unrotated.converged & self.solution.converged

    def standard_errors(self, kind: str = "model") -> dict[str, Any]:
        """Raise a ``ValueError``: those of the unrotated loadings do not carry over."""
        raise ValueError(
            "rotated loadings have no standard errors here. Fit and rotate resamples of the rows, and match each one's "
            "factors to these in order and sign"
        )

    def transform(self, *new: Any, **keywords: Any) -> Array:
        """Return the rotated scores of new rows. The arguments are those of the unrotated fit's ``transform``."""
        if not hasattr(self.unrotated, "transform"):
            raise ValueError(f"a {type(self.unrotated).__name__} gives no scores for new rows")
        return _product(self.unrotated.transform(*new, **keywords), self._kept["to_scores"])

    def __repr__(self) -> str:
        return f"RotatedFit({self.method} of {self.unrotated!r}, {summary(self.solution, 'criterion')})"


@compiled
def _product(scores: Array, to_scores: Array) -> Array:
    return scores @ to_scores.astype(scores.dtype)
