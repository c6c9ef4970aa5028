"""Read a table of confidence levels as people save it: delimited text, or a table of HEPData."""

import csv
import json
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import describe, read_plain_text

MAX_BYTES, MAX_ROWS, _MAX_DEPTH = 2 << 20, 10_000, 32
# HEPData's mark for a point that a curve lacks, and what editors make of it.
_DASHES = {"-", "\u2013", "\u2014"}
_GAPS = _DASHES | {"", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)? ?%?", re.ASCII)
# Thousands, where their separator cannot be a decimal mark or a delimiter.
_GROUPED = re.compile(
    r"[+-]?\d{1,3}(?:(?:(?P<space>[\xa0'\u2019])\d{3})+(?:[.,]\d+)?|(?:(?P<mark>[.,])\d{3})+(?!(?P=mark))[.,]\d+)"
)
_PLAIN_SIGNS = {0x2212: "-", 0x202F: "\xa0"} | {0xFEE0 + ord(sign): sign for sign in "0123456789.+-%"}
# A spreadsheet's errors start like a comment.
_COMMENT = re.compile(r"""^\s*("?)#(?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)[# ]*""")
# In HEPData's CSV: the comments that are no qualifiers, and the columns of errors and bin edges.
_METADATA = re.compile(r": (table_doi|name|description|data_file|data_license|keyword [^:]*):")
_ERROR_OR_EDGE = re.compile(r".* ([+-]|LOW|HIGH)")
_LEVEL_NAME = re.compile(
    r"(?<![a-z])cl(s\+?b|s)(?![a-z+])|(?<![a-z])cl(s\+?b|s)(?=obs|exp)|(?:observed|expected|obs|exp)cl(s\+?b|s)"
)


class Columns(NamedTuple):
    s: np.ndarray
    level: np.ndarray
    kind: str | None  # "cls" or "clsb", if the heading tells


class _Row(NamedTuple):
    number: int
    is_comment: bool
    cells: list[str]


def _kind(heading: str) -> str | None:
    plain = re.sub(r"\\(mathrm|text|rm)|[\s_{}$]", "", unicodedata.normalize("NFKC", heading).lower())
    found = _LEVEL_NAME.search(plain)
    return None if found is None else "clsb" if found.group().endswith("b") else "cls"


def _cleaned(cell: str) -> str:
    cell = cell.translate(_PLAIN_SIGNS).strip().strip("'")
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped["space"] or grouped["mark"], "")
    return cell.replace("\xa0", " ")


def _is_dash(cell: Any) -> bool:
    return isinstance(cell, str) and _cleaned(cell) in _DASHES


def _number(cell: Any, place: str) -> float:
    text = _cleaned(str(cell)) if isinstance(cell, str | int | float) else ""
    if not _NUMBER.fullmatch(text):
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


def _choose(headings: list[str], column: str | int | None, label: str) -> int:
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
    named = [k for k, heading in enumerate(headings) if _kind(heading)]
    if len(named) > 1:
        named = [k for k in named if "obs" in headings[k].lower()] or [
            k for k in named if "exp" not in headings[k].lower()
        ]
    if len(named) == 1:
        return named[0]
    if len(headings) == 2:
        return 1
    raise _unclear(headings, named or range(len(headings)), label)


def _columns(
    headings: list[str], rows: list[tuple[str, list[Any]]], column: str | int | None, label: str
) -> Columns:
    if len(rows) > MAX_ROWS:
        raise InputError(f"{label}: has more rows than the limit of {MAX_ROWS:,}.")
    if len(headings) < 2:
        raise InputError(f"{label}: needs two columns, the signal and the confidence level.")
    chosen = _choose(headings, column, label)
    others = [k for k in range(len(headings)) if k != chosen]
    # An unnamed first column beside named ones numbers the rows.
    signal = next((k for k in others if headings[k]), others[0])
    if re.search(r"1\s*[-\u2212]\s*\W*cl", headings[chosen].lower()):
        raise InputError(
            f"{label}: {quoted(headings[chosen])} is one minus the level. Give the level itself."
        )
    lacking = {str(cells[signal]) for _, cells in rows if _is_dash(cells[chosen])}
    rows = [(place, cells) for place, cells in rows if not _is_dash(cells[chosen])]
    for place, cells in rows:
        if str(cells[signal]) in lacking:
            raise InputError(f"{place}: this signal has a level here, and a dash elsewhere. Give one curve.")
    marks = {mark for _, cells in rows for k in (signal, chosen) for mark in ".," if mark in str(cells[k])}
    if len(marks) > 1:
        raise InputError(f"{label}: the numbers hold both points and commas, so the decimal mark is unclear.")
    s, level = (np.array([_number(cells[k], place) for place, cells in rows]) for k in (signal, chosen))
    in_percent = [str(cells[chosen]).rstrip().endswith("%") for _, cells in rows]
    if any(in_percent) and not all(in_percent):
        raise InputError(
            f"{rows[in_percent.index(False)][0]}: this level has no percent sign, but others have."
        )
    is_scaled = "%" in headings[chosen] and not any(in_percent) and level.max(initial=0) > 1.5
    return Columns(s, level / (100 if is_scaled else 1), _kind(headings[chosen]))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", re.sub(r"(?<=\d) %", "%", line.strip()))
    cells = [
        _cleaned(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    """A row with a gap counts, so that it is reported; a title with a year in it does not."""
    numbers, words = _numbers_in(cells), sum(cell.lower() not in _GAPS for cell in cells)
    return 0 < numbers == words or numbers >= max(2, words / 2)


def _is_heading(cells: list[str]) -> bool:
    return len(cells) > 1 and not _numbers_in(cells) and not any(map(_is_dash, cells))


def _qualifiers(rows: list[_Row], head: int) -> list[list[str]]:
    """HEPData's lines above a heading, such as "#: Limit,Observed", with each value over its column."""
    found: list[list[str]] = []
    for _, is_comment, cells in reversed(rows[max(head - 20, 0) : head]):
        if not (is_comment and cells and cells[0].startswith(":")) or _METADATA.match(cells[0]):
            break
        found.insert(0, ["", *cells[1:]])
    return found


def _joined(*words: Any) -> str:
    return ", ".join(word for word in words if word and isinstance(word, str))


def _from_blocks(rows: list[_Row], first: int, column: str | int | None, label: str) -> Columns | None:
    """HEPData's CSV stacks its curves, each under a heading. They count as the columns 2, 3, and so on.

    `first` is the first row of numbers. None if the rows are not of this form.
    """
    heads = [k for k, (_, is_comment, cells) in enumerate(rows) if not is_comment and _is_heading(cells)]
    corner = next((rows[k].cells[0] for k in reversed(heads) if k < first), None)
    heads = [k for k in heads if rows[k].cells[0] == corner]
    if len(heads) < 2:
        return None
    titles, blocks = [], []
    for head, end in zip(heads, [*heads[1:], len(rows)], strict=True):
        names, body = rows[head].cells, [row for row in rows[head + 1 : end] if not row.is_comment]
        kept = [k for k, name in enumerate(names) if name and not _ERROR_OR_EDGE.fullmatch(name)]
        levels = [k for k in kept if _kind(names[k])] or kept[1:]
        if len(kept) < 2 or len(levels) != 1 or any(len(row.cells) > len(names) for row in body):
            return None
        pair = next(k for k in kept if k not in levels), levels[0]
        signal, level = (names[k] for k in pair)
        titles.append(_joined(level, *(word for line in _qualifiers(rows, head) for word in line)))
        padded = [(f"{label}, line {number}", cells + [""] * len(names)) for number, _, cells in body]
        blocks.append([(place, [cells[k] for k in pair]) for place, cells in padded])
    points = {tuple(cells) for block in blocks for _, cells in block}
    if len(set(titles)) == 1 and len(points) == len({s for s, _ in points}):
        # One curve, whose heading is repeated on each page.
        return None
    chosen = _choose([signal, *titles], column, label) - 1
    if chosen < 0:
        raise InputError(f"{label}: {quoted(signal)} is the signal. The curves are the columns from 2 on.")
    return _columns([signal, titles[chosen]], blocks[chosen], 2, label)


def _from_text(text: str, column: str | int | None, label: str) -> Columns:
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(' \t,;|"\x1a')
    ]
    if len(lines) > 2 * MAX_ROWS:
        raise InputError(f"{label}: has more rows than the limit of {MAX_ROWS:,}.")
    body = [line for _, line in lines if not _COMMENT.match(line)]
    body = body[:: 1 + len(body) // 200]
    # A comma may be a decimal mark, so it is the delimiter only if nothing else is.
    scores = {d: sum(_numbers_in(_split(line, d)) >= 2 for line in body) for d in "\t;|, "}
    delimiter = max(scores, key=lambda d: scores[d])
    rows = [
        _Row(number, bool(_COMMENT.match(line)), _split(_COMMENT.sub(r"\1", line), delimiter))
        for number, line in lines
    ]
    counted = [k for k, (_, is_comment, cells) in enumerate(rows) if not is_comment and _is_data(cells)]
    if not scores[delimiter] or not counted:
        raise InputError(f"{label}: found no rows of two numbers, the signal and the confidence level.")
    first, last = counted[0], counted[-1]
    width = max(len(rows[k][2]) for k in counted)

    def is_damaged(k: int) -> bool:
        """A row at either end of the table that has lost a number must not pass for a heading or a note."""
        _, is_comment, cells = rows[k] if 0 <= k < len(rows) else (0, True, [])
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        has_value = any(not cell.isdigit() or (cell in "01" and delimiter != " ") for cell in numbers)
        return not is_comment and len(cells) == width and has_value

    first, last = first - is_damaged(first - 1), last + is_damaged(last + 1)
    if stacked := _from_blocks(rows[: last + 1], counted[0], column, label):
        return stacked
    above = [cells for _, _, cells in rows[:first]]
    headings = next((cells for cells in reversed(above) if len(cells) == width), [""] * width)
    if not any(headings) and above and any(map(_kind, above[-1])) and 1 < len(above[-1]) < width:
        raise InputError(
            f"{label}: the heading has {len(above[-1])} columns, but the rows have {width}. "
            "If commas are both the delimiter and the decimal mark, save the table with semicolons."
        )
    table = [
        (f"{label}, line {number}", cells + [""] * (width - len(cells)))
        for number, is_comment, cells in rows[first : last + 1]
        if not is_comment and cells != headings
    ]
    qualifiers = _qualifiers(rows, max(first - 1, 0))
    headings = [
        _joined(heading, *(line[k] for line in qualifiers if k < len(line)))
        for k, heading in enumerate(headings)
    ]
    filled = [k for k in range(width) if any(cells[k] for _, cells in table)]
    found = _columns(
        [headings[k] for k in filled],
        [(place, [cells[k] for k in filled]) for place, cells in table],
        column,
        label,
    )
    if found.kind is None and not any(headings) and above:
        return found._replace(kind=_kind(" ".join(above[-1]).replace(" ", "|")))
    return found


def _document(text: str, label: str) -> Any:
    """JSON or YAML, with all numbers left as text."""
    import yaml

    try:
        return json.loads(text, parse_float=str, parse_int=str, parse_constant=str)
    except (ValueError, RecursionError):
        pass
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH or (isinstance(event, yaml.ScalarEvent) and event.value == "<<"):
                raise InputError(
                    f"{label}: nested deeper than {_MAX_DEPTH} levels, or uses YAML's merge keys."
                )
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{label}{f', line {mark.line + 1}' if mark else ''}: broken YAML or JSON."
        ) from None


def _as_submitted(download: dict[str, Any]) -> dict[str, Any]:
    """HEPData's JSON download goes by rows, and merges equal neighbours among headers and qualifiers."""
    rows, count = download["values"][: MAX_ROWS + 1], int(download["x_count"])
    names = [h["name"] for h in download["headers"][:100] for _ in range(min(int(h.get("colspan", 1)), 100))]
    qualifiers = [entry for entries in download.get("qualifiers", {}).values() for entry in entries]

    def curve(group: int) -> dict[str, Any]:
        found = [[y for k, y in enumerate(row["y"]) if int(y.get("group", k)) == group] for row in rows]
        return {
            "header": {"name": names[count + group]},
            "qualifiers": [q for q in qualifiers if 0 <= group - int(q["group"]) < int(q.get("colspan", 1))],
            "values": [entries[0] if entries else {"value": "-"} for entries in found],
        }

    return {
        "independent_variables": [
            {"header": {"name": name}, "values": [row["x"][k] for row in rows]}
            for k, name in enumerate(names[:count])
        ],
        "dependent_variables": [curve(group) for group in range(min(len(names) - count, 100))],
    }


def _from_hepdata(text: str, column: str | int | None, label: str) -> Columns:
    document = _document(text, label)

    def heading(variable: dict[str, Any]) -> str:
        words = [variable["header"].get(key, "") for key in ("name", "units")]
        words += [qualifier["value"] for qualifier in variable.get("qualifiers", [])[:20]]
        return _joined(*words)

    try:
        if "x_count" in document:
            document = _as_submitted(document)
        (signal,), levels = document["independent_variables"], document["dependent_variables"][:100]
        variables = [signal, *levels]
        values = [[entry["value"] for entry in variable["values"][: MAX_ROWS + 1]] for variable in variables]
        headings = [heading(signal) or "signal", *map(heading, levels)]
        rows = [(f"{label}, row {k + 1}", list(cells)) for k, cells in enumerate(zip(*values, strict=True))]
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f'{label}: a HEPData table needs one independent variable and the levels, each with a "header" '
            'and equally many "values" that are points and not bins.'
        ) from None
    return _columns(headings, rows, column, label)


def read_curve(path: Any, column: str | int | None) -> Columns:
    label = describe(path, "curve")
    text = read_plain_text(path, label, MAX_BYTES)
    try:
        is_structured = "independent_variables" in text or '"x_count"' in text
        return (_from_hepdata if is_structured else _from_text)(text, column, label)
    except csv.Error as error:
        raise InputError(f"{label}: not a table: {error}.") from None
