"""A user's names in a figure: they stay text, unless the user gives a label for them."""

from collections.abc import Collection, Mapping
from typing import Any

from jaxlimits.errors import InputError, printable
from jaxlimits.model.selection import matching
from jaxlimits.results.display import percent
from jaxlimits.results.exports import latex_text

SIGNAL = r"signal $\mu$"
_LONGEST = 72


def literal(text: str) -> str:
    """Text that must not be typeset. A very long name loses its middle, since names differ at an end."""
    from matplotlib import rcParams

    half = _LONGEST // 2 - 2
    text = printable(text if len(text) <= _LONGEST else f"{text[:half]}...{text[-half:]}")
    return latex_text(text) if rcParams["text.usetex"] else text.replace("$", r"\$")


def level(cl: Any, digits: int = 6) -> str:
    return literal(f"{percent(cl, digits)} CL")


def symbol(parameter: str) -> str:
    return r"$\mu$" if parameter == "mu" else literal(parameter)


def signal_label(parameter: str) -> str:
    return SIGNAL if parameter == "mu" else literal(parameter)


def named(patterns: Any, names: Collection[str], kind: str) -> list[str]:
    """The names that these stand for. That of an array stands for its elements."""
    arrays: dict[str, list[str]] = {}
    for name in names:
        if name.endswith("]"):
            arrays.setdefault(name.rpartition("[")[0], []).append(name)
    return matching(patterns, dict.fromkeys(names), kind, arrays)


def labels_for(names: Collection[str], labels: Mapping[str, str] | None, kind: str) -> dict[str, str]:
    """What to print for each name. A label is typeset, and the first that matches counts."""
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"labels must be a dict with the label of each {kind}, by its name.")
    given: dict[str, str] = {}
    for pattern, label in (labels or {}).items():
        given = dict.fromkeys(named(pattern, names, kind), str(label)) | given
    return {name: given[name] if name in given else literal(name) for name in names}
