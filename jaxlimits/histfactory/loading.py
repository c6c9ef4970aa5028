"""From files or parsed JSON to a model and its data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxlimits.errors import InputError
from jaxlimits.files import json_text
from jaxlimits.files.text import describe
from jaxlimits.histfactory import tables
from jaxlimits.histfactory.model import WorkspaceModel
from jaxlimits.histfactory.parameters import Measurement, ParameterSet, collect_parameters, read_measurement
from jaxlimits.histfactory.patches import PatchSet, apply_patch, read_patchset
from jaxlimits.histfactory.workspace import Channel, Memo, check_outline, read_channels
from jaxlimits.likelihood.inputs import require_double_precision
from jaxlimits.likelihood.model import Model
from jaxlimits.numerics.trees import Array


class Workspace(NamedTuple):
    channels: list[Channel]
    parameters: list[ParameterSet]
    measurement: Measurement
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


def read_workspace(
    source: Any,
    patches: Any,
    patchset: Any,
    name: str | None,
    measurement: str | None,
    needs_name: bool = True,
    memo: Memo | None = None,
) -> Workspace:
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
    return Workspace(channels, collect_parameters(channels, chosen), chosen, names, offered)


def model_and_data(workspace: Workspace) -> tuple[Model, dict[str, Array]]:
    channels, parameters, chosen, *_ = workspace
    model = WorkspaceModel(channels, parameters, chosen.poi)
    return model, jax.device_put(tables.observed_data(channels, parameters))


def load(
    workspace: Any,
    *,
    patches: Any = (),
    patchset: Any = None,
    name: str | None = None,
    measurement: str | None = None,
) -> tuple[Model, dict[str, Array]]:
    """The model and the data of a HistFactory workspace in pyhf's JSON.

    Each source is a path (plain or gzip) or parsed JSON, whose yields may be traced.

    Args:
        workspace: The workspace.
        patches: JSON patches, which are applied in order, after that of `patchset`.
        patchset: A patch set.
        name: The patch to take from `patchset`.
        measurement: The name of a measurement. By default the first.

    Returns:
        The model, and the data {"counts", "auxiliary"}, with channels in name order.

    Example:
        >>> model, data = jl.histfactory.load("examples/search.json")
        >>> model.poi, sorted(data)
        ('mu', ['auxiliary', 'counts'])
    """
    require_double_precision()
    return model_and_data(read_workspace(workspace, patches, patchset, name, measurement))
