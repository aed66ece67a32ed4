import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.extend.backend
import numpy as np
import pytest

import jaxmm
from jaxmm import Algorithm, solve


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
