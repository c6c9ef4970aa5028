"""Find the histograms and the objects of RooWorkspaces that a card's `shapes` lines name."""

import filecmp
import os
import re
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from jaxlimits.errors import InputError, quoted
from jaxlimits.formats.datacard.card import Card, Nuisance, ShapesLine
from jaxlimits.formats.root_files import Histogram
from jaxlimits.formats.rooworkspace.contents import Contents, Workspaces
from jaxlimits.formats.rooworkspace.data import histogram_of
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.model.failure import warn

_TABLES = (".csv", ".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")


@lru_cache(16)
def _keyword_pattern(words: tuple[str, ...]) -> re.Pattern[str]:
    """No sign ends a keyword, as in $PROCESS_$SYSTEMATIC, so the longest that fits is taken."""
    return re.compile(rf"\$({'|'.join(map(re.escape, sorted(words, key=len, reverse=True)))}|[A-Za-z]+)")


def shapes_line(card: Card, channel: str, process: str) -> ShapesLine | None:
    keys = (channel, process), (channel, "*"), ("*", process), ("*", "*")
    return next((card.shapes[key] for key in keys if key in card.shapes), None)


def located(card: Card, name: str, place: str) -> Path:
    """Combine looks in the working directory first, but combineCards.py points beside each card."""
    candidates = [card.folder / name, Path(name)] if card.is_combined else [Path(name), card.folder / name]
    found = list(filter(_is_readable, candidates))
    if len(found) == 2 and not (
        found[0].samefile(found[1]) or filecmp.cmp(found[0], found[1], shallow=False)
    ):
        taken = "beside the card" if card.is_combined else "in the working directory"
        warn(
            f"{place}: different files {quoted(name)} lie in the working directory and beside the card. As "
            f"in Combine, the one {taken} is read. Rename one of them, or give the full path."
        )
    return found[0] if found else card.folder / name


class Templates:
    """The histograms of one process in one channel. `line` is None for a plain count."""

    def __init__(
        self, card: Card, channel: str, process: str, keywords: Mapping[str, str], workspaces: Workspaces
    ) -> None:
        self._card = card
        self._files, self._workspaces = workspaces.files, workspaces
        self._keywords = {**keywords, "CHANNEL": channel, "PROCESS": process, "SYSTEMATIC": ""}
        self._pattern = _keyword_pattern(tuple(self._keywords))
        self.name = f"{quoted(process)} in {quoted(channel)}"
        line = shapes_line(card, channel, process)
        if line is None and card.shapes:
            raise InputError(
                f"{card.label}: no shapes line covers {self.name}. For a channel that is one count, add "
                "the line shapes * CHANNEL FAKE."
            )
        self.line = None if line is None or line.file == "FAKE" else line
        if self.line is not None:
            _require_histograms(self.line)

    def _filled(self, pattern: str, systematic: str) -> str:
        def value(found: re.Match[str]) -> str:
            if (word := found[1]) in self._keywords:
                return systematic if word == "SYSTEMATIC" else self._keywords[word]
            if word.startswith("MASS"):
                raise InputError("$MASS needs a value. Pass mass=M, such as 125.")
            raise InputError(f"the keyword {quoted(found[0])} needs a value. Pass keywords={{...}}.")

        return self._pattern.sub(value, pattern)

    def _path(self, systematic: str) -> Path:
        assert self.line is not None
        if (name := self._filled(self.line.file, systematic)) not in self._card.paths:
            self._card.paths[name] = located(self._card, name, self.line.place)
        return self._card.paths[name]

    def _in_workspace(self, path: Path, name: str) -> tuple[Contents, str]:
        workspace, _, own = name.partition(":")
        return self._workspaces[path, workspace], own

    def stored(self) -> tuple[Contents, Streamed] | None:
        """The nominal object, if it lies in a RooWorkspace."""
        if self.line is None or not self.line.is_in_workspace:
            return None
        try:
            contents, name = self._in_workspace(self._path(""), self._filled(self.line.nominal or "", ""))
            return contents, contents.named(name)
        except InputError as error:
            raise InputError(f"{self.line.place}: {error}") from None

    def is_histogram(self) -> bool:
        found = self.stored()
        return found is None or found[1].kind == "RooDataHist"

    def _has(self, pattern: str | None, systematic: str) -> bool:
        assert self.line is not None
        try:
            path = self._path(systematic)
            name = self._filled(pattern or "", systematic)
            if ":" in name and _is_readable(path):
                contents, own = self._in_workspace(path, name)
                return own in contents.data or own in contents.nodes
            return _is_readable(path) and self._files.class_of(path, name) is not None
        except InputError as error:
            raise InputError(f"{self.line.place}: {error}") from None

    def has_nominal(self) -> bool:
        return self.line is not None and self._has(self.line.nominal, "")

    def _read(
        self, pattern: str | None, systematic: str, place: str, needs_errors: bool = False
    ) -> Histogram:
        try:
            path, name = self._path(systematic), self._filled(pattern or "", systematic)
            if ":" not in name:
                return self._files.histogram(path, name, needs_errors)
            contents, own = self._in_workspace(path, name)
            with contents.reading():
                return histogram_of(contents.named(own))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def nominal(self, needs_errors: bool = False) -> Histogram:
        assert self.line is not None
        return self._read(self.line.nominal, "", self.line.place, needs_errors)

    def stem_of(self, nuisance: Nuisance) -> str | None:
        """That of its histograms, if there is either."""
        if self.line is None or self.line.varied is None:
            return None
        for stem in nuisance.stems:
            if self._has(self.line.varied, f"{stem}Up") or self._has(self.line.varied, f"{stem}Down"):
                return stem
        return None

    def varied(self, nuisance: Nuisance) -> tuple[Histogram, Histogram]:
        """Up and down."""
        if self.line is None or self.line.varied is None:
            cause = "is a count" if self.line is None else "has a shapes line that names no variations"
            raise InputError(
                f"{nuisance.place}: {quoted(nuisance.name)} is a shape, but {self.name} {cause}. Write - "
                "there, or use shape? for a factor."
            )
        stem = (len(nuisance.stems) > 1 and self.stem_of(nuisance)) or nuisance.stems[0]
        up, down = (self._read(self.line.varied, stem + side, nuisance.place) for side in ("Up", "Down"))
        return up, down


def _is_readable(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.R_OK)  # noqa: PTH113


def _require_histograms(line: ShapesLine) -> None:
    if line.file.endswith(_TABLES):
        raise InputError(
            f"{line.place}: shapes in a table such as {quoted(line.file)} are not supported. Save them as "
            "histograms with uproot, or pass them to jl.Workspace."
        )
