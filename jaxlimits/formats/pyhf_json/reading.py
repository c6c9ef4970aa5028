"""From files or parsed JSON to the description of a workspace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxlimits.binned.description import Description
from jaxlimits.errors import InputError
from jaxlimits.files import json_text
from jaxlimits.files.text import describe
from jaxlimits.formats.pyhf_json.blinding import with_marks
from jaxlimits.formats.pyhf_json.channels import Memo, check_outline, read_channels
from jaxlimits.formats.pyhf_json.parameters import declare, kinds_by_name, read_measurement
from jaxlimits.formats.pyhf_json.patches import PatchSet, apply_patch, read_patchset


class Source(NamedTuple):
    """A workspace, and what else its files hold."""

    description: Description
    kinds: dict[str, list[str]]  # the types of each parameter's modifiers
    measurement_names: list[str]
    patchset: PatchSet | None


def as_patches(patches: Any, *other_sources: Any) -> list[Any]:
    """A path or a single parsed patch counts as a list of one."""
    if not isinstance(patches, list | tuple):
        patches = [] if patches is None else [patches]
    elif patches and isinstance(patches[0], Mapping) and "op" in patches[0]:
        patches = [patches]
    if sum(isinstance(item, str) and item == "-" for item in (*other_sources, *patches)) > 1:
        raise InputError("standard input can be read only once.")
    return list(patches)


def read_source(
    source: Any,
    patches: Any,
    patchset: Any,
    name: str | None,
    measurement: str | None,
    needs_name: bool = True,
    memo: Memo | None = None,
) -> Source:
    patches = as_patches(patches, source, patchset)
    if name is not None and patchset is None:
        raise InputError("the name of a patch needs a patch set.")
    document, label = json_text.read_json(source, "workspace"), describe(source, "workspace")
    check_outline(document, label)
    offered = None if patchset is None else read_patchset(patchset)
    if offered is not None:
        offered.verify(document)
        if needs_name or name is not None:
            document = apply_patch(document, offered.patch(name), offered.label)
    for number, patch in enumerate(patches):
        role = f"patch {number}" if len(patches) > 1 else "patch"
        document = apply_patch(document, json_text.read_json(patch, role), describe(patch, role))
    check_outline(document, label)
    channels, chosen = read_channels(document, memo or {}), read_measurement(document, measurement)
    names = [entry["name"] for entry in document["measurements"]]
    kinds = kinds_by_name(channels)
    parts = with_marks([read.channel for read in channels], names), declare(channels, kinds, chosen)
    return Source(Description(*parts, chosen.poi or None, measurement=chosen.name), kinds, names, offered)


def read(
    source: Any,
    *,
    patches: Any = (),
    patchset: Any = None,
    name: str | None = None,
    measurement: str | None = None,
) -> Description:
    """See `jl.histfactory.load`."""
    return read_source(source, patches, patchset, name, measurement).description
