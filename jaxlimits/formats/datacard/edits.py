"""The lines `nuisance edit ...`, each of which changes what the lines above it state."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import SHAPE_KIND, Card, Entry, Nuisance, entry, parameter_name
from jaxlimits.formats.datacard.patterns import matched
from jaxlimits.formats.formulas import Expression
from jaxlimits.model.failure import warn

_POWERS = ("lnN", "lnU")
_LINEAR = ("trG", "unif")


def _columns(card: Card, process: str, channel: str, place: str) -> set[int]:
    processes = matched(process, {column.process for column in card.columns}, place)
    # Combine reads a + in a channel's pattern as itself.
    channels = matched(channel, card.observed, place, re.sub(r"(?<!\\)\+", r"\\+", channel))
    return {i for i, c in enumerate(card.columns) if c.process in processes and c.channel in channels}


def _lines(card: Card, pattern: str, place: str, receivers: Sequence[str] = ()) -> Iterator[Nuisance]:
    """As in Combine, they include any that match among the `receivers`, which the edit is about to fill."""
    known = {line.name for line in card.nuisances}
    if pattern not in known and parameter_name(pattern, place) in known:
        pattern = parameter_name(pattern, place)
    new = {parameter_name(word, place) for word in receivers}
    names = matched(pattern, known | new, place)
    for name in sorted(names & new)[:1] if names & known else ():
        warn(
            f"{place}: {quoted(pattern)} matches {quoted(name)} too, so the entries that this edit gives it "
            "are removed again, as in Combine. Choose a name that the pattern does not match."
        )
    return (line for line in card.nuisances if line.name in names)


def _entries(card: Card, line: Nuisance, columns: set[int], place: str) -> dict[int, Entry]:
    card.count(len(line.entries), place)
    return {index: line.entries[index] for index in sorted(columns & line.entries.keys())}


def _clear(line: Nuisance, columns: set[int]) -> None:
    line.entries = {index: value for index, value in line.entries.items() if index not in columns}


def _without_ones(line: Nuisance, entries: dict[int, Entry], place: str) -> dict[int, Entry]:
    """Combine's edits take an entry of 1 for none, although only that of a factor has no effect."""
    if 1 in entries.values():
        warn(
            f"{place}: as in Combine, this edit takes the entry 1 of the {line.kind} {quoted(line.name)} for "
            "no entry, so its effect is lost. Write the line in full."
        )
    return {index: value for index, value in entries.items() if value != 1}


def _side_in_quadrature(one: float, other: float, place: str) -> float:
    if math.log(one) * math.log(other) < 0:
        raise InputError(
            f"{place}: {one:g} and {other:g} go opposite ways, so they do not add in quadrature."
        )
    size = math.exp(min(math.hypot(math.log(one), math.log(other)), 69.0))
    if one == 1 and other > 1:
        warn(
            f"{place}: as in Combine, a side of 1 and one of {other:g} add in quadrature to {1 / size:g}, "
            "which goes the other way. Write the line in full."
        )
    return size if one > 1 else 1 / size


def _in_quadrature(one: Entry, other: Entry, place: str) -> Entry:
    if not (isinstance(one, tuple) or isinstance(other, tuple)):
        return _side_in_quadrature(one, other, place)
    pairs = (value if isinstance(value, tuple) else (1 / value, value) for value in (one, other))
    down, up = (_side_in_quadrature(a, b, place) for a, b in zip(*pairs, strict=True))
    return down, up


def _put(card: Card, name: str, kind: str, entries: dict[int, Entry], options: list[str], place: str) -> None:
    """Into the last line of this name and kind, or into a new one."""
    name = parameter_name(name, place)
    lines = [line for line in card.nuisances if line.name == name]
    card.count(len(card.nuisances) + len(entries), place)
    if not lines:
        if not (kind in (*_POWERS, "gmM", "trG") or SHAPE_KIND.fullmatch(kind)):
            raise InputError(f"{place}: an edit cannot add a line of {quoted(kind)}. Write the line in full.")
        lines = [Nuisance(name, kind, (), {}, (name,), place, is_added=True)]
        card.nuisances += lines
    if (line := next((line for line in reversed(lines) if line.kind == kind), None)) is None:
        raise InputError(f"{place}: {quoted(name)} exists as {lines[0].kind}, so it cannot be {kind} too.")
    for index, value in _without_ones(line, entries, place).items():
        present = line.entries.get(index, 1.0)
        if present != 1 and "addq" in options and kind in _POWERS:
            line.entries[index] = _in_quadrature(present, value, place)
        elif present == 1 or "overwrite" in options:
            line.entries[index] = value
        else:
            channel, process, *_ = card.columns[index]
            raise InputError(
                f"{place}: {quoted(name)} acts on {quoted(process)} in {quoted(channel)} already. Only add "
                "can overwrite an entry, and only those of lnN and lnU add in quadrature, with addq."
            )


def _add(card: Card, words: list[str], place: str) -> bool:
    process, channel, name, kind, text, *options = words
    columns = _columns(card, process, channel, place)
    value = entry(text, kind, place)
    if value is None and "overwrite" in options:
        warn(f"{place}: as in Combine, {quoted(text)} overwrites nothing. To remove entries, use drop.")
    _put(card, name, kind, {} if value is None else dict.fromkeys(columns, value), options, place)
    return bool(columns)


def _drop(card: Card, words: list[str], place: str) -> bool:
    columns = _columns(card, words[0], words[1], place)
    lines = list(_lines(card, words[2], place))
    for line in lines:
        card.count(len(line.entries), place)
        _clear(line, columns)
    return bool(columns and lines)


def _rename_variable(card: Card, old: str, new: str) -> None:
    """Where rateParam and extArg lines define it or use it."""

    def named(name: str) -> str:
        return new if name == old else name

    for at, variable in enumerate(card.variables):
        value = variable.value
        value = (
            value._replace(names=tuple(map(named, value.names))) if isinstance(value, Expression) else value
        )
        card.variables[at] = variable._replace(name=named(variable.name), value=value)
    card.rate_params = {index: list(map(named, names)) for index, names in card.rate_params.items()}
    card.groups = {key: {named(n): at for n, at in group.items()} for key, group in card.groups.items()}
    card.frozen = set(map(named, card.frozen))


def _rename_everywhere(card: Card, words: list[str], place: str) -> bool:
    old, new = (parameter_name(word, place) for word in words)
    is_constrained = any(item.name == old for items in (card.nuisances, card.params) for item in items)
    is_variable = any(variable.name == old for variable in card.variables)
    for line in card.nuisances:
        if line.name == old:
            line.name = new
    if any(param.name == old for param in card.params):
        card.renamed = {old: new} | {key: new if own == old else own for key, own in card.renamed.items()}
    card.params = [param._replace(name=new) if param.name == old else param for param in card.params]
    if is_constrained and is_variable and old != new:
        warn(
            f"{place}: as in Combine, the rateParam or extArg {quoted(old)} keeps its name, and so loses its "
            "constraint. Change the name in its own line too."
        )
    else:
        _rename_variable(card, old, new)
    return is_constrained or is_variable


def _receiver(card: Card, source: Nuisance, name: str) -> Nuisance:
    """The line of this name that a rename moves entries to."""
    for line in reversed(card.nuisances):
        is_alike = (line.name, line.kind, line.arguments) == (name, source.kind, source.arguments)
        if is_alike and line is not source and not line.is_added:
            return line
    card.nuisances.append(Nuisance(name, source.kind, source.arguments, {}, (name,), source.place))
    return card.nuisances[-1]


def _rename(card: Card, words: list[str], place: str) -> bool:
    """As in Combine, the chosen columns of the new name become those of the old one, empty ones too."""
    columns = _columns(card, words[0], words[1], place)
    new = parameter_name(words[3], place)
    lines = [line for line in card.nuisances if line.name == words[2]] or list(_lines(card, words[2], place))
    for line in lines:
        card.count(len(card.nuisances), place)
        receiver = _receiver(card, line, new)
        for index in list(_entries(card, receiver, columns, place))[:1]:
            channel, process, *_ = card.columns[index]
            warn(
                f"{place}: {quoted(new)} loses its own entry for {quoted(process)} in {quoted(channel)}, as "
                f"in Combine. To keep it, name only the processes of {quoted(line.name)}, or use merge."
            )
        moved = _entries(card, line, columns, place)
        _clear(receiver, columns)
        _clear(line, columns)
        receiver.entries |= moved
        for index in moved:
            stems = line.name, *line.for_column(index).stems
            receiver.moved_stems[index] = tuple(dict.fromkeys(stems))
    return bool(columns and lines)


def _converted(line: Nuisance, kind: str, place: str) -> dict[int, Entry]:
    """Its entries for the other kind. Between κ^θ and 1 + eθ, the slope at θ = 0 stays."""
    are_shapes = SHAPE_KIND.fullmatch(kind) and SHAPE_KIND.fullmatch(line.kind)
    if are_shapes or {kind, line.kind} <= set(_POWERS) or (line.kind, kind) == ("unif", "trG"):
        return line.entries
    single = {index: value for index, value in line.entries.items() if not isinstance(value, tuple)}
    if line.kind in _POWERS and kind == "trG" and single == line.entries:
        return {index: math.log(value) for index, value in single.items()}
    if line.kind in _LINEAR and kind in _POWERS and all(abs(value) < 69 for value in single.values()):
        return {index: math.exp(single[index]) for index in _without_ones(line, line.entries, place)}
    raise InputError(
        f"{place}: changepdf cannot turn the {line.kind} {quoted(line.name)} into {quoted(kind)}. It goes "
        "between kinds of shape, or to lnN, lnU or a trG of single numbers. Write the line in full."
    )


def _change_pdf(card: Card, words: list[str], place: str) -> bool:
    pattern, kind, *_ = words
    lines = list(_lines(card, pattern, place))
    for line in (line for line in lines if line.kind != kind):
        card.count(len(line.entries), place)
        line.entries = _converted(line, kind, place)
        line.kind = kind
        line.arguments = ()
    return bool(lines)


def _merge(card: Card, words: list[str], place: str) -> bool:
    columns = _columns(card, words[0], words[1], place)
    is_found = False
    for line in _lines(card, words[3], place, [words[2]]) if columns else ():
        _put(card, words[2], line.kind, _entries(card, line, columns, place), ["addq"], place)
        _clear(line, columns)
        is_found = True
    return is_found


def _split(card: Card, words: list[str], place: str) -> bool:
    columns = _columns(card, words[0], words[1], place)
    is_found = False
    for line in _lines(card, words[2], place, words[3:5]) if columns else ():
        entries = _without_ones(line, _entries(card, line, columns, place), place)
        for name, text in zip(words[3:5], words[5:7], strict=True):
            if entries and (value := entry(text, line.kind, place)) is not None:
                _put(card, name, line.kind, dict.fromkeys(entries, value), ["overwrite"], place)
        _clear(line, columns)
        is_found = True
    return is_found


def _flip(card: Card, words: list[str], place: str) -> bool:
    if not {"p2n", "n2p"}.intersection(words[3:]):
        raise InputError(f"{place}: flip needs p2n, n2p or both.")
    columns = _columns(card, words[0], words[1], place)
    lines = list(_lines(card, words[2], place))
    for line in lines:
        if line.kind != "lnN":
            raise InputError(f"{place}: only lnN can be flipped, but {quoted(line.name)} is {line.kind}.")
        for index, value in _entries(card, line, columns, place).items():
            rise = 1 - value[0] if isinstance(value, tuple) else value - 1
            if rise and ("p2n" if rise > 0 else "n2p") in words[3:]:
                value = (1 / value[0], 1 / value[1]) if isinstance(value, tuple) else 1 / value
            line.entries[index] = value
    return bool(columns and lines)


def _freeze(card: Card, words: list[str], place: str) -> bool:
    """As in Combine, the constrained parameters are searched only if no free one matches."""
    free = card.flat.union(variable.name for variable in card.variables)
    constrained = {item.name for items in (card.nuisances, card.params) for item in items}
    anchored = f"{words[0]}$"
    names = matched(words[0], free, place, anchored) or matched(words[0], constrained, place, anchored)
    names = names or constrained & {parameter_name(words[0], place)}
    card.frozen |= names
    return bool(names)


class _Edit(NamedTuple):
    apply: Callable[[Card, list[str], str], bool]  # tells whether anything matched
    usage: str


_EDITS = {
    "add": _Edit(_add, "PROCESS CHANNEL NAME TYPE VALUE"),
    "drop": _Edit(_drop, "PROCESS CHANNEL NAME"),
    "rename": _Edit(_rename, "PROCESS CHANNEL OLD NEW"),
    "changepdf": _Edit(_change_pdf, "NAME TYPE"),
    "merge": _Edit(_merge, "PROCESS CHANNEL INTO FROM"),
    "split": _Edit(_split, "PROCESS CHANNEL OLD NEW1 NEW2 VALUE1 VALUE2"),
    "flip": _Edit(_flip, "PROCESS CHANNEL NAME"),
    "freeze": _Edit(_freeze, "NAME"),
}
_OPTIONS = ("ifexists", "addq", "overwrite", "p2n", "n2p")


def apply_edit(card: Card, words: list[str], place: str, is_own: bool = True) -> None:
    """`words` follow "nuisance edit". The edit of another card need not match anything."""
    command, *rest = words or [""]
    if command not in _EDITS:
        raise InputError(f"{place}: there is no edit {quoted(command)}. {suggestion(command, _EDITS)}")
    edit = _Edit(_rename_everywhere, "OLD NEW") if (command, len(rest)) == ("rename", 2) else _EDITS[command]
    size = len(edit.usage.split())
    if len(rest) < size or not set(rest[size:]) <= set(_OPTIONS):
        raise InputError(
            f"{place}: write nuisance edit {command} {edit.usage}, and then options like ifexists."
        )
    card.count(len(card.columns) + len(card.nuisances) + len(card.variables) + len(card.params), place)
    has_channel = "CHANNEL" in edit.usage
    if is_own and not has_channel:
        card.global_edits.append((words, place))
    if edit.apply(card, rest, place) or not is_own or "ifexists" in rest[size:]:
        return
    message = f"{place}: this edit matches nothing. Correct its names, or add ifexists."
    # Combine goes on after these.
    if command in ("add", "changepdf") or (command != "rename" and has_channel and rest[1] == "*"):
        return warn(message)
    raise InputError(message)
