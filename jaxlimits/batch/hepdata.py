"""A scan as a HEPData submission."""

import re
from typing import Any

import numpy as np

from jaxlimits.batch.records import CURVES, any_blinded, bands_of, exported_name, levels_of, values_of
from jaxlimits.batch.storage import Record
from jaxlimits.batch.theory import THEORY_CURVES, Theory
from jaxlimits.results.display import PSEUDO_DATA, percent
from jaxlimits.results.hepdata import Table, write_submission
from jaxlimits.results.result import Bands, band_labels

_CROSS_SECTIONS = "Cross section limits"
# The tables that one export may have, and the next may lack.
_OPTIONAL_NAME = re.compile(
    rf"Contour ({'|'.join((*CURVES, *THEORY_CURVES, PSEUDO_DATA))}) [0-9]+|{_CROSS_SECTIONS}"
)


def _title(curve: str, points: list[Record]) -> str:
    observed = exported_name("observed", any_blinded(points))
    if curve in THEORY_CURVES:
        return f"{observed} (theory {'-+'[THEORY_CURVES.index(curve)]}1 sigma)"
    labels = band_labels(bands_of(points[0]["settings"]))
    return observed if curve == "observed" else f"expected {labels[Bands._fields.index(curve)]}"


def level_of(settings: Record) -> str:
    return f"{percent(settings['cl'])} CL ({settings['method']['name']})"


def point_tables(points: list[Record]) -> list[Table]:
    values, (limits, cls), theory = values_of(points), levels_of(points), Theory.of(points)
    # HEPData reads text such as "1-2" on an axis as a range, so only numbers go there.
    axes: dict[str, Any] = {label: column for label, column in values.items() if column.dtype != object}
    texts = {"point name": [p["name"] for p in points]} | {k: v for k, v in values.items() if k not in axes}
    settings, axes = points[0]["settings"], axes or {"point": np.arange(len(points))}
    if "region" in points[0]:
        texts["best expected region"] = [point["region"] for point in points]
    level = level_of(settings)
    kinds = [
        ("Upper limits", "limit", f"Upper limits on the signal strength at {level}.", limits),
        ("CLs", "CLs", f"CLs of the signal strength {settings['mu']:g}.", cls),
    ]
    more: dict[str, dict[str, Any]] = {}
    if theory is not None and theory.cross_section is not None:
        about, unit = f"Upper limits on the cross section at {level}.", f"[{theory.unit}]"
        kinds.append((_CROSS_SECTIONS, f"limit {unit}", about, limits * theory.reference))
        factors = {"": 1.0} | (
            {" -1 sigma": 1 - theory.down, " +1 sigma": 1 + theory.up} if theory.has_error else {}
        )
        more[_CROSS_SECTIONS] = {
            f"theory{key} {unit}": theory.cross_section * f for key, f in factors.items()
        }
    return [
        Table(
            name,
            f"{description} A dash marks a value that is infinite or could not be computed.",
            axes,
            {f"{_title(curve, points)} {stem}": row for curve, row in zip(CURVES, rows, strict=True)}
            | more.get(name, {})
            | texts,
        )
        for name, stem, description, rows in kinds
    ]


def contour_tables(axes: list[str], lines: dict[str, list[np.ndarray]], points: list[Record]) -> list[Table]:
    level = level_of(points[0]["settings"])
    return [
        Table(
            f"Contour {exported_name(curve, any_blinded(points))} {number}",
            f"Part {number} of the {_title(curve, points)} exclusion contour at {level}.",
            {axes[0]: line[:, 0]},
            {axes[1]: line[:, 1]},
        )
        for curve, parts in lines.items()
        for number, line in enumerate(parts, 1)
    ]


def write(folder: Any, tables: list[Table], overwrite: bool, is_blinded: bool) -> None:
    write_submission(folder, tables, overwrite, _OPTIONAL_NAME, is_blinded)
