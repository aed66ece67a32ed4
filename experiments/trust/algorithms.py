"""Problems whose answers are known, from NumPy and SciPy.

Every family is badly scaled and runs in both precisions, under the default rule with ``accelerate="auto"``.
A run is wrong if its answer is off by more than 1e-3 of its size, or 3e-2 in float32.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxmm
from jaxmm import Algorithm, models

WRONG = {np.float64: 1e-3, np.float32: 3e-2}
# The largest condition numbers, as powers of ten. Beyond these, rounding the data alone changes the answer.
DIGITS = {np.float64: 8, np.float32: 5}


def scales(rng, digits, size=None):
    return 10.0 ** rng.uniform(-digits, digits, size)


def conditioned(rng, rows, columns, digits):
    """Return a matrix whose Gram matrix has a norm of 1 and a condition number of up to ten to these ``digits``."""
    left, _, right = np.linalg.svd(rng.standard_normal((rows, columns)), full_matrices=False)
    exponents = rng.uniform(0, digits) * np.r_[0, rng.random(columns - 2), 1]
    return left * 10 ** (-exponents / 2) @ right


def with_gaps(rng, values, share=0.2):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def by_solve(algorithm, answer=lambda x, *args: x):
    def run(start, *args):
        solution = jaxmm.solve(algorithm, start, *args, accelerate="auto")
        return answer(solution.x, *args), solution.status

    return run


def by_model(model, field):
    def run(*data):
        fit = model(*data)
        return getattr(fit, field), fit.status

    return run


def squares(x, design, y):
    return jnp.sum((design @ x - y) ** 2)


def gradient_step(x, design, y):
    return x - (design @ x - y) @ design


def coordinate_step(x, i, design, y):
    return x[i] - (design @ x - y) @ design[:, i] / (design[:, i] @ design[:, i])


def least_squares(rng, digits, columns=6):
    design = conditioned(rng, 2 * columns, columns, digits)
    coef = rng.standard_normal(columns) * scales(rng, 6)
    outside = np.linalg.svd(design)[0][:, -1] * np.linalg.norm(coef) * rng.choice([0, 0.1])
    return (0 * coef, design, design @ coef + outside), coef


def non_negative(rng, digits):
    (start, design, y), _ = least_squares(rng, digits)
    return (start, design, y), optimize.nnls(design, y)[0]


def multiplicative(rng, digits):
    design = rng.random((12, 5)) * scales(rng, 1, 5)
    y = np.abs(design @ (rng.standard_normal(5) / design.mean(axis=0))) * scales(rng, 4)
    return (np.full(5, y.mean()), design, y), design @ optimize.nnls(design, y)[0]


def eigenvector(rng, digits):
    vectors = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    values = np.r_[1, 1 - 10 ** -rng.uniform(0, digits - 2, 5)] * scales(rng, 4)
    return (rng.standard_normal(6), vectors * values @ vectors.T), np.outer(vectors[:, 0], vectors[:, 0])


def transport(rng, digits):
    """A doubly stochastic plan, hidden by scaling its rows and columns."""
    plan = sum(share * np.eye(5)[rng.permutation(5)] for share in rng.dirichlet(np.ones(3)))
    blur = 10 ** -rng.uniform(0, digits / 2)
    plan = (1 - blur) * plan + blur / 5
    return (np.ones(5), plan * np.outer(scales(rng, 2, 5), scales(rng, 2, 5))), plan


def logistic(rng, digits):
    basis = np.column_stack([np.ones(80), rng.standard_normal((80, 3))])
    y = with_gaps(rng, 1.0 * (rng.random(80) < special.expit(basis @ rng.uniform(-0.7, 0.7, 4))))
    seen, coef = ~np.isnan(y), np.zeros(4)
    for _ in range(20):
        p = special.expit(basis[seen] @ coef)
        coef += np.linalg.solve(basis[seen].T * (p * (1 - p)) @ basis[seen], (y[seen] - p) @ basis[seen])
    return (basis @ conditioned(rng, 4, 4, digits) * scales(rng, 4, 4), y), basis @ coef


def weighted_table(rng, digits):
    """With weights u v', the fit is a truncated SVD."""
    u, v = scales(rng, digits / 5, (12, 1)), scales(rng, digits / 5, (1, 6))
    left, values, right = np.linalg.svd(rng.standard_normal((12, 6)) * scales(rng, 4), full_matrices=False)
    return (left * values @ right / np.sqrt(u * v), u * v), left[:, :2] * values[:2] @ right[:2] / np.sqrt(u * v)


def incomplete_table(rng, digits):
    """A positive table of rank 1, whose first row and column are complete, has one completion."""
    table = np.outer(scales(rng, digits / 8, 12), scales(rng, digits / 8, 6)) * scales(rng, 4)
    observed = with_gaps(rng, table)
    observed[0], observed[:, 0] = table[0], table[:, 0]
    return (observed,), table


def scale_rows_and_columns(q, kernel):
    return 1 / ((1 / (kernel @ q)) @ kernel)


DESCENT = Algorithm(squares, gradient_step)
PROJECTED = Algorithm(squares, lambda *state: jnp.maximum(gradient_step(*state), 0))
MULTIPLICATIVE = Algorithm(squares, lambda x, design, y: x * (y @ design) / (design @ x @ design))
POWER = Algorithm(lambda x, a: -x @ a @ x / (x @ x), lambda x, a: a @ x / jnp.linalg.norm(a @ x))
SINKHORN = Algorithm(lambda q, kernel: jnp.sum(jnp.log(kernel @ q / q)), scale_rows_and_columns)
FAMILIES = {
    "gradient steps, 6 variables": (least_squares, by_solve(DESCENT)),
    "gradient steps, 24 variables": (lambda rng, digits: least_squares(rng, digits, 24), by_solve(DESCENT)),
    "coordinate descent": (least_squares, by_solve(jaxmm.coordinates(squares, coordinate_step))),
    "projected gradient": (non_negative, by_solve(PROJECTED)),
    "multiplicative updates": (multiplicative, by_solve(MULTIPLICATIVE, lambda x, design, y: design @ x)),
    "power method": (eigenvector, by_solve(POWER, lambda x, a: jnp.outer(x, x))),
    "Sinkhorn": (transport, by_solve(SINKHORN, lambda q, kernel: kernel * q / (kernel @ q)[:, None])),
    "logistic, with gaps": (logistic, by_model(lambda *data: models.regression(*data, loss="logistic"), "fitted")),
    "low rank, weighted": (weighted_table, by_model(lambda *data: models.weighted_lowrank(*data, rank=2), "fitted")),
    "low rank, with gaps": (incomplete_table, by_model(lambda x: models.weighted_lowrank(x, rank=1), "fitted")),
}


def trial(name, dtype, count, seed):
    """Return the statuses of ``count`` runs, and whether each is right."""
    draw, run = FAMILIES[name]
    rng = np.random.default_rng([seed, list(FAMILIES).index(name), np.dtype(dtype).itemsize])
    problems, answers = zip(*(draw(rng, DIGITS[dtype]) for _ in range(count)), strict=True)
    found, statuses = jaxmm.batch(run)(*(np.array(part, dtype) for part in zip(*problems, strict=True)))
    answers, found = np.reshape(answers, (count, -1)), np.reshape(found, (count, -1))
    sizes = np.linalg.norm(answers, axis=1)
    errors = np.linalg.norm(found - answers, axis=1) / np.where(sizes > 0, sizes, 1)
    return np.asarray(statuses), errors <= WRONG[dtype]
