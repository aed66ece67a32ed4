"""What every model promises."""

import inspect
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

from jaxmm import DataWarning, Status, check, models, solve
from jaxmm._runtime.tracing import precise
from tests import containers
from tests.cases import CASES, DELTA, cases, fitted_quantity
from tests.problems import assert_descends, slope, unbatched_routines


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


EVENTS = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: "/compile/" in name and EVENTS.append(name))


@pytest.fixture
def traces():
    EVENTS.clear()
    return EVENTS


def test_every_model_has_a_case():
    functions = {name for name in models.__all__ if name.islower()} - {"procrustes", "cross_validate_lowrank"}
    assert functions == {name.split("-")[0] for name in CASES}


EVERY_CASE = cases(CASES)
COSTLY = cases(CASES, costly=True)
CONDENSED = [name for name, case in CASES.items() if case.data.shape[-1] == len(DELTA)]  # these label pairs, not rows
OF_A_MATRIX = (
    "factor_analysis",
    "minimum_trace_factor_analysis",
    "rayleigh_quotient",
    "quadratic_on_sphere",
    "eigenpairs",
    "modified_eigenproblem",
    "covariance_structure",
)
BINARY = ("rasch",)  # such data cannot move; see the test of its own below


def observed_contraction(fit):
    """Disturb the solution and take plain steps back. Do so again along the last step, which is the slowest."""
    solution, unravel = ravel_pytree(fit.solution.x)
    solution = np.asarray(solution)
    step = jax.jit(precise(lambda z, args: ravel_pytree(fit.algorithm.update(unravel(z), *args))[0]))
    size = np.linalg.norm(solution)
    back = np.random.default_rng(0).random(solution.size)
    for _ in range(8):
        z, lengths = solution + 1e-5 * size * back / np.linalg.norm(back), []
        while len(lengths) < 500:
            z, old = np.asarray(step(z, fit.args)), z
            if np.linalg.norm(z - old) < 1e-11 * size:
                break
            back = old - z
            lengths.append(np.linalg.norm(back))
        if len(lengths) < 3:
            return 0.0
    span = (len(lengths) - 1) // 2  # the last step may have been cut short by a constraint
    return (lengths[-2] / lengths[-2 - span]) ** (1 / span)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_descent_and_bad_input(name, traces):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    assert fit.converged and "CONVERGED" in repr(fit)
    if fit.algorithm.objective is not None:
        assert_descends(fit.solution)
    traces.clear()
    with pytest.raises(ValueError, match=r"\[.*\] is inf"):
        case.fit(case.spoiled, history=True)
    assert not traces


@pytest.mark.parametrize("name", COSTLY)
def test_batched_in_float32(name):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    stack = np.stack([case.data, case.spoiled]).astype(np.float32)
    traced = jax.jit(jax.vmap(case.fit)).trace(stack)
    assert unbatched_routines(traced.lower(lowering_platforms=("cuda",)).as_text()) == []
    batch = traced.lower().compile()(stack)
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(batch))
    assert_allclose(np.asarray(batch.loss)[0], fit.loss, rtol=2e-4, atol=1e-5)


@pytest.mark.parametrize("name", EVERY_CASE)
def test_every_container_gives_the_same_fit_and_compiles_nothing(name, traces):
    case = CASES[name]
    plain = case.fit(case.data, history=True)
    for container in containers.installed():
        traces.clear()
        fit = case.model(**containers.held_in(container, case), history=True)
        assert not [event for event in traces if "backend_compile" in event], container.__name__
        assert_allclose([fit.loss, fitted_quantity(fit)], [plain.loss, fitted_quantity(plain)], rtol=1e-9)
        if container is containers.pandas:
            assert fit.row_labels is None if name in CONDENSED else fit.row_labels[0].startswith("label")
            assert_frames_are_labelled(fit, has_labels=name not in CONDENSED)
    if name.split("-")[0] not in OF_A_MATRIX:
        counts = (
            (25,) if name == "yates" else (len(case.data), case.data.size, case.data.shape[-1])
        )  # five have weight 0
        assert plain._observations() in counts


def assert_frames_are_labelled(fit, has_labels):
    """Every field is a frame of its numbers, and an axis as long as the data's rows has their labels."""
    for field in fit._array_fields():
        if (value := getattr(fit, field)) is not None:
            frame = fit.frame(field)
            numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)]).astype(float)
            assert_allclose(np.nansum(frame.to_numpy(float) ** 2), np.nansum(numbers**2), err_msg=field)
            is_of_rows = has_labels and field != "eigenvalues"  # a whole spectrum is as long as the rows
            if is_of_rows and hasattr(value, "shape") and value.shape[:1] == (len(fit.row_labels),):
                assert list(frame.index.unique(0)) == list(fit.row_labels), field


# Block relaxation, Newton steps and subspace iteration minimize no one surrogate.
WITHOUT_SURROGATE = (
    "weighted_lowrank",
    "weighted_lowrank-cg",
    "generalized_lowrank",
    "generalized_lowrank-negative_binomial",
    "classical_scaling",
    "sstress",
    "unfolding-points",
    "unfolding-four_blocks",
    "separable_least_squares",
    "rasch",
    "proportional_fitting",
    "loglinear",
    "loglinear-coordinates",
    "rayleigh_quotient-coordinates",
    "nonlinear_canonical",
    "parafac",
    "nmf",
    "nmf-sparse",
    "nmf-sparse_poisson",
    "curve_resolution",
    "multinormal",
    "array_normal",
    "minimum_trace_factor_analysis",
    "ace",
)
# These are convex, or have no local minimum but the global one. ACE has no objective to choose among starts by.
ONE_MINIMUM = """isotonic_regression classical_scaling yates weighted_median spatial_median facility_location rasch
proportional_fitting loglinear tomography rayleigh_quotient canonical_correlation pls array_normal
minimum_trace_factor_analysis ace eigenpairs modified_eigenproblem""".split()  # noqa: SIM905
WITHOUT_WEIGHTS = (
    "classical_scaling",
    "covariance_structure",
    "replicated_mds",
    "rayleigh_quotient",
    "quadratic_on_sphere",
    "eigenpairs",
    "modified_eigenproblem",
    "group_mds",
    "minimum_trace_factor_analysis",
)


def test_every_model_takes_a_start_and_where_they_mean_something_starts_and_weights():
    for case in CASES.values():
        name, taken = case.model.__name__, inspect.signature(case.model).parameters.keys()
        assert "init" in taken, name
        assert ({"starts", "key"} <= taken) == (name not in ONE_MINIMUM), name
        assert ("weights" in taken) == (name not in WITHOUT_WEIGHTS), name


@pytest.mark.parametrize("name", EVERY_CASE)
def test_a_pickled_fit_is_whole(name):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    copy = pickle.loads(pickle.dumps(fit))
    jax.tree.map(assert_array_equal, jax.tree.leaves(copy), jax.tree.leaves(fit))
    assert (copy.algorithm.surrogate is None) == (name in WITHOUT_SURROGATE)


@pytest.mark.parametrize("name", COSTLY)
def test_a_pickled_fit_serves_as_the_first_of_the_starts(name):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    copy = pickle.loads(pickle.dumps(fit))
    settings = {"accelerate": None, "atol": np.inf}  # one plain step
    if name == "ace":  # it has no objective
        settings = {"xtol": np.inf}
    if name == "facility_location":  # its blur starts afresh
        settings = {}
    if name.split("-")[0] in ONE_MINIMUM or case.model is models.smacof:
        assert_allclose(case.fit(case.data, init=copy, **settings).loss, fit.loss, rtol=1e-8)
        return
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        losses = np.asarray(case.fit(case.data, init=copy, starts=3, key=jax.random.key(0), **settings).start_losses)
    assert_allclose(losses[0], fit.loss, rtol=1e-8)
    assert np.isfinite(losses).all()
    assert len(set(losses)) > 1 or name == "regression-quantile"  # one step solves that


@pytest.mark.parametrize("name", cases([name for name in CASES if name not in WITHOUT_SURROGATE], costly=True))
def test_the_surrogate_majorizes(name):
    case = CASES[name]
    fit = case.fit(case.data, history=True)
    verdict = check(fit.algorithm, fit.solution, *fit.args)
    assert verdict.ok and "domination" in verdict.tests, verdict


def test_a_trace_would_be_seen(traces):
    jax.jit(lambda x: x + 1)(1.0)
    assert traces


@pytest.mark.parametrize("name", COSTLY)
def test_gradients_rate_and_cuda_lowering(name):
    case = CASES[name]

    def outputs(data, **options):
        fit = case.fit(data, **options)
        return jnp.stack([fit.loss, fitted_quantity(fit)]), fit

    def reference(data):
        if name == "constrained_pca":  # a difference of two fits needs more than their seven digits here
            return np.asarray(outputs(data, xtol=1e-11)[0])
        return np.asarray(run(data, np.ones(2))[0])

    def everything(data, cotangent):
        values, pull, fit = jax.vjp(outputs, data, has_aux=True)
        return values, pull(cotangent)[0], fit, fit.rate()

    # Lowering for CUDA is not to say that it has run there.
    traced = jax.jit(everything).trace(case.data, np.ones(2))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "lapack" not in program

    run = traced.lower().compile()
    values, _, fit, rate = run(case.data, np.ones(2))
    assert_allclose(rate, observed_contraction(fit), atol=0.01 + 0.05 * (1 - rate))
    assert np.isnan(run(case.spoiled, np.ones(2))[1]).any()
    if name not in BINARY:
        expected = slope(reference, case.data, case.direction, h=5e-4)
        found = [np.vdot(run(case.data, cotangent)[1], case.direction) for cotangent in np.eye(2)]
        assert abs(expected[1]) > 1e-4 * abs(values[1])
        assert_allclose(found, expected, rtol=1e-3, atol=1e-7)


@pytest.mark.exhaustive
def test_the_gradient_of_a_rasch_fit_in_the_weights_of_its_cells():
    fit = CASES["rasch"].fit(CASES["rasch"].data, history=True)
    responses, weights = map(np.asarray, fit.args)
    direction = weights * np.random.default_rng(0).standard_normal(weights.shape)
    ability = jax.jit(jax.value_and_grad(lambda w: solve(fit.algorithm, fit.solution.x, responses, w).x[0][0]))
    expected = slope(lambda w: ability(w)[0], weights, direction, h=1e-3)
    assert_allclose(np.vdot(ability(weights)[1], direction), expected, rtol=1e-3)
