import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import jaxmm
from jaxmm import models, plot
from tests.cases import CASES, cases

JOINT = ("homogeneity", "unfolding", "parafac")  # these have a biplot without loadings
COUNTS = jaxmm.datasets.crash()
QUARTIC = jaxmm.majorize(
    lambda x: x**4 - 10 * x**2, lambda x, y: x**4 - 20 * x * y + 10 * y**2, lambda y: (5 * y) ** (1 / 3)
)


@pytest.fixture
def axes():
    figure, grid = plt.subplots(1, 3)
    yield grid
    plt.close(figure)


def test_pictures_of_an_algorithm(axes):
    assert plot.majorization(QUARTIC, 3.0, ax=axes[0]) is axes[0]
    assert np.all(axes[0].lines[1].get_ydata() >= axes[0].lines[0].get_ydata())
    assert_allclose(plot.cobweb(QUARTIC, 3.0, ax=axes[1]).lines[-1].get_ydata()[:3], [3, 2.46621207, 2.46621207])
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(jaxmm.solve(QUARTIC, 3.0), ax=axes[2])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gap_against_evaluations(sign, axes):
    def run(values, calls):
        values, calls = sign * np.array([*values, np.nan]), np.array([*calls, np.nan])
        history = jaxmm.History(values, np.abs(values), evaluations=calls, objective_evaluations=calls + 1)
        return jaxmm.Solution(0.0, values[-2], 2, calls[-2], 0, history)

    runs = {"slow": run([9, 5, 3], [0, 1, 2]), "fast": run([9, 2, 1], [0, 3, 7])}
    slow, fast = plot.convergence(runs, x="evaluations", y="gap", ax=axes[0]).lines
    assert_allclose(slow.get_xydata(), [[0, 8], [1, 4], [2, 2]])
    assert_allclose(fast.get_xydata(), [[0, 8], [3, 1]])
    (line,) = plot.convergence(runs["fast"], x="objective_evaluations", y="gap", best=sign / 2, ax=axes[1]).lines
    assert_allclose(line.get_xydata(), [[1, 8.5], [4, 1.5], [8, 0.5]])
    for options, message in [({"x": "time"}, "x is 'time'"), ({"best": 1}, "goes with y='gap'")]:
        with pytest.raises(ValueError, match=message):
            plot.convergence(runs, ax=axes[2], **options)
    with pytest.raises(ValueError, match="a batch of runs"):
        plot.convergence(jaxmm.Solution(0.0, 0, 0, 0, 0, jaxmm.History(np.ones((2, 3)), None)), ax=axes[2])
    with pytest.raises(ValueError, match="stored without"):
        plot.convergence(jaxmm.Solution(0.0, 0, 0, 0, 0, jaxmm.History(np.ones(3), None)), x="evaluations", ax=axes[2])


@pytest.mark.thorough
def test_pictures_of_a_low_rank_fit(axes):
    fit = models.weighted_lowrank(COUNTS, 1 / COUNTS, rank=2, accelerate=None, history=True)
    observed, predicted = (line.get_ydata() for line in plot.convergence(fit, ax=axes[0]).lines)
    assert_allclose(predicted[-3:], observed[-3:], rtol=0.2)
    assert_allclose(plot.spectrum(fit, ax=axes[1]).lines[-1].get_xdata().max(), fit.rate())
    ax = plot.biplot(fit, rows=range(24), columns="MTWTFSS", ax=axes[2])
    assert_allclose(ax.lines[0].get_xydata() @ [ax.collections[0].U, ax.collections[0].V], fit.fitted)


@pytest.mark.thorough
def test_pictures_of_scalings(axes):
    fit = models.smacof(pdist(COUNTS))
    assert_allclose(plot.configuration(fit, labels=range(24), ax=axes[0]).lines[0].get_xydata(), fit.embedding)
    assert_allclose(plot.shepard(fit, ax=axes[1]).lines[0].get_xydata().T, [pdist(COUNTS), pdist(fit.embedding)])
    fit = models.homogeneity({"colour": list("rrggbb"), "size": list("sssllm")}, ndim=1)
    assert_allclose(plot.quantifications(fit, "size", ax=axes[2]).lines[0].get_ydata(), fit.quantifications[1][:, 0])


@pytest.mark.parametrize("name", cases(CASES))
def test_each_plot_draws_a_fit_or_says_which_it_takes(name):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    is_scaling = hasattr(fit, "embedding") or name.startswith("unfolding")
    suits = {
        plot.convergence: True,
        functools.partial(plot.biplot, dims=(0, 0)): hasattr(fit, "loadings") or name.split("-")[0] in JOINT,
        functools.partial(plot.configuration, dims=(0, 0)): is_scaling or hasattr(fit, "scores"),
        plot.shepard: is_scaling,
        functools.partial(plot.quantifications, variable=0): hasattr(fit, "quantifications"),
        plot.scree: hasattr(fit, "eigenvalues") or hasattr(fit, "explained_variance_ratio"),
        plot.cross_validation: False,
    }
    for draw, is_suited in suits.items():
        ax = Figure().subplots()
        if is_suited:
            assert draw(fit, ax=ax).has_data()
        else:
            with pytest.raises(ValueError, match=f"cannot draw this {type(fit).__name__}; it takes"):
                draw(fit, ax=ax)


def test_the_cells_and_factors_of_a_rank_one_bound(axes):
    weights = np.array([[1.0, 2, 0], [3, 4, 8]])
    cells, diagonal = plot.rank_one_bound(weights, "row", ax=axes[0]).lines
    assert_allclose(cells.get_xydata(), [[1, 2], [2, 2], [3, 8], [4, 8], [8, 8]])
    assert_allclose(diagonal.get_xydata(), [[1, 1], [8, 8]])
    assert_allclose(plot.rank_one_bound(weights, "row", show="rows", ax=axes[1]).lines[0].get_ydata(), [2, 8])
    assert_allclose(plot.rank_one_bound(weights, "row", show="columns", ax=axes[2]).lines[0].get_ydata(), [1, 1, 1])
