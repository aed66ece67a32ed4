"""A regression objective as a sum of terms Σ w loss(targets - rows @ x), and its majorization."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_sqrt, solve_regular
from jaxmm._linalg.designs import flat_directions
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tracing import when
from jaxmm._solvers.l1 import minimize_with_l1
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.majorizers import losses
from jaxmm.majorizers._powers import off_zero
from jaxmm.models._regression.kinks import Kinks, minimize_with_kinks

_VANISHED_POWER = 0.7  # of eps: a smaller share of the curvature is left only where all margins have run off


@pickled_as("RegressionTerm")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Term:
    """The data's loss or the penalty. A margin, too, is written as a residual."""

    rows: Any  # an array; for a lasso of many columns a ``Scaled``
    targets: Array
    weights: Array
    parameter: Array | None
    name: str = dataclasses.field(metadata={"static": True})
    power: float | None = dataclasses.field(default=None, metadata={"static": True})
    minority: Array | None = None  # of a logistic loss: the share of each row's trials that went the other way

    @property
    def loss(self) -> losses.Loss:
        if self.power is not None:
            return losses.power(self.power)
        return getattr(losses, self.name)(*(() if self.parameter is None else (self.parameter,)))

    @property
    def kinked(self) -> bool:
        return self.name in ("absolute", "quantile", "hinge") or (self.power is not None and self.power <= 1)

    def residuals(self, x: Array) -> Array:
        return self.targets - self.rows @ x

    def values(self, x: Array) -> Array:
        return self.values_at(self.residuals(x))

    def values_at(self, residuals: Array) -> Array:
        """The other way's loss, that of minus the margin, is larger by the margin."""
        return self.weights * (self.loss.value(residuals) + (0 if self.minority is None else self.minority * residuals))

    def slopes(self, residuals: Array) -> Array:
        return self.loss.slope(residuals) + (0 if self.minority is None else self.minority)

    def steepest(self, residuals: Array) -> Array:
        """Return the length of the slopes, as a constant. On columns of length 1 it bounds the gradient's entries."""
        return tree.norm(jax.lax.stop_gradient(safe_sqrt(self.weights) * self.slopes(residuals)))

    def surrogate(self, x: Array, y: Array, uniform: bool) -> Array:
        if self.kinked:
            kinks = self.kinks(y)
            return self.values(y).sum() + kinks.value(x) - kinks.value(y)
        loss = self.loss
        if uniform:
            loss = dataclasses.replace(loss, curvature=lambda r: jnp.full_like(r, self.loss.uniform))
        residuals = self.residuals(x)
        linear = 0 if self.minority is None else self.minority * residuals
        return self.weights @ (loss.surrogate(residuals, self.residuals(y)) + linear)

    def normal(self, curvature: Array | float) -> Array:
        return (self.rows.T * (self.weights * curvature)) @ self.rows

    def kinks(self, x: Array) -> Kinks:
        """The term itself or, for a power below 1, the tangent in |r| that majorizes it."""
        weights = self.weights
        targets = self.targets
        above = 0.5 if self.parameter is None else self.parameter
        if self.name == "hinge":
            targets, above = targets - 1, jnp.zeros_like(targets)
        elif self.name != "quantile":
            weights = 2 * weights
        if self.power is not None and self.power < 1:
            weights = weights * self.power * off_zero(jnp.abs(self.residuals(x))) ** (self.power - 1)
        return Kinks(weights[:, None] * self.rows, weights * targets, jnp.full_like(targets, above))


@pickled_as("RegressionTerms")
class Terms(NamedTuple):
    """With uniform curvature, ``curvature`` is that of all the smooth terms, or if no term has kinks its inverse."""

    terms: tuple[Term, ...]
    curvature: Array | None
    sparse: Array | None  # the coordinates that the last term's kinks may set to 0


def problem(terms: tuple[Term, ...], uniform: bool, sparse: Array | None) -> Terms:
    smooth = [term for term in terms if not term.kinked]
    if not uniform or not smooth:
        return Terms(terms, None, sparse)
    curvature = jax.lax.stop_gradient(tree.total([term.normal(term.loss.uniform) for term in smooth]))
    if len(smooth) == len(terms):
        curvature = solve_regular(curvature, jnp.eye(len(curvature), dtype=curvature.dtype))
    return Terms(terms, curvature, sparse)


def _objective(x: Array, data: Terms) -> Array:
    return tree.total([term.values(x).sum() for term in data.terms])


def _update(x: Array, data: Terms, unmixed: bool = False) -> Array:
    """Bound the smooth terms by quadratics, keep the kinks, and minimize that.

    ``unmixed`` promises that each kink of the penalty is on one coordinate.
    """
    gradient = jnp.zeros_like(x)
    curvature = jnp.zeros((len(x), len(x)), x.dtype)
    for term in (term for term in data.terms if not term.kinked):
        gradient -= (term.weights * term.slopes(term.residuals(x))) @ term.rows
        curvature += term.normal(term.loss.curvature(term.residuals(x))) if data.curvature is None else 0
    kinks = [term.kinks(x) for term in data.terms if term.kinked]
    if not kinks:
        return x - (solve_regular(curvature, gradient) if data.curvature is None else data.curvature @ gradient)
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *kinks)
    hessian = curvature if data.curvature is None else data.curvature

    def in_general(_: Array) -> Array:
        new, pinned = minimize_with_kinks(hessian, gradient, x, joined)
        return new if data.sparse is None else jnp.where(pinned[-len(x) :] & data.sparse, 0, new)

    if data.sparse is None or len(kinks) > 1:
        return in_general(x)
    # The only kinks are the penalty's, and each is on one coordinate unless centring has mixed in others.
    strengths = jnp.diagonal(joined.rows) / 2
    rounding = tree.eps(x) * (data.terms[0].steepest(data.terms[0].residuals(x)) + tree.norm(jnp.diagonal(hessian) * x))
    new = minimize_with_l1(hessian, gradient, jnp.abs(strengths), x, rounding)
    return new if unmixed else when(jnp.any(joined.rows != jnp.diag(2 * strengths)), in_general, new)


def _surrogate(x: Array, y: Array, data: Terms) -> Array:
    return tree.total([term.surrogate(x, y, uniform=data.curvature is not None) for term in data.terms])


def _symmetries(x: Array, data: Terms) -> Array:
    return flat_directions(jnp.vstack([safe_sqrt(term.weights)[:, None] * term.rows for term in data.terms]))


KINKED = Algorithm(_objective, _update, surrogate=_surrogate, symmetries=_symmetries, space=spaces.real())
UNMIXED = dataclasses.replace(KINKED, update=functools.partial(_update, unmixed=True))
# An extrapolated point would be feasible with kinks too, but only a step's output has exact zeros.
SMOOTH = dataclasses.replace(KINKED, project=unconstrained)


def no_finite_minimum(x: Array, terms: tuple[Term, ...]) -> Array:
    """Do the classes appear separable along the directions that the penalty leaves free?

    A Newton step turns the slopes into multipliers that balance exactly. If they all keep their sign, no
    direction can improve every margin, and a minimum exists.
    """
    x, (data, *penalty) = jax.lax.stop_gradient((x, terms))
    margins = data.residuals(x)
    slopes, bends = jax.jvp(data.slopes, (margins,), (jnp.ones_like(margins),))
    held = sum(term.normal(1e8) for term in penalty)
    full = data.normal(1.0) + held
    curvature = data.normal(bends) + held + jnp.diag(jnp.diagonal(full) == 0)
    factor = lapack.cholesky(curvature)
    gains = -data.rows @ lapack.cho_solve(factor, (data.weights * slopes) @ data.rows)
    vanished = ~jnp.all(jnp.diagonal(factor) ** 2 > tree.eps(x) ** _VANISHED_POWER * jnp.diagonal(full))
    one_sided = (data.weights > 0) & (data.minority is None or data.minority == 0)
    return vanished | jnp.any(one_sided & (bends * gains > -0.5 * slopes) & (slopes < 0))
