"""From the text of a datacard to a `Card`, and the lines below its table."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.formats import formulas
from jaxlimits.formats.datacard import card as limits
from jaxlimits.formats.datacard.card import (
    AutoMCStats,
    Card,
    InWorkspace,
    Nuisance,
    Param,
    Variable,
    arguments_of,
    entry,
    is_number,
    number,
    parameter_name,
    whole_number,
)
from jaxlimits.formats.datacard.edits import apply_edit
from jaxlimits.formats.datacard.header import KEYWORDS, Line, read_header, require_declared
from jaxlimits.formats.datacard.patterns import globbed
from jaxlimits.model.failure import warn

_REFUSED = {
    "constr": "constr is not supported. For a constraint on one parameter, use param",
    "dFD": "dFD is not supported. Use unif for a flat constraint, or trG for a normal one",
    "dFD2": "dFD2 is not supported. Use unif for a flat constraint, or trG for a normal one",
    "shapeL": "shapeL is not supported, and Combine has dropped it too. Use shape",
}


def _lines(content: str, label: str) -> Iterator[Line]:
    """Without comments, rules and blank lines."""
    text = content.replace("\ufeff", "")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n", limits.MAX_LINES)
    if lines[limits.MAX_LINES :] not in ([], [""]):
        raise InputError(f"{label}: has more lines than the limit of {limits.MAX_LINES:,}.")
    for index, line in enumerate(lines, 1):
        words = line.partition("#")[0].split(None, limits.MAX_EFFECTS // 10)
        if words and not words[0].startswith("--") and any(map(str.isalnum, line.partition("#")[0])):
            yield Line(words, f"{label}, line {index}")


def _surplus_entries(comment: list[str]) -> int:
    """How many words at the start of a comment look like entries."""
    entries = list(takewhile(lambda text: not text.strip("-") or is_number(text.partition("/")[0]), comment))
    # A comment may well start with a quantity or a year, as in "24 events" or "2.5 % on the luminosity".
    is_prose = len(entries) == 1 and re.match(r"[0-9]{2,} |[0-9.]+ (%|percent)", " ".join(comment[:2]))
    return 0 if is_prose else len(entries)


def _add_nuisance(card: Card, name: str, line: Line) -> None:
    (word, kind, *rest), place, size = line.words, line.place, len(card.columns)
    count = arguments_of(kind) or 0
    cells, comment = rest[count : count + size], rest[count + size :]
    if len(cells) < size:
        raise InputError(f"{place}: {quoted(name)} has {len(cells)} entries, but there are {size} columns.")
    if surplus := _surplus_entries(comment):
        warn(
            f"{place}: {quoted(name)} has {size + surplus} entries for {size} columns, and the last are "
            "taken for a comment. Check that the others are in their columns, and start a comment with #."
        )
    arguments = tuple(number(text, f"an argument of {kind}", place) for text in rest[:count])
    if kind == "gmN" and whole_number(rest[0], "the count of gmN", place) < 0:
        raise InputError(f"{place}: the count of gmN cannot be negative.")
    if kind == "unif" and arguments[0] >= arguments[1]:
        raise InputError(f"{place}: unif needs a lower end, and then a higher one.")
    card.count(size - cells.count("-"), place)
    values = {text: entry(text, kind, place) for text in dict.fromkeys(cells)}
    entries = {index: value for index, text in enumerate(cells) if (value := values[text]) is not None}
    stems = tuple(dict.fromkeys([name, word.removesuffix("[nofloat]")]))
    card.nuisances.append(Nuisance(name, kind, arguments, entries, stems, place))


def bounds_in(words: list[str], place: str) -> tuple[float, float] | None:
    if not (text := "".join(words)):
        return None
    if not (found := re.fullmatch(r"\[([^,]+),([^,]+)\]", text)):
        raise InputError(f"{place}: a range is written [MIN,MAX], not {quoted(text)}.")
    lower, upper = (
        float(end) if re.fullmatch(r"[-+]?inf", end) else number(end, "the end of a range", place)
        for end in found.groups()
    )
    if lower > upper or lower == float("inf") or upper == -float("inf"):
        raise InputError(f"{place}: the range {quoted(text)} is empty.")
    return lower, upper


def _add_param(card: Card, name: str, line: Line) -> None:
    words, place = line.words[2:], line.place
    if len(words) < 2:
        raise InputError(f"{place}: write NAME param MEAN SIGMA [MIN,MAX], where SIGMA may be -DOWN/+UP.")
    mean, sides = number(words[0], "the mean", place), words[1].split("/", 1)
    if len(sides) == 2 and not (sides[0].startswith("-") and sides[1].startswith("+")):
        raise InputError(f"{place}: two errors are written -DOWN/+UP, not {quoted(words[1])}.")
    below, above = (number(side[len(sides) - 1 :], "an error", place) for side in (sides[0], sides[-1]))
    if min(below, above) < 1e-30:
        raise InputError(f"{place}: the error of {quoted(name)} must be positive.")
    # As in Combine, other text after the error is a comment.
    bounds = bounds_in(words[2:], place) if words[2:] and words[2].startswith("[") else None
    if bounds and not bounds[0] <= mean <= bounds[1]:
        raise InputError(f"{place}: the mean of {quoted(name)} lies outside its range.")
    card.params.append(Param(name, mean, below, above, bounds, place, len(card.nuisances)))


def _variable(name: str, words: list[str], place: str) -> Variable:
    if len(words) == 1 and (found := re.fullmatch(r"(.*\.root):([^:]+)(:RecycleConflictNodes)?", words[0])):
        return Variable(name, InWorkspace(found[1], found[2]), None, place)
    if words[1:] == ["[const]"]:
        return Variable(name, number(words[0], "the value", place), None, place, is_constant=True)
    start, bounds = number(words[0], "the start", place), bounds_in(words[1:], place)
    if bounds and not bounds[0] <= start <= bounds[1]:
        raise InputError(f"{place}: the start of {quoted(name)} lies outside its range.")
    return Variable(name, start, bounds, place)


def _add_ext_arg(card: Card, name: str, line: Line) -> None:
    if len(line.words) < 3:
        raise InputError(f"{line.place}: write NAME extArg VALUE [MIN,MAX], or [const] to hold it.")
    card.variables.append(_variable(name, line.words[2:], line.place))


def _add_rate_param(card: Card, name: str, line: Line, index: dict[str, dict[str, int]]) -> None:
    """`index` has the column of each channel, by process."""
    words, place = line.words[4:], line.place
    if not words:
        raise InputError(
            f"{place}: write NAME rateParam CHANNEL PROCESS, and then START [MIN,MAX] or FORMULA ARGUMENTS."
        )
    if len(words) > 1 and not words[1].startswith("[") and not is_number(words[0]):
        arguments = words[-1].split(",")
        numbers = {text: number(text, "an argument", place) for text in arguments if is_number(text)}
        formula = formulas.parse(" ".join(words[:-1]), place, arguments).substituted(numbers, place)
        card.variables.append(Variable(name, formula, None, place))
    else:
        card.variables.append(_variable(name, words, place))
    channels = globbed(line.words[2], card.observed, "channel", place)
    processes = globbed(line.words[3], index, "process", place)
    compared = len(card.observed) * (line.words[2] not in card.observed) + len(index) * (
        line.words[3] not in index
    )
    card.count(len(channels) * len(processes) + compared, place)
    for column in (index[p][c] for p in processes for c in channels if c in index[p]):
        card.rate_params.setdefault(column, []).append(name)


def _add_group(card: Card, name: str, line: Line) -> None:
    sign, *members = line.words[2:] or [""]
    if sign not in ("=", "+="):
        raise InputError(f"{line.place}: write NAME group = MEMBERS, or += to add to it.")
    if (sign == "=") == (name in card.groups):
        cause = "exists already. Add to it with +=" if sign == "=" else "does not exist yet. Start it with ="
        raise InputError(f"{line.place}: the group {quoted(name)} {cause}.")
    card.count(len(members), line.place)
    card.groups.setdefault(name, {}).update({parameter_name(m, line.place): line.place for m in members})


def _add_auto_mc_stats(card: Card, _: str, line: Line) -> None:
    words, place = line.words[2:], line.place
    if not 1 <= len(words) <= 3:
        raise InputError(f"{place}: write CHANNEL autoMCStats THRESHOLD [INCLUDE_SIGNAL] [MODE].")
    threshold, signal, mode = [*words, *["0", "1"][len(words) - 1 :]]
    if whole_number(mode, "the mode", place) not in (1, 2):
        raise InputError(f"{place}: the mode of autoMCStats must be 1 or 2, not {quoted(mode)}.")
    settings = AutoMCStats(
        number(threshold, "the threshold", place),
        whole_number(signal, "INCLUDE_SIGNAL", place) != 0,
        float(mode) == 1,
    )
    card.count(1 if line.words[0] in card.observed else len(card.observed), place)
    card.auto_mc_stats |= dict.fromkeys(globbed(line.words[0], card.observed, "channel", place), settings)


_DIRECTIVES = {
    "param": _add_param,
    "extArg": _add_ext_arg,
    "flatParam": lambda card, name, _: card.flat.add(name),
    "discrete": lambda card, name, line: card.discrete.update({name: line.place}),
    "group": _add_group,
    "autoMCStats": _add_auto_mc_stats,
}


def _refusal(line: Line) -> InputError:
    word, kind, *_ = *line.words, ""
    if word.lower() in KEYWORDS:
        return InputError(f"{line.place}: a {word} line must come before the first rate line.")
    if kind in _REFUSED:
        return InputError(f"{line.place}: {quoted(word)}: {_REFUSED[kind]}.")
    known = ["lnN", "lnU", "gmN", "gmM", "shape", "shapeN", "shapeU", "shape?", "rateParam", *_DIRECTIVES]
    nearest = suggestion(kind, known)
    for spelling in (spelling for spelling in known if spelling.lower() == kind.lower()):
        nearest = f"Did you mean {quoted(spelling)}? Capitals matter."
    cause = f"has the unknown type {quoted(kind)}. {nearest}" if kind else "has no type."
    return InputError(f"{line.place}: {quoted(word)} {cause} A comment starts with #.")


def parse(content: str, label: str, folder: Path) -> Card:
    card, lines = Card(label, folder), _lines(content, label)
    kmax, index = read_header(card, lines), dict[str, dict[str, int]]()
    for position, column in enumerate(card.columns):
        index.setdefault(column.process, {})[column.channel] = position
    for line in lines:
        name, kind = parameter_name(line.words[0], line.place), [*line.words[1:2], ""][0]
        if arguments_of(kind) is not None:
            _add_nuisance(card, name, line)
        elif kind == "rateParam":
            _add_rate_param(card, name, line, index)
        elif kind == "edit":
            apply_edit(card, line.words[2:], line.place)
            kmax = None
        elif kind in _DIRECTIVES:
            _DIRECTIVES[kind](card, name, line)
        else:
            raise _refusal(line)
    require_declared(kmax, len(card.nuisances) + len(card.params), "nuisance parameters")
    return card
