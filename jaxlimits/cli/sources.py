"""From WORKSPACE and its options to a model and its data."""

import sys
from argparse import Namespace
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import jaxlimits as jl
from jaxlimits.binned.blinding import open_channels
from jaxlimits.binned.editing import channel_names
from jaxlimits.errors import printable, quoted
from jaxlimits.formats.loading import opened
from jaxlimits.likelihood.family import Family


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
        return [name for name in names if name not in kept]

    def applied(self, workspace: jl.Workspace) -> jl.Workspace:
        workspace = self.before_blinding(workspace)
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


def reader_options(arguments: Namespace) -> dict[str, Any]:
    options = {key: getattr(arguments, key) for key in ("mass", "patchset", "name", "measurement")}
    return options | {"patches": arguments.patch}


def edited_workspace(arguments: Namespace) -> jl.Workspace:
    edits = Edits.of(arguments)
    workspace = jl.Workspace.read(arguments.workspace, format=arguments.format, **reader_options(arguments))
    workspace = edits.applied(workspace)
    edits.announce()
    return workspace


def load(arguments: Namespace) -> tuple[Any, Any]:
    return edited_workspace(arguments).model()


def load_family(arguments: Namespace) -> Family:
    edits, options = Edits.of(arguments), reader_options(arguments) | {"name": None}
    source, _, given = opened(arguments.workspace, arguments.format, options)
    family = jl.histfactory.family(source, **given)
    if not edits:
        return family
    # A mistyped name is one error, not one for each point.
    try:
        first = family.make(*family.chosen(arguments.name)[0].arguments)[0]._origin
    except jl.InputError:
        pass
    else:
        edits.blinded_channels(edits.before_blinding(first))
    edits.announce()
    return family.edit(edits.applied)
