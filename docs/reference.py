"""A hook of MkDocs: below each table of reference.md, the docstrings of the names in its first column.

The page holds only public names. Python finds where each is defined, so files may move.
"""

import functools
import inspect
import re
from typing import Any

import griffe

import jaxlimits as jl
from jaxlimits.results.result import Bands, Result

_NAME = re.compile(r"`jl\.([\w.]+)`")


class ExampleSections(griffe.Extension):
    """Griffe takes a section for code only if its title is in the plural."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def _public(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), jl)


def _path(found: Any) -> str:
    return f"{found.__module__}.{found.__qualname__}"


def _entry(found: Any, heading: str) -> str:
    return f"::: {_path(found)}\n    options: {{heading: {heading}, toc_label: {heading}}}\n\n"


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    if page.file.src_uri != "reference.md":
        return markdown
    sections, shown = [], set()
    for section in re.split(r"(?m)^(?=## )", markdown):
        entries = [
            _entry(base, base.__name__) for base in (Result, Bands) if section.startswith("## Results")
        ]
        for name in _NAME.findall("".join(re.findall(r"(?m)^\|[^|]*", section))):
            entries.append(_entry(found := _public(name), f"jl.{name}"))
            # A result's class follows the first call that returns it.
            returned = inspect.get_annotations(found).get("return")
            if hasattr(returned, "to_dict") and returned not in shown:
                shown.add(returned)
                entries.append(_entry(returned, returned.__name__))
        linked = _NAME.sub(lambda name: f"[{name[0]}][{_path(_public(name[1]))}]", section)
        sections.append(f"{linked}\n{''.join(entries)}")
    return "".join(sections)
