"""The names of HistFactory's interpolations: the standard's, ROOT's numbers, and those of pyhs3."""

from typing import Any

from jaxlimits.binned import laws
from jaxlimits.errors import quoted
from jaxlimits.formats.hs3.conventions import Conventions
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


def _named_law(owner: Node, key: str, modifier: Node) -> Any:
    name = owner[key]
    if isinstance(name, dict):
        parts = owner.child(key)
        name = parts.type, parts.text("in"), parts.text("out", parts.text("in"))
    for law, names in NAMES[modifier.type].items():
        if name in names:
            return law
    modifier.fail(f"the interpolation {quoted(name)} is not supported for a {modifier.type}.")


def law_of(modifier: Node, channel: Node, conventions: Conventions) -> Any:
    """ROOT and the standard state it in the modifier, and pyhs3 in the modifier's data."""
    owners = [owner for owner in (modifier, modifier.child("data")) if "interpolation" in owner]
    stated = {_named_law(owner, "interpolation", modifier) for owner in owners}
    if len(stated) > 1:
        modifier.fail('its "interpolation" differs from that of its "data". Remove one of them.')
    if stated:
        return stated.pop()
    if "default_interpolation" in channel:
        return _named_law(channel, "default_interpolation", modifier)
    if not conventions.implies_interpolation:
        modifier.fail('needs an "interpolation", or a "default_interpolation" in its channel.')
    return laws.POLYNOMIAL_EXPONENTIAL if modifier.type == "normsys" else laws.SMOOTH_SHIFT
