"""The manual says what the code does."""

import inspect
import re

import pytest

from docs.tools.examples import DOCS, PAGES, printed, shown
from jaxmm import majorizers, models
from tests.outputs import words_and_numbers
from tests.public import NAMESPACES, public_objects


def test_every_public_name_has_a_docstring():
    # A dataclass without a docstring is given its signature as one.
    assert [name for name, value in public_objects() if re.match(r"\w+\(|$", value.__doc__ or "")] == []


def test_every_namespace_is_in_the_reference():
    listed = "".join(page.read_text(encoding="utf-8") for page in (DOCS / "reference").iterdir())
    assert sorted(re.findall(r"^::: (\S+)", listed, re.M)) == sorted("jaxmm" + suffix for suffix in NAMESPACES)


@pytest.mark.parametrize("module", [models, majorizers])
def test_every_model_and_majorizer_describes_itself_in_full(module):
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        arguments = [rf"^    \**{name}: " for name in inspect.signature(function).parameters]
        for part in ("^Args:", *arguments, "^Returns:", "^References:", "^Examples:\n    >>> "):
            assert re.search(part, inspect.getdoc(function), re.M), f"{function.__name__} lacks {part}"


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+\.(?:md|png))", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_name_on_the_page_of_sources_exists():
    names = re.findall(r"`(?:python -m )?(\w+(?:\.\w+)+)`", (DOCS / "sources.md").read_text(encoding="utf-8"))
    assert len(names) > 100
    public = dict(public_objects())
    for name in names:
        if name.startswith(("experiments.", "tests.")):  # read and not imported, which would take seconds
            module, _, function = name.rpartition(".") if name.startswith("tests.") else (name, "", "")
            source = DOCS.parent.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
            assert not function or f"def {function}(" in source, name
        else:
            assert "jaxmm." + name.removeprefix("jaxmm.") in public, name


@pytest.mark.thorough
@pytest.mark.parametrize("page", list(filter(shown, PAGES)), ids=lambda page: page.name)
def test_the_outputs_shown_are_those_that_the_code_gives(page, tmp_path):
    for given, expected in zip(printed(page, tmp_path), shown(page), strict=True):
        words, numbers = words_and_numbers(expected)
        assert words_and_numbers(given) == (words, pytest.approx(numbers, rel=1e-3, abs=1e-6)), given
