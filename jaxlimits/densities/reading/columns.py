"""From headings and cells to the signal and its level, whatever the format of the file."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.densities.reading.cells import DASHES, Cell, cell_of, cleaned, numbers_of
from jaxlimits.densities.reading.text_table import MAX_ROWS
from jaxlimits.errors import InputError, quoted, suggestion

# The percent sign of "95% CL" is no unit.
_PERCENT = re.compile(
    r"(?i)per[ _]?cent|(?<![a-z])(?:pct|perc)(?![a-z])|prozent|pour ?cent|(?<!\d\d)(?<!\d\d )(?<!\d\.\d)%"
)
_ERROR_NAME = re.compile(
    r"(?i)(?<![a-z])(?:rel|abs)?(?:errs?|errors?|uncs?|uncert[a-z]*|fehler|erreur)(?![a-z])"
)
_SIGNAL_NAME = re.compile(r"(?i)(?:s|r|mu|[\u03bc\xb5]|poi|signal(?: strength)?)(?: ?[\[(].*)?")
_OTHER_LEVEL = re.compile(r"(?i)(?<![a-z])(?:cl_?b|obs|observed|exp|expected)(?![a-z])")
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


def says_percent(heading: str) -> bool:
    return bool(_PERCENT.search(heading))


def names_error(heading: str) -> bool:
    return bool(_ERROR_NAME.search(heading))


def is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and cleaned(cell) in DASHES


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
    """The column of the level."""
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
    named = [k for k, heading in enumerate(headings) if kind_of(heading) and not names_error(heading)]
    if len(named) > 1:
        named = [k for k in named if "obs" in headings[k].lower()] or [
            k for k in named if "exp" not in headings[k].lower()
        ]
    if len(named) == 1:
        return named[0]
    if len(headings) == 2:
        return 1
    raise _unclear(headings, named or range(len(headings)), label)


def _signal_column(headings: list[str], chosen: int) -> int:
    """The one that is named as a signal, or else the first that is no level, no error and no row number."""
    others = [k for k in range(len(headings)) if k != chosen]
    # An unnamed first column beside named ones numbers the rows.
    named = [k for k in others if headings[k]]
    signals = [k for k in named if _SIGNAL_NAME.fullmatch(headings[k])]
    levels = [k for k in named if kind_of(headings[k]) or _OTHER_LEVEL.search(headings[k])]
    plain = [k for k in named if k not in levels and not names_error(headings[k])]
    return (signals or plain or [k for k in others if k not in named] or others)[0]


def _level_scale(cells: list[Cell], levels: np.ndarray, heading: str) -> float:
    """100 for levels in percent, and else 1."""
    in_percent = [cell.text.endswith("%") for cell in cells]
    if any(in_percent) and not all(in_percent):
        raise InputError(
            f"{cells[in_percent.index(False)].place}: this level has no percent sign, but others have."
        )
    if cells and says_percent(heading) and not any(in_percent) and levels.max() <= 1.5:
        largest = cells[int(np.argmax(levels))]
        raise InputError(
            f"{largest.place}: the heading {quoted(heading)} says percent, but the largest level is "
            f"{quoted(largest.text)}. Put a % on each level, or take it out of the heading."
        )
    return 100 if any(in_percent) or says_percent(heading) else 1


def columns_from(
    headings: list[str],
    rows: list[tuple[str, list[Any]]],
    column: str | int | None,
    label: str,
    delimiter: str | None = None,
) -> Columns:
    if len(rows) > MAX_ROWS:
        raise InputError(f"{label}: has more rows than the limit of {MAX_ROWS:,}.")
    if len(headings) < 2:
        raise InputError(f"{label}: needs two columns, the signal and the confidence level.")
    chosen = chosen_column(headings, column, label)
    signal = _signal_column(headings, chosen)
    if re.search(r"1\s*[-\u2212]\s*\W*cl", headings[chosen].lower()):
        raise InputError(
            f"{label}: {quoted(headings[chosen])} is one minus the level. Give the level itself."
        )
    lacking = {str(cells[signal]) for _, cells in rows if is_dash(cells[chosen])}
    rows = [(place, cells) for place, cells in rows if not is_dash(cells[chosen])]
    for place, cells in rows:
        if str(cells[signal]) in lacking:
            raise InputError(f"{place}: this signal has a level here, and a dash elsewhere. Give one curve.")
    signals = [cell_of(cells[signal], place) for place, cells in rows]
    levels = [cell_of(cells[chosen], place) for place, cells in rows]
    bare = [Cell(cell.place, cell.text.removesuffix("%").rstrip()) for cell in signals + levels]
    s, level = np.reshape(numbers_of(bare, delimiter), (2, len(rows)))
    s = s / [100 if cell.text.endswith("%") else 1 for cell in signals]
    return Columns(s, level / _level_scale(levels, level, headings[chosen]), kind_of(headings[chosen]))


def joined(*words: Any) -> str:
    return ", ".join(word for word in words if word and isinstance(word, str))
