"""The search for points at which an algorithm breaks its promises."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.krylov import arnoldi
from jaxmm._runtime import control, tree
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Flattened, Point
from jaxmm.core.algorithm import Algorithm

SUPPORT_POINTS = 12
_DIRECTIONS = 24
_PRECISION_POWER = 0.6  # of eps: the share of the objective's variation that cancellation inside it may cost
_VALUE_ULPS = 4  # the rounding of a value itself
_BLIND = 0.05  # rounding of this share of the objective's variation would hide gross faults
_NEAR = 0.03  # within this share of the size of x, a surrogate must be a number wherever the objective is
_NUDGES = (0.3, -0.3, 0.03, -0.03)  # of a step, to get other outputs of the map near its own
_CLIMB_STEPS = 60
_RIM_HALVINGS = 20  # of eight orders of magnitude, which leaves a point just inside a sublevel set
_CURVATURE_DEPTH = 40  # of the Krylov space in which the least curvature is sought


class Trial(NamedTuple):
    """``larger`` should not exceed ``smaller``; ``excess`` is by how many tolerances it does."""

    excess: Array
    x: PyTree
    y: PyTree
    larger: Array
    smaller: Array


class Findings(NamedTuple):
    """For each test that applies, its worst trial; and whether rounding may have hidden a fault."""

    trials: dict[str, Trial]
    blind: Array


def _worst(trials: Trial) -> Trial:
    return jax.tree.map(lambda a: a[jnp.argmax(trials.excess)], trials)


class _Search:
    def __init__(self, flat: Flattened, domain: Any, seed: Array):
        self.flat = flat
        self.algorithm = flat.algorithm
        self.surrogate = flat.surrogate
        self.is_local = flat.algorithm.majorizes in ("sublevel", "descent")  # it claims nothing where g(x, y) > f(y)
        self.inside = flat.inside
        self.domain = domain
        self.seed = seed
        size = tree.norm(flat.x)
        self.scale = jnp.where(size > 0, size, 1)
        self.level = flat.objective(flat.x)
        self.eps = tree.eps((flat.x, self.level))
        self.precision = self.eps**_PRECISION_POWER
        # Tolerances follow how much the objective varies nearby, so that adding a constant changes none of them.
        nearby = jax.lax.map(lambda k: flat.objective(flat.x + 0.1 * self.scale * self.heading(k)), jnp.arange(4))
        changes = jnp.where(jnp.isfinite(nearby), jnp.abs(nearby - self.level), jnp.nan)
        self.variation = jnp.nanmedian(changes)
        self.magnitude = jnp.nan_to_num(self.variation)
        self.rounding = 2 * _VALUE_ULPS * self.eps * jnp.abs(self.level)

    def heading(self, k: Array) -> Array:
        """Return a unit vector: dense, in proportion to x, or along few coordinates, by turns."""
        v = tree.pseudo_random(self.flat.x, self.seed + k.astype(jnp.uint32))
        v = jnp.select([k % 3 == 0, k % 3 == 1], [v, v * self.flat.x], v**9)
        v = self.flat.tangent(v)
        return safe_divide(v, tree.norm(v))

    def feasible(self, z: Array) -> Array:
        z = self.flat.project(z)
        return jnp.where(self.flat.lies_in(self.domain, z), z, jnp.nan)

    def trial(self, z: Array, y: Array, larger: Array, smaller: Array, strict: Array | bool = False) -> Trial:
        """Compare two values. A comparison with NaN or infinity fails if ``strict``, and else does not count."""
        tolerance = self.precision * (jnp.abs(larger - self.level) + jnp.abs(smaller - self.level) + self.magnitude)
        tolerance += _VALUE_ULPS * self.eps * (jnp.abs(larger) + jnp.abs(smaller))
        excess = safe_divide(larger - smaller, tolerance).astype(z.dtype)
        excess = jnp.where(jnp.isfinite(excess), excess, jnp.where(strict, jnp.inf, -jnp.inf))
        return Trial(excess, z, y, larger, smaller)

    def supports(self) -> Array:
        """Return x, three iterates from it, and feasible points around it."""
        x = self.flat.x
        update = self.flat.update

        def next_point(last: Array, k: Array) -> tuple[Array, Array]:
            moved = x + self.scale * 3.0 ** (k % 4 - 2).astype(x.dtype) * self.heading(k + 100)
            if not self.flat.knows_feasible:
                point = update(jnp.where(k < 3, last, self.inside(moved, x)))
            else:
                point = jnp.where(k < 3, update(last), moved)
            point = self.feasible(point)
            point = jnp.where(jnp.isfinite(self.flat.objective(point)), point, x)
            return point, point

        return jnp.vstack([x, control.scan(next_point, x, jnp.arange(SUPPORT_POINTS - 1))[1]])

    def domination(self, z: Array, y: Array) -> Trial:
        z = jax.lax.optimization_barrier(self.feasible(z))  # or f and g may each round y + t d in a way of their own
        value = self.flat.objective(z)
        bound = self.surrogate(z, y)
        # Further out, NaN may only say that the surrogate's domain is smaller than the objective's.
        claimed = tree.norm(z - y) <= _NEAR * self.scale
        if self.flat.space is None:
            claimed &= jnp.all(self.inside(z, y) == z)
        undefined = claimed & jnp.isfinite(value + self.surrogate(y, y)) & ~(bound > -jnp.inf)
        if self.is_local:
            level = self.flat.objective(y)
            promised = level if self.algorithm.majorizes == "descent" else bound
            bound = jnp.where(undefined, bound, jnp.where(bound <= level, promised, jnp.inf))
        return self.trial(z, y, value, bound, strict=undefined)

    def minimization(self, y: Array, step: Array) -> Trial:
        """Look for a feasible point at which the surrogate is lower than at the step."""
        reached = self.surrogate(step, y)
        slope = jax.grad(self.surrogate)(step, y)
        reach = jnp.maximum(tree.norm(step - y), _NEAR * self.scale)
        headings = jnp.stack([step - y, reach * safe_divide(slope, tree.norm(slope))])
        moves = (jnp.array(_NUDGES, y.dtype)[:, None, None] * headings[None]).reshape(-1, y.size)

        def rival(move: Array) -> Trial:
            if not self.flat.knows_feasible:
                z = self.feasible(self.flat.update(self.feasible(self.inside(y + move, y))))
            else:
                z = self.feasible(step + move)
            lower = jnp.where(jnp.isfinite(self.flat.objective(z)), self.surrogate(z, y), jnp.nan)
            return self.trial(z, y, reached, lower)

        found = _worst(jax.lax.map(rival, moves))
        if self.algorithm.minimizes:
            return found
        # An update that claims only to lower the surrogate fails if it does not even move.
        return found._replace(excess=jnp.where(jnp.all(step == y), found.excess, 0))

    def along(self, y: Array, direction: Array) -> Trial:
        lengths = self.scale * jnp.logspace(-6, 3, 37, dtype=y.dtype)
        moves = jnp.concatenate([lengths, -lengths])[:, None] * safe_divide(direction, tree.norm(direction))
        return _worst(jax.vmap(lambda move: self.domination(y + move, y))(moves))

    def rim(self, y: Array, step: Array, direction: Array) -> Trial:
        """Go from the step to the edge of the set where g(x, y) <= f(y), at which a claim on that set fails first."""
        move = tree.norm(step - y) * safe_divide(direction, tree.norm(direction))
        level = self.flat.objective(y)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            is_inside = self.surrogate(self.feasible(step + middle * move), y) <= level
            return jnp.where(is_inside, middle, ends[0]), jnp.where(is_inside, ends[1], middle)

        ends = (jnp.array(1e-3, y.dtype), jnp.array(1e5, y.dtype))
        return self.domination(step + control.fori_loop(0, _RIM_HALVINGS, halve, ends)[0] * move, y)

    def climb(self, start: Trial, y: Array) -> Trial:
        """Follow the gradient of (f - g) / |x - y|², which unlike f - g does not lead back to y."""

        def ratio(z: Array) -> Array:
            return (self.flat.objective(z) - self.surrogate(z, y)) / jnp.sum((z - y) ** 2)

        def advance(_: int, carry: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
            z, pace, best = carry
            value, gradient = jax.value_and_grad(ratio)(z)
            found = self.domination(z + pace * tree.norm(z - y) * safe_divide(gradient, tree.norm(gradient)), y)
            gained = ratio(found.x) > value
            if self.algorithm.majorizes == "sublevel":
                gained &= found.smaller < jnp.inf
            pace = jnp.where(gained, jnp.minimum(1.5 * pace, 0.7), pace / 2)
            return jnp.where(gained, found.x, z), pace, tree.where(found.excess > best.excess, found, best)

        return control.fori_loop(0, _CLIMB_STEPS, advance, (start.x, jnp.array(0.3, y.dtype), start))[2]

    def around(self, y: Array) -> tuple[dict[str, Trial], Array]:
        """Run every test at one support point. Return too whether the derivatives there point to a fault."""
        f = self.flat.objective
        step = self.flat.update(y)
        found = {"descent": self.trial(step, y, f(step), f(y), strict=jnp.all(y == self.flat.x))}
        if self.algorithm.surrogate is None:
            return found, jnp.asarray(False)
        touching = self.trial(y, y, self.surrogate(y, y), f(y), strict=jnp.all(y == self.flat.x))
        found["touching"] = touching._replace(excess=jnp.where(touching.excess > -jnp.inf, jnp.abs(touching.excess), 0))

        # The derivatives only say where to look. At a kink or a boundary they may differ without any fault.
        mismatch, product = jax.linearize(jax.grad(lambda z: self.surrogate(z, y) - f(z)), y)
        basis, h = arnoldi(product, self.heading(jnp.array(0)), min(y.size, _CURVATURE_DEPTH))
        values, vectors = lapack.eigh(jnp.nan_to_num(h[:-1]))
        sloped = tree.norm(mismatch) * self.scale > self.precision**0.5 * (self.magnitude + jnp.abs(f(y) - self.level))
        special = jnp.stack([mismatch, vectors[:, 0] @ basis, step - y, y])
        directions = jnp.vstack([special, jax.vmap(self.heading)(jnp.arange(_DIRECTIONS))])
        trials = jax.lax.map(lambda d: self.along(y, d), directions)
        first, second = (jax.tree.map(lambda a, k=k: a[k], trials) for k in (0, 1))
        found["tangency"] = first._replace(excess=jnp.where(sloped, first.excess, 0))
        found["minimization"] = self.minimization(y, step)
        at_step = self.domination(step, y)
        undefined = jnp.isfinite(at_step.larger + touching.larger) & jnp.isnan(at_step.smaller)
        found["domination"] = at_step = at_step._replace(excess=jnp.where(undefined, jnp.inf, at_step.excess))
        if self.algorithm.majorizes == "step":
            return found, sloped
        bent = jnp.asarray(False)
        if self.algorithm.majorizes == "everywhere":
            bent = values[0] * self.scale**2 < -(self.precision**0.5) * self.magnitude
            found["curvature"] = second._replace(excess=jnp.where(bent, second.excess, 0))
        multiples = jnp.array([0.25, 0.5, 1, 1.5, 2, 3], y.dtype)
        starts = jax.vmap(lambda t: self.domination(y + t * (step - y), y))(multiples)
        wide = jax.vmap(lambda k: self.domination(y + self.scale * self.heading(k), y))(jnp.arange(3))
        leads = [_worst(trials), _worst(starts), at_step]
        if self.is_local:
            leads.append(_worst(jax.lax.map(lambda d: self.rim(y, step, d), jnp.vstack([directions, -directions]))))
        best = jax.tree.map(lambda *a: jnp.stack(a), *leads)
        starts = jax.tree.map(lambda *a: jnp.concatenate(a), best, wide)
        found["domination"] = _worst(jax.lax.map(lambda start: self.climb(start, y), starts))
        return found, sloped | bent


@checked
def worst_trials(
    checks: Checks,
    algorithm: Algorithm,
    at: Point,
    domain: Callable[..., Array] | None,
    key: Any,
    fixed_support: bool,
) -> Findings:
    """Return, for each test that applies, the trial that came closest to failing or failed by most."""
    flat = Flattened(checks, algorithm, at)
    checks.reject(~jnp.isfinite(flat.objective(flat.x)), "the objective is not finite at x; start inside its domain")
    search = _Search(flat, domain, jnp.uint32(0) if key is None else jax.random.bits(key, (), "uint32"))
    found, suspicious = jax.lax.map(search.around, flat.x[None] if fixed_support else search.supports())
    worst = {name: _worst(trials) for name, trials in found.items()}
    trials = {name: t._replace(x=flat.unravel(t.x), y=flat.unravel(t.y)) for name, t in worst.items()}
    # Derivatives are not blurred by a large constant. Values that are cannot clear the suspicion that those raise.
    unconfirmed = suspicious.any() & (search.rounding > search.precision * search.magnitude)
    return Findings(trials, unconfirmed | (search.rounding > _BLIND * search.variation))
