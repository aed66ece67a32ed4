"""Search for the rank-one bound with the best rate on the crash table: ``python -m experiments.best_rate_bound``.

The solution does not depend on the bound, so the search needs one fit and then only gradients of the rate.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmm
from experiments.benchmarks.harness import device

STEPS = 300


def search(counts, rank):
    weights = 1 / counts
    solution = jaxmm.models.weighted_lowrank(counts, weights, rank=rank).fitted

    def bound(log_v):
        """For a given v, the least feasible u is best."""
        return jnp.max(weights / jnp.exp(log_v), axis=1), jnp.exp(log_v)

    def majorization(log_v, **options):
        return jaxmm.models.weighted_lowrank(
            counts, weights, rank=rank, method="majorization", bound=bound(log_v), accelerate=None, **options
        )

    def rate(log_v):
        unmoved = majorization(log_v, max_steps=0)
        return jaxmm.rate(unmoved.algorithm, solution, *unmoved.args)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def step(carry, _):
        log_v, state = carry
        value, gradient = jax.value_and_grad(rate)(log_v)
        update, state = optimizer.update(gradient, state)
        return (log_v + update, state), (value, log_v)

    start = jnp.log(jaxmm.bounds.rank_one(weights, "optimal")[1])
    _, (rates, path) = jax.lax.scan(step, (start, optimizer.init(start)), length=STEPS)
    for name, k in (("optimal", 0), ("searched", jnp.argmin(rates))):
        print(f"{rank:>4}  {name:<9}{rates[k]:>8.4f}{majorization(path[k], atol=1e-6).steps:>7}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\nrank  bound        rate  steps")
    for rank in (1, 2):
        search(jaxmm.datasets.crash(), rank)
