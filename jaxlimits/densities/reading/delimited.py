"""A curve as delimited text: from a spreadsheet, a script, or HEPData's CSV."""

import re

from jaxlimits.densities.reading.columns import Columns, chosen_column, columns_from, is_dash, joined, kind_of
from jaxlimits.densities.reading.text_table import Row, TextTable, numbers_in, table_in
from jaxlimits.errors import InputError, quoted

# In HEPData's CSV: the comments that are no qualifiers, and the columns of errors and bin edges.
_METADATA = re.compile(r": (table_doi|name|description|data_file|data_license|keyword [^:]*):")
_ERROR_OR_EDGE = re.compile(r".* ([+-]|LOW|HIGH)")


def _is_heading(cells: list[str]) -> bool:
    return len(cells) > 1 and not numbers_in(cells) and not any(map(is_dash, cells))


def _qualifiers(rows: list[Row], head: int) -> list[list[str]]:
    """HEPData's lines above a heading, such as "#: Limit,Observed", with each value over its column."""
    found: list[list[str]] = []
    for _, is_comment, cells, _ in reversed(rows[max(head - 20, 0) : head]):
        if not (is_comment and cells and cells[0].startswith(":")) or _METADATA.match(cells[0]):
            break
        found.insert(0, ["", *cells[1:]])
    return found


def _from_blocks(table: TextTable, column: str | int | None, label: str) -> Columns | None:
    """HEPData's CSV stacks its curves, each under a heading. They count as the columns 2, 3, and so on.

    None if the rows are not of this form.
    """
    rows = table.rows[: table.last + 1]
    heads = [k for k, row in enumerate(rows) if not row.is_comment and _is_heading(row.cells)]
    corner = next((rows[k].cells[0] for k in reversed(heads) if k < table.first), None)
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
        padded = [(f"{label}, line {row.number}", row.cells + [""] * len(names)) for row in body]
        blocks.append([(place, [cells[k] for k in pair]) for place, cells in padded])
    points = {tuple(cells) for block in blocks for _, cells in block}
    if len(set(titles)) == 1 and len(points) == len({s for s, _ in points}):
        # One curve, whose heading is repeated on each page.
        return None
    chosen = chosen_column([signal, *titles], column, label) - 1
    if chosen < 0:
        raise InputError(f"{label}: {quoted(signal)} is the signal. The curves are the columns from 2 on.")
    return columns_from([signal, titles[chosen]], blocks[chosen], 2, label, table.delimiter)


def from_text(text: str, column: str | int | None, label: str) -> Columns:
    table = table_in(text, label)
    if table is None:
        raise InputError(f"{label}: found no rows of two numbers, the signal and the confidence level.")
    if stacked := _from_blocks(table, column, label):
        return stacked
    width = table.width
    above = [row.cells for row in table.above]
    headings = next((cells for cells in reversed(above) if len(cells) == width), [""] * width)
    if not any(headings) and above and any(map(kind_of, above[-1])) and 1 < len(above[-1]) < width:
        raise InputError(
            f"{label}: the heading has {len(above[-1])} columns, but the rows have {width}. "
            "If commas are both the delimiter and the decimal mark, save the table with semicolons."
        )
    body = [
        (f"{label}, line {row.number}", row.cells + [""] * (width - len(row.cells)))
        for row in table.body
        if row.cells != headings
    ]
    qualifiers = _qualifiers(table.rows, max(table.first - 1, 0))
    headings = [
        joined(heading, *(line[k] for line in qualifiers if k < len(line)))
        for k, heading in enumerate(headings)
    ]
    filled = [k for k in range(width) if any(cells[k] for _, cells in body)]
    found = columns_from(
        [headings[k] for k in filled],
        [(place, [cells[k] for k in filled]) for place, cells in body],
        column,
        label,
        table.delimiter,
    )
    if found.kind is None and not any(headings) and above:
        return found._replace(kind=kind_of(" ".join(above[-1]).replace(" ", "|")))
    return found
