"""The predicted cross section of each point of a scan, and its error."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.batch.records import values_of
from jaxlimits.batch.storage import Record
from jaxlimits.batch.theory_tables import read_table
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import is_path
from jaxlimits.model.inputs import floats, scalar

# The observed contour, with the cross section lowered and raised by its error.
THEORY_CURVES = ("theory_minus1", "theory_plus1")


class Theory(NamedTuple):
    """By point. The errors are relative."""

    cross_section: Any  # None if only its error is known
    reference: Any  # the cross section at which the parameter of interest is 1
    up: np.ndarray
    down: np.ndarray
    unit: str

    @classmethod
    def of(cls, points: list[Record]) -> "Theory | None":
        if not all("theory" in point for point in points):
            return None
        first = points[0]["theory"]

        def column(key: str) -> Any:
            return None if first[key] is None else np.array([point["theory"][key] for point in points], float)

        return cls(*map(column, cls._fields[:4]), unit=first["unit"])  # type: ignore[misc]

    @property
    def has_error(self) -> bool:
        return bool(np.any(self.up + self.down > 0))


def _call(function: Any, point: Record) -> Any:
    """With the values that it names, or else with as many of the first as it takes."""
    values = dict(zip(point["labels"], point["values"], strict=True))
    try:
        taken = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return function(*point["values"])
    names = [p.name for p in taken if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if len(names) > len(values):
        raise InputError(f"the function takes {len(names)} arguments, but a point has {len(values)} values.")
    if names and set(names) <= set(values):
        return function(*(values[name] for name in names))
    return function(*point["values"][: len(names) or None])


def _interpolated(table: Mapping[Any, Any], points: list[Record], label: Any, what: str) -> np.ndarray:
    """A cross section falls about exponentially, so positive values are linear in their logarithm."""
    columns = values_of(points)
    label = next(iter(columns), None) if label is None else label
    if label not in columns or columns[label].dtype == object:
        raise InputError(
            f"{what} is a table by mass, but the points have no number {quoted(label)}. "
            f"{suggestion(label, columns)}"
        )
    masses, values, at = floats(list(table), what), floats(list(table.values()), what), columns[label]
    if masses.ndim != 1 or values.shape != masses.shape or not np.isfinite(masses).all():
        raise InputError(f"{what} must have one number for each mass.")
    if (outside := (at < masses.min()) | (at > masses.max())).any():
        raise InputError(
            f"{what} covers {quoted(label)} from {masses.min():g} to {masses.max():g}, but the point "
            f"{quoted(points[np.argmax(outside)]['name'])} has {at[outside][0]:g}. Extend the table."
        )
    order = np.argsort(masses)
    linear = np.interp(at, masses[order], values[order])
    if not (values > 0).all():
        return linear
    return np.where(np.isin(at, masses), linear, np.exp(np.interp(at, masses[order], np.log(values[order]))))


def _by_point(given: Any, points: list[Record], label: Any, what: str) -> np.ndarray:
    if hasattr(given, "to_dict") and getattr(given, "ndim", None) == 1:
        # A pandas Series with the default index is a column of the table.
        is_column = list(given.index) == list(range(len(points)))
        given = given.to_numpy() if is_column else given.to_dict()
    if callable(given):
        return np.array([scalar(_call(given, point), what) for point in points])
    if not isinstance(given, Mapping):
        values = floats(given, what)
        if values.shape not in ((), (len(points),)):
            raise InputError(f"{what} has the shape {values.shape}, but there are {len(points)} points.")
        return np.broadcast_to(values, len(points))
    by_name = all(isinstance(key, str) for key in given)
    if not by_name and not all(isinstance(key, tuple) for key in given):
        return _interpolated(given, points, label, what)
    keys = [point["name"] if by_name else tuple(point["values"]) for point in points]
    for key in (key for key in keys if key not in given):
        raise InputError(f"{what} has no value for the point {quoted(key)}.")
    return np.array([scalar(given[key], what) for key in keys])


def with_theory(
    points: list[Record], cross_section: Any, error: Any, reference: Any, unit: str | None, along: str | None
) -> list[Record]:
    if is_path(cross_section):
        table = read_table(cross_section, points[0]["labels"], along)
        if None not in (unit, table.unit) and unit != table.unit:
            raise InputError(f"the table is in {table.unit}, not in {quoted(unit)}.")
        along = table.along if along is None else along
        cross_section, unit = table.cross_section, unit or table.unit
        error = table.error if error is None else error
    if cross_section is None and (error is None or reference is not None):
        raise InputError("give the theory's cross section, or at least its relative error.")
    if isinstance(error, tuple) and len(error) != 2:
        raise InputError("error must be a pair (up, down) if it is a tuple. Give a list for several points.")

    def column(given: Any, what: str, most: float, may_be_zero: bool = False) -> list[float | None]:
        if given is None:
            return [None] * len(points)
        values = _by_point(given, points, along, what)
        if (bad := ~(((values > 0) | (may_be_zero & (values == 0))) & (values < most))).any():
            advice = "be relative and not negative, such as 0.1 for 10%" if may_be_zero else "be positive"
            name = quoted(points[np.argmax(bad)]["name"])
            raise InputError(f"{what} is {values[bad][0]:g} at the point {name}, but must {advice}.")
        return values.tolist()

    up, down = error if isinstance(error, tuple) else (0.0 if error is None else error,) * 2
    predicted = column(cross_section, "the cross section", np.inf)
    rows = zip(
        predicted,
        predicted if reference is None else column(reference, "reference", np.inf),
        column(up, "the error", np.inf, may_be_zero=True),
        column(down, "the error", 1.0, may_be_zero=True),
        [str("pb" if unit is None else unit)] * len(points),
        strict=True,
    )
    return [
        point | {"theory": dict(zip(Theory._fields, row, strict=True))}
        for point, row in zip(points, rows, strict=True)
    ]
