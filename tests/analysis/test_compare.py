"""Most tests use batches of one shape, and so share their programs."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from experiments import accelerators
from jaxmm import plot

INF = np.inf
ONES = np.ones(4)
STARTS = np.array([0.5, 1.5, 2.0, 0.2])
TILTS = np.array([-0.1, -0.2, -0.3, -0.4])
BOUNDS = np.array([50.0, 100, 200, 400])


def wells(x, tilt, bound, level):
    """Minima near 1 and -1, of which a negative tilt makes the first the lower."""
    return (x**2 - 1) ** 2 + tilt * x + level


def descend(x, tilt, bound, level):
    return x - (4 * x * (x**2 - 1) + tilt) / bound


PLAIN = jaxmm.Algorithm(wells, descend)
FOLDED = jaxmm.Algorithm(wells, lambda x, *args: jnp.abs(descend(x, *args)))  # always makes for the well at 1


def compare(methods, starts=STARTS, tilts=TILTS, bounds=BOUNDS, levels=ONES, **options):
    return jaxmm.compare(methods, starts, tilts, bounds, levels, **{"progress": False, "rates": False} | options)


def minima(tilts=TILTS):
    return np.array([np.roots([4, 0, -4, tilt]).real.max() for tilt in tilts])


def counted(targets, starts=STARTS, tilts=TILTS, bounds=BOUNDS, levels=ONES):
    counts = []
    for target, x, *args in zip(targets, starts, tilts, bounds, levels, strict=True):
        calls = 0
        while wells(x, *args) > target:
            x = descend(x, *args)
            calls += 1
        counts.append(calls)
    return counts


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8, 1e-11])
def test_counts_are_those_of_a_numpy_loop(tolerance):
    result = compare({"plain": PLAIN}, tolerance=tolerance)
    best = wells(minima(), TILTS, BOUNDS, ONES)
    assert_allclose(result.best, best, rtol=1e-13)
    assert_array_equal(result.evaluations["plain"], counted(best * (1 + tolerance)))
    assert result.seconds["plain"] > 0


def test_a_start_at_the_minimum_costs_nothing():
    result = compare({"plain": PLAIN, "folded": FOLDED}, minima())
    assert_array_equal(result.evaluations["folded"], 0)
    assert result.profile(1) == {"plain": 1, "folded": 1}


def test_another_minimum_is_told_from_slowness():
    starts = np.array([1.5, -1.5, 1.5, -1.5])
    result = compare({"plain": PLAIN, "cut": (PLAIN, {"max_steps": 3}), "folded": FOLDED}, starts)
    assert result.outcomes["plain"].tolist() == ["solved", "elsewhere"] * 2
    assert result.outcomes["cut"].tolist() == ["slow", "elsewhere"] * 2
    assert result.outcomes["folded"].tolist() == ["solved"] * 4
    assert_array_equal(result.evaluations["cut"], INF)
    assert result.profile(1e6) == {"plain": 0.5, "cut": 0, "folded": 1}


def test_a_known_optimum_stands_unless_it_is_beaten():
    best = wells(minima(), TILTS, BOUNDS, ONES)
    result = compare({"plain": PLAIN}, STARTS * [-1, 1, 1, 1], best=best + np.array([0, 0, 1, np.nan]))
    assert_allclose(result.best, best)
    assert result.outcomes["plain"].tolist() == ["elsewhere", "solved", "solved", "solved"]
    assert "On " not in str(result)


def test_the_last_step_allowed_counts():
    needed = compare({"plain": PLAIN}).evaluations["plain"][0]
    methods = {"plain": PLAIN} | {name: (PLAIN, {"max_steps": int(needed) - k}) for k, name in enumerate("ab")}
    result = compare(methods)
    assert (result.evaluations["a"][0], result.evaluations["b"][0]) == (needed, INF)


def test_a_best_value_that_is_no_limit_is_noted():
    assert "On 4 of them no run has converged" in str(compare({"plain": PLAIN}, max_steps=3))
    assert "On " not in str(compare({"plain": PLAIN}))


def test_failures_change_no_other_problem():
    result = compare({"plain": PLAIN}, np.array([0.5, np.nan, 2, 0.2]), bounds=np.array([50, 100, 0.01, np.nan]))
    assert result.outcomes["plain"].tolist() == ["solved", "failed", "failed", "failed"]
    assert np.isnan(result.best[1:]).all()
    assert_array_equal(result.evaluations["plain"], [compare({"plain": PLAIN}).evaluations["plain"][0], INF, INF, INF])


def test_a_comparison_of_failures_still_prints():
    result = compare({"plain": PLAIN}, bounds=np.nan * ONES)
    assert result.to_text(time=False).split()[-9:] == ["inf", "to", "inf", "0", "0", "0", "0", "4", "-"]


def test_a_minimum_of_zero_is_judged_by_the_descent_from_the_start():
    zero = {"tilts": 0 * ONES, "levels": 0 * ONES}
    result = compare({"plain": PLAIN, "folded": FOLDED}, **zero)
    assert_array_equal(result.evaluations["plain"], counted(1e-8 * wells(STARTS, 0, 0, 0), **zero))
    assert "On 4 of them the best value is 0" in str(result)
    assert_array_equal(compare({"plain": PLAIN}, scale=10, **zero).evaluations["plain"], counted(1e-7 * ONES, **zero))


def test_a_small_minimum_is_not_zero():
    small = {"tilts": 0 * ONES, "levels": 1e-9 * ONES}
    result = compare({"plain": PLAIN}, tolerance=1e-3, **small)
    assert_array_equal(result.evaluations["plain"], counted(1.001e-9 * ONES, **small))


def test_rates_are_those_of_the_map_at_the_minimum():
    result = compare({"plain": PLAIN, "cut": (PLAIN, {"max_steps": 3})}, rates=True)
    assert_allclose(result.rates["cut"], 1 - (12 * minima() ** 2 - 4) / BOUNDS, rtol=1e-6)
    assert np.isnan(compare({"plain": PLAIN}, rates=True, max_steps=3).rates["plain"]).all()


def test_the_bar_fills(capsys):
    compare({"plain": PLAIN}, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("methods", "options", "error", "message"),
    [
        ([PLAIN], {}, TypeError, "must be a dict"),
        ({}, {}, ValueError, "methods is empty"),
        ({"a": descend}, {}, TypeError, r"methods\['a'\] is"),
        ({"a": jaxmm.Algorithm(None, descend)}, {}, ValueError, "has no objective"),
        ({"a": (PLAIN, {"history": True})}, {}, TypeError, "unexpected option 'history'"),
        ({"a": (PLAIN, {"accelerate": "fast"})}, {}, ValueError, "accelerate is 'fast'"),
        ({"a": (PLAIN, {"rtol": -1})}, {}, ValueError, "rtol of 'a' is -1"),
        ({"a": PLAIN, "b": dataclasses.replace(PLAIN, maximize=True)}, {}, ValueError, "some minimize"),
        ({"a": PLAIN}, {"tolerance": np.nan}, ValueError, "tolerance is nan"),
        ({"a": PLAIN}, {"scale": np.ones(3)}, ValueError, "each of 4 problems"),
        ({"a": PLAIN}, {"best": -INF}, ValueError, "is infinite"),
        ({"a": PLAIN}, {"in_axes": (0, None)}, ValueError, "an entry for the starts"),
        ({"a": PLAIN}, {"starts": np.ones(3)}, ValueError, r"sizes \[3, 4\]"),
        ({"a": PLAIN}, {"starts": np.nan * ONES}, ValueError, "none of the starts is finite"),
    ],
)
def test_bad_input(methods, options, error, message):
    with pytest.raises(error, match=message):
        compare(methods, **options)


def test_objectives_that_differ_are_pointed_out():
    shifted = jaxmm.Algorithm(lambda *given: wells(*given) + 1, descend)
    with pytest.raises(jaxmm.DataWarning, match="'plain' and 'shifted' have different objectives"):
        compare({"plain": PLAIN, "shifted": shifted})


def made_up(**evaluations):
    evaluations = {name: np.array(own, float) for name, own in evaluations.items()}
    ones = np.ones_like(next(iter(evaluations.values())))
    outcomes = {name: np.where(np.isinf(own), "slow", "solved") for name, own in evaluations.items()}
    values, seconds, rates = (dict.fromkeys(evaluations, each) for each in (ones, 0.01, ones / 2))
    return jaxmm.Comparison(evaluations, outcomes, values, seconds, rates, ones, ones, 1e-8, *[ones < 0] * 3)


TABLE = made_up(em=[40, 10, 90, INF, INF], a_b=[10, 20, 30, 40, INF])


def test_tables():
    assert str(pickle.loads(pickle.dumps(TABLE))).splitlines() == [
        "Evaluations to within 1e-08 of the best value, on 5 problems.",
        "method  median  quartiles  solved  slow  stopped  elsewhere  failed    rate  ms each",
        "em          90  40 to inf       3     2        0          0       0  0.5000        2",
        "a_b         30   20 to 40       4     1        0          0       0  0.5000        2",
    ]
    assert r"em & 90 & 40--$\infty$ & 3 & 2 & 0 & 0 & 0 & 0.5000 & 2 \\" in TABLE.to_latex()
    assert r"a\_b & 30 & 20--40 & 4 & 1 & 0 & 0 & 0 & 0.5000 \\" in TABLE.to_latex(time=False)
    assert TABLE.frame().loc["em", ["lower_quartile", "median", "upper_quartile"]].tolist() == [40, 90, INF]
    assert TABLE.frame("runs").loc["em", "ratio"].tolist() == [4, 1, 3, INF, INF]


@given(st.lists(st.tuples(*[st.one_of(st.integers(1, 50), st.just(INF))] * 2), min_size=1), st.floats(1, 60))
def test_profiles_and_medians_follow_their_definitions(problems, factor):
    result = made_up(a=[a for a, _ in problems], b=[b for _, b in problems])
    assert result.profile(factor)["a"] == np.mean([a < INF and a / min(a, b) <= factor for a, b in problems])
    assert result.frame().loc["a", "median"] == np.median(result.evaluations["a"])


def test_families_join_in_one_profile():
    other = made_up(a_b=[8], em=[4])
    joined = jaxmm.Comparison.join({"first": TABLE, "second": other})
    assert (joined.evaluations["em"][-1], joined.seconds["em"], joined.tolerance) == (4, 0.02, 1e-8)
    figure, ax = plt.subplots()
    line = plot.profile([TABLE, other], ax=ax).lines[0]
    plt.close(figure)
    assert_allclose(line.get_xydata(), [[1, 2 / 6], [3, 3 / 6], [4, 4 / 6], [4.8, 4 / 6]])
    with pytest.raises(ValueError, match="the parts have the methods"):
        jaxmm.Comparison.join([TABLE, made_up(em=[1])])
    with pytest.raises(ValueError, match="the parts have the tolerances"):
        jaxmm.Comparison.join([TABLE, dataclasses.replace(other, tolerance=1e-6)])


@pytest.mark.thorough
def test_a_status_of_converged_solves_nothing():
    assert jaxmm.solve(PLAIN, STARTS[0], TILTS[0], BOUNDS[0], 1.0, rtol=1e-3).converged
    result = compare({"plain": PLAIN, "loose": (PLAIN, {"rtol": 1e-5})})
    assert result.outcomes["loose"].tolist() == ["stopped"] * 4
    assert_array_equal(result.evaluations["loose"], INF)


@pytest.mark.thorough
def test_the_default_rule_does_not_end_a_method_short():
    """At a kink the objective's error is as large as that of x, which the default rule leaves at 5e-8."""

    def kinked(x, r):
        return 1 + jnp.abs(x - 1)

    linear = jaxmm.Algorithm(kinked, lambda x, r: 1 + r * (x - 1))
    methods = {"linear": linear, "exact": jaxmm.Algorithm(kinked, lambda x, r: 1 + 0 * x)}
    r = np.array([0.3, 0.5, 0.7, 0.8])
    result = jaxmm.compare(methods, 2 * ONES, r, tolerance=1e-11, rates=False, progress=False)
    assert np.all(result.values["linear"] > result.targets)
    assert_array_equal(result.evaluations["linear"], np.ceil(np.log(1e-11) / np.log(r)))


@pytest.mark.thorough
@pytest.mark.sample(1)
@pytest.mark.parametrize("project", [None, jaxmm.unconstrained])
def test_accelerated_counts_are_those_of_a_numpy_loop(project):
    """Over-relaxation by 12 overshoots where the bound is small, and each rejection costs a call."""
    algorithm = dataclasses.replace(PLAIN, project=project)
    starts = -STARTS  # the guess of a space leaves negative entries alone
    result = compare({"over": (algorithm, {"accelerate": jaxmm.OverRelaxation(12.0)})}, starts, -TILTS)
    expected, rejections = [], 0
    for target, point, *args in zip(result.targets, starts, -TILTS, BOUNDS, ONES, strict=True):
        image, calls, extrapolates = descend(point, *args), 1, True
        while wells(point if project else image, *args) > target:
            trial = point + 12 * (image - point) if extrapolates else image
            trial_image, calls = descend(trial, *args), calls + 1
            new, old = (trial, point) if project else (trial_image, image)
            extrapolates = wells(new, *args) <= wells(old, *args)
            rejections += not extrapolates
            point, image = (trial, trial_image) if extrapolates else (point, image)
        expected.append(calls - bool(project))  # the image of the last point is not needed to find it
    assert rejections
    assert_array_equal(result.evaluations["over"], expected)


@pytest.mark.thorough
def test_maximization_from_a_pytree_with_aux_and_shared_arguments():
    def update(x, calls, *args):
        return x | {"at": descend(x["at"], *args)}, calls + 1

    rising = jaxmm.Algorithm(lambda x, _, *args: -wells(x["at"], *args), update, maximize=True, has_aux=True)
    methods = {"whole": rising, "cut": (rising, {"max_steps": 3})}
    starts = {"at": STARTS, "label": np.arange(4), "name": "well"}
    result = compare(methods, starts, levels=1.0, in_axes=(0, 0, 0, None), aux=0, rates=True)
    best = wells(minima(), TILTS, BOUNDS, ONES)
    assert_allclose(result.best, -best)
    assert np.all(result.targets < result.best) and np.all(result.values["cut"] < result.targets)
    assert_array_equal(result.evaluations["whole"], counted(best * (1 + 1e-8)))
    assert result.outcomes["cut"].tolist() == ["slow"] * 4
    assert_allclose(result.rates["whole"], 1 - (12 * minima() ** 2 - 4) / BOUNDS, rtol=1e-6)


@pytest.mark.thorough
def test_in_float32_rounding_takes_the_place_of_the_tolerance():
    with jax.enable_x64(False):
        result = compare({"plain": PLAIN}, 1.5, in_axes=(None, 0, 0, 0))
    assert result.best.dtype == np.float32
    assert "On 4 of them the objective's rounding is coarser" in str(result)
    assert_allclose(result.targets / result.best - 1, 16 * np.finfo(np.float32).eps, rtol=0.1)
    assert_allclose(result.evaluations["plain"], counted(result.targets, 1.5 * ONES), rtol=0.02)


@pytest.mark.exhaustive
def test_a_run_that_leaves_its_space_sets_no_best_value():
    def parabola(x):
        return (x + 1) ** 2

    inside = jaxmm.Algorithm(parabola, lambda x: jnp.maximum(x - 1, 0), space=jaxmm.spaces.box(0, 9))
    methods = {"inside": inside, "outside": dataclasses.replace(inside, update=lambda x: (x - 1) / 2)}
    result = jaxmm.compare(methods, STARTS, rates=False, progress=False)
    assert_array_equal(result.best, 1)
    assert result.outcomes["outside"].tolist() == ["failed"] * 4


@pytest.mark.exhaustive
def test_a_far_start_does_not_make_the_minimum_zero():
    halving = jaxmm.Algorithm(lambda x: 1 + (x - 1) ** 2, lambda x: (x + 1) / 2)
    result = jaxmm.compare({"halving": halving}, 1 + 2.0 ** np.array([0, 10, 20, 25]), tolerance=1e-6, progress=False)
    assert_array_equal(result.evaluations["halving"], [10, 20, 30, 35])


@pytest.mark.exhaustive
def test_a_map_without_a_derivative_has_no_rate():
    on_host = jaxmm.Algorithm(lambda x: 1 + x**2, lambda x: jax.pure_callback(lambda x: x / 2, x, x))
    with pytest.warns(jaxmm.DataWarning, match="has no rate"):
        result = jaxmm.compare({"host": on_host}, ONES, tolerance=1e-6, progress=False)
    assert_array_equal(result.evaluations["host"], 10)
    assert np.isnan(result.rates["host"]).all()


@pytest.mark.exhaustive
def test_memory_does_not_grow_with_the_steps_allowed():
    assert compare({"plain": PLAIN}, max_steps=2**30).profile(1) == {"plain": 1}


@pytest.mark.exhaustive
def test_the_experiment_gives_the_same_counts_from_saved_results():
    whole = accelerators.run("bradley_terry", ["plain", "auto"], 8, 0)
    saved = accelerators.run("bradley_terry", ["plain"], 8, 0)
    merged = accelerators.run("bradley_terry", ["auto"], 8, 0, saved)
    assert merged.to_text(time=False) == whole.to_text(time=False)
    assert accelerators.share_of_auto(merged).startswith("8 of 8 problems")


@pytest.mark.exhaustive
def test_hidden_markov_models_end_at_other_minima_on_the_boundary():
    """A run that is taken up again there can stall, and is at a limit all the same."""
    outcomes = accelerators.run("hidden_markov", ["anderson", "quasi_newton"], 100, 0, rates=False).outcomes
    assert set(outcomes["anderson"]) == {"solved", "elsewhere"}


@pytest.mark.exhaustive
def test_a_convex_problem_has_no_other_minimum_in_float32():
    problem = jaxmm.problems.interval_censoring(200, dtype=np.float32)
    methods = {"whole": problem.algorithm, "cut": (problem.algorithm, {"max_steps": 20})}
    with jax.enable_x64(False):
        result = jaxmm.compare(methods, problem.starts, *problem.args, rates=False, progress=False)
    assert set(result.outcomes["cut"]) == {"slow"}
