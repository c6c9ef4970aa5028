"""The model and the data in a file of any format."""

from collections.abc import Mapping
from typing import Any

from jaxlimits.binned.workspace import Workspace
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.recognition import content_of
from jaxlimits.model.model import Model, Poi
from jaxlimits.model.provenance import with_reader_warnings


def read_any(
    source: Any, format: str | None, poi: Poi, options: Mapping[str, Any], *, sets_poi: bool = True
) -> Workspace | Loaded:
    """Without `sets_poi`, `poi` only tells a reader which parameters to leave free."""
    found = content_of(source, format, poi, options)
    content = found if isinstance(found, Loaded) else Workspace.of(found)
    return content.with_poi(poi) if sets_poi and poi is not None else content


def load(
    source: Any,
    *,
    format: str | None = None,
    poi: Poi = None,
    mass: Any = None,
    keywords: Mapping[str, Any] | None = None,
    mask: Any = None,
    signal_map: Any = None,
    patches: Any = (),
    patchset: Any = None,
    name: str | None = None,
    measurement: str | None = None,
) -> tuple[Model, Any]:
    """The model and the data in a file. To edit them first, use `jl.Workspace.read`.

    It reads pyhf's JSON, the datacards of CMS Combine, HistFactory XML, HS3 and RooWorkspaces.

    Args:
        source: A path (plain or gzip), "-" for standard input, or parsed JSON, whose yields may be traced.
            Several datacards are combined from a list of paths, or from a dict of them by label.
        format: "pyhf", "datacard", "xml", "hs3" or "root". By default it is found from the content.
        poi: The parameter of interest, or several, in place of the file's.
        mass: The mass hypothesis of a datacard, for its `$MASS` and `MH`. Other formats refuse it.
        keywords: The values of a datacard's other keywords, such as {"YEAR": 2018} for `$YEAR`.
        mask: The channels of a datacard to leave out, by name or wildcard.
        signal_map: Several signal strengths in place of a datacard's `r`, as for Combine's multiSignalModel:
            {".*/ggH.*": "r_ggH[1,0,10]", ...}, or a list of texts such as ".*/ggH.*:r_ggH[1,0,10]".
        patches: JSON patches, which are applied in order, after that of `patchset`.
        patchset: A patch set.
        name: The patch to take from `patchset`.
        measurement: The name of a measurement, by default the first. For HS3 that of an analysis, by default
            the one on observed data. For a ROOT file WORKSPACE/MODELCONFIG/DATA, or some of these names.

    Returns:
        The model and its data.

    Example:
        >>> model, data = jl.load("examples/search.json", poi="top_norm")
        >>> print(f"{jl.fit(model, data).params[model.poi]:.2f}")
        1.03
    """
    options = {
        "mass": mass,
        "keywords": keywords,
        "mask": mask,
        "signal_map": signal_map,
        "patches": patches,
        "patchset": patchset,
        "name": name,
        "measurement": measurement,
    }
    return with_reader_warnings(lambda: read_any(source, format, poi, options).model())
