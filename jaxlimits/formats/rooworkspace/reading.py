"""A ROOT file whose RooWorkspace has a `ModelConfig`, as an analysis."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxlimits.binned.description import Description
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.files.text import describe, is_path
from jaxlimits.formats.hs3.analyses import SIMULATED
from jaxlimits.formats.hs3.document import Document
from jaxlimits.formats.hs3.reading import built_from
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.root_files import RootFiles
from jaxlimits.formats.rooworkspace.classes import CLASSES
from jaxlimits.formats.rooworkspace.contents import Contents, items
from jaxlimits.formats.rooworkspace.data import KINDS, Table
from jaxlimits.formats.rooworkspace.streams import Streamed
from jaxlimits.formats.rooworkspace.translation import Translation
from jaxlimits.model.model import Poi


class _Analysis(NamedTuple):
    contents: Contents
    configuration: Streamed
    data: Streamed


def _offered(source: Any, files: RootFiles) -> dict[str, _Analysis]:
    """Each `ModelConfig` with each data set of its workspace, by the name WORKSPACE/CONFIG/DATA."""
    if not is_path(source):
        raise InputError("a RooWorkspace is read from a file. Give its path.")
    path, label, found = Path(os.fsdecode(source)).expanduser(), describe(source, "file"), {}
    if not (names := files.names_of_class(path, "RooWorkspace")):
        raise InputError(
            f"{label}: is a ROOT file without a RooWorkspace. Give the XML or datacard that names it."
        )
    for name in names:
        contents = Contents(files, path, name)
        with contents.reading():
            for key, configuration in contents.configurations().items():
                for data in (own for own in contents.data.values() if own.kind in KINDS):
                    found[f"{name}/{key}/{data.name}"] = _Analysis(contents, configuration, data)
    if not found:
        raise InputError(
            f"{label}: has no RooWorkspace with both a ModelConfig and data. Give the datacard that names "
            "it, or add those."
        )
    return found


def _chosen(offered: dict[str, _Analysis], measurement: str | None, label: str) -> str:
    """Among those that have each part of `measurement` in their name, the one on observed data."""
    wanted = set() if measurement is None else set(str(measurement).split("/"))
    left = (
        [measurement] if measurement in offered else [own for own in offered if wanted <= {*own.split("/")}]
    )
    if not left:
        raise InputError(
            f"{label}: has no analysis {quoted(measurement)}. {suggestion(measurement, offered)}"
        )
    for is_preferred in (
        lambda own: own.configuration.name == "ModelConfig",
        lambda own: not SIMULATED.search(own.data.name),
        lambda own: "obs" in own.data.name.lower() or own.data.name == "combData",
        lambda own: own.data.name == "data",
    ):
        left = [name for name in left if is_preferred(offered[name])] or left
    if len(left) > 1:
        raise InputError(
            f"{label}: it is not clear which analysis is meant. Choose from "
            f"{', '.join(map(quoted, left[:8]))} with measurement=NAME."
        )
    return left[0]


def _factors(pdf: Streamed) -> list[Streamed]:
    return list(items(pdf["_pdfList"])) if pdf.kind == "RooProdPdf" else [pdf]


def _channels(
    pdf: Streamed, table: Table, name: str
) -> tuple[dict[str, tuple[Streamed, Table]], list[Streamed]]:
    """The pdf and the data of each category, by its label; and the constraints that stand beside them."""
    factors = _factors(pdf)
    if (simultaneous := next((own for own in factors if own.kind == "RooSimultaneous"), None)) is None:
        return {name: (pdf, table)}, []
    category = simultaneous["_indexCat"]["_arg"]
    if category.kind != "RooCategory":
        raise InputError(
            f"the index {quoted(category.name)} is a {quoted(category.kind)}, and no RooCategory."
        )
    # The data number their states by their own copy of the category.
    states = items(table.variables.get(category.name, category)["_stateNames"])
    channels = {
        proxy.name: (proxy["_arg"], table.where(category.name, states[proxy.name]))
        for proxy in items(simultaneous["_pdfProxyList"])
    }
    return channels, [own for own in factors if own is not simultaneous]


def _document(analysis: _Analysis, name: str) -> Document:
    contents, configuration, data = analysis

    def members(key: str) -> list[Streamed]:
        return contents.members_of_set(items(configuration.get(key)))

    if members("fConditionalObsName"):
        contents.fail("its ModelConfig has conditional observables. Multiply the pdf by one for them.")
    table = Table.of(contents, data)
    channels, constraints = _channels(contents.named(items(configuration["fPdfName"])), table, data.name)
    translation, pdfs, data_sets = Translation(CLASSES, table.variables), [], []
    for label, (pdf, rows) in channels.items():
        for factor in (own for own in _factors(pdf) if own.kind == "RooRealSumPdf"):
            # A channel of HistFactory takes its name from its distribution.
            short = label if len(channels) > 1 else factor.name.removesuffix("_model")
            if short not in contents.nodes:
                translation.names[factor] = short
        pdfs.append(translation.reference(pdf))
        data_sets.append(rows.as_hs3(label, translation.leaves[pdfs[-1]]))
    others = [translation.reference(own) for own in constraints + members("fExtConstraintsName")]
    for variable in [*members("fGlobalObsName"), *items(data.get("_globalObservables"))]:
        translation.variables.get(variable.name, {}).update(const=True, value=variable["_value"])
    likelihood = {"distributions": pdfs, "data": list(channels), "aux_distributions": others}
    settings = {"likelihood": name, "parameters_of_interest": [own.name for own in members("fPOIName")]}
    return translation.document(
        contents.place,
        data=data_sets,
        likelihoods=[{"name": name, **likelihood}],
        analyses=[{"name": name, "domains": ["default_domain"], **settings}],
    )


def measurement_names(source: Any) -> list[str]:
    with RootFiles() as files:
        return list(_offered(source, files))


def read(source: Any, *, measurement: str | None = None, poi: Poi = None) -> Description | Loaded:
    """`poi` is left free, for the caller to make it the parameter of interest."""
    with RootFiles() as files:
        offered = _offered(source, files)
        name = _chosen(offered, measurement, describe(source, "file"))
        with offered[name].contents.reading():
            document = _document(offered[name], name)
    return built_from(document, None, poi)
