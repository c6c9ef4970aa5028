"""The names of HistFactory's interpolations: the standard's, ROOT's numbers, and those of pyhs3."""

from typing import Any

from jaxlimits.binned import laws
from jaxlimits.errors import quoted
from jaxlimits.formats.hs3.nodes import Node

# ROOT's number for a law comes first.
NAMES: dict[str, dict[Any, tuple[Any, ...]]] = {
    "normsys": {
        laws.POLYNOMIAL_EXPONENTIAL: (4, 5, "code4", "polyexp", ("mult", "poly6", "exp")),
        laws.PIECEWISE_EXPONENTIAL: (1, "code1", "log", ("mult", "exp", "exp")),
        laws.LINEAR_FACTOR: (0, "code0", "lin", ("add", "poly1", "poly1")),
        laws.PARABOLIC_FACTOR: (2, "code2", "parabolic", ("add", "poly2", "poly1")),
    },
    "histosys": {
        laws.SMOOTH_SHIFT: (4, "code4p", "poly6", ("add", "poly6", "poly1")),
        laws.LINEAR_SHIFT: (0, "code0", "lin", ("add", "poly1", "poly1")),
        laws.PARABOLIC_SHIFT: (2, "code2", "parabolic", ("add", "poly2", "poly1")),
    },
}


def law_of(modifier: Node, channel: Node) -> Any:
    stated = modifier.peek("interpolation"), modifier.peek("data", "interpolation")
    name = next(own for own in (*stated, channel.peek("default_interpolation"), 4) if own is not None)
    if isinstance(name, dict):
        name = name.get("type"), name.get("in"), name.get("out") or name.get("in")
    for law, names in NAMES[modifier.type].items():
        if name in names:
            return law
    modifier.fail(f"the interpolation {quoted(name)} is not supported for a {modifier.type}.")
