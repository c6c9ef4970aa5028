"""The points of a scan over several files, over masses, or over both."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxlimits.binned.workspace import Workspace
from jaxlimits.errors import InputError
from jaxlimits.formats.datacard.reading import mass_of, mass_text
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.loading import read_any
from jaxlimits.formats.recognition import FORMATS, opened
from jaxlimits.model.family import Family, Point, with_labels

# As in "mGluino1200", "ctau_0p5" or "m-125.38".
_COORDINATE = re.compile(r"([A-Za-z]*)[-_]?([0-9]{1,15}(?:[.p][0-9]{1,15})?)")
_SUFFIX = re.compile(r"(\.[A-Za-z]\w*)?(\.gz)?$")


@dataclass(frozen=True)
class _Loading:
    """It has no digest, so a scan knows a point again by its likelihood, wherever its files have moved."""

    format: str | None
    options: Mapping[str, Any]
    is_thread_safe = True

    def __call__(self, source: Any, mass: float | None, folder_mass: float | None) -> tuple[Any, Any]:
        return self.read(source, mass, folder_mass).model()

    def read(self, source: Any, mass: float | None, folder_mass: float | None) -> Workspace | Loaded:
        if (
            mass is None
            and folder_mass is not None
            and opened(source, self.format, {})[1] is FORMATS["datacard"]
        ):
            mass = folder_mass
        return read_any(source, self.format, None, {"mass": mass, **self.options})


class _File(NamedTuple):
    name: str
    coordinates: list[tuple[str, float]]
    folder_mass: float | None


def _described(path: str) -> _File:
    """A folder that is named by a number holds the cards of that mass, as for Combine's batch tools."""
    stem, folder = _SUFFIX.sub("", Path(path).name, 1), Path(path).parent.name
    found = [(label, float(text.replace("p", "."))) for label, text in _COORDINATE.findall(stem)]
    if not re.fullmatch(r"[0-9]{1,15}(\.[0-9]{1,15})?", folder):
        return _File(stem, found, None)
    return _File(f"{folder}/{stem}", [("mass", float(folder)), *found], float(folder))


def _labels(files: Sequence[_File], taken: Sequence[str]) -> list[str]:
    """Of the numbers in the names of the files. None have any, unless all have the same."""
    labels, *others = {tuple(label for label, _ in file.coordinates) for file in files}
    if others:
        return []
    every = [*taken, *labels]
    return [label if label and every.count(label) == 1 else f"x{at}" for at, label in enumerate(labels)]


def _located(source: Any, mass: float | None) -> Any:
    """With the mass in its path, which holds for a worker in any directory."""
    if isinstance(source, Mapping):
        return {label: _located(path, mass) for label, path in source.items()}
    path = source if mass is None else source.replace("$MASS", mass_text(mass))
    return str(Path(path).expanduser().absolute())


def family_of_files(
    sources: Sequence[Any], masses: Sequence[Any], format: str | None, options: Mapping[str, Any]
) -> Family:
    """Each source is a path, unless the only one is a dict of cards that are read together."""
    if "-" in sources:
        raise InputError("a scan reads its files again for each point, so it cannot take standard input.")
    files, labels = [_File("cards", [], None)], list[str]()
    if not isinstance(sources[0], Mapping):
        files = [_described(path) for path in sources]
        if len({file.name for file in files}) < len(files):
            files = [file._replace(name=path) for file, path in zip(files, sources, strict=True)]
    if names_files := len(files) > 1 or not masses:
        labels = _labels(files, ["mass"] * bool(masses))
    points = []
    for source, file in zip(sources, files, strict=True):
        for mass in map(mass_of, masses) if masses else [None]:
            own = [] if mass is None else [mass]
            name = "_".join([file.name] * names_files + list(map(mass_text, own)))
            values = own + [value for _, value in file.coordinates[: len(labels)]]
            points.append(Point(name, values, (_located(source, mass), mass, file.folder_mass)))
    return with_labels(_Loading(format, options), points, ["mass"] * bool(masses) + labels)
