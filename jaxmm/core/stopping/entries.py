"""Two signs that a run has not converged, which a norm hides where the entries of x have different units."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.stopping.measures import Accuracy, Step, secant


def creep(step: Step, start: PyTree) -> Array:
    """Measure each entry by the way that it has come. Is the map slow then, and the error that remains coarse?

    An entry that hardly moves has not come far, so here it outweighs all those that have settled.
    """
    accuracy = Accuracy.of(start)

    def squares(first: Array, x: Array, image: Array, old_x: Array, old_image: Array) -> Array:
        residual = image - x
        blur = accuracy.blur * jnp.abs(x)
        way = image - first
        parts = jnp.stack([residual, x - old_x, residual - (old_image - old_x), blur])
        scaled = jnp.where((jnp.abs(residual) > blur) & (way != 0), parts / way, 0)
        return jnp.sum(scaled.reshape(len(parts), -1) ** 2, axis=1)

    points = (step.new.point, step.new.image, step.old.point, step.old.image)
    residual, moved, change, blur = jnp.sqrt(tree.total(jax.tree.map(squares, start, *points)))
    is_slow = change - blur < accuracy.coarse * moved
    return is_slow & (residual > accuracy.coarse * secant(change, moved, blur))


def lack_digits(step: Step, gap: Array, at_rest: Array) -> Array:
    """In an array of positive numbers, is an entry's error coarse for its own size?

    A multiplicative map can be as slow in an entry as that entry is small. One that falls briskly is on its way to 0,
    and the objective tells whether it still matters. Under an additive map a small entry ``at_rest`` only jitters.
    """
    accuracy = Accuracy.of(step.new.point)
    # A map that is not even brisk as a whole gets no benefit of the doubt for what rounding hides.
    is_brisk = gap >= accuracy.brisk
    doubt = jnp.where(is_brisk, -accuracy.noise, accuracy.blur)

    def lacks(x: Array, image: Array, old_x: Array, old_image: Array) -> Array:
        change = (image - x) / x
        own_gap = jnp.minimum(gap, x / x.max(initial=0))
        is_coarse = (jnp.abs(change) + doubt > accuracy.coarse * own_gap) & (change > -accuracy.brisk)
        jitters = at_rest & is_brisk & (2 * tree.norm(change - (old_image - old_x) / x) > tree.norm(change))
        return jnp.all(x > 0) & is_coarse.any() & ~jitters

    points = (step.new.point, step.new.image, step.old.point, step.old.image)
    return jnp.stack(jax.tree.leaves(jax.tree.map(lacks, *points))).any()
