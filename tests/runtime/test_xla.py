"""What rests on XLA's flags and undocumented marks."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm._runtime import context, xla
from jaxmm._runtime.footprint import footprint
from tests.cases import CRASH
from tests.problems import CONTRACTION

pytestmark = pytest.mark.portable


def as_member(fn):
    """Return ``fn`` as an untraced batch on a CPU traces it."""

    def member(*args):
        with context.target(context.Target.IN_TURN):
            return context.directly(fn, *args, can_pause=False)

    return member


def test_the_loop_of_a_small_fit_in_a_batch_is_compiled_as_one_kernel():
    member = as_member(lambda x: jaxmm.models.weighted_lowrank(x, 1 / x, rank=2).loss)
    traced = jax.jit(member, compiler_options=xla.cpu_options(xla.NO_LIBRARY_CALLS)).trace(CRASH)
    assert footprint(traced.jaxpr).has_single_kernels
    program = traced.lower().compile()
    marked = [line for line in program.as_text().splitlines() if " call(" in line and "xla_cpu_small_call" in line]
    assert any("f64[24,2]" in line and "f64[7,2]" in line for line in marked)  # it returns both factors
    assert_allclose(program(CRASH), 215.3498088)


def test_a_batch_takes_that_route(monkeypatch):
    marks = []
    mark = xla.marked_as_one_kernel
    monkeypatch.setattr(xla, "marked_as_one_kernel", lambda results: marks.append(results) or mark(results))
    found = jaxmm.batch(lambda target: jaxmm.solve(CONTRACTION, np.zeros(5), 0.5, target).x)(np.arange(4.0))
    assert_allclose(found[:, 0], np.arange(4), rtol=1e-7)
    assert any(leaf.shape == (5,) for leaf in jax.tree.leaves(marks))


def test_a_kernel_whose_inputs_are_all_constants():
    found = jaxmm.batch(lambda shift: shift + jaxmm.solve(CONTRACTION, 0.0, 0.5, 2.0).x)(np.arange(4.0))
    assert_allclose(found, np.arange(2, 6), rtol=1e-7)


@pytest.mark.parametrize("target", context.Target)
def test_products_ask_for_full_precision_unless_they_are_known_to_be_for_a_cpu(target):
    with context.target(target), jax.default_matmul_precision("tensorfloat32"):
        program = jax.jit(lambda x: jaxmm.models.weighted_lowrank(x, rank=2).loss).lower(CRASH).as_text()
    is_for_cpu = target in (context.Target.CPU, context.Target.IN_TURN)
    precisions = set(re.findall(r"precision = \[(\w+)", program))
    assert precisions == {"DEFAULT" if is_for_cpu else "HIGHEST"}


def test_no_other_file_knows_a_flag_a_mark_or_a_version():
    package = Path(jaxmm.__file__).parent
    secrets = re.compile(r"xla_(cpu|llvm|backend|metadata)|metadata\.version|__version|(has|get)attr\(jax")
    knowing = [path.name for path in package.rglob("*.py") if secrets.search(path.read_text(encoding="utf-8"))]
    assert knowing == ["xla.py"]
    imports = re.compile(r"import .*\b(xla|as_one_kernel)\b")
    assert not any(imports.search(path.read_text(encoding="utf-8")) for path in (package / "models").rglob("*.py"))
