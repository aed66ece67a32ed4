"""Meshes and placements. ``test_devices.py`` runs this file in a process with four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import solve
from tests.cases import CASES, CRASH
from tests.problems import CONTRACTION

TARGETS = np.arange(1.0, 25).reshape(8, 3)
MESHES = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])


def limit(target):
    return solve(CONTRACTION, jnp.zeros(target.shape), 0.9, target, accelerate="auto").x


def sharded(array, kind):
    return jax.device_put(array, NamedSharding(jax.make_mesh((4,), ("i",), (kind,)), P("i")))


@MESHES
def test_under_a_mesh_that_is_set(kind):
    targets = sharded(TARGETS, kind)
    with jax.set_mesh(targets.sharding.mesh):
        for run in (limit, jax.jit(limit), jaxmm.batch(limit), jax.vmap(limit)):
            assert_allclose(run(targets) - targets, 0, atol=1e-5)
        assert_allclose(jaxmm.batch(limit)(TARGETS[:7]) * jnp.ones(3), TARGETS[:7], atol=1e-5)
        assert_allclose(jax.grad(lambda t: limit(t).sum())(targets), 1, atol=1e-5)
        fit = jaxmm.models.weighted_lowrank(sharded(CRASH, kind), 1 / CRASH, rank=2)
        assert_allclose([fit.loss, fit.rate() < 1], [215.3498088, 1])


@MESHES
def test_sharded_members_stay_where_they_are(kind):
    targets = sharded(TARGETS, kind)
    for run in (jaxmm.batch(limit), jax.jit(jaxmm.batch(limit)), jax.vmap(limit), jax.jit(jax.vmap(limit))):
        assert_allclose(run(targets), TARGETS, atol=1e-5)
    assert jaxmm.batch(limit)(targets).sharding == targets.sharding


def test_a_batch_goes_to_the_default_device_or_that_of_its_input():
    _, second, third, _ = jax.devices()
    with jax.default_device(second):
        assert jaxmm.batch(limit)(TARGETS).devices() == {second}
        assert jaxmm.batch(limit)(jax.device_put(TARGETS, third)).devices() == {third}


def test_inside_shard_map_with_a_problem_for_each_device():
    targets = sharded(TARGETS, AxisType.Explicit)
    each = jax.shard_map(limit, mesh=targets.sharding.mesh, in_specs=P("i"), out_specs=P("i"))
    with jax.set_mesh(targets.sharding.mesh):
        assert_allclose(jax.jit(each)(targets), TARGETS, atol=1e-5)
        assert_allclose(jax.jit(jax.grad(lambda t: each(t).sum()))(targets), 1, atol=1e-5)


def test_inside_shard_map_with_one_problem_over_all_devices():
    mean = jaxmm.Algorithm(
        lambda x, rows: jax.lax.psum(jnp.sum((rows - x) ** 2), "i"),
        lambda x, rows: (x + jax.lax.pmean(rows.mean(axis=0), "i")) / 2,
    )
    rows = sharded(TARGETS, AxisType.Auto)
    run = jax.shard_map(
        lambda r: solve(mean, jnp.zeros(3), r).x, mesh=rows.sharding.mesh, in_specs=P("i"), out_specs=P()
    )
    assert_allclose(jax.jit(run)(rows), TARGETS.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_every_model_traces_inside_shard_map(name):
    case = CASES[name]
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Auto,))
    each = jax.shard_map(lambda data: case.fit(data[0]).loss[None], mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    assert jax.eval_shape(each, np.stack([case.data] * 4)).shape == (4,)
