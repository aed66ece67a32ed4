"""Several simulated devices, and several processes. Each needs a JAX of its own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxmm
from tests.problems import CONTRACTION

pytestmark = pytest.mark.thorough


def launch(*arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, *arguments]
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[1],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes):
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0, output[-3000:]
    finally:
        for process in processes:
            process.kill()
    return output


def test_four_devices():
    assert "4 local device(s)" in finish(launch("-m", "experiments.sharded", devices=4))


def test_inside_shard_map_with_one_argument_shared():
    """The types that say what varies over the devices are checked even on a mesh of one."""

    def limit(rate, target):
        return jaxmm.solve(CONTRACTION, jnp.zeros(1), rate, rate * target).x

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    each = jax.shard_map(limit, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
    value, slopes = jax.jit(jax.value_and_grad(lambda *args: each(*args).sum(), (0, 1)))(0.5, jnp.array([3.0]))
    assert_allclose([value, slopes[0], slopes[1][0]], [1.5, 3, 0.5], rtol=1e-6)


@pytest.mark.exhaustive
def test_meshes_and_placements():
    assert " passed" in finish(launch("-m", "pytest", "-q", "tests/core/modes_on_devices.py", devices=4))


def test_an_untraced_fit_keeps_explicit_shards():
    code = """
import jax, jaxmm
rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Explicit,)), jax.P("rows"))
x = jax.device_put(jaxmm.datasets.crash(), rows)
fit = jaxmm.models.weighted_lowrank(x, 1 / x, rank=2)
print(f"{fit.loss:.2f}", fit.fitted.addressable_shards[0].data.shape)
"""
    assert "215.35 (12, 7)" in finish(launch("-c", code, devices=2))


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = ("-m", "experiments.sharded", "--coordinator", address, "--processes", "2", "--process")
    assert "2 × cpu" in finish(*(launch(*common, str(k), devices=1) for k in range(2)))


@pytest.mark.exhaustive
def test_the_check_of_a_device():
    assert finish(launch("-m", "jaxmm", "--check", devices=1)).count(" yes ") == 10
