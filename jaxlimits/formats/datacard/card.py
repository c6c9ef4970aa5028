"""What a datacard states, before any histogram is read. A `place` is a file and a line, for messages."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.formulas import Expression

# docs/datacards.md states these.
MAX_BYTES, MAX_LINES, MAX_CARDS, MAX_NAME = 64 << 20, 200_000, 2_000, 250
# Entries with an effect, and names that wildcards and edits are compared with.
MAX_EFFECTS = 5_000_000

SHAPE_KIND = re.compile(r"shapeU|shapeN?(?:2a?)?\??")
# The kinds that have an entry for each column, with the numbers that come before those.
_ARGUMENTS = {"lnN": 0, "lnU": 0, "gmN": 1, "gmM": 0, "trG": 0, "unif": 2}

# One number, or the factors (down, up).
Entry = float | tuple[float, float]


class Column(NamedTuple):
    channel: str
    process: str
    is_signal: bool
    rate: float


class ShapesLine(NamedTuple):
    file: str  # or "FAKE"
    nominal: str | None
    varied: str | None
    place: str

    @property
    def is_in_workspace(self) -> bool:
        return ":" in (self.nominal or "")


@dataclass
class Nuisance:
    """A line with an entry for each column. Several lines may have one name."""

    name: str
    kind: str
    arguments: tuple[float, ...]
    entries: dict[int, Entry]  # by column, those with an effect
    stems: tuple[str, ...]  # what may stand for $SYSTEMATIC. A new name does not change it.
    place: str
    moved_stems: dict[int, tuple[str, ...]] = field(default_factory=dict)  # of entries from other lines
    is_added: bool = False  # by an edit, so that Combine's rename does not find it

    def for_column(self, index: int) -> "Nuisance":
        """The line with the stems of this column."""
        return replace(self, stems=self.moved_stems[index]) if index in self.moved_stems else self


class Param(NamedTuple):
    """A normal constraint."""

    name: str
    mean: float
    below: float
    above: float
    bounds: tuple[float, float] | None
    place: str
    lines_above: int  # how many of the card's `nuisances` come before it


class InWorkspace(NamedTuple):
    file: str
    workspace: str


class Variable(NamedTuple):
    """A `rateParam` or an `extArg`."""

    name: str
    value: float | Expression | InWorkspace
    bounds: tuple[float, float] | None
    place: str
    is_constant: bool = False


class AutoMCStats(NamedTuple):
    threshold: float
    includes_signal: bool
    separates_norm: bool  # the sum of a variation acts as a factor, apart from its shape


@dataclass
class Card:
    label: str
    folder: Path
    observed: dict[str, float | None] = field(default_factory=dict)  # has all channels, in their order
    observed_place: str = ""
    columns: list[Column] = field(default_factory=list)
    rate_place: str = ""
    shapes: dict[tuple[str, str], ShapesLine] = field(default_factory=dict)  # by channel and process
    nuisances: list[Nuisance] = field(default_factory=list)
    params: list[Param] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    rate_params: dict[int, list[str]] = field(default_factory=dict)  # by column
    flat: set[str] = field(default_factory=set)
    discrete: dict[str, str] = field(default_factory=dict)  # each with its place
    renamed: dict[str, str] = field(default_factory=dict)  # the new name of a param, for the workspaces
    frozen: set[str] = field(default_factory=set)
    groups: dict[str, dict[str, str]] = field(default_factory=dict)  # each member with its place
    auto_mc_stats: dict[str, AutoMCStats] = field(default_factory=dict)  # by channel
    # The edits that name no channel, with their places. They also act on cards that are read with this one.
    global_edits: list[tuple[list[str], str]] = field(default_factory=list)
    effects: int = 0
    is_combined: bool = False  # it is read as a part of what combineCards.py would write
    paths: dict[str, Path] = field(default_factory=dict)  # where each shapes file was found

    def count(self, effects: int, place: str) -> None:
        self.effects += effects
        if self.effects > MAX_EFFECTS:
            raise InputError(
                f"{place}: the card is past the limit of {MAX_EFFECTS:,} entries and matches of patterns."
            )


def arguments_of(kind: str) -> int | None:
    """How many numbers come before the entries. None for a kind without entries."""
    return 0 if SHAPE_KIND.fullmatch(kind) else _ARGUMENTS.get(kind)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def number(text: str, what: str, place: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    # No yield or factor is larger, and products of such numbers stay finite.
    if not abs(value) <= 1e30:
        raise InputError(f"{place}: {what} must be a number within ±1e30, not {quoted(text)}.")
    return value


def whole_number(text: str, what: str, place: str) -> int:
    if not (value := number(text, what, place)).is_integer():
        raise InputError(f"{place}: {what} must be a whole number, not {quoted(text)}.")
    return int(value)


def checked_name(name: str, place: str) -> str:
    if len(name) > MAX_NAME:
        raise InputError(f"{place}: {quoted(name)} is longer than the limit of {MAX_NAME} characters.")
    return name


def parameter_name(word: str, place: str) -> str:
    """As Combine calls it. [nofloat] has no part in the likelihood."""
    name = checked_name(word.removesuffix("[nofloat]") or word, place)
    return f"theta{name}" if name[0] in "0123456789" else name


def entry(text: str, kind: str, place: str) -> Entry | None:
    """None if it has no effect."""
    if not text.strip("-"):
        return None
    is_power = kind in ("lnN", "lnU")
    if "/" in text:
        if not (is_power or kind.endswith("?")):
            raise InputError(f"{place}: {kind} takes single numbers, not {quoted(text)}.")
        down, up = (number(part, f"each side of {quoted(text)}", place) for part in text.split("/", 1))
        if min(down, up) < 1e-30:
            raise InputError(f"{place}: both factors in {quoted(text)} must be positive.")
        return down, up
    value = number(text, "an entry", place)
    if value < 0 and kind not in ("trG", "unif"):
        raise InputError(f"{place}: an entry of {kind} cannot be negative, but one is {quoted(text)}.")
    return None if abs(value) < 1e-30 or (is_power and value == 1) else value
