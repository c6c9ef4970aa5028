"""Cut a table of cross sections into columns, each with a heading and one number in a row."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxlimits.batch.theory_headings import BARNS, ELECTRONVOLTS, Heading, heading_of
from jaxlimits.densities.reading.cells import MEASUREMENT, QUANTITY, UNIT, Cell, cleaned, not_a_number
from jaxlimits.densities.reading.text_table import Row, TextTable
from jaxlimits.errors import InputError, quoted

_UNIT_ALONE = re.compile(rf"[\[(]?({UNIT})[\])]?")


class Entry(NamedTuple):
    """One number of a cell, as it is written."""

    cell: Cell
    sign: str = ""
    digits: str = ""  # empty if the cell holds no such number
    unit: str | None = None


class Column(NamedTuple):
    heading: Heading
    entries: list[Entry]
    position: int  # counted from 1
    is_attached: bool  # whether it is an error within the cells of another column, as in "7.5 ± 0.3"

    @property
    def name(self) -> str:
        return f"the column {quoted(self.heading.text) if self.heading.text else self.position}"

    def require_numbers(self) -> None:
        for entry in self.entries:
            if entry.digits:
                continue
            if MEASUREMENT.fullmatch(entry.cell.text):
                raise InputError(
                    f"{entry.cell.place}: {quoted(entry.cell.text)} has fewer errors than other rows. "
                    "Write all rows alike."
                )
            raise not_a_number(entry.cell)


class Columns(NamedTuple):
    columns: list[Column]
    heading_row: Row | None
    remarks: str  # the titles and the notes


def _entries(cell: Cell) -> list[Entry]:
    if not MEASUREMENT.fullmatch(cell.text):
        return []
    return [
        Entry(cell, found["sign"], found["digits"], found["unit"].lower() or None)
        for found in QUANTITY.finditer(cell.text)
    ]


def _are_headings(names: list[str], table: TextTable, labels: Sequence[str]) -> bool:
    """With blanks as delimiters, a title may happen to have a word for each column."""
    roles = [heading_of(name, labels).role for name in names]
    known = set(roles) - {"unknown"}
    if table.delimiter == " " and len(names) > 2:
        return len(known) > 1 or roles[0] == "mass"
    return bool(known)


def _heading_row(table: TextTable, counts: list[int], labels: Sequence[str]) -> tuple[Row | None, list[str]]:
    """The nearest line above the numbers that has a name for each cell, or for each number in the cells."""
    for row in reversed(table.above):
        # Where blanks are the delimiter, a heading of several words is set off by a wider gap.
        spaced = [cleaned(name) for name in re.split(r"\s{2,}|\t", row.text.strip())]
        for names in (spaced, row.cells) if table.delimiter == " " else (row.cells,):
            if len(names) in (table.width, sum(counts)) and _are_headings(names, table, labels):
                return row, names
    # Headings in unknown words are headings still, and must not be taken for the usual ones.
    for row in table.above[-1:] if table.delimiter != " " else ():
        if not row.is_comment and len(row.cells) == table.width:
            return row, row.cells
    return None, [""] * table.width


def _require_no_heading(table: TextTable, labels: Sequence[str], label: str) -> None:
    """Headings that do not match the columns must not pass for a title, or the columns go by position."""
    for row in table.above[-2:]:
        roles = {heading_of(name, labels).role for name in row.cells} - {"unknown", "other"}
        if len(roles) > 1:
            raise InputError(
                f"{label}, line {row.number}: {quoted(row.text.strip())} does not have one name for each of "
                f"the {table.width} columns. Put one line of headings above the numbers, with commas, "
                "semicolons or tabs between the cells, and write numbers without a comma between thousands."
            )


def _cells_by_column(table: TextTable, label: str) -> list[list[Cell]]:
    rows = []
    for row in table.body:
        place = f"{label}, line {row.number}"
        rows.append([Cell(place, text) for text in row.cells + [""] * (table.width - len(row.cells))])
    return [[row[k] for row in rows] for k in range(table.width)]


def _with_units(columns: list[Column], cells: list[Cell]) -> list[Column]:
    """Give the units that stand in a column of their own to the nearest column before it that they suit."""
    units = [cell.text.strip("[]()").lower() for cell in cells]
    role = "mass" if units[0] in ELECTRONVOLTS else "cross section" if units[0] in BARNS else "error"
    suited = [k for k, column in enumerate(columns) if column.heading.role == role]
    at = suited[-1] if suited else len(columns) - 1
    entries = [entry._replace(unit=unit) for entry, unit in zip(columns[at].entries, units, strict=True)]
    return [*columns[:at], columns[at]._replace(entries=entries), *columns[at + 1 :]]


def columns_of(table: TextTable, labels: Sequence[str], label: str) -> Columns:
    """The columns of the file `label` that hold numbers or have a heading."""
    cells = _cells_by_column(table, label)
    entries = [[_entries(cell) for cell in column] for column in cells]
    counts = [max(1, *map(len, column)) for column in entries]
    heading_row, names = _heading_row(table, counts, labels)
    if heading_row is None:
        _require_no_heading(table, labels, label)
    columns: list[Column] = []
    for k, count in enumerate(counts):
        if columns and all(_UNIT_ALONE.fullmatch(cell.text) for cell in cells[k]):
            columns = _with_units(columns, cells[k])
            continue
        if not any(entries[k]):
            continue
        if len(names) > table.width:
            own = names[sum(counts[:k]) :][:count]
        else:
            # "xsec [pb] ± error [%]" names two numbers.
            value, _, error = names[k].partition("±") if count > 1 else (names[k], "", "")
            own = [value.strip(), *[error.strip()] * (count - 1)]
        for part, name in enumerate(own):
            found = [
                row[part] if part < len(row) else Entry(cell)
                for row, cell in zip(entries[k], cells[k], strict=True)
            ]
            heading = heading_of(name, labels)
            if part > 0:
                # The second of "+5% -4%" is an error of the same kind as the first.
                like = columns[-1].heading if columns[-1].heading.role == "error" and not name else heading
                heading = like._replace(role="other" if columns[-1].heading.role == "other" else "error")
            is_attached = part > 0 and columns[-part].entries[0].sign == ""
            columns.append(Column(heading, found, k + 1, is_attached))
    around = [*table.above, *table.rows[table.last + 1 :]]
    return Columns(columns, heading_row, "\n".join(row.text for row in around if row is not heading_row))
