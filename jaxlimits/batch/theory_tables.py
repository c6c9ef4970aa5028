"""A file with a theory's cross section at each mass, as people save such tables."""

import csv
import re
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.densities.reading.columns import NUMBER, number_in
from jaxlimits.densities.reading.delimited import rows_of
from jaxlimits.errors import InputError
from jaxlimits.files.text import describe, read_plain_text

_UNIT = re.compile(r"(?<![a-z])([afpnm]b)(?![a-z])")
_LAYOUT = "the mass, the cross section, and perhaps its error or its errors up and down"


class TheoryTable(NamedTuple):
    heading: str  # of the masses
    cross_section: dict[float, float]
    error: tuple[dict[float, float], dict[float, float]] | None  # relative, up and down
    unit: str | None


def _unit_in(heading: str) -> str | None:
    return found[1] if (found := _UNIT.search(heading.lower())) else None


def _cells(path: Any, label: str) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """The headings, and each row with its place."""
    try:
        rows = rows_of(read_plain_text(path, label, 2 << 20), label)[0]
    except csv.Error as error:
        raise InputError(f"{label}: not a table: {error}.") from None
    starts = (k for k, row in enumerate(rows) if not row.is_comment and any(map(NUMBER.fullmatch, row.cells)))
    if (first := next(starts, None)) is None:
        raise InputError(f"{label}: found no rows of numbers: {_LAYOUT}.")
    body = [(f"{label}, line {row.number}", row.cells) for row in rows[first:] if not row.is_comment]
    width, headings = len(body[0][1]), rows[first - 1].cells if first else []
    for place, cells in body:
        if len(cells) != width or not 2 <= width <= 4:
            raise InputError(f"{place}: has {len(cells)} columns. Each row needs {_LAYOUT}.")
    if len(headings) > width:
        # Blanks as delimiters split a unit off its heading.
        joined = re.sub(r"\0(?=[\[(])", " ", "\0".join(headings))
        headings = joined.split("\0")
    if len(headings) != width and (width > 2 and re.search("%", text := " ".join(headings)) is not None):
        raise InputError(f"{label}: the heading {text[:80]!r} does not have one name for each column.")
    return headings if len(headings) == width else [""] * width, body


def read_table(path: Any) -> TheoryTable:
    label = describe(path, "table")
    headings, body = _cells(path, label)
    masses, values, *errors = np.array(
        [[number_in(cell, place) for cell in cells] for place, cells in body]
    ).T
    if len(set(masses)) < len(masses) or not (values > 0).all():
        raise InputError(f"{label}: each mass must appear once, with a positive cross section.")
    unit, relative = _unit_in(headings[1]), []
    for index, (heading, error) in enumerate(zip(headings[2:], errors, strict=True), 2):
        if _unit_in(heading) not in (None, unit):
            raise InputError(f"{label}: the cross section and its error need the same unit.")
        is_percent = "%" in heading and not any("%" in cells[index] for _, cells in body)
        relative.append(error / (values if _unit_in(heading) else 100 if is_percent else 1))
    if len(relative) == 2 and ((relative[0] < 0).any() or re.search(r"(?i)down|minus|low", headings[2])):
        relative.reverse()

    def by_mass(column: np.ndarray) -> dict[float, float]:
        return dict(zip(masses.tolist(), np.abs(column).tolist(), strict=True))

    pair = (by_mass(relative[0]), by_mass(relative[-1])) if relative else None
    return TheoryTable(re.sub(r"\s*[\[(].*", "", headings[0]), by_mass(values), pair, unit)
