"""From WORKSPACE and its options to a model and its data."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import jaxlimits as jl
from jaxlimits.binned.edits.blinding import open_channels
from jaxlimits.binned.edits.editing import channel_names
from jaxlimits.errors import printable, quoted
from jaxlimits.formats.families import family_of_files
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.loading import read_any
from jaxlimits.formats.recognition import FORMATS, opened
from jaxlimits.model.failure import without_warnings
from jaxlimits.model.family import Family
from jaxlimits.model.provenance import with_reader_warnings

NO_WORKSPACE = "this needs a workspace of binned samples, and the file holds another model."


def split_names(items: list[str] | None, whole: Collection[str]) -> list[str] | None:
    """At commas, unless they are part of a name."""
    if items is None:
        return None
    names = (
        name
        for item in items
        for name in ([item] if {item, item.rpartition("=")[0]} & {*whole} else item.split(","))
    )
    return [name if name in whole else name.strip() for name in names]


def _held(item: str, whole: Collection[str]) -> Any:
    name, separator, value = item.rpartition("=")
    if not separator or item in whole:
        return item
    try:
        return {name: float(value)}
    except ValueError:
        raise jl.InputError(f"--fix takes NAME or NAME=VALUE, but {quoted(value)} is no number.") from None


@dataclass(frozen=True)
class Edits:
    poi: list[str] | None
    fix: list[str] | None
    channels: list[str] | None
    is_blind: bool
    unblind: list[str] | None
    inject: float | None

    @classmethod
    def of(cls, arguments: Namespace) -> "Edits":
        is_blind = bool(arguments.blind) or arguments.inject is not None
        if arguments.unblind and not is_blind:
            raise jl.InputError("--unblind needs --blind or --inject.")
        return cls(
            arguments.poi, arguments.fix, arguments.channels, is_blind, arguments.unblind, arguments.inject
        )

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def before_blinding(self, workspace: jl.Workspace) -> jl.Workspace:
        names = workspace.used_parameters
        if poi := split_names(self.poi, names):
            workspace = workspace.with_poi(tuple(poi))
        if held := split_names(self.fix, names):
            workspace = workspace.fix(*(_held(item, names) for item in held))
        if self.channels:
            workspace = workspace.select(channels=split_names(self.channels, channel_names(workspace)))
        return workspace

    def blinded_channels(self, workspace: jl.Workspace) -> list[str]:
        names = channel_names(workspace)
        kept = open_channels(workspace, split_names(self.unblind, names)) if self.is_blind else names
        return [c.name for c in workspace.channels if c.is_blinded or c.name not in kept]

    def model_before_blinding(self, loaded: Loaded) -> Loaded:
        if self.channels or self.unblind:
            raise jl.InputError("--channels and --unblind need a workspace, and this model has other parts.")
        names = loaded.likelihood.parameter_layout.names
        loaded = loaded.with_poi(tuple(poi)) if (poi := split_names(self.poi, names)) else loaded
        held = [_held(item, names) for item in split_names(self.fix, names) or ()]
        return loaded.edited(lambda model: model.fix(*held))

    def applied(self, content: jl.Workspace | Loaded) -> jl.Workspace | Loaded:
        if isinstance(content, Loaded):
            loaded = self.model_before_blinding(content)
            return loaded.blind(self.inject) if self.is_blind else loaded
        workspace = self.before_blinding(content)
        if not self.is_blind:
            return workspace
        return workspace.blind(
            unblind=split_names(self.unblind, channel_names(workspace)), inject=self.inject
        )

    def announce(self) -> None:
        if self.is_blind:
            where = f"outside {', '.join(self.unblind)}" if self.unblind else "of all channels"
            signal = "no signal" if self.inject is None else f"a signal of {self.inject:g}"
            note = f"blinded: the observed counts {where} are replaced by those expected with {signal}."
            print(f"jaxlimits: {printable(note)}", file=sys.stderr)


def _keywords(pairs: list[str] | None) -> dict[str, str] | None:
    for pair in (pair for pair in pairs or () if "=" not in pair):
        raise jl.InputError(f"--keyword takes WORD=VALUE, not {quoted(pair)}.")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None


def reader_options(arguments: Namespace) -> dict[str, Any]:
    options = {
        key: getattr(arguments, key) for key in ("mass", "signal_map", "patchset", "name", "measurement")
    }
    of_cards = {"keywords": _keywords(arguments.keyword), "mask": split_names(arguments.mask, ())}
    return options | of_cards | {"patches": arguments.patch}


def source_of(arguments: Namespace) -> Any:
    """A path, a list of them, or a dict of them if any is given as LABEL=CARD."""
    items = [arguments.workspace] if isinstance(arguments.workspace, str) else arguments.workspace
    labelled = [None if os.path.lexists(item) else re.fullmatch(r"(\w+)=(.+)", item) for item in items]
    if not any(labelled):
        return arguments.workspace
    pairs = enumerate(zip(labelled, items, strict=True), 1)
    cards = dict((found[1], found[2]) if found else (f"ch{index}", item) for index, (found, item) in pairs)
    if len(cards) < len(items):
        raise jl.InputError("two cards have the same label.")
    return cards


def unedited(arguments: Namespace, source: Any) -> jl.Workspace | Loaded:
    poi = tuple(split_names(arguments.poi, ()) or ()) or None
    return read_any(source, arguments.format, poi, reader_options(arguments), sets_poi=False)


def edited(arguments: Namespace) -> jl.Workspace | Loaded:
    edits = Edits.of(arguments)
    content = edits.applied(unedited(arguments, source_of(arguments)))
    edits.announce()
    return content


def edited_workspace(arguments: Namespace) -> jl.Workspace:
    if isinstance(content := edited(arguments), Loaded):
        raise jl.InputError(NO_WORKSPACE)
    return content


def load(arguments: Namespace) -> tuple[Any, Any]:
    return with_reader_warnings(lambda: edited(arguments).model())


def _require_a_readable_point(family: Family, names: list[str] | None) -> None:
    """A file that cannot be read fails only its own point. If none can, as for a mistyped name, that is one
    error."""
    errors = []
    for point in family.chosen(names):
        try:
            # The scan gives each point its warnings.
            with without_warnings():
                family.make(*point.arguments)
        except jl.InputError as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _patched_family(arguments: Namespace, source: Any, options: dict[str, Any]) -> Family | None:
    """The points of a workspace in pyhf's JSON, if that is what the arguments name."""
    if not isinstance(source, str) or (arguments.mass and not arguments.patch and not arguments.patchset):
        return None
    content, found, given = opened(source, arguments.format, options)
    return jl.histfactory.family(content, **given) if found is FORMATS["pyhf"] else None


def load_family(arguments: Namespace) -> Family:
    edits = Edits.of(arguments)
    source = source_of(arguments)
    options = reader_options(arguments) | {"name": None}
    family = _patched_family(arguments, source, options)
    if family is not None and not edits:
        return family
    if family is None:
        masses = split_names(options.pop("mass"), ()) or ()
        sources = source if isinstance(source, list) else [source]
        family = family_of_files(sources, masses, arguments.format, options)
    if edits:
        family = family.edit(edits.applied)
    _require_a_readable_point(family, arguments.name)
    edits.announce()
    return family
