"""Find the format of a file from its content, and hand it to its reader."""

import importlib
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from jaxlimits.binned.description import Description
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.json_text import MAX_BYTES
from jaxlimits.files.text import ReadPath, describe, is_path, read_plain_text
from jaxlimits.formats.datacard import reading as datacard
from jaxlimits.formats.datacard.card import MAX_CARDS
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.pyhf_json import reading
from jaxlimits.model.inputs import require_double_precision
from jaxlimits.model.model import Poi

# A combined card names all its parts in its first line.
_HEAD = 1 << 20
_DATACARD_LINE = re.compile(r"(?mi)^[ \t]*([ijk]max|shapes|observation|process|bin)[ \t]+\S")


class Clues(NamedTuple):
    """What a format is known by."""

    head: str  # the start of the text, without leading space; empty for parsed JSON
    has_key: Callable[[str], bool]  # whether JSON has this key
    is_root: bool = False


class Format(NamedTuple):
    title: str
    recognises: Callable[[Clues], bool]
    read: Callable[..., Description | Loaded]  # of the source and the `options` that are given
    options: tuple[str, ...] = ()
    measurement_names: Callable[[Any], list[str]] | None = None


def _of_root(title: str, recognises: Callable[[Clues], bool], folder: str) -> Format:
    """Its reader is imported late, which spares the other formats its start."""

    def reader() -> Any:
        return importlib.import_module(f"jaxlimits.formats.{folder}.reading")

    return Format(
        title,
        recognises,
        lambda source, **options: reader().read(source, **options),
        ("measurement", "poi"),
        lambda source: reader().measurement_names(source),
    )


def _is_hs3(clues: Clues) -> bool:
    is_json = clues.head[:1] in ("", "{")
    return is_json and not clues.has_key("observations") and clues.has_key("distributions")


def _is_xml(clues: Clues) -> bool:
    return clues.head.startswith("<") and re.search(r"<(Combination|Channel)\b", clues.head) is not None


def _is_datacard(clues: Clues) -> bool:
    return not clues.head.startswith(("{", "[", "<")) and bool(
        _DATACARD_LINE.search(clues.head.replace("\r", "\n"))
    )


# The first that recognises a source reads it. The last takes anything, and says what is wrong with it.
FORMATS = {
    "root": _of_root("a RooWorkspace", lambda clues: clues.is_root, "rooworkspace"),
    "datacard": Format(
        "a datacard of CMS Combine",
        _is_datacard,
        datacard.read,
        ("mass", "keywords", "mask", "signal_map", "poi"),
    ),
    "xml": _of_root("HistFactory XML", _is_xml, "histfactory_xml"),
    "hs3": _of_root("HS3 JSON", _is_hs3, "hs3"),
    "pyhf": Format("pyhf JSON", lambda _: True, reading.read, ("patches", "patchset", "name", "measurement")),
}


def _is_root_file(source: Any) -> bool:
    """A pipe is not looked into, since it can be read only once."""
    if not is_path(source) or isinstance(source, ReadPath):
        return False
    with suppress(OSError, ValueError, RuntimeError):
        if (path := Path(os.fsdecode(source)).expanduser()).is_file():
            with path.open("rb") as stream:
                return stream.read(5) == b"root\0"
    return False


def _clues(source: Any) -> Clues:
    if _is_root_file(source):
        return Clues("", lambda _: False, is_root=True)
    if not isinstance(source, ReadPath):
        return Clues("", lambda key: isinstance(source, Mapping) and key in source)
    return Clues(source.text[:_HEAD].lstrip(), lambda key: f'"{key}"' in source.text)


def _are_paths(source: Any) -> bool:
    """Whether it is a list of paths, or a dict of them by label, and not parsed JSON."""
    if isinstance(source, Mapping):
        source = () if source.keys() & {"version", "channels", "distributions"} else list(source.values())
    return isinstance(source, list | tuple) and bool(source) and all(map(is_path, source))


def _cards(source: Any, format: str | None, options: Mapping[str, Any]) -> tuple[Any, Format, dict[str, Any]]:
    paths, size = list(source.values() if isinstance(source, Mapping) else source), 0
    if len(paths) > MAX_CARDS:
        raise InputError(f"there are more cards than the limit of {MAX_CARDS:,}.")
    for index, path in enumerate(paths):
        paths[index], found, given = opened(path, format, options)
        if found is not FORMATS["datacard"]:
            raise InputError(
                f"{describe(path, 'file')}: is no datacard, and only those are read several at once. Load "
                "each file by itself, and join them with jl.combine."
            )
        datacard.require_small(size := size + len(paths[index].text), describe(path, "file"))
    return dict(zip(source, paths, strict=True)) if isinstance(source, Mapping) else paths, found, given


def opened(source: Any, format: str | None, options: Mapping[str, Any]) -> tuple[Any, Format, dict[str, Any]]:
    """The source, read once and for all; its format; and the options that are given."""
    if format is not None and (not isinstance(format, str) or format.lower() not in FORMATS):
        raise InputError(f"there is no format {quoted(format)}. {suggestion(format, FORMATS)}")
    if _are_paths(source):
        return _cards(source, format, options)
    given = {key: value for key, value in options.items() if not (value is None or _is_empty(value))}
    reading.as_patches(given.get("patches"), source, given.get("patchset"))
    label = describe(source, "workspace")
    if is_path(source) and not (_is_root_file(source) and (format or "root").lower() == "root"):
        text = read_plain_text(source, label, MAX_BYTES)
        source = ReadPath(os.fsdecode(source))
        source.text = text
    clues = _clues(source)
    found = FORMATS[format.lower()] if format else next(f for f in FORMATS.values() if f.recognises(clues))
    for key in given:
        if key not in found.options:
            raise InputError(
                f"{label}: {key} does not apply to {found.title}, which takes {', '.join(found.options)}."
            )
    return source, found, given


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | tuple) and not value


def content_of(source: Any, format: str | None, poi: Poi, options: Mapping[str, Any]) -> Description | Loaded:
    """`poi` only tells a reader which parameters to leave free."""
    require_double_precision()
    source, found, given = opened(source, format, options)
    return found.read(source, **given, **({"poi": poi} if "poi" in found.options else {}))


def read(source: Any, format: str | None, poi: Poi, options: Mapping[str, Any]) -> Description:
    if isinstance(content := content_of(source, format, poi, options), Loaded):
        raise InputError(
            f"{describe(source, 'file')}: holds more than HistFactory channels with simple constraints, so "
            "it is no workspace. Read it as a model, with jl.load."
        )
    return content
