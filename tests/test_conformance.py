"""What every model promises."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm import Status, models
from tests.cases import CASES
from tests.problems import assert_descends


@pytest.fixture
def traces():
    events = []

    def listen(event, *args, **kwargs):
        events.extend([event] * ("/compile/" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_every_model_has_a_case():
    functions = {name for name in models.__all__ if name.islower()} - {"procrustes"}
    assert functions == {name.split("-")[0] for name in CASES}


QUICK = ("weighted_lowrank", "smacof", "regression-logistic")


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.thorough) for n in CASES])
def test_conformance(name, traces):
    case = CASES[name]

    # Untraced, in float64: descent, a clear error, and no second trace.
    fit = case.fit(case.data, history=True)
    assert fit.converged and "CONVERGED" in repr(fit) and traces
    assert_descends(fit.solution)
    traces.clear()
    with pytest.raises(ValueError, match=r"\[.*\] is inf"):
        case.fit(case.spoiled, history=True)
    assert not traces

    # Under jit and vmap, in float32, beside an invalid member.
    stack = np.stack([case.data, case.spoiled]).astype(np.float32)
    batch = jax.jit(jax.vmap(case.fit))(stack)
    assert list(batch.status) == [Status.CONVERGED, Status.INVALID_INPUT]
    assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(batch))
    assert_allclose(batch.loss[0], fit.loss, rtol=2e-4, atol=1e-5)

    # The fit, its gradient and its rate lower for CUDA. That is not to say that they have run there.
    def everything(data):
        loss, pull, fit = jax.vjp(lambda d: ((f := case.fit(d)).loss, f), data, has_aux=True)
        return pull(loss), fit, fit.rate()

    traced = jax.jit(everything).trace(case.data)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "lapack" not in program
    (gradient,), _, rate = traced.lower().compile()(case.data)
    assert np.isfinite(gradient).all() and np.isfinite(rate)
