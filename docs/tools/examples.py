"""Run the code of the manual, and write what it prints and draws: ``python -m docs.tools.examples [PAGE ...]``.

A page's ``python`` blocks run in turn in one namespace, and each is followed by a ``text`` block with its output.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
_EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.M | re.S)
_PICTURES = {"savefig.dpi": 90, "savefig.bbox": "tight", "figure.figsize": (6, 4)}


def shown(page):
    """Return the output that a page shows after each block."""
    return [example["output"] or "" for example in _EXAMPLE.finditer(page.read_text(encoding="utf-8"))]


def printed(page, pictures):
    """Return the output that each block gives. Pictures are saved in that folder."""
    namespace = {"__name__": "page"}
    outputs = []
    with contextlib.chdir(pictures), plt.rc_context(_PICTURES):
        for example in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(example["code"], namespace)
            outputs.append("".join(line.rstrip() + "\n" for line in output.getvalue().splitlines()))
            plt.close("all")
    return outputs


def rewrite(page):
    outputs = iter(printed(page, DOCS / "pictures"))

    def with_output(example):
        output = next(outputs)
        return f"```python\n{example['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(_EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
