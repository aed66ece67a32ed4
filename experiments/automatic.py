"""``majorizers.automatic`` beside other ways to descend, from far starts: ``python -m experiments.automatic``.

Each method runs until its objective is within 1e-8, relatively, of the minimum that ``automatic`` finds, or for 10,000
steps. A cell gives the evaluations of the map (for L-BFGS, of the gradient) and the warm time.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmm
from experiments.benchmarks.harness import compiled, device, duration, memory, once, warm
from experiments.objectives import problems
from jaxmm import majorizers

MOST_STEPS = 10_000
CLOSE = 1e-8


def goal_near(value):
    return value + CLOSE * max(abs(value), 1)


def by_majorization(algorithm, problem, accelerate=None):
    """Return a function of the goal that gives the objective, the evaluations and whether the goal was met."""

    def reached(state, *args):
        return state.value <= args[-1]

    with_goal = jaxmm.Algorithm(
        lambda x, *args: algorithm.objective(x, *args[:-1]),
        lambda x, *args: algorithm.update(x, *args[:-1]),
        project=jaxmm.unconstrained,
    )

    def run(goal):
        solution = jaxmm.solve(with_goal, problem.start, *problem.data, goal, stop=reached, accelerate=accelerate)
        return solution.value, solution.evaluations

    return run


def by_lbfgs(problem):
    optimizer = optax.lbfgs()

    @jax.jit
    def run(start, data, goal):
        def f(x):
            return problem.objective(x, *data)

        def step(carry):
            x, state, steps, evaluations = carry
            value, gradient = optax.value_and_grad_from_state(f)(x, state=state)
            move, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
            evaluations += optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, move), state, steps + 1, evaluations

        def going(carry):
            return (optax.tree.get(carry[1], "value") > goal) & (carry[2] < MOST_STEPS)

        x, _, _, evaluations = jax.lax.while_loop(going, step, (start, optimizer.init(start), 0, 1))
        return f(x), evaluations

    return partial(run, problem.start, problem.data)


def cell(run, goal):
    (value, evaluations), _, seconds = warm(partial(run, goal), budget=0.2)
    return f"{evaluations:,} in {duration(seconds)}" if value <= goal else f"ends at {value:.6g}"


def table():
    print("| Problem | Minimum | `automatic` | Diagonal, accelerated | `local_quadratic` | `optax.lbfgs` | By hand |")
    print("|---|---|---|---|---|---|---|")
    for name, problem in problems().items():
        automatic = majorizers.automatic(problem.objective)
        least = float(jaxmm.solve(automatic, problem.start, *problem.data).value)
        runs = [
            by_majorization(automatic, problem),
            by_majorization(majorizers.automatic(problem.objective, form="diagonal"), problem, "auto"),
            by_majorization(majorizers.local_quadratic(problem.objective), problem),
            by_lbfgs(problem),
            problem.by_hand and by_majorization(problem.by_hand, problem),
        ]
        print(
            f"| {name} | {least:.6g} | {' | '.join(cell(run, goal_near(least)) if run else '' for run in runs)} |",
            flush=True,
        )


def large(n=100_000, p=1000):
    rng = np.random.default_rng(0)
    design = jnp.asarray(rng.standard_normal((n, p)))
    y = rng.random(n) < jax.nn.sigmoid(design @ rng.standard_normal(p) / p**0.5)

    def f(b, design, y):
        return jnp.sum(jax.nn.softplus(design @ b) - y * (design @ b))

    algorithm = majorizers.automatic(f)
    program = compiled(lambda *data: jaxmm.solve(algorithm, jnp.zeros(p), *data, accelerate="auto"), design, y)
    solution, seconds = once(lambda: program(design, y))
    gradient = jax.jit(jax.grad(f))
    each = warm(lambda: gradient(solution.x, design, y))[2]
    print(f"\nLogistic regression, {n:,} × {p:,}: {solution} in {duration(seconds)}")
    print(f"A step costs {seconds / solution.evaluations / each:.1f} gradients")
    print(f"The planned memory is {memory(program) / design.nbytes:.1f} times the design's")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxmm.ConvergenceWarning)
    print(device())
    for part in sys.argv[1:] or ("table", "large"):
        {"table": table, "large": large}[part]()
