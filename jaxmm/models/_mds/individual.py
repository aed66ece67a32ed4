"""Scaling of several tables whose spaces are transformations of one."""

import functools
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, Start, Weights
from jaxmm._data.inputs import as_array, as_count, one_of
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import inverse_root, safe_divide, safe_sqrt, solve_regular
from jaxmm._linalg.multilinear import outer
from jaxmm._linalg.spectral import polar, positive_signs, svd
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import mixings, rotations
from jaxmm.majorizers._cells import Cells, checked_cells
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds import guttman
from jaxmm.models._mds.geometry import classical_start, random_points
from jaxmm.models._mds.identified import caution_too_few
from jaxmm.models._mds.pairs import check_start, checked_pairs, distances, objects, square
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._mds.surrogate import blurred, stress_surrogate
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

Spaces = tuple[Array, Array]  # the common points, and a matrix for each table

_TABLES = "tables rows rows | tables pairs"


@result
class IndividualFit(Fit):
    """The result of ``indscal``. The points of table k are ``embedding @ transforms[k]``.

    Attributes:
        embedding: The common space, with dimensions of decreasing spread.
        transforms: A symmetric matrix for each table; the mean of their squares is the identity.
        saliences: The diagonals of those squares: how much each table counts each squared coordinate difference.
        stress1: ``sqrt(Σ w (δ - d)² / Σ w δ²)``.
    """

    embedding: Array = estimate()
    transforms: Array
    saliences: Array
    stress1: Array

    _axes: ClassVar[FieldAxes] = {"transforms": "tables components components", "saliences": "tables components"}
    _component: ClassVar[str] = "dimension"

    def _shepard(self) -> Shepard:
        cells, *_ = self.args
        shape = (-1, len(self.embedding), len(self.embedding))
        return of_pairs(self.embedding @ self.transforms, cells.values.reshape(shape), cells.weights.reshape(shape) > 0)

    def _observations(self) -> Any:
        return len(self._shepard().distances)


def indscal(
    dissimilarities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ndim: int = 2,
    transforms: str = "diagonal",
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> IndividualFit:
    """Minimize the stress ``Σ_k Σ weights[k] * (dissimilarities[k] - d(Z C_k))²`` of several tables.

    A rank-one bound on the weights gives all tables one metric, in which a step is a Guttman transform of each and
    a regression for Z and for the C.

    Args:
        dissimilarities: A list or stack of tables, all square or all condensed. NaN marks a missing pair.
        weights: A weight for each pair in each table, in the shape of ``dissimilarities``.
        ndim: The dimension of the space.
        transforms: ``"diagonal"`` is INDSCAL: each table stretches the common axes, which are then unique.
            ``"general"`` is IDIOSCAL: each has axes of its own.
        init: A fit, or a pair ``(embedding, transforms)``. By default the classical solution of the mean table.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``IndividualFit``, with the common ``embedding`` and each table's ``transforms`` and ``saliences``.

    References:
        Carroll and Chang (1970); De Leeuw and Heiser (1980), *Multidimensional scaling with restrictions*.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.indscal([[1, 3, 2], [2, 6, 4]], ndim=1).saliences.round(3).ravel())
        [0.4 1.6]
    """
    diagonal = one_of(transforms, "transforms", ("diagonal", "general")) == "diagonal"
    return _fit(dissimilarities, weights, init, ndim=ndim, diagonal=diagonal, starts=starts, key=key, options=options)


def _distances(x: Spaces, blur: Array) -> Array:
    return jax.vmap(lambda points: distances(points, points, blur).ravel())(x[0] @ x[1])


def _stress(x: Spaces, table: Cells, where: guttman.Frame, blur: Array) -> Array:
    return table.loss(_distances(x, blur)) / 2


def _surrogate(x: Spaces, y: Spaces, table: Cells, where: guttman.Frame, blur: Array) -> Array:
    assert table.bound is not None
    ceiling = outer(table.bound)
    old = _distances(y, blur)
    target = table.target(old)

    def links(z: Spaces) -> Array:
        points = z[0] @ z[1]
        return blurred(points[:, :, None] - points[:, None], blur).reshape(*old.shape, -1)

    constant = table.loss(old) - jnp.sum(ceiling * (target - old) ** 2)
    return (constant + stress_surrogate(x, y, links, target, ceiling)) / 2


def _update(x: Spaces, table: Cells, where: guttman.Frame, blur: Array, *, diagonal: bool) -> Spaces:
    assert table.bound is not None and where.inverse is not None
    n, ndim = x[0].shape
    by_table = table.bound[0][:, None, None]
    by_pair = table.bound[1].reshape(n, n)
    kept = jnp.eye(ndim, dtype=bool) | (not diagonal)
    transforms = x[1] * kept
    points = x[0] @ transforms
    old = _distances((x[0], transforms), blur)
    ratios = by_pair * (table.target(old) / old).reshape(-1, n, n)
    pulls = ratios.sum(axis=2, keepdims=True) * points - ratios @ points
    spread = jnp.sum(by_table * transforms @ transforms.mT, axis=0)
    common = where.inverse @ solve_regular(spread, jnp.sum(by_table * transforms @ pulls.mT, axis=0)).T
    gram = common.T @ (by_pair.sum(axis=1, keepdims=True) * common - by_pair @ common)
    return common, solve_regular(gram * kept, jnp.eye(ndim, dtype=gram.dtype)) @ (common.T @ pulls * kept)


def _symmetries(x: Spaces, *_: Any, diagonal: bool) -> Spaces:
    """The common space can trade a transformation with all tables, and a table's own axes can rotate."""
    count, ndim = x[1].shape[:2]
    identity = jnp.eye(ndim, dtype=x[0].dtype)
    trades = mixings(x[0], diagonal)
    common, own = x[0] @ trades, -trades[:, None] @ x[1]
    if diagonal:
        return common, own
    turns = jnp.einsum("kl,gkab->kglab", jnp.eye(count, dtype=identity.dtype), x[1] @ rotations(identity)[:, None])
    turns = turns.reshape(-1, *x[1].shape)
    return jnp.pad(common, ((0, len(turns)), (0, 0), (0, 0))), jnp.concatenate([own, turns])


@recipe("indscal")
def _algorithm(diagonal: bool) -> Algorithm:
    def project(x: Spaces, *_: Any) -> Spaces:
        return x[0], x[1] * jnp.eye(x[0].shape[1], dtype=bool)

    return Algorithm(
        _stress,
        functools.partial(_update, diagonal=diagonal),
        surrogate=_surrogate,
        symmetries=functools.partial(_symmetries, diagonal=diagonal),
        project=project if diagonal else unconstrained,
        space=spaces.real(),
    )


def _identified(x: Spaces, diagonal: bool) -> Spaces:
    spread = jnp.mean(x[1] @ x[1].mT, axis=0)
    shrink = inverse_root(spread)
    common = (x[0] - x[0].mean(axis=0)) @ spread @ shrink
    order = jnp.argsort(-jnp.sum(common**2, axis=0))
    turn = jnp.eye(len(spread), dtype=spread.dtype)[:, order] if diagonal else svd(common)[2]
    turn *= positive_signs(common @ turn)
    own = (shrink @ turn).T @ x[1]
    return common @ turn, jnp.abs(own @ turn) if diagonal else own @ jax.lax.map(polar, own).mT


def _caution_unidentified(checks: Checks, weights: Array, ndim: int, diagonal: bool) -> None:
    """The common space is centred, and can trade one transformation with all tables."""
    count, n, _ = weights.shape
    links = jnp.count_nonzero(weights, axis=2)
    by_table = links.sum(axis=1) // 2
    by_object = links.sum(axis=0)
    own, traded = (ndim, ndim) if diagonal else (ndim * (ndim + 1) // 2, ndim**2)
    free = (n - 1) * ndim + jnp.minimum(by_table, own).sum() - traded
    is_short = (by_object <= ndim) & (by_object < n - 1)
    caution_too_few(checks, by_table.sum(), free, ndim, "pairs", {"objects {rows}": is_short})
    message = (
        f"tables {{which}} have fewer than {own} observed pairs, so their transforms are not identified; drop them"
    )
    checks.caution(by_table < own, message)
    if diagonal and count == 1 < ndim:
        message = "the axes are not identified: with one table any rotation fits as well; give more, or use smacof"
        checks.caution(jnp.asarray(True), message)


def _as_stack(reader: Reader, value: Any, name: str) -> Array:
    stack = as_array(value, name, ndim=(2, 3), dtype=reader.dtype)
    if stack.ndim == 3 and stack.shape[1] != stack.shape[2]:
        raise ValueError(f"dissimilarities has shape {stack.shape}; it must stack square tables along its first axis")
    n = objects(stack[0], "each table of dissimilarities")
    as_count(reader.given["ndim"], "ndim", 1, n - 1, f" for {n} objects")
    reader.lengths |= {"tables": len(stack), "rows": n}
    return stack


@model()
def _fit(
    checks: Checks,
    dissimilarities: Annotated[Array, Data(_TABLES, _as_stack)],
    weights: Annotated[Any, Weights(_TABLES)],
    init: Annotated[Any, Start(fields={"embedding": "rows ndim", "transforms": "tables ndim ndim"})],
    *,
    ndim: int,
    diagonal: bool,
) -> Prepared[IndividualFit]:
    stack, weights = jax.tree.map(jax.vmap(square), (dissimilarities, weights))
    count, n, _ = stack.shape
    hollow = jnp.where(jnp.eye(n, dtype=bool), jnp.nan, stack)
    stack, weights = checks.observed_symmetric(hollow, weights, "dissimilarities")
    checks.non_negative(stack, "dissimilarities")
    checks.reject(~weights.any(axis=(1, 2)), "tables {which} have no observed pair; drop them")
    _caution_unidentified(checks, weights, ndim, diagonal)
    mass = weights.sum(axis=0)
    pooled = checked_pairs(checks, safe_divide(jnp.sum(weights * stack, axis=0), mass), mass)
    table = checked_cells(checks, stack.reshape(count, -1), weights.reshape(count, -1), "dissimilarities", "margins")
    assert table.bound is not None
    args = (table, guttman.frame(table.bound[1].reshape(n, n) * ~jnp.eye(n, dtype=bool)), pooled.blur)
    check_start(checks, init and init[0], pooled.total > 0)
    alike = jnp.broadcast_to(jnp.eye(ndim, dtype=stack.dtype), (count, ndim, ndim))
    algorithm = _algorithm(diagonal)
    assert algorithm.project is not None
    start = algorithm.project(init or (classical_start(pooled, ndim), alike))

    def finish(solution: Solution) -> Fields:
        embedding, transforms = _identified(solution.x, diagonal)
        own = {"embedding": embedding, "transforms": transforms, "saliences": jnp.sum(transforms**2, axis=2)}
        return own | {"stress1": safe_sqrt(safe_divide(2 * solution.value, jnp.sum(weights * stack**2)))}

    return Prepared(
        IndividualFit, algorithm, start, args, finish, lambda key: (random_points(key, pooled, ndim), alike)
    )
