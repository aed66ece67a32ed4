"""The search for points at which an algorithm breaks its promises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.krylov import arnoldi
from jaxmm._numerics.linalg import divide
from jaxmm._numerics.tree import PyTree
from jaxmm.analysis.linearization import Flattened
from jaxmm.core.acceleration.base import Pair, keep_inside
from jaxmm.core.algorithm import Algorithm

SUPPORT_POINTS = 12
_DIRECTIONS = 24


class Trial(NamedTuple):
    """``larger`` should not exceed ``smaller``; ``excess`` is by how many tolerances it does."""

    excess: Array
    x: PyTree
    y: PyTree
    larger: Array
    smaller: Array


def _worst(trials: Trial) -> Trial:
    return jax.tree.map(lambda a: a[jnp.argmax(trials.excess)], trials)


class _Search:
    def __init__(self, flat: Flattened, algorithm: Algorithm, args: tuple[Any, ...], domain: Any, seed: Array):
        self.flat, self.algorithm, self.args, self.domain, self.seed = flat, algorithm, args, domain, seed
        size = tree.norm(flat.x)
        self.scale = jnp.where(size > 0, size, 1)
        self.precision = tree.eps(flat.x) ** 0.6
        # An objective near 0 may be a difference of large terms; its values nearby show their size.
        nearby = jax.lax.map(lambda k: flat.objective(flat.x + 0.1 * self.scale * self.heading(k)), jnp.arange(4))
        self.magnitude = jnp.nan_to_num(jnp.nanmedian(jnp.where(jnp.isfinite(nearby), jnp.abs(nearby), jnp.nan)))

    def heading(self, k: Array) -> Array:
        """Return a unit vector: dense, in proportion to x, or along few coordinates, by turns."""
        v = tree.scatter(self.flat.x, self.seed + k.astype(jnp.uint32))
        v = jnp.select([k % 3 == 0, k % 3 == 1], [v, v * self.flat.x], v**9)
        return divide(v, tree.norm(v))

    def feasible(self, z: Array) -> Array:
        project = self.algorithm.project
        z = z if project is None else ravel_pytree(project(self.flat.unravel(z), *self.args))[0].astype(z.dtype)
        return z if self.domain is None else jnp.where(self.domain(self.flat.unravel(z), *self.args), z, jnp.nan)

    def surrogate(self, z: Array, y: Array) -> Array:
        assert self.algorithm.surrogate is not None
        return self.algorithm.surrogate(self.flat.unravel(z), self.flat.unravel(y), *self.args)

    def trial(self, z: Array, y: Array, larger: Array, smaller: Array, strict: Array | bool = False) -> Trial:
        """Compare two values. A comparison with NaN or infinity fails if ``strict``, and else does not count."""
        tolerance = self.precision * (jnp.abs(larger) + jnp.abs(smaller) + self.magnitude)
        excess = divide(larger - smaller, tolerance).astype(z.dtype)
        excess = jnp.where(jnp.isfinite(excess), excess, jnp.where(strict, jnp.inf, -jnp.inf))
        return Trial(excess, z, y, larger, smaller)

    def supports(self) -> Array:
        """Return x, three iterates from it, and feasible points around it."""
        x, update = self.flat.x, self.flat.update

        def next_point(last: Array, k: Array) -> tuple[Array, Array]:
            moved = x + self.scale * 3.0 ** (k % 4 - 2).astype(x.dtype) * self.heading(k + 100)
            if self.algorithm.project is None:  # only the map's outputs are known to be feasible
                inside = keep_inside(self.flat.unravel(moved), Pair(self.flat.unravel(x), self.flat.unravel(x), k))
                point = update(jnp.where(k < 3, last, ravel_pytree(inside)[0]))
            else:
                point = jnp.where(k < 3, update(last), moved)
            point = self.feasible(point)
            point = jnp.where(jnp.isfinite(self.flat.objective(point)), point, x)
            return point, point

        return jnp.vstack([x, jax.lax.scan(next_point, x, jnp.arange(SUPPORT_POINTS - 1))[1]])

    def domination(self, z: Array, y: Array) -> Trial:
        z = self.feasible(z)
        value, bound = self.flat.objective(z), self.surrogate(z, y)
        if self.algorithm.majorizes == "descent":
            level = self.flat.objective(y)
            return self.trial(z, y, value, jnp.where(bound <= level, level, jnp.inf))
        return self.trial(z, y, value, bound)

    def along(self, y: Array, direction: Array) -> Trial:
        lengths = self.scale * jnp.logspace(-6, 3, 37, dtype=y.dtype)
        moves = jnp.concatenate([lengths, -lengths])[:, None] * divide(direction, tree.norm(direction))
        return _worst(jax.vmap(lambda move: self.domination(y + move, y))(moves))

    def climb(self, start: Trial, y: Array) -> Trial:
        """Follow the gradient of (f - g) / |x - y|², which unlike f - g does not lead back to y."""

        def ratio(z: Array) -> Array:
            return (self.flat.objective(z) - self.surrogate(z, y)) / jnp.sum((z - y) ** 2)

        def advance(_: int, carry: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
            z, pace, best = carry
            value, gradient = jax.value_and_grad(ratio)(z)
            found = self.domination(z + pace * tree.norm(z - y) * divide(gradient, tree.norm(gradient)), y)
            gained = ratio(found.x) > value
            pace = jnp.where(gained, jnp.minimum(1.5 * pace, 0.7), pace / 2)
            return jnp.where(gained, found.x, z), pace, tree.where(found.excess > best.excess, found, best)

        return jax.lax.fori_loop(0, 60, advance, (start.x, jnp.array(0.3, y.dtype), start))[2]

    def around(self, y: Array) -> dict[str, Trial]:
        """Run every test at one support point."""
        f, step = self.flat.objective, self.flat.update(y)
        found = {"descent": self.trial(step, y, f(step), f(y), strict=jnp.all(y == self.flat.x))}
        if self.algorithm.surrogate is None:
            return found
        touching = self.trial(y, y, self.surrogate(y, y), f(y), strict=jnp.all(y == self.flat.x))
        found["touching"] = touching._replace(excess=jnp.where(touching.excess > -jnp.inf, jnp.abs(touching.excess), 0))

        # The derivatives only say where to look. At a kink or a boundary they may differ without any fault.
        mismatch, product = jax.linearize(jax.grad(lambda z: self.surrogate(z, y) - f(z)), y)
        basis, h = arnoldi(product, self.heading(jnp.array(0)), min(y.size, 40))
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(h[:-1]))
        sloped = tree.norm(mismatch) * self.scale > self.precision**0.5 * (self.magnitude + jnp.abs(f(y)))
        special = jnp.stack([mismatch, vectors[:, 0] @ basis, step - y, y])
        trials = jax.lax.map(
            lambda d: self.along(y, d), jnp.vstack([special, jax.vmap(self.heading)(jnp.arange(_DIRECTIONS))])
        )
        first, second = (jax.tree.map(lambda a, k=k: a[k], trials) for k in (0, 1))
        found["tangency"] = first._replace(excess=jnp.where(sloped, first.excess, 0))
        found["domination"] = self.domination(step, y)
        if self.algorithm.majorizes == "step":
            return found
        if self.algorithm.majorizes == "everywhere":
            bent = values[0] * self.scale**2 < -(self.precision**0.5) * self.magnitude
            found["curvature"] = second._replace(excess=jnp.where(bent, second.excess, 0))
        multiples = jnp.array([0.25, 0.5, 1, 1.5, 2, 3], y.dtype)
        starts = jax.vmap(lambda t: self.domination(y + t * (step - y), y))(multiples)
        wide = jax.vmap(lambda k: self.domination(y + self.scale * self.heading(k), y))(jnp.arange(3))
        starts = jax.tree.map(
            lambda *a: jnp.concatenate([a[0][None], a[1][None], a[2]]), _worst(trials), _worst(starts), wide
        )
        found["domination"] = _worst(jax.lax.map(lambda start: self.climb(start, y), starts))
        return found


@checked
def worst_trials(
    checks: Checks,
    algorithm: Algorithm,
    x: PyTree,
    args: tuple[Any, ...],
    domain: Callable[..., Array] | None,
    key: Any,
) -> dict[str, Trial]:
    """Return, for each test that applies, the trial that came closest to failing or failed by most."""
    flat = Flattened(checks, algorithm, x, args)
    checks.reject(~jnp.isfinite(flat.objective(flat.x)), "the objective is not finite at x; start inside its domain")
    search = _Search(
        flat, algorithm, args, domain, jnp.uint32(0) if key is None else jax.random.bits(key, (), "uint32")
    )
    trials = {name: _worst(found) for name, found in jax.lax.map(search.around, search.supports()).items()}
    return {name: t._replace(x=flat.unravel(t.x), y=flat.unravel(t.y)) for name, t in trials.items()}
