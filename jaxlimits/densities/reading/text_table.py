"""Find the rows of numbers in delimited text, among titles, headings, comments and notes."""

import csv
import re
from itertools import zip_longest
from typing import NamedTuple

from jaxlimits.densities.reading.cells import DASHES, MEASUREMENT, NUMBER, UNIT, cleaned
from jaxlimits.errors import InputError

MAX_ROWS = 10_000
_GAPS = DASHES | {"", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf"}
# A spreadsheet's errors start like a comment.
_COMMENT = re.compile(r"""^\s*("?)#(?!DIV/0|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)[# ]*""")
# Blanks that delimit nothing: before a unit or a bracket, within brackets, and about a ±.
_INNER_BLANK = re.compile(
    rf" (?={UNIT}(?!\S)|[\[(±]|in {UNIT})| (?=[^\[(\])]{{1,40}}[\])])|(?<=±) |(?<=\b[Cc]ross) "
)
_UNIT_CELL = re.compile(rf"{UNIT}|[\[(].*[\])]|[-\u2013\u2014]?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")


class Row(NamedTuple):
    number: int
    is_comment: bool
    cells: list[str]
    text: str


class TextTable(NamedTuple):
    """The lines of a file that are not blank. Those from `first` to `last` are the table itself."""

    rows: list[Row]
    first: int
    last: int
    width: int
    delimiter: str

    @property
    def above(self) -> list[Row]:
        return self.rows[: self.first]

    @property
    def body(self) -> list[Row]:
        """The rows of numbers, without the headings that are repeated among them."""
        headings = [row.cells for row in self.above[-3:]]
        rows = self.rows[self.first : self.last + 1]
        return [row for row in rows if not row.is_comment and row.cells not in headings]


def _is_blank(line: str) -> bool:
    """A rule under the headings counts as blank."""
    is_rule = ("---" in line or "===" in line) and not line.strip(" |+:=-")
    return is_rule or not line.strip(' \t,;|"\x1a')


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _INNER_BLANK.sub("\xa0", cleaned(line))
    cells = [
        cleaned(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]
    if delimiter in "\t;|":
        cells = [cell.replace(" ", "") if _THOUSANDS.fullmatch(cell) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def numbers_in(cells: list[str]) -> int:
    return sum(bool(MEASUREMENT.fullmatch(cell)) for cell in cells)


def _delimiter(lines: list[str]) -> str | None:
    """The one that gives the most rows with two numbers, and then the most with nothing else."""
    sample = lines[:: 1 + len(lines) // 200]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in sample]
        rows = [cells for cells in rows if numbers_in(cells) >= 2]
        return len(rows), sum(numbers_in(cells) == len([*filter(None, cells)]) for cells in rows)

    # A comma may be a decimal mark, so it loses a tie to all but the blank.
    best = max("\t;|, ", key=score)
    return best if score(best)[0] else None


def _is_data(row: Row, delimiter: str) -> bool:
    """A row with a gap counts, so that it is reported; a title with a year or an energy in it does not."""
    numbers = numbers_in(row.cells)
    words = [cell for cell in row.cells if cell.lower() not in _GAPS]
    is_alone = len(words) == 1 and bool(NUMBER.fullmatch(words[0]))
    return not row.is_comment and (is_alone or numbers >= max(2, len(words) / 2 if delimiter == " " else 0))


def _is_damaged(row: Row, width: int, delimiter: str) -> bool:
    """A row at either end of the table that has lost a number must not pass for a heading or a note."""
    if row.is_comment or len(row.cells) != width:
        return False
    numbers = [cell for cell in row.cells if NUMBER.fullmatch(cell)]
    if delimiter != " " and (row.cells[0] in numbers or {"0", "1"} & set(numbers)):
        return True
    return not all(cell.isdigit() for cell in numbers)


def _with_whole_headings(table: TextTable) -> TextTable:
    """Drop the headings of empty columns at the end, and join a row of units to the headings above it."""
    above = table.above
    if table.delimiter != " ":
        written = table.rows[table.first].text.count(table.delimiter) + 1
        above = [
            row._replace(cells=row.cells[: table.width]) if len(row.cells) == written else row
            for row in above
        ]
    if len(above) > 1 and len(above[-2].cells) == table.width:
        units = above[-1].text.split() if table.delimiter == " " else above[-1].cells
        fits = len(units) == table.width or (len(units) < table.width and table.delimiter != " ")
        if fits and all(map(_UNIT_CELL.fullmatch, units)):
            pairs = zip_longest(above[-2].cells, units, fillvalue="")
            names = [name if unit in DASHES else f"{name} {unit}".strip() for name, unit in pairs]
            above = [*above[:-2], above[-2]._replace(cells=names, text="\t".join(names))]
    dropped = table.first - len(above)
    return table._replace(rows=above + table.rows[table.first :], first=len(above), last=table.last - dropped)


def table_in(text: str, label: str) -> TextTable | None:
    """The table in the text of the file `label`, or None if no row has two numbers."""
    lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    filled = {number: line for number, line in lines if not _is_blank(line)}
    if len(filled) > 2 * MAX_ROWS:
        raise InputError(f"{label}: has more rows than the limit of {MAX_ROWS:,}.")
    rows = []
    try:
        delimiter = _delimiter([line for line in filled.values() if not _COMMENT.match(line)])
        if delimiter is None:
            return None
        for number, line in filled.items():
            bare = _COMMENT.sub(r"\1", line)
            rows.append(Row(number, bare != line, _split(bare, delimiter), bare))
    except csv.Error as error:
        raise InputError(f"{label}: not a table: {error}.") from None
    counted = [k for k, row in enumerate(rows) if _is_data(row, delimiter)]
    if not counted:
        return None
    width = max(len(rows[k].cells) for k in counted)
    first = counted[0]
    last = counted[-1]
    if first > 0 and _is_damaged(rows[first - 1], width, delimiter):
        first -= 1
    if last + 1 < len(rows) and _is_damaged(rows[last + 1], width, delimiter):
        last += 1
    return _with_whole_headings(TextTable(rows, first, last, width, delimiter))
