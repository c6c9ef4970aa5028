"""Find the files that the XML names, and the histograms in them."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.histfactory_xml.elements import Element
from jaxlimits.formats.root_files import Histogram, RootFiles


class Folders:
    """ROOT takes paths from the folder that it runs in, which the files do not state.

    So the top file's folder is tried, then each one above it, and last the working folder. A folder that
    has served is tried first from then on.
    """

    def __init__(self, source: Any) -> None:
        own = Path.cwd() if source == "-" else Path(os.path.abspath(Path(source).expanduser())).parent  # noqa: PTH100
        self._bases, self._found = [own, *own.parents, Path.cwd()], dict[str, Path]()

    def find(self, name: str, element: Element) -> Path:
        if name not in self._found:
            base = next((base for base in self._bases if os.path.isfile(base / name)), None)  # noqa: PTH113
            if base is None:
                searched = ", from the top file's folder, one above it, or the working folder"
                element.fail(f"there is no file {quoted(name)}{searched * (not Path(name).is_absolute())}.")
            self._found[name], self._bases = base / name, list(dict.fromkeys([base, *self._bases]))
        return self._found[name]


class Histograms:
    """Those of one channel, which must all have the bins of the first."""

    def __init__(self, files: RootFiles, folders: Folders) -> None:
        self._files, self._folders = files, folders
        self.shape: tuple[int, ...] = ()
        self.edges: tuple[np.ndarray, ...] = ()

    def read(
        self, element: Element, inherited: dict[str, str], side: str = "", needs_errors: bool = False
    ) -> Histogram:
        """Flattened. `side` is High or Low for a variation."""
        stated = inherited | element.attributes
        file = stated.get(f"HistoFile{side}") or stated.get("InputFile") or inherited.get("InputFile")
        folder = stated.get(f"HistoPath{side}", stated.get("HistoPath", ""))
        name = f"{folder.rstrip('/')}/{element.word(f'HistoName{side}')}".lstrip("/")
        path = self._folders.find(file or element.fail("needs the attribute InputFile."), element)
        try:
            found = self._files.histogram(path, name, needs_errors=needs_errors)
        except InputError as error:
            element.fail(str(error))
        self.shape, self.edges = self.shape or found.values.shape, self.edges or found.edges
        if found.values.shape != self.shape:
            own, first = (" × ".join(map(str, shape)) for shape in (found.values.shape, self.shape))
            element.fail(f"the histogram {quoted(name)} has {own} bins, but the channel has {first}.")
        return Histogram(found.values.ravel(), found.variances.ravel(), found.edges)

    def yields(
        self, element: Element, inherited: dict[str, str], side: str = "", needs_errors: bool = False
    ) -> Histogram:
        """ROOT goes by the edges of such a histogram, and only by the order of the bins for errors."""
        found = self.read(element, inherited, side, needs_errors)
        for own, first in zip(found.edges, self.edges, strict=True):
            if not (abs(own - first) <= 1e-3 * np.diff(first).min()).all():
                name = quoted(element.word(f"HistoName{side}"))
                element.fail(f"the histogram {name} has other bin edges than the channel's first sample.")
        return found
