"""Covariances of estimates, from the curvature of the loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks, checked
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import regular_factor, safe_divide, safe_sqrt
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tracing import when
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import MOST_DENSE, Flattened, Point, as_point
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.space import Product
from jaxmm.core.symmetries import deflation

_REGULAR_POWER = 0.25  # of eps: a larger pivot is real curvature, whatever the gradient
_AT_ONCE = 16  # directions that are differentiated together; memory is this many times that of the data
_SINGULAR_ULPS = 50
_SLOPE_MARGIN = 10  # near a solution, a symmetry curves about as much as the gradient is large
_MOST_DECREMENT = 0.01  # a Newton step from x of a tenth of a standard error
_MOVED = 1e-4  # of its standard error: a quantity that changes more along a symmetry is not identified
_MOST_LEVERAGE = 0.99  # a cell that is fitted exactly has no residual to restore
_SOLVE_POWER = 0.6  # of eps: the residual that conjugate gradients aim for
_SOLVED_POWER = 0.3  # and the one that they must reach

NOT_APPLICABLE = "standard errors do not apply here"
_SINGULAR = (
    f"{NOT_APPLICABLE}: the Hessian is singular or indefinite, so this is not an isolated, smooth minimum; it "
    "may lie at a "
    "kink, or have a symmetry that was not declared"
)
_SLOPED = f"{NOT_APPLICABLE}: the gradient is not 0, so x lies at a kink or on a boundary, or has not converged"
_TOO_MANY = "there are {:,} parameters, and a dense Hessian is limited to {:,}"
_NO_SPACE = (
    ". If x has equality constraints, as probabilities that add up to 1 or a symmetric matrix do, declare them with "
    "Algorithm(..., space=...)"
)


def _columns(operator: Operator, directions: Array) -> Array:
    """Apply the operator to each column."""
    return jax.lax.map(operator, directions.T, batch_size=min(_AT_ONCE, directions.shape[1])).T


def solve_definite(hessian: Operator, b: Array, steps: int | None = None) -> tuple[Array, Array]:
    """Solve by conjugate gradients, and tell whether that succeeded."""
    eps = tree.eps(b)
    found = jax.scipy.sparse.linalg.cg(hessian, b, tol=eps**_SOLVE_POWER, maxiter=steps)[0]
    return found, tree.norm(hessian(found) - b) <= eps**_SOLVED_POWER * tree.norm(b)


class _Curvature(NamedTuple):
    factor: Array  # F, for which F F' inverts the Hessian away from the symmetries
    gradient: Array
    symmetries: Array  # as columns, each as long as the standard error of a lone variable


def _chart(space: Product | None, z: Array) -> Operator:
    return (lambda u: u) if space is None else space.chart(z)


def _curvature(
    checks: Checks,
    loss: Callable[[Array], Array],
    z: Array,
    symmetries: Array | None,
    space: Product | None,
    advice: str = "",
) -> _Curvature:
    """The ``loss`` goes through the chart of the ``space``, so the normals of that are symmetries too."""
    if z.size > MOST_DENSE:
        raise ValueError(_TOO_MANY.format(z.size, MOST_DENSE))
    if space is not None:
        symmetries = space.normals(z) if symmetries is None else jnp.vstack([symmetries, space.normals(z)])
    gradient, product = jax.linearize(jax.grad(loss), z)
    return inverted(checks, _columns(product, jnp.eye(z.size, dtype=z.dtype)), gradient, z, symmetries, advice)


def inverted(
    checks: Checks, hessian: Array, gradient: Array, z: Array, symmetries: Array | None, advice: str = ""
) -> _Curvature:
    """Scale the Hessian at z to a unit diagonal, and give the symmetries a curvature of 1, which is taken out again."""
    identity = jnp.eye(z.size, dtype=z.dtype)
    diagonal = jax.lax.stop_gradient(jnp.diagonal(hessian))
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    moves = jnp.zeros_like(identity[:1]) if symmetries is None or not len(symmetries) else symmetries / scale
    kept = jax.vmap(deflation(moves))(identity)
    lower = lapack.cholesky(kept @ (hessian * jnp.outer(scale, scale)) @ kept + identity - kept)
    slope = tree.norm(kept @ (scale * gradient)) / jnp.maximum(tree.norm(z / scale), 1)
    least = _SINGULAR_ULPS * tree.eps(z) + jnp.minimum(_SLOPE_MARGIN * slope, tree.eps(z) ** _REGULAR_POWER)
    checks.reject(~jnp.all(jnp.diagonal(lower) ** 2 > least), _SINGULAR + advice)
    factor = scale[:, None] * lapack.solve_triangular(lower, kept, lower=True).T
    units = safe_divide(moves, jnp.linalg.norm(moves, axis=1, keepdims=True))
    return _Curvature(factor, gradient, (scale * units).T)


def covariance(
    algorithm: Algorithm, x: PyTree, *args: Any, of: Callable[..., PyTree] | None = None, aux: PyTree = None
) -> Array:
    """Return the covariance of an estimate, where the objective is minus a log-likelihood: its inverse Hessian.

    Rows and columns are those of ``jacobian``. With a ``space`` the matrix is singular along its equality constraints.
    The declared symmetries get no variance, unless the update normalizes ``x`` along one: the covariance is then that
    of the normalized estimate. With ``maximize=True`` the objective is the log-likelihood itself.

    At a kink, on a boundary, or where the Hessian is singular, there is a ``ValueError``; inside ``jax.jit`` or
    ``jaxmm.batch`` the result is NaN instead.

    Args:
        algorithm: The algorithm.
        x: The minimum, or a ``Solution``.
        *args: As for ``solve``.
        of: ``of(x, *args)`` gives a few quantities that the symmetries leave unchanged. The result is then their
            covariance by the delta method, from conjugate gradients and without any matrix of the size of ``x``.
        aux: For an algorithm that ``has_aux``, the value at which the extra state is held.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> poisson = jaxmm.Algorithm(lambda m, y: jnp.sum(m - y * jnp.log(m)), lambda m, y: y.mean())
        >>> print(f"{jaxmm.covariance(poisson, 3.0, jnp.array([1.0, 5.0]))[0, 0]:.3f}")
        1.500
    """
    at = as_point(algorithm, x, aux, args)
    if algorithm.objective is None:
        raise ValueError("this algorithm has no objective, and so no likelihood")
    if of is not None and not callable(of):
        raise ValueError(f"of is {of!r}; pass a function of (x, *args)")
    return _dense(algorithm, at) if of is None else _matrix_free(algorithm, at, of)


@checked
def _dense(checks: Checks, algorithm: Algorithm, at: Point) -> Array:
    flat = Flattened(checks, algorithm, at)
    if flat.x.size > MOST_DENSE:
        raise ValueError(_TOO_MANY.format(flat.x.size, MOST_DENSE) + "; covariance(..., of=function) needs no matrix")
    chart = _chart(flat.space, flat.x)
    advice = _NO_SPACE if flat.space is None else ""
    directions = flat.directions()
    found = _curvature(checks, lambda u: flat.objective(chart(u)), flat.x, directions, flat.space, advice)
    checks.reject(jnp.sum((found.gradient @ found.factor) ** 2) > _MOST_DECREMENT, _SLOPED + advice)
    deflate = deflation(directions)
    factor = jax.vmap(lambda v: deflate(flat.tangent(v)))(found.factor.T).T
    if directions is not None:
        factor = _as_normalized(flat, deflate, factor)
    return checks.blank(factor @ factor.T)


def _as_normalized(flat: Flattened, deflate: Operator, factor: Array) -> Array:
    """Shift the columns along the symmetries that the map lacks, so that they keep to its normalization.

    The map's outputs lie on a surface, whose normals are left null vectors of its Jacobian. Where that has more such
    vectors, those nearest to the symmetries are taken.
    """
    lacking = flat.matrix(deflation(flat.symmetries)) - flat.matrix(deflate)
    rough = tree.eps(factor) ** _REGULAR_POWER

    def shifted(factor: Array) -> Array:
        left, values, _ = lapack.svd(jnp.nan_to_num(jax.lax.stop_gradient(flat.matrix(flat.jacobian()))))
        normals = lacking @ (left * (values < rough)) @ left.T
        shifts = lapack.pinv(normals @ lacking + jnp.eye(len(left), dtype=left.dtype) - lacking, rtol=rough)
        return factor - shifts @ normals @ factor

    return when(jnp.trace(lacking) > 1 / 2, shifted, factor)


@checked
def _matrix_free(checks: Checks, algorithm: Algorithm, at: Point, of: Callable[..., PyTree]) -> Array:
    flat = Flattened(checks, algorithm, at)
    chart = _chart(flat.space, flat.x)
    advice = _NO_SPACE if flat.space is None else ""
    without_symmetries = deflation(flat.directions())

    def deflate(v: Array) -> Array:
        return without_symmetries(flat.tangent(v))

    gradient, product = jax.linearize(jax.grad(lambda u: flat.objective(chart(u))), flat.x)
    slopes = jax.jacrev(lambda z: ravel(of(flat.unravel(z), *at.args))[0])(flat.x)
    # The gradient is solved for too: it tells a boundary, and a Hessian that is not positive definite along it.
    sides = jax.vmap(deflate)(jnp.vstack([slopes, gradient]))
    solutions, solved = jax.lax.map(lambda side: solve_definite(lambda v: deflate(product(deflate(v))), side), sides)
    products = sides @ solutions.T
    checks.reject(~jnp.all(solved[:-1] & (jnp.diagonal(products)[:-1] >= 0)), _SINGULAR + advice)
    checks.reject(solved[-1] & (jnp.abs(products[-1, -1]) > _MOST_DECREMENT), _SLOPED + advice)
    return checks.blank((products + products.T)[:-1, :-1] / 2)


class Likelihood(NamedTuple):
    """What a model must say for standard errors. The functions take parameters like ``estimate``.

    With H the Hessian of the terms and the penalty, the estimate moves with the terms' gradient g by -H⁻¹g, which is
    the implicit derivative. So its covariance is H⁻¹ cov(g) H⁻¹. The model says that cov(g) is ``dispersion`` times
    the Hessian of the terms; the sandwich takes it from the terms' own gradients.
    """

    estimate: PyTree
    terms: Callable[[PyTree], Array]  # the loss of each independent observation
    fields: Callable[[PyTree], dict[str, PyTree]]
    symmetries: Array | None = None  # rows over the flattened parameters
    dispersion: Array | float = 1.0
    penalty: Callable[[PyTree], Array] | None = None
    expected: Callable[[PyTree], Array] | None = None  # a function whose Hessian replaces that of the terms in cov(g)
    counts: Array | float = 1.0  # in the sandwich, how often each term's gradient counts
    # For least squares with many parameters, the predictions whose squared errors, halved, are the terms. The fit has
    # shrunk each residual by its leverage, and the sandwich then undoes that (HC3 of MacKinnon and White 1985).
    predictions: Callable[[PyTree], Array] | None = None
    space: PyTree = None  # of the estimate


def standard_errors(checks: Checks, model: Likelihood | dict[str, PyTree], sandwich: bool) -> dict[str, PyTree]:
    """A model whose Hessian has a structure of its own may give the errors themselves, which are passed on."""
    if isinstance(model, dict):
        return checks.blank(model)
    z, from_vector = ravel_pytree(model.estimate)
    space = None if model.space is None else Product(model.space, model.estimate)
    chart = _chart(space, z)

    def unravel(u: Array) -> PyTree:
        return from_vector(chart(u))

    def terms(u: Array) -> Array:
        return model.terms(unravel(u))

    def loss(u: Array) -> Array:
        return terms(u).sum() + (0 if model.penalty is None else model.penalty(unravel(u)))

    found = _curvature(checks, loss, z, model.symmetries, space)
    spread = None  # v -> cov(g) v, unless that is the Hessian itself
    if sandwich:
        _, push = jax.linearize(terms, z)
        pull = jax.linear_transpose(push, z)
        counts = model.counts
        if (predictions := model.predictions) is not None:
            leverages = _summed_squares(jax.linearize(lambda u: predictions(unravel(u)), z)[1], found.factor)
            counts /= (1 - jnp.minimum(leverages, _MOST_LEVERAGE)) ** 2
        spread = lambda v: pull(counts * push(v))[0]  # noqa: E731
    elif model.penalty is not None or model.expected is not None:
        spread = jax.linearize(jax.grad(lambda u: (model.expected or model.terms)(unravel(u)).sum()), z)[1]
    factor = found.factor
    if spread is not None:
        inner = factor.T @ _columns(spread, factor)
        lift = _SINGULAR_ULPS * tree.eps(z) * jnp.trace(inner) * jnp.eye(z.size, dtype=z.dtype)
        factor = factor @ regular_factor(inner + lift) * (jnp.trace(inner) > 0)

    _, change = jax.linearize(lambda u: model.fields(unravel(u)), z)
    variances = _summed_squares(change, factor)
    dispersion = 1 if sandwich else model.dispersion
    checks.reject(~jnp.isfinite(dispersion), f"{NOT_APPLICABLE}: no degrees of freedom are left for the errors")
    errors = jax.tree.map(lambda variance: safe_sqrt(dispersion * variance), variances)
    if model.symmetries is None:
        return checks.blank(errors)
    moved = _summed_squares(change, found.symmetries)
    own = _summed_squares(change, found.factor)
    free = jax.tree.map(lambda along, across: along > _MOVED**2 * across, moved, own)
    for name, part in free.items():
        message = (
            f"entries {{which}} of {name} are not identified or lie on a boundary, so their standard errors are NaN"
        )
        checks.caution(ravel_pytree(part)[0] & checks.valid, message)
    return checks.blank(jax.tree.map(lambda error, unknown: jnp.where(unknown, jnp.nan, error), errors, free))


def _summed_squares(change: Callable[[Array], PyTree], directions: Array) -> PyTree:
    """Add up the squared changes along the columns, a few at a time."""
    groups = jnp.pad(directions.T, ((0, -directions.shape[1] % _AT_ONCE), (0, 0))).reshape(
        -1, _AT_ONCE, len(directions)
    )

    def add(total: PyTree, group: Array) -> tuple[PyTree, None]:
        return jax.tree.map(lambda old, new: old + jnp.sum(new**2, axis=0), total, jax.vmap(change)(group)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(change, directions[:, 0]))
    return control.scan(add, zeros, groups)[0]
