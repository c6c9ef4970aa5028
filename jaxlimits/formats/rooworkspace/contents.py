"""The named objects of one RooWorkspace, and the ways in which RooFit stores lists, ranges and numbers."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.errors import InputError, printable, quoted, suggestion
from jaxlimits.files.text import FilePath
from jaxlimits.formats.root_files import RootFiles, label_of
from jaxlimits.formats.rooworkspace.streams import DamageError, Streamed

# What follows from a member that is missing, or of another type or length than RooFit gives it.
_DAMAGE = (DamageError, LookupError, TypeError, ValueError, AttributeError, OverflowError, struct.error)
# For RooFit, this is infinite.
_OPEN_END = 1e30


def items(stored: Any) -> Any:
    """Those of a container, a string or one of RooFit's collections. A plain array is its own items."""
    if not isinstance(stored, Streamed):
        return () if stored is None else stored
    return items(stored["_list"]) if "_list" in stored.members else stored["items"]


def numbers(stored: Any) -> np.ndarray:
    return np.array(items(stored), float)


def is_constant(variable: Streamed) -> bool:
    return "Constant" in items(variable["_boolAttrib"])


def ends_of(binning: Streamed) -> tuple[float, float]:
    if binning.kind == "RooRangeBinning":
        lower, upper = numbers(binning["_range"])
    elif binning.kind in ("RooUniformBinning", "RooBinning"):
        lower, upper = binning["_xlo"], binning["_xhi"]
    else:
        raise InputError(f"a range of the class {quoted(binning.kind)} is not supported.")
    return -math.inf if lower <= -_OPEN_END else float(lower), math.inf if upper >= _OPEN_END else float(
        upper
    )


def edges_of(variable: Streamed) -> np.ndarray:
    binning = variable["_binning"]
    lower, upper = ends_of(binning)
    if binning.kind == "RooBinning":
        edges = numbers(binning["_boundaries"])
        return edges[(lower <= edges) & (edges <= upper)]
    bins = binning.get("_nbins") or 100
    if bins > limits.MAX_BINS:
        raise InputError(f"{quoted(variable.name)} has more bins than the limit of {limits.MAX_BINS:,}.")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.linspace(lower, upper, bins + 1)


class Contents:
    """Whatever touches its objects does so within `reading`."""

    def __init__(self, files: RootFiles, path: FilePath, name: str) -> None:
        self.files, self.path = files, path
        self.place = f"{label_of(path)}, workspace {quoted(name)}"
        self.stored = files.workspace(path, name)
        with self.reading():
            self.nodes = {own.name: own for own in items(self.stored["_allOwnedNodes"])}
            self.data = {own.name: own for own in items(self.stored["_dataList"])}

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if str(error).startswith(self.place):
                raise
            self.fail(str(error))
        except _DAMAGE as error:
            cause = printable(str(error)[:200]) if isinstance(error, DamageError) else type(error).__name__
            self.fail(f"is damaged, or was not written by ROOT 6 ({cause}).")

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}") from None

    def named(self, name: str) -> Streamed:
        """As in Combine, data come first."""
        if (found := self.data.get(name) or self.nodes.get(name)) is None:
            self.fail(f"has no object {quoted(name)}. {suggestion(name, [*self.data, *self.nodes])}")
        return found

    def configurations(self) -> dict[str, Streamed]:
        """Each `ModelConfig`. Some releases of ROOT wrap them."""
        found: list[Streamed] = []
        for own in items(self.stored["_genObjects"]):
            found += items(own) if own.kind == "RooTObjWrap" else [own]
        return {own.name: own for own in found if own.kind == "RooStats::ModelConfig"}

    def members_of_set(self, name: str) -> list[Streamed]:
        """Empty for no name."""
        return list(items(items(self.stored["_namedSets"])[name])) if name else []


class Workspaces(dict[tuple[FilePath, str], Contents]):
    """By path and name. Each is read once."""

    def __init__(self, files: RootFiles) -> None:
        super().__init__()
        self.files = files

    def __missing__(self, key: tuple[FilePath, str]) -> Contents:
        return self.setdefault(key, Contents(self.files, *key))
