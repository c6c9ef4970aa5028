"""From headings and cells to the signal and its level, whatever the format of the file."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion

MAX_ROWS = 10_000
# HEPData's mark for a point that a curve lacks, and what editors make of it.
DASHES = {"-", "\u2013", "\u2014"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)? ?%?", re.ASCII)
# Thousands, where their separator cannot be a decimal mark or a delimiter.
_GROUPED = re.compile(
    r"[+-]?\d{1,3}(?:(?:(?P<space>[\xa0'\u2019])\d{3})+(?:[.,]\d+)?|(?:(?P<mark>[.,])\d{3})+(?!(?P=mark))[.,]\d+)"
)
_PLAIN_SIGNS = {0x2212: "-", 0x202F: "\xa0"} | {0xFEE0 + ord(sign): sign for sign in "0123456789.+-%"}
_LEVEL_NAME = re.compile(
    r"(?<![a-z])cl(s\+?b|s)(?![a-z+])|(?<![a-z])cl(s\+?b|s)(?=obs|exp)|(?:observed|expected|obs|exp)cl(s\+?b|s)"
)


class Columns(NamedTuple):
    s: np.ndarray
    level: np.ndarray
    kind: str | None  # "cls" or "clsb", if the heading tells


def kind_of(heading: str) -> str | None:
    plain = re.sub(r"\\(mathrm|text|rm)|[\s_{}$]", "", unicodedata.normalize("NFKC", heading).lower())
    found = _LEVEL_NAME.search(plain)
    return None if found is None else "clsb" if found.group().endswith("b") else "cls"


def cleaned(cell: str) -> str:
    cell = cell.translate(_PLAIN_SIGNS).strip().strip("'")
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped["space"] or grouped["mark"], "")
    return cell.replace("\xa0", " ")


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and cleaned(cell) in DASHES


def number_in(cell: Any, place: str) -> float:
    text = cleaned(str(cell)) if isinstance(cell, str | int | float) else ""
    if not NUMBER.fullmatch(text):
        shown = quoted(cell) if isinstance(cell, str | float) else "what is there"
        raise InputError(
            f"{place}: {shown} is not a number."
            if cell not in ("", None)
            else f"{place}: a value is missing."
        )
    value = float(text.rstrip("% ").replace(",", ".").lower().replace("d", "e")) / (
        100 if text.endswith("%") else 1
    )
    if not math.isfinite(value):
        raise InputError(f"{place}: {quoted(cell)} is too large.")
    return value


def _named(headings: list[str], name: str) -> list[int]:
    """The columns with this heading; or else with this qualifier; or else with these words."""
    words = re.escape(name.strip())
    patterns = rf"^{re.escape(name)}$", rf"(?i)(^|, ){words}($|, )", rf"(?i)(?<!\w){words}(?![\w+])"
    for pattern in patterns if words else ():
        if found := [k for k, heading in enumerate(headings) if re.search(pattern, heading)]:
            return found
    return []


def _unclear(headings: list[str], candidates: Sequence[int], label: str) -> InputError:
    listed = ", ".join(
        f"{k + 1} {quoted(headings[k])}" if headings[k] else str(k + 1) for k in candidates[:12]
    )
    return InputError(
        f"{label}: any of the columns {listed} could be the curve. Choose a column by name or number."
    )


def chosen_column(headings: list[str], column: str | int | None, label: str) -> int:
    """The column of the level. The signal is the first of the others."""
    if column is not None:
        is_number = column not in headings and str(column).isascii() and str(column).isdigit()
        if is_number and 1 <= int(column) <= len(headings):
            return int(column) - 1
        found = [] if is_number else _named(headings, str(column))
        if len(found) > 1:
            raise _unclear(headings, found, label)
        if found:
            return found[0]
        raise InputError(
            f"{label}: has no column {quoted(column)}. {suggestion(column, filter(None, headings))}"
        )
    named = [k for k, heading in enumerate(headings) if kind_of(heading)]
    if len(named) > 1:
        named = [k for k in named if "obs" in headings[k].lower()] or [
            k for k in named if "exp" not in headings[k].lower()
        ]
    if len(named) == 1:
        return named[0]
    if len(headings) == 2:
        return 1
    raise _unclear(headings, named or range(len(headings)), label)


def columns_from(
    headings: list[str], rows: list[tuple[str, list[Any]]], column: str | int | None, label: str
) -> Columns:
    if len(rows) > MAX_ROWS:
        raise InputError(f"{label}: has more rows than the limit of {MAX_ROWS:,}.")
    if len(headings) < 2:
        raise InputError(f"{label}: needs two columns, the signal and the confidence level.")
    chosen = chosen_column(headings, column, label)
    others = [k for k in range(len(headings)) if k != chosen]
    # An unnamed first column beside named ones numbers the rows.
    signal = next((k for k in others if headings[k]), others[0])
    if re.search(r"1\s*[-\u2212]\s*\W*cl", headings[chosen].lower()):
        raise InputError(
            f"{label}: {quoted(headings[chosen])} is one minus the level. Give the level itself."
        )
    lacking = {str(cells[signal]) for _, cells in rows if is_dash(cells[chosen])}
    rows = [(place, cells) for place, cells in rows if not is_dash(cells[chosen])]
    for place, cells in rows:
        if str(cells[signal]) in lacking:
            raise InputError(f"{place}: this signal has a level here, and a dash elsewhere. Give one curve.")
    marks = {mark for _, cells in rows for k in (signal, chosen) for mark in ".," if mark in str(cells[k])}
    if len(marks) > 1:
        raise InputError(f"{label}: the numbers hold both points and commas, so the decimal mark is unclear.")
    s, level = (np.array([number_in(cells[k], place) for place, cells in rows]) for k in (signal, chosen))
    in_percent = [str(cells[chosen]).rstrip().endswith("%") for _, cells in rows]
    if any(in_percent) and not all(in_percent):
        raise InputError(
            f"{rows[in_percent.index(False)][0]}: this level has no percent sign, but others have."
        )
    is_scaled = "%" in headings[chosen] and not any(in_percent) and level.max(initial=0) > 1.5
    return Columns(s, level / (100 if is_scaled else 1), kind_of(headings[chosen]))


def joined(*words: Any) -> str:
    return ", ".join(word for word in words if word and isinstance(word, str))
