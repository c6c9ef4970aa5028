"""A scan as a HEPData submission."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.batch import storage
from jaxlimits.batch.storage import Record
from jaxlimits.errors import InputError
from jaxlimits.files.text import read_plain_text
from jaxlimits.results.display import percent
from jaxlimits.results.result import BAND_LABELS, Bands

_TITLES = {"observed": "observed"} | {
    field: f"expected {label}" for field, label in zip(Bands._fields, BAND_LABELS, strict=True)
}

_CONTOUR_NAME = re.compile(rf"Contour ({'|'.join(_TITLES)}) [0-9]+")


class Table(NamedTuple):
    name: str
    description: str
    independent: dict[str, Iterable[Any]]
    dependent: dict[str, Iterable[Any]]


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
            {f"{_TITLES[curve]} {stem}": row for curve, row in zip(curves, rows, strict=True)} | texts,
        )
        for name, stem, description, rows in kinds
    ]


def contour_tables(axes: list[str], lines: dict[str, list[np.ndarray]], settings: Record) -> list[Table]:
    level = level_of(settings)
    return [
        Table(
            f"Contour {curve} {number}",
            f"Part {number} of the {_TITLES[curve]} exclusion contour at {level}.",
            {axes[0]: line[:, 0]},
            {axes[1]: line[:, 1]},
        )
        for curve, parts in lines.items()
        for number, line in enumerate(parts, 1)
    ]


def _variables(columns: dict[str, Iterable[Any]]) -> list[Record]:
    def cell(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return "-" if isinstance(value, float) and not math.isfinite(value) else value

    return [
        {"header": {"name": name}, "values": [{"value": cell(value)} for value in column]}
        for name, column in columns.items()
    ]


def _file_of(table_name: str) -> str:
    return f"{table_name.lower().replace(' ', '_')}.yaml"


def _earlier_contours(submission: Path) -> set[str]:
    """The files that an earlier export lists as its contours. Any other file may be the user's."""
    import yaml

    try:
        text = read_plain_text(submission, "", 16 << 20) if submission.is_file() else ""
        entries = [entry for entry in yaml.load_all(text, yaml.BaseLoader) if isinstance(entry, dict)]
    except (InputError, yaml.YAMLError, RecursionError):
        return set()
    return {
        _file_of(name)
        for entry in entries
        if isinstance(name := entry.get("name"), str)
        and _CONTOUR_NAME.fullmatch(name)
        and entry.get("data_file") == _file_of(name)
    }


def write(folder: Any, tables: list[Table], overwrite: bool) -> None:
    import yaml

    folder = storage.as_path(folder)
    with storage.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and any(folder.iterdir()):
            raise FileExistsError
        # HEPData rejects a folder with a file that its submission does not list.
        for file in _earlier_contours(folder / "submission.yaml") - {_file_of(t.name) for t in tables}:
            (folder / file).unlink(missing_ok=True)
    documents: list[Record] = [{"comment": "Made with jaxlimits; format version 1."}]
    for name, description, independent, dependent in tables:
        file = _file_of(name)
        content = {
            "independent_variables": _variables(independent),
            "dependent_variables": _variables(dependent),
        }
        storage.write_text(folder / file, yaml.safe_dump(content, sort_keys=False), overwrite)
        keywords = [{"name": "phrases", "values": ["Limits"]}]
        documents.append({"name": name, "description": description, "keywords": keywords, "data_file": file})
    storage.write_text(folder / "submission.yaml", yaml.safe_dump_all(documents, sort_keys=False), overwrite)
