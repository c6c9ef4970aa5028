"""The cells of a table: numbers in any country's spelling, perhaps with a unit and with errors."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxlimits.errors import InputError, quoted

# HEPData's mark for a point that a curve lacks, and what editors make of it.
DASHES = {"-", "\u2013", "\u2014"}
_PLAIN_SIGNS = {0x2212: "-", 0x202F: "\xa0", 0x2009: "\xa0", 0xB5: "u"}
_PLAIN_SIGNS |= {0xFEE0 + ord(sign): sign for sign in "0123456789.+-%"}
# Thousands, whose separator cannot be a decimal mark.
_SPACED = re.compile(r"(?<![\d.,])\d{1,3}(?:[\xa0'\u2019]\d{3})+(?!\d)")
# Thousands with a point or a comma, where a second mark shows that they are thousands.
_GROUPED = r"[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?:,\d{3}){2,}|(?:\.\d{3}){2,})"
_UNSIGNED = rf"(?:{_GROUPED}|(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d+)?)"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

UNIT = r"(?:%|(?i:[afpnum]b|[kmgt]ev))"
NUMBER = re.compile(rf"[+-]?{_UNSIGNED} ?%?", re.ASCII)
QUANTITY = re.compile(rf"(?P<sign>[±+-]?) ?(?P<digits>{_UNSIGNED}) ?(?P<unit>{UNIT}?)", re.ASCII)
_SIZE = rf" ?{_UNSIGNED} ?{UNIT}?"
# Such as "7.5", "100 GeV", "7.5 pb ± 6%", "7.5 +0.3 -0.2" or "+5% -4%".
MEASUREMENT = re.compile(
    rf"[±+-]?{_SIZE}(?: ?±{_SIZE}| ?\+{_SIZE}[ /]*-{_SIZE}| ?-{_SIZE}[ /]*\+{_SIZE})?"
    rf"|\+{_SIZE}[ /]*-{_SIZE}|-{_SIZE}[ /]*\+{_SIZE}",
    re.ASCII,
)


class Cell(NamedTuple):
    place: str  # the file and the line, for a message
    text: str


def cleaned(text: str) -> str:
    """The text with plain signs and blanks, and without the blanks or apostrophes between thousands."""
    text = text.translate(_PLAIN_SIGNS).strip().strip("'")
    text = _SPACED.sub(lambda found: re.sub(r"\D", "", found[0]), text)
    return re.sub(r"\s+", " ", re.sub(r"\+/?-|\$?\\pm\$?", "±", text))


def cell_of(value: object, place: str) -> Cell:
    """A cell from a value of a structured file, which may be of any type."""
    if value is not None and not isinstance(value, str | int | float):
        raise InputError(f"{place}: what is there is not a number.")
    return Cell(place, "" if value is None else cleaned(str(value)))


def not_a_number(cell: Cell) -> InputError:
    if not cell.text:
        return InputError(f"{cell.place}: a value is missing. Fill it in, or delete the row.")
    return InputError(f"{cell.place}: {quoted(cell.text)} is not a number. Correct it, or delete the row.")


def _shown_mark(digits: str) -> str | None:
    """The decimal mark that the spelling of one number proves, if it does."""
    marks = re.findall(r"[.,]", digits)
    if not marks or _EITHER_WAY.fullmatch(digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "." if marks[0] == "," else ","
    return marks[-1]


def _decimal_mark(cells: Sequence[Cell], delimiter: str | None) -> str:
    """The one decimal mark of a table. A number such as 18,070 does not show it, so another must."""
    witnesses: dict[str, Cell] = {}
    for cell in cells:
        if mark := _shown_mark(cell.text):
            witnesses.setdefault(mark, cell)
    if len(witnesses) > 1:
        first, second = witnesses.values()
        raise InputError(
            f"{second.place}: the decimal mark is unclear, since {quoted(second.text)} has another than "
            f"{quoted(first.text)} before it. Write all numbers with a decimal point."
        )
    if witnesses:
        return next(iter(witnesses))
    # Semicolons are the delimiter of the countries that write a point between thousands.
    doubtful = ".," if delimiter == ";" else ","
    for cell in cells:
        if any(mark in cell.text for mark in doubtful):
            whole = re.sub(r"[.,]", "", cell.text)
            decimal = cell.text.replace(",", ".")
            raise InputError(
                f"{cell.place}: {quoted(cell.text)} may mean {whole} or {float(decimal):g}, and no other "
                f"number shows the decimal mark. Write {whole} or {decimal}0."
            )
    return "."


def numbers_of(cells: Sequence[Cell], delimiter: str | None = None) -> list[float]:
    """The values of all the cells that are used of one table, which hold no units."""
    for cell in cells:
        if not NUMBER.fullmatch(cell.text) or cell.text.endswith(("%", " ")):
            raise not_a_number(cell)
    mark = _decimal_mark(cells, delimiter)
    thousands = "," if mark == "." else "."
    values = []
    for cell in cells:
        value = float(cell.text.replace(thousands, "").replace(mark, ".").lower().replace("d", "e"))
        if not math.isfinite(value):
            raise InputError(f"{cell.place}: {quoted(cell.text)} is too large.")
        values.append(value)
    return values
