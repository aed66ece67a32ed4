"""Write docs/reference.md from the docstrings: ``python docs/build_reference.py``."""

import importlib
import inspect
import re
from pathlib import Path

NAMESPACES = (
    "",
    ".majorizers",
    ".majorizers.losses",
    ".bounds",
    ".projections",
    ".models",
    ".aspects",
    ".datasets",
    ".plot",
    ".estimators",
)
TARGET = Path(__file__).with_name("reference.md")


def public_objects():
    """Yield the full name and the object of every namespace, public name, and method or property of one."""
    for suffix in NAMESPACES:
        module = importlib.import_module("jaxmm" + suffix)
        yield module.__name__, module
        for name in sorted(module.__all__):
            if inspect.ismodule(value := getattr(module, name)):
                continue
            yield f"{module.__name__}.{name}", value
            # Members are listed under the class that defines them or, if that is private, under its public heirs.
            owners = (
                [c for c in inspect.getmro(value) if c is value or c.__name__[0] == "_"]
                if inspect.isclass(value)
                else []
            )
            members = {
                key
                for c in owners
                if c.__module__.startswith("jaxmm")
                for key, m in vars(c).items()
                if key[0] != "_" and (inspect.isfunction(m) or isinstance(m, property))
            }
            for key in sorted(members - {"set_fit_request", "set_transform_request"}):
                yield f"{module.__name__}.{name}.{key}", getattr(value, key)


def call(value):
    """Return the parameters without their annotations; nothing for what is not called by users."""
    if not (
        inspect.isfunction(value)
        or (inspect.isclass(value) and re.search("estimators|acceleration|algorithm", value.__module__))
    ):
        return ""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def markdown(docstring):
    text, _, example = docstring.replace("``", "`").partition(">>> ")
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^    (\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.M).replace("\n        ", "\n  ")
    return text.strip() + (f"\n\n```pycon\n>>> {example}\n```" if example else "")


def reference():
    parts = [
        "# API reference",
        "Built from the docstrings by `python docs/build_reference.py`. Whatever is not here is private.",
    ]
    for name, value in public_objects():
        level = "##" if inspect.ismodule(value) else "####" if re.search(r"\.[A-Z]\w*\.", name) else "###"
        bases = [b.__name__ for b in getattr(value, "__bases__", ()) if b.__name__.endswith("Fit")]
        parts += [f"{level} {name}", *([f"`{name.rpartition('.')[2]}{call(value)}`"] if call(value) else [])]
        parts += [
            markdown(inspect.cleandoc(value.__doc__ or "")),
            *(f"It also has all that `{base}` has." for base in bases),
        ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference(), encoding="utf-8")
