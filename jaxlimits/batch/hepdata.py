"""A scan as a HEPData submission."""

import re
from typing import Any

import numpy as np

from jaxlimits.batch.storage import Record
from jaxlimits.results.display import percent
from jaxlimits.results.hepdata import Table, write_submission
from jaxlimits.results.result import Bands, band_labels

_CONTOUR_NAME = re.compile(rf"Contour (observed|{'|'.join(Bands._fields)}) [0-9]+")


def _title(curve: str, settings: Record) -> str:
    labels = band_labels(settings["calculator"].get("bands", "sigma"))
    return curve if curve == "observed" else f"expected {labels[Bands._fields.index(curve)]}"


def level_of(settings: Record) -> str:
    return f"{percent(settings['cl'])} CL ({settings['method']['name']})"


def point_tables(
    points: list[Record],
    values: dict[str, np.ndarray],
    curves: tuple[str, ...],
    limits: np.ndarray,
    cls: np.ndarray,
) -> list[Table]:
    # HEPData reads text such as "1-2" on an axis as a range, so only numbers go there.
    axes: dict[str, Any] = {label: column for label, column in values.items() if column.dtype != object}
    texts = {"point name": [p["name"] for p in points]} | {k: v for k, v in values.items() if k not in axes}
    settings, axes = points[0]["settings"], axes or {"point": np.arange(len(points))}
    level = level_of(settings)
    kinds = [
        ("Upper limits", "limit", f"Upper limits on the signal strength at {level}.", limits),
        ("CLs", "CLs", f"CLs of the signal strength {settings['mu']:g}.", cls),
    ]
    return [
        Table(
            name,
            f"{description} A dash marks a value that is infinite or could not be computed.",
            axes,
            {f"{_title(curve, settings)} {stem}": row for curve, row in zip(curves, rows, strict=True)}
            | texts,
        )
        for name, stem, description, rows in kinds
    ]


def contour_tables(axes: list[str], lines: dict[str, list[np.ndarray]], settings: Record) -> list[Table]:
    level = level_of(settings)
    return [
        Table(
            f"Contour {curve} {number}",
            f"Part {number} of the {_title(curve, settings)} exclusion contour at {level}.",
            {axes[0]: line[:, 0]},
            {axes[1]: line[:, 1]},
        )
        for curve, parts in lines.items()
        for number, line in enumerate(parts, 1)
    ]


def write(folder: Any, tables: list[Table], overwrite: bool) -> None:
    write_submission(folder, tables, overwrite, _CONTOUR_NAME)
