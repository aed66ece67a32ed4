"""Record what a release promises: its public signatures, and pickles of its results.

Copy this folder into a checkout of the release, and run ``python -m tests.compatibility.record OUT.zip`` there.
"""

import dataclasses
import enum
import inspect
import json
import pickle
import sys
import warnings
import zipfile

import jax
import numpy as np

import jaxmm
from jaxmm import estimators
from tests.cases import CASES, CRASH, WEIGHTS
from tests.compatibility.variants import OTHERS, STORED, VARIANTS
from tests.problems import DAYS, MIXTURE, MIXTURE_START
from tests.public import public_objects


def parameters(value):
    """Return the name, kind and default of each parameter, or None for what is not called."""
    if inspect.isclass(value) and issubclass(value, Warning | enum.Enum):
        return None
    if not (inspect.isfunction(value) or inspect.isclass(value)):
        return None
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def _is_named(value):
    """Does a pickle name it by its module?"""
    return (inspect.isfunction(value) or inspect.isclass(value)) and "." not in value.__qualname__


def interface():
    return {
        "signatures": {name: parameters(value) for name, value in public_objects()},
        "homes": {name: [value.__module__, value.__name__] for name, value in public_objects() if _is_named(value)},
        "statuses": {status.name: int(status) for status in jaxmm.Status},
    }


def _leaves(value):
    """The archives hold no solution's ``error``."""
    if isinstance(value, jaxmm.Solution):
        return jax.tree.leaves(dataclasses.replace(value, error=None))
    return jax.tree.leaves(value)


def public_arrays(result):
    """Return the leaves of each public attribute, as NumPy arrays."""
    names = {field.name for field in dataclasses.fields(result)} if dataclasses.is_dataclass(result) else set()
    names |= {name for name in dir(type(result)) if isinstance(getattr(type(result), name), property)}
    names |= {name for name in getattr(result, "__dict__", ()) if name.endswith("_")}
    names |= set(getattr(result, "_fields", ()))
    public = sorted(name for name in names if name[0] != "_" and name != "algorithm")
    return {name: [np.asarray(leaf) for leaf in _leaves(getattr(result, name))] for name in public}


def results():
    for name, case in CASES.items():
        yield f"fit/{name}", case.fit(case.data)
    yield from ((f"fit/{name}", make()) for name, make in VARIANTS.items())
    yield from ((f"solution/{name}", make()) for name, make in OTHERS.items())
    yield "fit/weighted_lowrank-symmetric", jaxmm.models.weighted_lowrank(WEIGHTS, rank=2, symmetric=True)
    centred = jaxmm.models.weighted_lowrank(CRASH, rank=1, method="majorization", center=True, ridge=1.0)
    yield "fit/weighted_lowrank-centred", centred
    yield "solution/plain", jaxmm.solve(MIXTURE, MIXTURE_START, DAYS, atol=1e-2)
    yield "solution/history", jaxmm.solve(MIXTURE, MIXTURE_START, DAYS, atol=1e-2, max_steps=50, history="iterates")
    yield "solution/multistart", jaxmm.multistart(MIXTURE, np.stack([MIXTURE_START] * 2), DAYS, atol=1e-2)
    yield "solution/min_trace", jaxmm.bounds.min_trace(WEIGHTS)
    yield "estimator/WeightedPCA", estimators.WeightedPCA(ridge=1.0).fit(CRASH)
    yield "estimator/ConstrainedPCA", estimators.ConstrainedPCA(["increasing", None]).fit(CRASH)
    yield "estimator/MDS", estimators.MDS().fit(CRASH)
    yield "estimator/MDS-ordinal", estimators.MDS(level="ordinal").fit(CRASH)
    yield "estimator/WeightedPCA-sparse", estimators.WeightedPCA(ridge=1.0, absent_weight=0).fit(STORED)


def new_rows(name, result):
    """Return what ``transform`` is tried on."""
    if "symmetric" in name:
        return WEIGHTS
    if "words" in name:
        return np.array([[labels[0] for labels in result.categories]])
    case = CASES.get(name.removeprefix("fit/"))
    return CRASH if case is None else case.data


def main(target):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("interface.json", json.dumps(interface(), indent=1))
        for name, result in results():
            try:
                stored = pickle.dumps(result)
            except (pickle.PicklingError, AttributeError):
                print(f"{name} does not pickle")
                continue
            expected = {"attributes": public_arrays(result)}
            if name.startswith("fit/"):
                expected["rate"] = float(result.rate())
                expected["summary"] = str(result.summary())
            if hasattr(result, "transform"):
                expected["new rows"] = new_rows(name, result)
                expected["scores"] = np.asarray(result.transform(expected["new rows"]))
            archive.writestr(f"{name}.pickle", stored)
            archive.writestr(f"{name}.expected", pickle.dumps(expected))


if __name__ == "__main__":
    main(sys.argv[1])
