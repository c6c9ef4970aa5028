"""Which parameter scales each process: `r`, or that of a map like those of Combine's multiSignalModel."""

import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from jaxlimits.binned.declarations import Declaration
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import Column, number
from jaxlimits.formats.datacard.patterns import expression
from jaxlimits.model.selection import as_names

_TARGET = re.compile(r"([A-Za-z_]\w*)(?:\[([^\]]+)\])?")


class Signals(NamedTuple):
    parameters: tuple[Declaration, ...]
    # By channel and process: the name of a parameter, or "0" to leave it out. Others are not scaled.
    scales: dict[tuple[str, str], str]


def _pairs(signal_map: Any) -> list[tuple[str, str]]:
    if isinstance(signal_map, Mapping):
        return [(str(patterns), str(target)) for patterns, target in signal_map.items()]
    found = []
    for text in as_names(signal_map, "signal_map"):
        patterns, colon, target = text.removeprefix("map=").partition(":")
        if not colon:
            raise InputError(f'a signal map is written like ".*/ggH.*:r_ggH[1,0,10]", not {quoted(text)}.')
        found.append((patterns, target))
    return found


def _declared(target: str, place: str) -> Declaration:
    """NAME, NAME[VALUE] for a constant, NAME[MIN,MAX] or NAME[START,MIN,MAX]."""
    if not (found := _TARGET.fullmatch(target.replace(" ", ""))) or (found[2] or "").count(",") > 2:
        raise InputError(
            f"{place}: {quoted(target)} must be NAME, NAME[START,MIN,MAX], 1 or 0. For an expression, use a "
            "rateParam with a formula."
        )
    if found[2] is None:
        return Declaration(found[1], "normalisation")
    values = [number(text, "each value in brackets", place) for text in found[2].split(",")]
    if len(values) == 1:
        return Declaration(found[1], "normalisation", init=values[0], fixed=True)
    start, lower, upper = values if len(values) == 3 else [sum(values) / 2, *values]
    if not lower <= start <= upper:
        raise InputError(f"{place}: {quoted(target)} starts outside its range.")
    return Declaration(found[1], "normalisation", init=start, lower=lower, upper=upper)


def _chosen(pattern: str, columns: Sequence[tuple[str, str]], place: str) -> list[tuple[str, str]]:
    """As in Combine, an expression need only match the start of CHANNEL/PROCESS."""
    found = []
    if not pattern.startswith("*"):
        matches = expression(pattern, place).match
        found = [column for column in columns if matches("/".join(column))]
    if not found and "/" not in pattern:
        found = [column for column in columns if fnmatchcase(column[1], pattern)]
    if not found:
        nearest = suggestion(pattern.replace(".*", ""), ["/".join(column) for column in columns])
        raise InputError(f"{place}: {quoted(pattern)} matches no CHANNEL/PROCESS. {nearest}")
    return found


def signals_of(columns: Sequence[Column], signal_map: Any) -> Signals:
    if signal_map is None:
        scales = {(column.channel, column.process): "r" for column in columns if column.is_signal}
        return Signals((Declaration("r", "normalisation"),), scales)
    keys, place = [(column.channel, column.process) for column in columns], "the signal map"
    declared, scales = dict[str, Declaration](), {}
    for patterns, target in _pairs(signal_map):
        if target not in ("0", "1"):
            own = _declared(target, place)
            # The first to give numbers counts.
            if declared.setdefault(target := own.name, own).init is None:
                declared[target] = own
        for pattern in patterns.split(","):
            scales |= dict.fromkeys(_chosen(pattern, keys, place), target)
    return Signals(tuple(declared.values()), {key: name for key, name in scales.items() if name != "1"})
