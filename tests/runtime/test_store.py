"""Compiled programs on disk."""

import errno
import os
import pickle
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmm
from jaxmm._runtime import cache, plans, store

pytestmark = pytest.mark.portable
Y = np.array([1.0, 3, 2, 4])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMM_CACHE_DIR", str(tmp_path / "store"))
    return tmp_path / "store"


@pytest.fixture
def is_traced(monkeypatch):
    """Make a call as a new process would, and tell whether it had to be traced."""
    traced = plans.traced

    def afresh(call=lambda: np.testing.assert_allclose(jaxmm.projections.isotonic(Y), [1, 2.5, 2.5, 4])):
        traces = []
        monkeypatch.setattr(cache, "_ENTRIES", {})
        monkeypatch.setattr(plans, "traced", lambda *args: traces.append(1) or traced(*args))
        call()
        return bool(traces)

    return afresh


def test_a_program_is_loaded_from_a_private_folder(folder, is_traced):
    assert is_traced() and not is_traced()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600]


def test_the_store_can_be_turned_off_and_is_by_default_in_the_users_cache(tmp_path, monkeypatch, is_traced):
    monkeypatch.setattr(store.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    assert is_traced() and is_traced() and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXMM_CACHE_DIR")
    assert is_traced() and list((tmp_path / "jaxmm").iterdir())


def test_what_could_change_a_program_changes_its_key(folder, is_traced, monkeypatch):
    assert is_traced()
    assert is_traced(lambda: jaxmm.projections.isotonic(np.float32(Y)))
    with jax.default_matmul_precision("float32"):
        assert is_traced()
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    assert is_traced()
    monkeypatch.setattr(store, "_installation", lambda: b"another source, version or processor")
    assert is_traced() and not is_traced()


def halve(x):
    return x / 2


def test_nothing_of_a_users_is_stored(folder, is_traced):
    assert is_traced(lambda: jaxmm.solve(jaxmm.Algorithm(None, halve), 1.0, xtol=1))
    assert store.place(("a setting", np.ones(2))) is None
    assert not list(folder.glob("*"))
    assert is_traced(lambda: jaxmm.projections.isotonic(Y * np.pi))
    (path,) = folder.iterdir()
    assert np.float64(3 * np.pi).tobytes() not in path.read_bytes()


@pytest.mark.parametrize("damage", [lambda b: b[:-99], lambda b: b[:-999] + b"?" + b[-998:], lambda b: b""])
def test_a_damaged_file_is_replaced(folder, is_traced, damage):
    is_traced()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert is_traced() and not is_traced()


def test_what_others_can_write_to_is_not_read(folder, is_traced):
    is_traced()
    for path in (*folder.iterdir(), folder):
        path.chmod(0o777)
        assert is_traced()


def test_a_full_disk_and_a_home_that_cannot_be_written(folder, is_traced, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store.os, "replace", full)
    assert is_traced() and not list(folder.iterdir())
    (folder / "file").touch()
    monkeypatch.setenv("JAXMM_CACHE_DIR", str(folder / "file" / "store"))
    assert is_traced()


def test_the_programs_that_were_used_longest_ago_go(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 2500)
    paths = [store.place(k) for k in range(3)]
    for age, path in enumerate(paths[:2]):
        store.save(path, bytes(1000))
        os.utime(path, (age, age))
    assert store.load(paths[0]) == bytes(1000)
    store.save(paths[2], bytes(1000))
    assert [path.exists() for path in paths] == [True, False, True]


FITS = """
import pickle, sys, numpy as np, jaxmm
from jaxmm._runtime import plans
from scipy import sparse
if sys.argv[1] == "stored":
    plans.traced = None
counts = jaxmm.datasets.crash()
fit = jaxmm.models.weighted_lowrank(sparse.csr_array(counts), 1 / counts.ravel(), rank=2, absent_weight=0)
try:
    jaxmm.models.weighted_lowrank(sparse.csr_array(counts), -1 / counts.ravel(), rank=2, absent_weight=0)
except ValueError as error:
    sys.stdout.buffer.write(pickle.dumps((fit, str(error))))
"""


@pytest.mark.thorough
def test_processes_share_the_store(folder):
    def launch(role):
        return subprocess.Popen([sys.executable, "-c", FITS, role], stdout=subprocess.PIPE)

    outputs = [process.communicate()[0] for process in [launch("first"), launch("first")]]
    for fit, message in map(pickle.loads, [*outputs, launch("stored").communicate()[0]]):
        assert fit.converged and fit.loss == pytest.approx(215.3498) and "non-negative" in message
