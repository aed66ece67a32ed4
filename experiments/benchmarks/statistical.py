"""The statistical models against their usual implementations: ``python -m experiments.benchmarks.statistical``."""

import warnings
from functools import partial

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import prince
import statsmodels.api as sm
from scipy import optimize, special
from sklearn import linear_model, mixture

from experiments.benchmarks.harness import compare, named, once, report
from jaxmm import models

warnings.filterwarnings("ignore", "The design matrix is rank-deficient")  # statsmodels, of a full set of dummies


def gaussian_mixture():
    rng = np.random.default_rng(0)
    centres = 0.6 * rng.standard_normal((5, 10))
    x = centres[rng.integers(0, 5, 100_000)] + rng.standard_normal((100_000, 10))
    start = (np.full(5, 0.2), x[:5], np.tile(np.eye(10), (5, 1, 1)))
    peer = mixture.GaussianMixture(
        5,
        tol=1e-6,
        max_iter=1000,
        init_params="random_from_data",
        weights_init=start[0],
        means_init=start[1],
        precisions_init=start[2],
    )
    theirs = once(lambda: peer.fit(x))
    goal = -len(x) * peer.score(x)
    ours = partial(models.gaussian_mixture, components=5, init=start, stop=lambda state, _: state.value <= goal)
    yield from compare(
        "Gaussian mixture, 100,000 × 10, to the peer's loss",
        ours,
        (x,),
        {named("scikit-learn"): theirs},
        peer_loss=lambda _: goal,
    )


def regressions():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 20))
    signal = x[:, :5].sum(axis=1)
    y, labels = signal + rng.standard_t(3, 2000), 1.0 * (signal > 2 * rng.standard_normal(2000))
    b = cp.Variable(20)

    def absolute():
        return np.abs(sm.QuantReg(y, x).fit().resid).sum()

    def huber():
        return optimize.least_squares(lambda c: x @ c - y, np.zeros(20), lambda c: x, loss="huber", f_scale=1.345).cost

    def lasso():
        coef = linear_model.Lasso(200 / 4000, fit_intercept=False, tol=1e-8).fit(x, y).coef_
        return np.sum((y - x @ coef) ** 2) + 200 * np.abs(coef).sum()

    def hinge():
        return cp.Problem(
            cp.Minimize(cp.sum(cp.pos(1 - cp.multiply(2 * labels - 1, x @ b))) + cp.sum_squares(b))
        ).solve(cp.CLARABEL)

    for name, response, settings, peer in (
        ("Least absolute deviations", y, {"loss": "absolute"}, {named("statsmodels"): absolute}),
        ("Huber regression", y, {"loss": "huber"}, {named("scipy"): huber}),
        ("Lasso", y, {"penalty": "lasso", "strength": 200}, {named("scikit-learn"): lasso}),
        (
            "Probit",
            labels,
            {"loss": "probit"},
            {named("statsmodels"): lambda: -sm.Probit(labels, x).fit(disp=False).llf},
        ),
        ("Hinge with ridge", labels, {"loss": "hinge", "penalty": "ridge"}, {named("cvxpy", "Clarabel"): hinge}),
    ):
        yield from compare(f"{name}, 2,000 × 20", partial(models.regression, **settings), (x, response), peer)


def lbfgs(value_and_gradient, start, **options):
    return optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-13, "gtol": 1e-8}, **options
    ).fun


def least_squares_and_location():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 5, 2000)
    y = 2 * np.exp(-t) + 1 + 0.05 * rng.standard_normal(2000)
    ours = partial(models.separable_least_squares, lambda rate: jnp.column_stack([t**0, jnp.exp(-rate * t)]), init=0.5)
    peer = partial(optimize.least_squares, lambda p: y - p[0] - p[1] * np.exp(-p[2] * t), [1, 1, 0.5])
    yield from compare("Separable least squares, 2,000 points", ours, (y,), {named("scipy"): lambda: 2 * peer().cost})

    design, seen = np.hstack([np.repeat(np.eye(50), 40, axis=0), np.tile(np.eye(40), (50, 1))]), rng.random(2000) < 0.8
    peer = {named("statsmodels"): lambda: sm.OLS(y[seen], design[seen]).fit().ssr}
    yield from compare("Yates, 50 × 40 layout", models.yates, (design, np.where(seen, y, np.nan)), peer)

    points, w = rng.standard_normal((2000, 3)), rng.random(2000)
    peer = {named("numpy"): lambda: w @ np.abs(y - np.quantile(y, 0.5, weights=w, method="inverted_cdf"))}
    yield from compare("Weighted median, 2,000 points", models.weighted_median, (y, w), peer)

    def distances(x):
        d = np.linalg.norm(points - x, axis=1)
        return d.sum(), (x - points).T @ (1 / d)

    yield from compare(
        "Spatial median, 2,000 × 3",
        models.spatial_median,
        (points,),
        {named("scipy", "L-BFGS"): partial(lbfgs, distances, points.mean(0))},
    )

    ties, x = rng.random((5, 200)) ** 8, cp.Variable((5, 3))

    def facilities():
        cost = sum(
            ties[k] @ cp.norm(points[:200] - x[k : k + 1], axis=1) + cp.sum(cp.norm(x - x[k : k + 1], axis=1)) / 20
            for k in range(5)
        )
        return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)

    yield from compare(
        "5 facilities, 200 points",
        models.facility_location,
        (points[:200], ties, np.full((5, 5), 0.1)),
        {named("cvxpy", "Clarabel"): facilities},
    )


def likelihoods():
    rng = np.random.default_rng(0)
    answers = 1.0 * (rng.logistic(size=(500, 40)) < rng.normal(0, 0.7, (500, 1)) - rng.normal(0, 0.7, 40))

    def rasch(theta):
        logits = theta[:500, None] - theta[500:]
        slopes = special.expit(logits) - answers
        return np.sum(np.logaddexp(0, logits) - answers * logits), np.r_[slopes.sum(1), -slopes.sum(0)]

    yield from compare(
        "Rasch, 500 × 40", models.rasch, (answers,), {named("scipy", "L-BFGS"): partial(lbfgs, rasch, np.zeros(540))}
    )

    table, (i, j, k) = 1.0 * rng.poisson(20, (8, 8, 8)), np.indices((8, 8, 8)).reshape(3, -1)
    u, s, _ = np.linalg.svd(
        np.hstack([np.eye(64)[8 * a + b] for a, b in ((i, j), (i, k), (j, k))]), full_matrices=False
    )
    main_effects = np.hstack([np.eye(8)[i], np.eye(8)[j][:, 1:], np.eye(8)[k][:, 1:]])

    def glm(design):
        return {
            named("statsmodels", "GLM"): lambda: sm.GLM(table.ravel(), design, sm.families.Poisson()).fit().deviance
        }

    fit = partial(models.proportional_fitting, margins=[(0, 1), (0, 2), (1, 2)])
    yield from compare("Proportional fitting, 8 × 8 × 8", fit, (table,), glm(u[:, s > 1e-8]))
    yield from compare("Log-linear, 512 × 22", models.loglinear, (main_effects, table.ravel()), glm(main_effects))

    rays = rng.random((400, 100)) * (rng.random((400, 100)) < 0.1)
    counts, x = 1.0 * rng.poisson(rays @ rng.gamma(2, 10, 100)), cp.Variable(100, nonneg=True)
    peer = {
        named("cvxpy", "Clarabel"): lambda: cp.Problem(cp.Minimize(2 * cp.sum(cp.kl_div(counts, rays @ x)))).solve(
            cp.CLARABEL
        )
    }
    yield from compare("Tomography, 400 × 100", models.tomography, (rays, counts), peer)

    draws = 1.0 * rng.poisson(rng.choice([2, 6], 2000))

    def poissons(p):
        joint = np.array([[p[0]], [1 - p[0]]]) * np.exp(
            draws * np.log(p[1:, None]) - p[1:, None] - special.gammaln(draws + 1)
        )
        share = joint / joint.sum(0)
        return -np.log(joint.sum(0)).sum(), -np.r_[
            share.sum(1) @ [1 / p[0], -1 / (1 - p[0])], share @ draws / p[1:] - share.sum(1)
        ]

    peer = {
        named("scipy", "L-BFGS"): partial(lbfgs, poissons, [0.5, 1, 5], bounds=[(0.01, 0.99), (0.01, 99), (0.01, 99)])
    }
    yield from compare("Poisson mixture, 2,000 counts", partial(models.poisson_mixture, components=2), (draws,), peer)

    groups, design = np.arange(400) % 40, sm.add_constant(rng.standard_normal((400, 3)))
    y = design.sum(axis=1) + rng.standard_normal(40)[groups] + rng.standard_normal(400)
    peer = {named("statsmodels"): lambda: -sm.MixedLM(y, design, groups).fit(reml=False).llf}
    yield from compare(
        "Mixed model, 400 rows, 40 groups", partial(models.mixed_model, groups=groups), (design, y), peer
    )
    yield from compare(
        "The same as variance components",
        models.variance_components,
        (design, y, 1.0 * (groups[:, None] == groups)[None]),
        peer,
    )


def survey(rows):
    """Twenty five-point items that measure two traits."""
    rng = np.random.default_rng(0)
    latent = rng.standard_normal((rows, 2)) @ rng.standard_normal((2, 20)) + rng.standard_normal((rows, 20))
    return np.digitize(latent, [-1.5, -0.5, 0.5, 1.5])


def homogeneity():
    codes = survey(100_000)
    frame = pd.DataFrame(codes).astype("category")
    peer = {named("prince"): lambda: 2 - prince.MCA(n_components=2).fit(frame).eigenvalues_.sum()}
    yield from compare("Homogeneity analysis, 100,000 × 20", lambda: models.homogeneity(codes), (), peer)


BENCHMARKS = (gaussian_mixture, regressions, least_squares_and_location, likelihoods, homogeneity)

if __name__ == "__main__":
    report(*BENCHMARKS)
