import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.build_reference import TARGET, public_objects, reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    # A dataclass without a docstring is given its signature as one.
    assert [name for name, value in public_objects() if re.match(r"\w+\(|$", value.__doc__ or "")] == []
    assert TARGET.read_text(encoding="utf-8") == reference(), "run python docs/build_reference.py"


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+\.(?:md|png))", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.thorough
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n" + "\n".join(python_blocks(page)), encoding="utf-8"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", script], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-3000:]
