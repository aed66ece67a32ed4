"""What was written against a release, or stored with it, keeps working. ``record.py`` made the archives."""

import importlib
import io
import json
import pickle
import re
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxmm
from tests.cases import REPRESENTATIVES
from tests.compatibility.record import interface, public_arrays
from tests.outputs import words_and_numbers
from tests.public import public_objects

ARCHIVES = {path.stem: zipfile.Path(path) for path in sorted(Path(__file__).parent.glob("*.zip"))}
KEYS = (Path(__file__).parent / "keys.txt").read_text().split()  # none of these may ever go
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def stored(*kinds):
    for release, archive in ARCHIVES.items():
        for path in (path for kind in kinds for path in (archive / kind).iterdir()):
            if path.suffix == ".pickle":
                yield pytest.param(path.parent, path.stem, id=f"{release}-{path.stem}")


def load(folder, name):
    return (pickle.loads((folder / f"{name}.{suffix}").read_bytes()) for suffix in ("pickle", "expected"))


def dense(leaf):
    return leaf.item().toarray() if leaf.shape == () and sparse.issparse(leaf.item()) else leaf


def breaks(old, new):
    """Return the ways in which a call that suited the ``old`` parameters could fail or change with the ``new``."""
    names = {name for name, _, _ in old}
    old_order, new_order = ([name for name, kind, _ in side if kind in POSITIONAL] for side in (old, new))
    found = [] if new_order[: len(old_order)] == old_order else ["the order of the parameters"]
    found += [name for name, kind, default in old if [name, kind, default] not in new]
    return found + [name for name, kind, default in new if name not in names and not (default or "VAR" in kind)]


def test_a_break_would_be_seen():
    old = [["x", "POSITIONAL_OR_KEYWORD", None], ["rank", "KEYWORD_ONLY", "2"]]
    assert breaks(old, [*old, ["key", "KEYWORD_ONLY", "None"]]) == []
    assert breaks(old, [*old, ["key", "KEYWORD_ONLY", None]]) == ["key"]
    assert breaks(old, [old[0], ["rank", "KEYWORD_ONLY", "3"]]) == ["rank"]
    assert breaks(old, [["y", "POSITIONAL_OR_KEYWORD", "0"], *old]) == ["the order of the parameters"]


@pytest.mark.parametrize("release", ARCHIVES)
def test_public_names_signatures_and_status_codes(release):
    old, new = json.loads((ARCHIVES[release] / "interface.json").read_text()), interface()
    assert old["statuses"].items() <= new["statuses"].items()
    assert old["signatures"].keys() <= new["signatures"].keys()
    changed = {name: breaks(was, new["signatures"][name]) for name, was in old["signatures"].items() if was}
    assert {name: found for name, found in changed.items() if found} == {}


@pytest.mark.portable
@pytest.mark.parametrize(("folder", "name"), list(stored("fit", "solution", "estimator")))
def test_pickles_open_whole(folder, name):
    result, expected = load(folder, name)
    for copy in (result, pickle.loads(pickle.dumps(result))):
        attributes = public_arrays(copy)
        if name == "weighted_least_squares-product":  # a user's product pickles as given, and not as it was traced
            expected["attributes"].pop("args", None)
        if isinstance(copy, jaxmm.models.LowRankFit) and "explained_variance_ratio" in expected["attributes"]:
            # The releases split the explained share among the components without regard to the weights.
            del expected["attributes"]["explained_variance"]
            (shares,) = expected["attributes"].pop("explained_variance_ratio")
            assert_allclose(copy.explained_variance_ratio.sum(axis=-1), shares.sum(axis=-1), rtol=1e-6)
        for attribute, leaves in expected["attributes"].items():
            for found, wanted in zip(map(dense, attributes[attribute]), map(dense, leaves), strict=True):
                if wanted.dtype.kind == "f":
                    assert_allclose(found, wanted, rtol=1e-12, err_msg=attribute)
                else:
                    assert_array_equal(found, wanted, err_msg=attribute)
    assert type(result).__name__ in repr(result) or name == "diagnosis"
    if "scores" in expected:
        assert_allclose(result.transform(expected["new rows"]), expected["scores"], atol=1e-8)


def stored_fits():
    for item in stored("fit"):
        speed = pytest.mark.thorough if item.values[1] in REPRESENTATIVES else pytest.mark.exhaustive
        folder, name = item.values
        is_foreign = sys.version_info[:2] != (3, 11) and b"cloudpickle" in (folder / f"{name}.pickle").read_bytes()
        needs = pytest.mark.skipif(is_foreign, reason="it holds a lambda as Python 3.11 compiled it")
        yield pytest.param(*item.values, id=item.id, marks=[speed, needs])


@pytest.mark.parametrize(("folder", "name"), list(stored_fits()))
def test_pickled_fits_resume_and_give_their_rate(folder, name):
    fit, expected = load(folder, name)
    rate, resumed = jax.jit(lambda f: (f.rate(), jaxmm.solve(f.algorithm, f.solution, *f.args)))(fit)
    assert_allclose(rate, expected["rate"], atol=1e-6)
    assert resumed.converged and resumed.steps >= fit.steps
    if fit.algorithm.objective is None:  # the value is then the residual, which further steps shrink
        assert resumed.value <= fit.solution.value
    else:
        assert_allclose(resumed.value, fit.solution.value, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(("folder", "name"), [item for item in stored_fits() if "6fd756f" in item.id])
def test_pickled_fits_give_their_summary(folder, name):
    fit, expected = load(folder, name)
    lines = expected["summary"].splitlines()
    if lines[-1].endswith("singular, a boundary"):  # a mixed model, whose fixed effects now have standard errors
        lines.pop()
        with pytest.warns(jaxmm.DataWarning, match="lie on a boundary"):
            summary = str(fit.summary())
        assert "nan" not in summary[: summary.index("covariance")] and "standard error" in summary
    else:
        summary = str(fit.summary())
    words, numbers = words_and_numbers(summary)
    for line in lines:  # each had one estimate, where a matrix is now a table
        if not re.match(r" +estimate|and \d+ more", line):
            old_words, old_numbers = words_and_numbers(re.sub(r"\[.*\]", "", line))
            assert old_words.strip("#") in words
            assert all(np.isclose(numbers, old, rtol=1e-3, atol=1e-6).any() for old in old_numbers), line


@pytest.mark.thorough
def test_a_lambda_from_another_version_of_python_is_refused(monkeypatch):
    fit = jaxmm.models.weighted_least_squares([1.0, -1], np.eye(2), lambda x, _: x.clip(min=0))
    assert_array_equal(pickle.loads(pickle.dumps(fit)).fitted, [1, 0])
    with monkeypatch.context() as older:
        older.setattr("jaxmm.models._fit._PYTHON", "3.1")
        stored = pickle.dumps(fit)
    with pytest.raises(pickle.UnpicklingError, match=r"load it with Python 3\.1\. "):
        pickle.loads(stored)


def test_public_objects_are_still_found_where_old_pickles_name_them():
    objects = dict(public_objects())
    homes = json.loads((ARCHIVES["6fd756f"] / "interface.json").read_text())["homes"]
    for name, (module, own) in homes.items():
        assert getattr(importlib.import_module(module), own) is objects[name], name


def names_in(stored):
    found = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Recording(io.BytesIO(stored)).load()
    return {(module, name) for module, name in found if module.startswith("jaxmm")}


def test_new_pickles_name_only_public_objects_and_stable_keys():
    results = [next(load(*item.values)) for item in stored("fit", "solution", "estimator") if "6fd756f" in item.id]
    named = names_in(pickle.dumps(results))
    keys = {name for module, name in named if module == "jaxmm.pickled"}
    assert {f"{module}.{name}" for module, name in named if module != "jaxmm.pickled"} <= dict(public_objects()).keys()
    assert keys <= set(KEYS) <= vars(jaxmm.pickled).keys()
