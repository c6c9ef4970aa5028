"""The signal points of a search: one background and many patches."""

import copy
import hashlib
import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxlimits.binned.workspace import Workspace
from jaxlimits.errors import InputError, quoted
from jaxlimits.files import json_text
from jaxlimits.files.text import describe, is_path
from jaxlimits.formats.pyhf_json.channels import Memo, check_outline
from jaxlimits.formats.pyhf_json.patches import apply_patch, read_patchset
from jaxlimits.formats.pyhf_json.reading import as_patches, read_source
from jaxlimits.model.family import Family, Point, plain_values, with_labels


def _digest(*documents: Any) -> str:
    """Of the content, whatever the spacing, the order of keys or the compression."""
    try:
        text = json.dumps(documents, sort_keys=True, default=lambda array: array.tolist())
    except (TypeError, AttributeError):
        raise InputError("the workspace and the patches of a scan must be plain JSON values.") from None
    return hashlib.sha256(text.encode()).hexdigest()


def _parsed(patch: Any, label: str) -> Any:
    if isinstance(patch, InputError):
        raise patch
    return json_text.parse(patch, label) if isinstance(patch, bytes) else patch


@dataclass(frozen=True)
class _Patching:
    background: Any
    common: list[tuple[Any, str]]
    measurement: str | None
    shared_digest: str
    is_thread_safe = True

    def __call__(self, patch: Any, label: str) -> Any:
        return self.read(patch, label).model()

    def read(self, patch: Any, label: str) -> Workspace:
        document = self.background
        for step, name in [(_parsed(patch, label), label), *self.common]:
            document = apply_patch(document, step, name)
        source = read_source(document, (), None, None, self.measurement, memo=self._memo)
        return Workspace.of(source.description)

    @cached_property
    def _memo(self) -> Memo:
        """A patched document shares the background's samples, which are then checked only once."""
        channels = self.background["channels"]
        lists = (
            (c.get("samples") for c in channels if isinstance(c, dict)) if isinstance(channels, list) else ()
        )
        return {id(sample): None for samples in lists if isinstance(samples, list) for sample in samples}

    def __getstate__(self) -> dict[str, Any]:
        """An `id` means nothing in another process."""
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    def digest(self, patch: Any, label: str) -> str:
        return _digest(self.shared_digest, _parsed(patch, label))


def _file_points(patches: list[Any]) -> list[Point]:
    paths = [os.fsdecode(p) if is_path(p) else f"patch_{number}" for number, p in enumerate(patches)]
    stems = [Path(path).name.removesuffix(".gz").removesuffix(".json") for path in paths]
    points = []
    for name, source in zip(stems if len(set(stems)) == len(stems) else paths, patches, strict=True):
        label = describe(source, "patch")
        try:
            content = json_text.read_text(source, label) if is_path(source) else source
        except InputError as error:
            # It fails its own point, and no other.
            content = error
        points.append(Point(name, [], (content, label)))
    return points


def family(
    workspace: Any, *, patches: Any = (), patchset: Any = None, measurement: str | None = None
) -> Family:
    """The signal points of a workspace, for `jl.scan`. Every source is read once, here.

    Args:
        workspace: The background workspace: a path or parsed JSON.
        patches: With `patchset`, patches that are applied to every point after its own. Without it, each
            is a point, named after its file.
        patchset: A patch set, each of whose patches is a point.
        measurement: The name of a measurement. By default the first.

    Returns:
        The family, with its `points` by name, and the `labels` of their coordinates.

    Example:
        >>> rename = [{"op": "replace", "path": "/measurements/0/name", "value": "other"}]
        >>> list(jl.histfactory.family("examples/search.json", patches=[rename]).points)
        ['patch_0']
    """
    patches = as_patches(patches, workspace, patchset)
    background = (
        json_text.read_json(workspace, "workspace") if is_path(workspace) else copy.deepcopy(workspace)
    )
    check_outline(background, describe(workspace, "workspace"))
    if patchset is None:
        if not patches:
            raise InputError("a scan needs a patch set, or one patch for each point.")
        points, labels, patches = _file_points(patches), [], []
    else:
        offered = read_patchset(patchset)
        offered.verify(background)
        points, labels = [], offered.labels
        for name, values in offered.values.items():
            label = f"{offered.label}, patch {quoted(name)}"
            points.append(Point(name, plain_values(values, label), (offered.unparsed(name), label)))
        if not labels and points:
            labels = [f"x{index}" for index in range(len(points[0].values))]
    common = [(json_text.read_json(patch, "patch"), describe(patch, "patch")) for patch in patches]
    digest = _digest(background, [patch for patch, _ in common], measurement)
    return with_labels(_Patching(background, common, measurement, digest), points, labels)
