"""From pyhf's JSON to a model and its data."""

from typing import Any

from jaxlimits.binned.workspace import Workspace
from jaxlimits.formats.pyhf_json.reading import read
from jaxlimits.model.inputs import require_double_precision
from jaxlimits.model.model import Model
from jaxlimits.tracing.trees import Array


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
    description = read(workspace, patches=patches, patchset=patchset, name=name, measurement=measurement)
    return Workspace.of(description).model()
