import dataclasses
import functools
import gc
import sys
import types
import weakref

import jax
import jax.extend.backend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm import Algorithm, solve
from jaxmm._runtime import cache


@pytest.fixture(autouse=True)
def _quick_collections():
    """These tests collect garbage often, and need not search what earlier ones have left."""
    gc.freeze()
    yield
    gc.unfreeze()


@dataclasses.dataclass
class Settings:
    target: object

    def get(self):
        return self.target


class Plain:
    def __init__(self, target):
        self.target = target


class Slotted:
    __slots__ = ("target",)
    __init__ = Plain.__init__


def target_of(holder):
    return np.sum(holder() if callable(holder) else holder.target)


JUMP = Algorithm(lambda x, holder: (x - target_of(holder)) ** 2, lambda x, holder: 0 * x + target_of(holder))


@pytest.mark.parametrize("kind", [Settings, Plain, Slotted, types.SimpleNamespace])
def test_an_argument_that_changes_in_place_is_seen(kind):
    holder = kind(target=np.ones(2))
    assert solve(JUMP, 0.0, holder).x == 2
    holder.target[0] = 4
    assert solve(JUMP, 0.0, holder).x == 5


def test_a_change_behind_a_method_or_in_a_batch_is_seen():
    settings = Settings(1.0)
    scaled = jaxmm.batch(lambda x, holder: x * target_of(holder), (0, None))
    for settings.target in (1.0, 5.0):
        assert solve(JUMP, 0.0, settings.get).x == settings.target
        assert scaled(np.ones(2), functools.partial(Settings.get, settings))[0] == settings.target


class Holder(Plain):
    def __call__(self):
        return self.target

    def scaled(self, x):
        return x * self.target


@pytest.mark.parametrize("wrapped", [lambda holder: holder, lambda holder: holder.__call__], ids=["object", "method"])
def test_a_change_inside_a_partial_is_seen(wrapped):
    holder = Holder(1.0)
    for holder.target in (1.0, 5.0):
        assert solve(JUMP, 0.0, jax.tree_util.Partial(wrapped(holder))).x == holder.target


def test_a_change_behind_a_batched_method_or_an_algorithm_is_seen():
    holder = Holder(1.0)
    batched = jaxmm.batch(holder.scaled)
    algorithm = Algorithm(None, holder.scaled)
    for holder.target in (0.5, 0.25):
        assert batched(np.ones(2))[0] == holder.target
        assert solve(algorithm, 1.0, xtol=1).value == 1 - holder.target


def test_a_change_to_a_class_is_seen():
    class Constants:
        target = 1.0

    pointing = Algorithm(None, lambda x, holder: 0 * x + holder.target)
    instance = Constants()
    for Constants.target in (1.0, 5.0):
        assert solve(pointing, 0.0, Constants).x == solve(pointing, 0.0, instance).x == Constants.target


def test_a_module_gets_a_warning_unless_it_is_a_library():
    settings = types.ModuleType("settings")
    settings.target = 1.0
    with pytest.warns(UserWarning, match="module settings is compiled in"):
        assert solve(JUMP, 0.0, settings).x == 1
    assert solve(Algorithm(None, lambda x, xp: xp.ones_like(x)), 0.0, jnp).x == 1


@pytest.mark.portable
def test_without_x64_a_float64_array_that_changes_in_place_is_seen():
    algorithm = Algorithm(None, lambda x, settings: 0 * x + settings.target)
    settings = Settings(np.ones(2))
    with jax.enable_x64(False):
        for value in (1, 4, 1, 7):
            settings.target[0] = value
            assert solve(algorithm, np.zeros(2), settings).x[0] == value


@dataclasses.dataclass
class Shrunk:
    factor: float

    def __call__(self, positions, values, weights):
        return self.factor * positions * (positions @ values) / (positions @ positions)


@pytest.mark.thorough
def test_a_fit_follows_its_own_smoother_and_holds_no_equal_one():
    x = np.random.default_rng(0).standard_normal((20, 2))
    x -= x.mean(axis=0)
    first = Shrunk(1.0)
    whole = jaxmm.models.ace(x[:, :1], x.sum(axis=1), first).fitted
    first.factor = 0.5
    second = Shrunk(1.0)
    fit = jaxmm.models.ace(x[:, :1], x.sum(axis=1), second)
    np.testing.assert_allclose(solve(fit.algorithm, fit.solution, *fit.args).x[0], whole)
    np.testing.assert_allclose(jaxmm.models.ace(x[:, :1], x.sum(axis=1), first).fitted, whole / 2)


def test_equal_settings_share_a_program():
    traces = []
    algorithm = Algorithm(JUMP.objective, lambda x, holder: traces.append(1) or JUMP.update(x, holder))
    for _ in range(3):
        solve(algorithm, np.float64(0), Settings([1.0, 2.0]))
    assert len(traces) == 1


def test_an_argument_that_cannot_be_watched_is_refused():
    with pytest.raises(TypeError, match="can change without notice"):
        solve(JUMP, 0.0, Opaque())


class Opaque:
    __slots__ = ()
    __hash__ = None

    def __reduce__(self):
        raise TypeError


def halving(shift):
    return Algorithm(lambda x, t: (x - shift - t) ** 2, lambda x, t: (x + shift + t) / 2)


@pytest.mark.portable
@pytest.mark.parametrize(
    ("make", "use"),
    [
        (halving, lambda algorithm: solve(algorithm, 0.0, 1.0)),
        (halving, lambda algorithm: jaxmm.rate(algorithm, 0.0, 1.0)),
        pytest.param(
            halving,
            lambda algorithm: jax.grad(lambda t: solve(algorithm, 0.0, t).x)(1.0),
            marks=pytest.mark.xfail(
                jax.__version_info__ < (0, 9), reason="under JAX 0.8 a program of the gradient stays"
            ),
        ),
        (halving, lambda algorithm: jaxmm.multistart(algorithm, np.ones(2), 1.0)),
        (lambda shift: lambda x: x + shift, lambda fn: jaxmm.batch(fn)(np.ones(2))),
    ],
    ids=["solve", "rate", "gradient", "multistart", "batch"],
)
def test_what_is_discarded_frees_its_programs(make, use):
    def programs_after(shift):
        thing = make(shift)
        use(thing)
        watcher = weakref.ref(thing)
        del thing
        gc.collect()
        assert watcher() is None
        return len(jax.extend.backend.get_backend().live_executables())

    programs_after(0)  # whatever JAX itself compiles once
    assert programs_after(1) >= programs_after(2)


@pytest.mark.portable
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts memory mappings")
def test_old_programs_go_when_the_mappings_run_short(monkeypatch):
    def mappings_after(*sizes):
        for size in sizes:
            solve(HALVING, np.ones(size), xtol=1)
        return cache._mappings()

    HALVING = Algorithm(None, lambda x: x / 2)
    monkeypatch.setattr(cache, "_ENTRIES", {})
    monkeypatch.setattr(cache, "_LEAST_PROGRAMS", 2)
    gc.collect()
    one = mappings_after(1)
    three = mappings_after(2, 3)
    monkeypatch.setattr(cache, "_MOST_MAPPINGS", three)
    assert one < three and mappings_after(*range(4, 10)) <= three


def test_a_function_that_a_program_holds_is_not_kept_for_good(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_PINNED", 2)
    watchers = []
    for target in range(4):

        def fresh(target=target):
            return float(target)

        assert solve(JUMP, 0.0, jax.tree_util.Partial(fresh)).x == target
        watchers.append(weakref.ref(fresh))
    gc.collect()
    assert [watcher() is None for watcher in watchers] == [True, True, False, False]
