"""The one majorizer: with D >= W, the loss (y - x)'W(y - x) is at most a constant plus (t - x)'D(t - x)."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Setting, Weights
from jaxmm._data.inputs import one_of
from jaxmm._data.intake import Reader
from jaxmm._linalg.definiteness import check_semidefinite
from jaxmm._linalg.dense import is_semidefinite, safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tracing import Closure
from jaxmm.bounds._diagonal import METHODS, diagonal_bound, symmetric_bound


class _Default(str):
    """The name of a bound that the caller did not choose."""


DEFAULT_BOUND = _Default("min_trace")
# Beyond this order the least trace takes longer to find than an accelerated fit takes under Gershgorin's bound.
_MIN_TRACE_PAYS_UP_TO = 64
_LEAST_BOUND = 0.1  # times the largest entry in its row of an indefinite W; any positive share would majorize


@pickled_as("Metric")
class Metric(NamedTuple):
    """The data y, the weights W as a diagonal, a matrix or a product function, and the positive bound D."""

    y: Array
    weights: Any
    bound: Array

    def weigh(self, residuals: Array) -> Array:
        if callable(self.weights):
            return self.weights(residuals)
        return self.weights @ residuals if self.weights.ndim == 2 else self.weights * residuals

    @property
    def observed(self) -> Array:
        """A missing entry has a row of zeros in W."""
        if not callable(self.weights) and self.weights.ndim == 2:
            return self.weights.any(axis=1)
        return self.weigh(self.bound) != 0

    def loss(self, fitted: Array) -> Array:
        return jnp.vdot(self.y - fitted, self.weigh(self.y - fitted))

    def target(self, fitted: Array) -> Array:
        """Return t = x + D⁻¹W(y - x), the point to project in the metric D."""
        return fitted + safe_divide(self.weigh(self.y - fitted), self.bound)

    def surrogate(self, fitted: Array, old: Array) -> Array:
        """Return |t - x|² in the metric D, plus the constant with which it touches the loss at ``old``."""
        move = fitted - old
        return self.loss(old) + jnp.vdot(move, self.bound * move - 2 * self.weigh(self.y - old))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Product:
    """A user's product with W. It is traced, so that derivatives reach what it captures, and pickles as given."""

    traced: Closure
    present: Array
    given: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})

    def __call__(self, residuals: Array) -> Array:
        is_narrowed = self.traced.inputs[0].dtype != residuals.dtype  # it was traced in float64
        return _observed_product(self.given if is_narrowed else self.traced, self.present, residuals)

    def __reduce__(self) -> tuple[Any, ...]:
        return jax.tree_util.Partial, (_observed_product, jax.tree_util.Partial(self.given), self.present)


@pickled_as("observed_product")
def _observed_product(product: Callable[[Array], Array], present: Array, residuals: Array) -> Array:
    return present * product(present * residuals).astype(residuals.dtype)


def weights_over(axis: str) -> Weights:
    """Declare W: none, a vector, a matrix or a product function."""
    axes = f"{axis} | {axis} {axis}"

    def convert(reader: Reader, weights: Any, name: str) -> Any:
        return weights if weights is None or callable(weights) else reader.array(weights, name, axes, masked=0)

    return Weights(axes, convert)


def bound_over(axis: str) -> Setting:
    """Declare D: a method, a number or a vector."""

    def convert(reader: Reader, bound: Any, name: str) -> Any:
        if not isinstance(bound, str):
            return reader.array(bound, name, f" | {axis}")
        if callable(reader.given.get("weights")):
            raise ValueError("weights is a function, so bound must be given: a number or vector d with diag(d) >= W")
        is_accelerated = reader.given["options"].accelerator is not None
        if bound is DEFAULT_BOUND and reader.lengths[axis] > _MIN_TRACE_PAYS_UP_TO and is_accelerated:
            return "gershgorin"
        return one_of(str(bound), name, METHODS)

    return Setting(axis, convert)


FullWeights = Annotated[Any, weights_over("rows")]
Bound = Annotated[Any, bound_over("rows")]


def metric(checks: Checks, y: Array, weights: Any, bound: Any, name: str = "y", *, any_signs: bool = False) -> Metric:
    """Check the data. A missing entry has its row and column of W set to 0.

    With ``any_signs`` a matrix W may be indefinite.
    """
    if weights is None or (not callable(weights) and weights.ndim == 1):
        y, weights = checks.observed(y, weights, name)
        diagonal = weights
    elif callable(weights):
        product = weights
        y, present = checks.observed(y, None, name)
        if jax.eval_shape(product, y).shape != y.shape:
            raise ValueError(f"weights, a function, must return a vector of shape {y.shape}")
        weights = _Product(Closure.trace(product, y), present, product)
        diagonal = present
    elif any_signs:
        weights = jnp.where(jnp.isnan(y[:, None] * y), 0, weights)
        checks.finite(weights, "weights")
        weights = checks.zeroed(checks.symmetric(weights, "weights"))
        y, diagonal = checks.observed(y, jnp.abs(weights).max(axis=1), name)
    else:
        weights = checks.zeroed(check_semidefinite(checks, jnp.where(jnp.isnan(y[:, None] * y), 0, weights), "weights"))
        y, diagonal = checks.observed(y, jnp.abs(jnp.diagonal(weights)), name)
    checks.reject(~diagonal.any(), f"{name} has no observed entry: all are NaN or have weight 0")

    if isinstance(bound, str) and any_signs and weights.ndim == 2:
        bound = symmetric_bound(checks, jax.lax.stop_gradient(weights), bound)
        bound = jnp.where(is_semidefinite(weights), bound, jnp.maximum(bound, _LEAST_BOUND * diagonal))
    elif isinstance(bound, str):
        bound = diagonal_bound(checks, jax.lax.stop_gradient(weights), bound) if weights.ndim == 2 else weights
    else:
        checks.non_negative(bound, "bound")
        bound = jnp.broadcast_to(bound, y.shape)
        if not callable(weights):
            lifted = bound * (1 + 16 * tree.eps(y))
            covers = is_semidefinite(jnp.diag(lifted) - weights) if weights.ndim == 2 else jnp.all(lifted >= weights)
            checks.reject(~covers, "bound is too small: diag(bound) - weights must be positive semi-definite")
    # An entry without weight gets a trace of one, so that any projection has a metric to work in.
    least = jnp.min(jnp.where(bound > 0, bound, jnp.inf))
    least = jnp.where(least < jnp.inf, least, diagonal.max())  # 0 bounds a negative definite W
    return Metric(y, weights, jax.lax.stop_gradient(jnp.where(bound > 0, bound, tree.eps(y) ** 0.5 * least)))
