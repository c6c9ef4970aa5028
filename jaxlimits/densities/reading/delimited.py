"""A table as delimited text: from a spreadsheet, a script, or HEPData's CSV."""

import csv
import re
from typing import NamedTuple

from jaxlimits.densities.reading.columns import (
    DASHES,
    MAX_ROWS,
    NUMBER,
    Columns,
    chosen_column,
    cleaned,
    columns_from,
    is_dash,
    joined,
    kind_of,
)
from jaxlimits.errors import InputError, quoted

_GAPS = DASHES | {"", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf"}
# A spreadsheet's errors start like a comment.
_COMMENT = re.compile(r"""^\s*("?)#(?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)[# ]*""")
# In HEPData's CSV: the comments that are no qualifiers, and the columns of errors and bin edges.
_METADATA = re.compile(r": (table_doi|name|description|data_file|data_license|keyword [^:]*):")
_ERROR_OR_EDGE = re.compile(r".* ([+-]|LOW|HIGH)")


class _Row(NamedTuple):
    number: int
    is_comment: bool
    cells: list[str]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", re.sub(r"(?<=\d) %", "%", line.strip()))
    cells = [
        cleaned(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    """A row with a gap counts, so that it is reported; a title with a year in it does not."""
    numbers, words = _numbers_in(cells), sum(cell.lower() not in _GAPS for cell in cells)
    return 0 < numbers == words or numbers >= max(2, words / 2)


def _is_heading(cells: list[str]) -> bool:
    return len(cells) > 1 and not _numbers_in(cells) and not any(map(is_dash, cells))


def _qualifiers(rows: list[_Row], head: int) -> list[list[str]]:
    """HEPData's lines above a heading, such as "#: Limit,Observed", with each value over its column."""
    found: list[list[str]] = []
    for _, is_comment, cells in reversed(rows[max(head - 20, 0) : head]):
        if not (is_comment and cells and cells[0].startswith(":")) or _METADATA.match(cells[0]):
            break
        found.insert(0, ["", *cells[1:]])
    return found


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
        levels = [k for k in kept if kind_of(names[k])] or kept[1:]
        if len(kept) < 2 or len(levels) != 1 or any(len(row.cells) > len(names) for row in body):
            return None
        pair = next(k for k in kept if k not in levels), levels[0]
        signal, level = (names[k] for k in pair)
        titles.append(joined(level, *(word for line in _qualifiers(rows, head) for word in line)))
        padded = [(f"{label}, line {number}", cells + [""] * len(names)) for number, _, cells in body]
        blocks.append([(place, [cells[k] for k in pair]) for place, cells in padded])
    points = {tuple(cells) for block in blocks for _, cells in block}
    if len(set(titles)) == 1 and len(points) == len({s for s, _ in points}):
        # One curve, whose heading is repeated on each page.
        return None
    chosen = chosen_column([signal, *titles], column, label) - 1
    if chosen < 0:
        raise InputError(f"{label}: {quoted(signal)} is the signal. The curves are the columns from 2 on.")
    return columns_from([signal, titles[chosen]], blocks[chosen], 2, label)


def rows_of(text: str, label: str) -> tuple[list[_Row], str]:
    """The rows that are not blank, and the delimiter that gives the most with two numbers."""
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
    return rows if scores[delimiter] else [], delimiter


def from_text(text: str, column: str | int | None, label: str) -> Columns:
    rows, delimiter = rows_of(text, label)
    counted = [k for k, (_, is_comment, cells) in enumerate(rows) if not is_comment and _is_data(cells)]
    if not counted:
        raise InputError(f"{label}: found no rows of two numbers, the signal and the confidence level.")
    first, last = counted[0], counted[-1]
    width = max(len(rows[k][2]) for k in counted)

    def is_damaged(k: int) -> bool:
        """A row at either end of the table that has lost a number must not pass for a heading or a note."""
        _, is_comment, cells = rows[k] if 0 <= k < len(rows) else (0, True, [])
        numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
        has_value = any(not cell.isdigit() or (cell in "01" and delimiter != " ") for cell in numbers)
        return not is_comment and len(cells) == width and has_value

    first, last = first - is_damaged(first - 1), last + is_damaged(last + 1)
    if stacked := _from_blocks(rows[: last + 1], counted[0], column, label):
        return stacked
    above = [cells for _, _, cells in rows[:first]]
    headings = next((cells for cells in reversed(above) if len(cells) == width), [""] * width)
    if not any(headings) and above and any(map(kind_of, above[-1])) and 1 < len(above[-1]) < width:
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
        joined(heading, *(line[k] for line in qualifiers if k < len(line)))
        for k, heading in enumerate(headings)
    ]
    filled = [k for k in range(width) if any(cells[k] for _, cells in table)]
    found = columns_from(
        [headings[k] for k in filled],
        [(place, [cells[k] for k in filled]) for place, cells in table],
        column,
        label,
    )
    if found.kind is None and not any(headings) and above:
        return found._replace(kind=kind_of(" ".join(above[-1]).replace(" ", "|")))
    return found
