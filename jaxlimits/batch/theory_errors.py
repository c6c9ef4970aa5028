"""From the columns of errors in a table of cross sections to one relative error up, and one down."""

from typing import NamedTuple

import numpy as np

from jaxlimits.batch.theory_columns import Column
from jaxlimits.batch.theory_headings import BARNS, Side
from jaxlimits.densities.reading.columns import says_percent
from jaxlimits.errors import InputError, quoted

# An error without a unit is a fraction. From this size on, it is more likely a percentage.
_LARGEST_BARE = 0.5
_SAY_WHICH = 'Say which in the heading: "error [%]", "error [pb]" or "relative error".'


class Measured(NamedTuple):
    column: Column
    values: np.ndarray


class CrossSections(NamedTuple):
    values: np.ndarray
    unit: str | None


class _Error(NamedTuple):
    column: Column
    sizes: np.ndarray  # relative
    side: Side | None
    is_absolute: bool


def _refusal(column: Column, row: int, problem: str) -> InputError:
    cell = column.entries[row].cell
    return InputError(f"{cell.place}: {quoted(cell.text)} in {column.name} {problem}")


def units_of(column: Column) -> list[str | None]:
    """The unit of each row: that of the cell, or else that of the heading. All rows have one, or none."""
    stated = column.heading.unit
    units = [entry.unit or stated for entry in column.entries]
    for row, unit in enumerate(units):
        if stated is not None and (unit == "%") != (stated == "%"):
            raise _refusal(column, row, "has another kind of unit than its heading. Correct one of them.")
        if unit is None and any(units):
            raise _refusal(column, row, "has no unit, but other rows have. Give it one.")
    return units


def _side(error: Measured) -> Side | None:
    column, values = error
    signs = {entry.sign for entry, value in zip(column.entries, values, strict=True) if value != 0}
    if "-" not in signs:
        return column.heading.side or ("up" if "+" in signs else None)
    if column.heading.side == "up" or (column.heading.side is None and len(signs) > 1):
        problem = "is negative, but is not in a column of errors down. Give errors up and down a column each."
        raise _refusal(column, int(np.argmin(values)), problem)
    return "down"


def _require_fractions(error: Measured, cross_sections: np.ndarray, remarks: str) -> None:
    """Errors without a unit are fractions, unless something suggests that they are not."""
    sizes = np.abs(error.values)
    row = int(np.argmax(sizes))
    is_absolute_too = False
    if len(sizes) > 1 and sizes.all():
        # Absolute errors fall with the cross section.
        ratios = sizes / cross_sections
        is_absolute_too = np.ptp(np.log(ratios)) < np.ptp(np.log(sizes))
    if sizes[row] >= _LARGEST_BARE or is_absolute_too or says_percent(remarks):
        raise _refusal(
            error.column, row, f"may be a percentage, an absolute or a relative error. {_SAY_WHICH}"
        )


def _relative(error: Measured, cross_sections: CrossSections, remarks: str) -> _Error:
    column, values = error
    units = units_of(column)
    sizes = np.abs(values)
    for row, unit in enumerate(units):
        if unit not in (None, "%", *BARNS):
            raise _refusal(column, row, f"is no error of a cross section. {_SAY_WHICH}")
        if unit == "%":
            sizes[row] /= 100
        elif unit is not None:
            sizes[row] *= BARNS[unit] / BARNS[cross_sections.unit or unit] / cross_sections.values[row]
    if units[0] is not None or column.heading.is_relative:
        return _Error(column, sizes, _side(error), units[0] in BARNS)
    if column.heading.is_absolute or (column.is_attached and not says_percent(remarks)):
        return _Error(column, sizes / cross_sections.values, _side(error), True)
    _require_fractions(error, cross_sections.values, remarks)
    return _Error(column, sizes, _side(error), False)


def _unshifted(errors: list[_Error]) -> list[_Error]:
    """Columns such as "xsec up [pb]" hold the ends of the band, if the upper one lies above the centre."""
    ends = [error for error in errors if error.is_absolute and error.column.heading.may_be_shifted]
    if not any(end.side == "up" and (end.sizes >= 1).all() for end in ends):
        return errors
    shifted = [end.column for end in ends if end.side]
    return [e._replace(sizes=np.abs(e.sizes - 1)) if e.column in shifted else e for e in errors]


def _summed(errors: list[_Error], side: Side) -> np.ndarray:
    """The total of one side: as the table gives it, or else its sources in quadrature."""
    own = [error for error in errors if error.side in (side, None)]
    if not own:
        problem = f"goes one way only. Add a column of errors {side}, or drop the sign and the direction."
        raise _refusal(errors[0].column, 0, problem)
    own = [error for error in own if error.column.heading.is_total] or own
    seen: frozenset[str] = frozenset()
    for error in own if len(own) > 1 else ():
        sources = error.column.heading.sources
        if not sources or sources & seen:
            other = own[1] if error is own[0] else own[0]
            raise _refusal(
                error.column,
                0,
                f"may add to the error in {other.column.name}, or repeat it. Keep one, or name them "
                '"up" and "down", or by their sources, such as "scale" and "pdf".',
            )
        seen |= sources
    total = np.sqrt(sum(error.sizes**2 for error in own))
    if side == "down" and (total >= 1).any():
        raise _refusal(
            own[0].column, int(np.argmax(total)), f"is a relative error of 100% or more. {_SAY_WHICH}"
        )
    return total


def errors_up_and_down(
    columns: list[Measured], cross_sections: CrossSections, remarks: str
) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of each row. `remarks` are the titles and the notes of the table."""
    errors = [_relative(column, cross_sections, remarks) for column in columns]
    if len(errors) == 2 and not any(error.column.heading.sources for error in errors):
        first, second = errors
        is_unnamed = not (first.column.heading.text or second.column.heading.text)
        # Beside an error down, the other is up. Two without names and signs are up and down, in this order.
        if first.side == "down" and second.side is None:
            errors = [first, second._replace(side="up")]
        elif first.side is None and (second.side == "down" or (second.side is None and is_unnamed)):
            errors = [first._replace(side="up"), second._replace(side="down")]
    errors = _unshifted(errors)
    return _summed(errors, "up"), _summed(errors, "down")
