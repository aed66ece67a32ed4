"""Linear inequalities."""

from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import METRIC, Setting, Vector
from jaxmm._data.intake import intake
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_definite
from jaxmm._solvers.hildreth import nearest_face, onto_face

Limits = Annotated[Any, Setting("inequalities | ", optional=False)]


def polyhedron(
    y: ArrayLike, weights: ArrayLike | None = None, *, constraints: ArrayLike, limits: ArrayLike = 0.0
) -> Array:
    """Return the nearest ``x`` with ``constraints @ x <= limits``, exactly, by Hildreth's method.

    With a matrix of weights this minimizes the quadratic ``(x - y)'W(x - y)`` over the polyhedron. For missing entries,
    or a W that is singular or indefinite, pass this projection to ``models.weighted_least_squares``.

    Args:
        y: A vector without missing entries.
        weights: A positive weight for each entry, or a positive definite matrix W.
        constraints: A row for each inequality, in any units. Rows may be redundant, and two opposite ones make an
            equality. Rows that contradict each other are named in a ``ValueError``.
        limits: The right-hand side of each row, or one for all. An infinite one turns its row off.

    References:
        Hildreth (1957).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.projections.polyhedron([2, 1], constraints=[[1, 1], [-1, 0]], limits=[2, 0]).round(4))
        [1.5 0.5]
    """
    return _polyhedron(y, weights, constraints, limits)


def inequalities(checks: Checks, constraints: Array, limits: Array) -> tuple[Array, Array]:
    """Check them, and return a finite limit for each row."""
    checks.finite(constraints, "constraints")
    checks.reject(~(limits > -jnp.inf), "limits{at} is {value}; it must be a number, or inf for none", value=limits)
    is_on = jnp.broadcast_to(limits < jnp.inf, constraints.shape[:1]) & checks.valid
    return jnp.where(is_on[:, None], constraints, 0), jnp.where(is_on, limits, 0)


def feasible_point(checks: Checks, y: Array, constraints: Array, limits: Array) -> Array:
    """Return the nearest point, and reject a polyhedron that has none."""
    y = checks.zeroed(y)
    face = nearest_face(y, constraints, limits)
    message = "no point satisfies rows {which} of constraints together; drop one of them, or raise its limit"
    checks.reject(face.conflict, message)
    message = f"the rows of constraints are too nearly dependent for {y.dtype}; rescale the variables"
    checks.reject(~face.is_found & ~face.conflict.any(), message)
    return onto_face(y, constraints, limits, face)


@intake()
def _polyhedron(
    checks: Checks,
    y: Vector,
    weights: Annotated[Any, Setting(METRIC)],
    constraints: Annotated[Array, Setting("inequalities rows", optional=False)],
    limits: Limits,
) -> Array:
    checks.finite(y, "y")
    constraints, limits = inequalities(checks, constraints, limits)
    if weights is None:
        return checks.blank(feasible_point(checks, y, constraints, limits))
    if weights.ndim == 1:
        checks.positive(weights, "weights")
        root = jnp.sqrt(weights)
        return checks.blank(feasible_point(checks, root * y, checks.zeroed(constraints / root[None]), limits) / root)
    root = lapack.cholesky(check_definite(checks, weights, "weights"))
    whitened = checks.zeroed(lapack.solve_triangular(root, constraints.T, lower=True).T)
    return checks.blank(lapack.solve_triangular(root.T, feasible_point(checks, y @ root, whitened, limits)))
