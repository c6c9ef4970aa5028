"""A file with a theory's cross section at each mass, as people save such tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlimits.batch.theory_columns import Column, Columns, columns_of
from jaxlimits.batch.theory_errors import CrossSections, Measured, errors_up_and_down, units_of
from jaxlimits.batch.theory_headings import BARNS, ELECTRONVOLTS, Role, barns_in, label_in
from jaxlimits.densities.reading.cells import Cell, numbers_of
from jaxlimits.densities.reading.text_table import table_in
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath, describe, read_plain_text

_HEADINGS = 'Put headings above the numbers, such as "mass [GeV], cross section [pb], error [%]".'


class TheoryTable(NamedTuple):
    along: str | None  # the label of the scan that the heading of the masses names
    cross_section: dict[float, float]
    error: tuple[dict[float, float], dict[float, float]] | None  # relative, up and down
    unit: str | None


class _Chosen(NamedTuple):
    mass: Column
    cross_section: Column
    errors: list[Column]


def _role(column: Column) -> Role:
    """What the heading says, or else the units and the signs in the cells."""
    first = column.entries[0]
    if column.heading.role != "unknown":
        return column.heading.role
    if first.sign == "±" or (first.unit == "%" and not column.heading.text):
        return "error"
    return "mass" if first.unit in ELECTRONVOLTS else "unknown"


def _by_position(columns: list[Column], label: str) -> _Chosen:
    """Without headings, the order is the mass, the cross section and the errors, but for what units tell."""
    masses = [column for column in columns if _role(column) == "mass"] or columns[:1]
    rest = [column for column in columns if column is not masses[0]]
    values = [column for column in rest if _role(column) in ("cross section", "unknown")]
    if len(masses) > 1 or not values or len(rest) > 3:
        place = columns[0].entries[0].cell.place if columns else label
        raise InputError(f"{place}: it is unclear what the {len(columns)} columns hold. {_HEADINGS}")
    return _Chosen(masses[0], values[0], [column for column in rest if column is not values[0]])


def _only(candidates: list[Column], role: Role, place: str) -> Column:
    if not candidates:
        raise InputError(f"{place}: no heading names the {role}. {_HEADINGS}")
    if len(candidates) > 1:
        names = " or ".join(column.name for column in candidates[:6])
        raise InputError(f"{place}: the {role} could be {names}. Keep one of them.")
    return candidates[0]


def _by_heading(columns: list[Column], labels: Sequence[str], along: str | None, place: str) -> _Chosen:
    def having(role: Role) -> list[Column]:
        return [column for column in columns if _role(column) == role]

    # A column without a name beside named ones numbers the rows.
    unknown = [column for column in having("unknown") if column.heading.text]
    masses = having("mass") or [column for column in unknown[:1] if column is columns[0]]
    for wanted in (labels, [along] if along else []):
        masses = [column for column in masses if label_in(column.heading.text, wanted)] or masses
    mass = _only(masses, "mass", place)
    unknown = [column for column in unknown if column is not mass]
    cross_section = _only(having("cross section") or unknown, "cross section", place)
    errors = having("error")
    for column in having("unknown") if not errors else ():
        is_unnamed = not column.heading.text and column is not columns[0]
        if column is not cross_section and (
            is_unnamed or "%" in (column.heading.unit, column.entries[0].unit)
        ):
            raise InputError(
                f'{place}: {column.name} may hold errors. Name it "error [%]" if so, or delete it.'
            )
    return _Chosen(mass, cross_section, errors)


def _chosen(found: Columns, labels: Sequence[str], along: str | None, label: str) -> _Chosen:
    if found.heading_row is None:
        return _by_position(found.columns, label)
    place = f"{label}, line {found.heading_row.number}"
    chosen = _by_heading(found.columns, labels, along, place)
    for column in (chosen.mass, chosen.cross_section, *chosen.errors):
        if column.heading.is_rescaled:
            raise InputError(
                f"{place}: {column.name} seems to hold a logarithm or a multiple. Give the values "
                "themselves, in a plain unit such as pb."
            )
    return chosen


def _measured(columns: list[Column], delimiter: str) -> list[Measured]:
    """The numbers of these columns, which share one decimal mark."""
    cells = []
    for column in columns:
        column.require_numbers()
        cells += [Cell(entry.cell.place, entry.sign.strip("±") + entry.digits) for entry in column.entries]
    values = np.reshape(numbers_of(cells, delimiter), (len(columns), -1))
    return [Measured(*pair) for pair in zip(columns, values, strict=True)]


def _in_one_unit(measured: Measured, sizes: dict[str, float], what: Role) -> tuple[np.ndarray, str | None]:
    """The values in the unit of the heading, or else in that of the first row; and that unit."""
    column, values = measured
    units = units_of(column)
    unit = column.heading.unit or units[0]
    if unit is None:
        return values, None
    for entry, own in zip(column.entries, units, strict=True):
        if own not in sizes:
            raise InputError(f"{entry.cell.place}: {quoted(entry.cell.text)} is no {what}. {_HEADINGS}")
    return values * np.array([sizes[str(own)] / sizes[unit] for own in units]), unit


def _unit_elsewhere(errors: list[Column], remarks: str, label: str) -> str | None:
    """For cross sections without a unit: that of their errors, or the one that a title or a note names."""
    units = {unit for column in errors for unit in units_of(column) if unit in BARNS} or barns_in(remarks)
    if len(units) > 1:
        listed = " or ".join(sorted(map(str, units)))
        raise InputError(f"{label}: the cross sections may be in {listed}. {_HEADINGS}")
    return next(iter(units), None)


def _by_mass(masses: np.ndarray, values: np.ndarray, column: Column) -> dict[float, float]:
    table: dict[float, float] = {}
    for mass, value, entry in zip(masses.tolist(), values.tolist(), column.entries, strict=True):
        if table.setdefault(mass, value) != value:
            raise InputError(
                f"{entry.cell.place}: the mass {quoted(entry.cell.text)} comes again, with other values. "
                "Give each mass once."
            )
    return table


def read_table(path: FilePath, labels: Sequence[str] = (), along: str | None = None) -> TheoryTable:
    """Read the file for a scan with these `labels`. Of several masses, the one named `along` is taken."""
    label = describe(path, "table")
    table = table_in(read_plain_text(path, label, 2 << 20), label)
    if table is None:
        raise InputError(f"{label}: found no rows of two numbers, the mass and the cross section.")
    found = columns_of(table, labels, label)
    chosen = _chosen(found, labels, along, label)
    mass, cross_section, *errors = _measured(
        [chosen.mass, chosen.cross_section, *chosen.errors], table.delimiter
    )
    masses = _in_one_unit(mass, ELECTRONVOLTS, "mass")[0]
    values, unit = _in_one_unit(cross_section, BARNS, "cross section")
    unit = unit or _unit_elsewhere(chosen.errors, found.remarks, label)
    if (values <= 0).any():
        cell = chosen.cross_section.entries[int(np.argmin(values))].cell
        raise InputError(
            f"{cell.place}: the cross section {quoted(cell.text)} is not positive. Delete the row."
        )
    by_mass = _by_mass(masses, values, chosen.mass)
    pair = None
    if errors:
        up, down = errors_up_and_down(errors, CrossSections(values, unit), found.remarks)
        pair = (_by_mass(masses, up, chosen.mass), _by_mass(masses, down, chosen.mass))
    return TheoryTable(label_in(chosen.mass.heading.text, labels), by_mass, pair, unit)
