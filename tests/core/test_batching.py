import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Status, batch
from jaxmm._runtime import context, xla
from jaxmm._runtime.footprint import footprint
from tests.problems import CONTRACTION

pytestmark = pytest.mark.portable

RNG = np.random.default_rng(0)
SMOOTHING = jaxmm.Algorithm(None, lambda x, a: x @ a + 1)


def run(start, settings, *, rate):
    return jaxmm.solve(CONTRACTION, start, rate, settings["target"])


@pytest.mark.parametrize("route", ["serial", "parallel"])
@pytest.mark.parametrize(("count", "memory"), [(1, 1e9), (37, 1e9), (37, 2000)])
def test_it_is_vmap_and_isolates_bad_members(count, memory, route, request):
    if route == "parallel":
        request.getfixturevalue("parallel")
    starts, rates = RNG.standard_normal((3, count)), jnp.asarray(RNG.random(count) * 1.1)
    starts[0, 1::9] = np.nan
    expected = jax.vmap(run, (1, None))(starts, {"target": np.ones(3)}, rate=rates)
    found = batch(run, (1, None), memory=memory)(starts, {"target": np.ones(3)}, rate=rates)
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.x, expected.x, rtol=1e-9)
    assert count == 1 or {Status.CONVERGED, Status.INVALID_INPUT} <= set(found.status.tolist())


def test_it_traces_once_and_composes():
    traces = []

    def target(t, scale):
        traces.append(1)
        return jaxmm.solve(CONTRACTION, 0.0, 0.5, scale * t).x

    for scale in (1.0, 2.0):
        assert_allclose(batch(target, (0, None))(np.arange(1.0, 40), scale), scale * np.arange(1.0, 40), rtol=1e-7)
    assert len(traces) == 1
    for transform in (lambda f: f, jax.jit):
        assert_allclose(transform(jax.grad(lambda s: batch(lambda t: target(t, s))(np.arange(4.0)).sum()))(2.0), 6)


def test_finished_members_do_not_wait():
    calls = []

    def update(x, rate):
        jax.debug.callback(lambda _: calls.append(1), x)
        return rate * x

    algorithm = jaxmm.Algorithm(lambda x, rate: x**2, update)
    found = batch(lambda rate: jaxmm.solve(algorithm, 1.0, rate, xtol=1e-3))(np.array([0.9] + [0.1] * 63))
    assert len(calls) == found.evaluations.sum() < 400


def test_progress_and_bad_input(capsys):
    batch(jnp.sin, progress=True)(np.arange(21.0))
    assert "21/21" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"sizes \[2, 3\]"):
        batch(jnp.add)(np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="in_axes"):
        batch(jnp.add, (0,))(np.ones(2), np.ones(2))


def test_multistart_returns_the_best_and_all():
    tilted = jaxmm.majorizers.local_quadratic(lambda x, tilt: (x**2 - 1) ** 2 + tilt * x)
    found = jaxmm.multistart(tilted, np.array([2.0, np.nan, -2.0]), 0.5)
    roots = np.sort(np.roots([4, 0, -4, 0.5]))
    assert_allclose([found.best.x, *found.solutions.x], [roots[0], roots[2], np.nan, roots[0]], rtol=1e-6)
    assert found.best.value == np.nanmin(found.values)


def test_small_fits_as_one_kernel_agree_with_single_ones():
    tables = np.maximum(RNG.poisson(jaxmm.datasets.crash(), (5, 24, 7)), 1.0)
    fits = batch(lambda x: jaxmm.models.weighted_lowrank(x, 1 / x, rank=2))(tables)
    assert_allclose(fits.fitted, [jaxmm.models.weighted_lowrank(x, 1 / x, rank=2).fitted for x in tables], rtol=1e-6)


def test_a_small_loop_beside_a_large_array():
    tables = RNG.random((2, 1000, 32))
    found = batch(lambda x: jaxmm.solve(SMOOTHING, x[:24, :7], x[:7, :7] / 8).x)(tables)
    assert_allclose(found, [np.ones((24, 7)) @ np.linalg.inv(np.eye(7) - x[:7, :7] / 8) for x in tables], rtol=1e-6)


def test_tables_of_a_hundred_rows_may_use_every_core():
    with context.target(context.Target.IN_TURN):
        program = jax.make_jaxpr(lambda x: jaxmm.models.weighted_lowrank(x, rank=3).fitted)(np.ones((100, 20)))
    assert footprint(program.jaxpr).threadsafe
    stacked = jax.make_jaxpr(jnp.linalg.cholesky)(np.ones((100, 20, 20)))
    assert footprint(stacked.jaxpr).threadsafe != xla.STACKED_LAPACK_CAN_DEADLOCK
