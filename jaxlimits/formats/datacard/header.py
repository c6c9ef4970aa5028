"""The lines of a card down to `rate`: its channels, observations, processes and `shapes`."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats.datacard.card import (
    Card,
    Column,
    ShapesLine,
    arguments_of,
    checked_name,
    is_number,
    number,
    whole_number,
)

KEYWORDS = ("imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate")
_INTEGER = re.compile(r"[-+]?[0-9]+")
# Free text above the table is a title, but not with one of these as its second word.
_DIRECTIVES = ("param", "rateParam", "extArg", "flatParam", "autoMCStats")


class Line(NamedTuple):
    words: list[str]
    place: str


def require_declared(line: Line | None, found: int, what: str) -> None:
    """`line` is that of imax, jmax or kmax."""
    if line is None or line.words[1:2] == ["*"]:
        return
    key, text, *_ = *line.words, ""
    if whole_number(text, key, line.place) != found:
        raise InputError(
            f"{line.place}: {key} is {quoted(text)}, but the card has {found} {what}. Correct it, or write *."
        )


def _add_shapes(card: Card, line: Line) -> None:
    _, *words = line.words
    if len(words) < (3 if words[2:3] == ["FAKE"] else 4):
        raise InputError(f"{line.place}: write shapes PROCESS CHANNEL FILE HISTOGRAM [VARIATION], or FAKE.")
    process, channel, file, nominal, varied = [*words, "", ""][:5]
    if (channel, process) in card.shapes:
        raise InputError(
            f"{line.place}: a second shapes line for {quoted(process)} in {quoted(channel)}. Remove one."
        )
    card.shapes[channel, process] = ShapesLine(file, nominal or None, varied or None, line.place)


def _require_length(line: Line, size: int, of: str) -> None:
    if len(line.words) - 1 != size:
        raise InputError(f"{line.place}: has {len(line.words) - 1} entries, but there are {size} {of}.")


def _columns(bins: Line, processes: list[Line], rates: Line) -> list[Column]:
    if len(processes) != 2:
        raise InputError(
            f"{rates.place}: two process lines must come before it, one with names and one with numbers."
        )
    if len(bins.words) == 1:
        raise InputError(f"{bins.place}: names no channel.")
    for line in (*processes, rates):
        _require_length(line, len(bins.words) - 1, "in the bin line")
    is_swapped = not all(map(_INTEGER.fullmatch, processes[1].words[1:]))
    names, numbers = processes[::-1] if is_swapped and _INTEGER.match(processes[0].words[1]) else processes
    columns = [
        Column(
            checked_name(channel, bins.place),
            checked_name(name, names.place),
            whole_number(index, "the number of a process", numbers.place) <= 0,
            number(rate, "a rate", rates.place),
        )
        for channel, name, index, rate in zip(
            *(line.words[1:] for line in (bins, names, numbers, rates)), strict=True
        )
    ]
    (channel, process), count = Counter(column[:2] for column in columns).most_common(1)[0]
    if count > 1:
        raise InputError(f"{names.place}: {quoted(process)} appears twice in the channel {quoted(channel)}.")
    signals = {column.process for column in columns if column.is_signal}
    for column in columns:
        if column.process in signals and not column.is_signal:
            raise InputError(
                f"{numbers.place}: {quoted(column.process)} is a signal in one channel, and a background in "
                f"{quoted(column.channel)}."
            )
    return columns


def _observed(
    used: list[str], table: Line, bins: Line | None, counts: Line | None
) -> dict[str, float | None]:
    names = used if bins is None else bins.words[1:]
    if bins is not None:
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(f"{bins.place}: the channel {quoted(name)} appears twice.")
        for name in sorted(set(used).difference(names)):
            raise InputError(f"{table.place}: {quoted(name)} has no observation. {suggestion(name, names)}")
        for name in sorted(set(names).difference(used)):
            raise InputError(f"{bins.place}: the channel {quoted(name)} has no process.")
    if counts is None:
        return dict.fromkeys(names)
    _require_length(counts, len(names), "channels")
    values = (number(word, "an observation", counts.place) for word in counts.words[1:])
    return dict(zip(names, values, strict=True))


def _keyword(line: Line, bins: Line | None) -> str | None:
    """None for free text. With other capitals, a keyword counts if the rest of its line fits it.

    So "Bin SR CR" is read as it is meant, and "Rate of fakes from 2018" stays a title.
    """
    first, *rest = line.words
    if first in KEYWORDS:
        return first
    match key := first.lower():
        case "imax" | "jmax" | "kmax":
            fits = bool(rest) and (rest[0] == "*" or is_number(rest[0]))
        case "observation" | "rate":
            fits = bool(rest) and is_number(rest[0])
        case "process":
            fits = bins is not None and len(line.words) == len(bins.words)
        case "shapes":
            fits = _names_a_shapes_file(line)
        case _:
            fits = key == "bin"
    return key if fits else None


def _is_title(bins: Line, channels: list[str]) -> bool:
    """Such as "Bin by bin study", which only the channels tell from a bin line."""
    first, *names = bins.words
    return first != "bin" and len(names) != len(channels) and set(names).isdisjoint(channels)


def _names_a_shapes_file(line: Line) -> bool:
    return line.words[3:] == ["FAKE"] or (len(line.words) in (5, 6) and line.words[3].endswith(".root"))


def _require_no_lost_line(card: Card, skipped: list[Line], has_observed_bins: bool) -> None:
    """A misspelt or misplaced line would pass for a title, and the card would mean something else."""
    channels = list(card.observed)
    is_ordered_by_table = not has_observed_bins and None not in card.observed.values()
    for line in skipped:
        names = line.words[1:]
        if is_ordered_by_table and names != channels and sorted(names) == sorted(channels):
            raise InputError(
                f"{line.place}: lists the channels in another order than the table, but is no bin line of "
                "the observations. Start it with bin, and put it and the observation line above the table."
            )
        if _names_a_shapes_file(line) and line.words[2] in ("*", *channels):
            raise InputError(f'{line.place}: starts with {quoted(line.words[0])}. Did you mean "shapes"?')


def read_header(card: Card, lines: Iterator[Line]) -> Line | None:
    """Fills `card`, and gives the line of kmax."""
    single, processes = dict[str, Line](), list[Line]()
    bins = observed_bins = None
    skipped = list[Line]()
    for line in lines:
        key = _keyword(line, bins)
        if key in ("imax", "jmax", "kmax", "observation", "rate"):
            if single.setdefault(key, line) is not line:
                raise InputError(f"{line.place}: a second {key} line. Give several cards as several files.")
            if key == "observation" and not processes:
                observed_bins, bins = bins, None
            elif key == "rate":
                break
        elif key == "bin":
            skipped += [bins] if bins else []
            bins = line
        elif key == "process":
            processes.append(line)
        elif key == "shapes":
            _add_shapes(card, line)
        elif line.words[2:] and (line.words[1] in _DIRECTIVES or _has_entries(line.words)):
            raise InputError(f"{line.place}: {quoted(line.words[0])} must come after the rate line.")
        else:
            skipped.append(line)
    if "rate" not in single:
        raise InputError(f"{card.label}: a datacard needs a rate line, but this has none.")
    if bins is None:
        raise InputError(f"{single['rate'].place}: a bin line must give the channel of each process.")
    card.columns, card.rate_place = _columns(bins, processes, single["rate"]), single["rate"].place
    counts, used = single.get("observation"), list(dict.fromkeys(bins.words[1:]))
    if observed_bins is not None and _is_title(observed_bins, used):
        observed_bins = None
    card.observed = _observed(used, bins, observed_bins, counts)
    _require_no_lost_line(card, skipped, observed_bins is not None)
    card.observed_place = card.label if counts is None else counts.place
    require_declared(single.get("imax"), len(used), "channels")
    names = {column.process for column in card.columns}
    require_declared(single.get("jmax"), len(names) - 1, "processes beside the first")
    return single.get("kmax")


def _has_entries(words: list[str]) -> bool:
    return arguments_of(words[1]) is not None and re.fullmatch(r"[-0-9./]+", words[2]) is not None
