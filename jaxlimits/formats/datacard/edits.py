"""The lines `nuisance edit ...`, each of which changes what the lines above it state."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import SHAPE_KIND, Card, Entry, Nuisance, entry, parameter_name
from jaxlimits.formats.datacard.patterns import matched
from jaxlimits.formats.formulas import Expression
from jaxlimits.likelihood.failure import warn

_POWERS = ("lnN", "lnU")


def _columns(card: Card, process: str, channel: str, place: str) -> set[int]:
    processes = matched(process, {column.process for column in card.columns}, place)
    channels = matched(channel, card.observed, place)
    # Combine reads a + in a channel's name as itself.
    channels = channels or matched(channel.replace("+", r"\+"), card.observed, place)
    return {i for i, c in enumerate(card.columns) if c.process in processes and c.channel in channels}


def _lines(card: Card, pattern: str, place: str) -> list[Nuisance]:
    known = {line.name for line in card.nuisances}
    names = matched(pattern, known, place) or known & {parameter_name(pattern, place)}
    return [line for line in card.nuisances if line.name in names]


def _taken(
    card: Card, words: list[str], place: str, name: str
) -> Iterator[tuple[Nuisance, dict[int, Entry]]]:
    """Takes the entries for PROCESS CHANNEL out of the lines of this name."""
    columns = _columns(card, words[0], words[1], place)
    for line in _lines(card, name, place) if columns else ():
        card.count(len(line.entries), place)
        yield line, {index: line.entries.pop(index) for index in sorted(columns & line.entries.keys())}


def _in_quadrature(one: Entry, other: Entry, place: str) -> Entry:
    if isinstance(one, tuple) or isinstance(other, tuple):
        pairs = (value if isinstance(value, tuple) else (1 / value, value) for value in (one, other))
        down, up = (_in_quadrature(a, b, place) for a, b in zip(*pairs, strict=True))
        return down, up  # type: ignore[return-value]
    first, second = math.log(one), math.log(other)
    if first * second < 0:
        raise InputError(
            f"{place}: {one:g} and {other:g} go opposite ways, so they do not add in quadrature."
        )
    return math.exp(math.copysign(min(math.hypot(first, second), 69.0), first + second))


def _put(card: Card, name: str, kind: str, entries: dict[int, Entry], options: list[str], place: str) -> None:
    if not (kind in (*_POWERS, "gmM", "trG") or SHAPE_KIND.fullmatch(kind)):
        raise InputError(f"{place}: an edit cannot add entries of {quoted(kind)}. Write the line in full.")
    name, entries = parameter_name(name, place), dict(entries)
    lines = [line for line in card.nuisances if line.name == name]
    card.count(len(card.nuisances) + len(entries) * (1 + len(lines)), place)
    if lines and all(line.kind != kind for line in lines):
        raise InputError(f"{place}: {quoted(name)} exists as {lines[0].kind}, so it cannot be {kind} too.")
    for line in (line for line in lines if line.kind == kind):
        for index in sorted(entries.keys() & line.entries.keys()):
            if "addq" in options and kind in _POWERS:
                line.entries[index] = _in_quadrature(line.entries[index], entries.pop(index), place)
            elif "overwrite" in options:
                line.entries[index] = entries.pop(index)
            else:
                channel, process, *_ = card.columns[index]
                raise InputError(
                    f"{place}: {quoted(name)} acts on {quoted(process)} in {quoted(channel)} already. "
                    "Add the option overwrite, or addq for lnN and lnU."
                )
    card.nuisances.append(Nuisance(name, kind, (), entries, (name,), place))


def _add(card: Card, words: list[str], place: str) -> bool:
    process, channel, name, kind, text, *options = words
    columns, value = _columns(card, process, channel, place), entry(text, kind, place)
    _put(card, name, kind, {} if value is None else dict.fromkeys(columns, value), options, place)
    return bool(columns)


def _drop(card: Card, words: list[str], place: str) -> bool:
    return bool(list(_taken(card, words, place, words[2])))


def _rename_everywhere(card: Card, words: list[str], place: str) -> bool:
    old, new = (parameter_name(word, place) for word in words)
    is_found = any(
        item.name == old for items in (card.nuisances, card.params, card.variables) for item in items
    )

    def named(name: str) -> str:
        return new if name == old else name

    card.nuisances = [replace(line, name=named(line.name)) for line in card.nuisances]
    card.params = [param._replace(name=named(param.name)) for param in card.params]
    for at, variable in enumerate(card.variables):
        value = variable.value
        value = (
            value._replace(names=tuple(map(named, value.names))) if isinstance(value, Expression) else value
        )
        card.variables[at] = variable._replace(name=named(variable.name), value=value)
    card.rate_params = {index: list(map(named, names)) for index, names in card.rate_params.items()}
    card.groups = {key: {named(n): at for n, at in group.items()} for key, group in card.groups.items()}
    card.frozen = set(map(named, card.frozen))
    return is_found


def _rename(card: Card, words: list[str], place: str) -> bool:
    found, new = list(_taken(card, words, place, words[2])), parameter_name(words[3], place)
    for line, entries in found:
        for other in card.nuisances:
            if (other.name, other.kind) == (new, line.kind) and not entries.keys().isdisjoint(other.entries):
                raise InputError(
                    f"{place}: {quoted(new)} acts on some of these processes already. Use merge."
                )
        card.nuisances.append(replace(line, name=new, entries=entries))
    return bool(found)


def _change_pdf(card: Card, words: list[str], place: str) -> bool:
    lines, kind = _lines(card, words[0], place), words[1]
    for line in lines:
        are_shapes = SHAPE_KIND.fullmatch(kind) and SHAPE_KIND.fullmatch(line.kind)
        if not (kind == line.kind or are_shapes or {kind, line.kind} <= set(_POWERS)):
            raise InputError(
                f"{place}: changepdf goes between lnN and lnU, or between kinds of shape, and not from "
                f"{line.kind} to {quoted(kind)}. Write the line in full."
            )
        line.kind = kind
    return bool(lines)


def _merge(card: Card, words: list[str], place: str) -> bool:
    found = list(_taken(card, words, place, words[3]))
    for line, entries in found:
        if line.kind not in _POWERS:
            raise InputError(
                f"{place}: only lnN and lnU can be merged, but {quoted(line.name)} is {line.kind}."
            )
        _put(card, words[2], line.kind, entries, ["addq"], place)
    return bool(found)


def _split(card: Card, words: list[str], place: str) -> bool:
    found = list(_taken(card, words, place, words[2]))
    for line, entries in found:
        for name, text in zip(words[3:5], words[5:7], strict=True):
            if (value := entry(text, line.kind, place)) is not None:
                _put(card, name, line.kind, dict.fromkeys(entries, value), ["overwrite"], place)
    return bool(found)


def _flip(card: Card, words: list[str], place: str) -> bool:
    if not {"p2n", "n2p"}.intersection(words[3:]):
        raise InputError(f"{place}: flip needs p2n, n2p or both.")
    found = list(_taken(card, words, place, words[2]))
    for line, entries in found:
        if line.kind != "lnN":
            raise InputError(f"{place}: only lnN can be flipped, but {quoted(line.name)} is {line.kind}.")
        for index, value in entries.items():
            rise = 1 - value[0] if isinstance(value, tuple) else value - 1
            if rise and ("p2n" if rise > 0 else "n2p") in words[3:]:
                value = (1 / value[0], 1 / value[1]) if isinstance(value, tuple) else 1 / value
            line.entries[index] = value
    return bool(found)


def _freeze(card: Card, words: list[str], place: str) -> bool:
    """As in Combine, the constrained parameters are searched only if no free one matches."""
    names = matched(words[0], card.flat.union(variable.name for variable in card.variables), place)
    if not names:
        names = matched(words[0], {param.name for param in card.params}, place)
        names.update(line.name for line in _lines(card, words[0], place))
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
