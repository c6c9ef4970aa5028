"""What a workspace holds."""

import json
from argparse import Namespace
from typing import Any

import jaxlimits as jl
from jaxlimits.binned.description import Description
from jaxlimits.binned.resolution import Resolved
from jaxlimits.cli.sources import Edits, reader_options, source_of, unedited
from jaxlimits.formats.loaded import Loaded
from jaxlimits.formats.pyhf_json.reading import read_source
from jaxlimits.formats.recognition import FORMATS, opened
from jaxlimits.model.model import poi_names
from jaxlimits.results.display import Row, table


def _parameter(parameter: Resolved, kinds: list[str]) -> dict[str, Any]:
    constraint = "none" if parameter.auxiliary is None else "normal" if parameter.tau is None else "poisson"
    return {
        "name": parameter.name,
        "types": kinds,
        "size": parameter.size,
        "constraint": constraint,
        "fixed": parameter.fixed.tolist(),
    }


def _read(arguments: Namespace) -> tuple[Description | Loaded, dict[str, list[str]], list[str], Any]:
    """Also the types of each parameter, the names of all measurements, and the patch set."""
    source, found, _ = opened(source_of(arguments), arguments.format, reader_options(arguments))
    if found is FORMATS["pyhf"]:
        options = arguments.patch, arguments.patchset, arguments.name, arguments.measurement
        return read_source(source, *options, needs_name=False)
    content = unedited(arguments, source)
    declared = {} if isinstance(content, Loaded) else content.used_parameters
    kinds = {name: [own.role, *own.groups] for name, own in declared.items()}
    names = found.measurement_names(source) if found.measurement_names else [content.measurement]
    return content, kinds, names, None


def _of_model(loaded: Loaded, measurements: list[str]) -> dict[str, Any]:
    """It has no channels of samples."""
    model, kinds = loaded.likelihood, dict[str, str]()
    for row in model.auxiliary_constraints():
        kinds |= {name: "poisson" if tau else "normal" for name, tau in zip(row.names, row.tau, strict=True)}
    parameters = [
        {
            "name": name,
            "types": [],
            "size": 1,
            "constraint": kinds.get(name, "none"),
            "fixed": [bool(p.fixed)],
        }
        for name, p in sorted(model.parameters.items())
    ]
    head = {"measurement": loaded.measurement, "measurements": measurements}
    poi = ", ".join(poi_names(model.poi))
    return head | {"poi": poi, "channels": [], "parameters": parameters, "patches": []}


def summarise(arguments: Namespace) -> dict[str, Any]:
    edits, (description, kinds, measurements, patchset) = Edits.of(arguments), _read(arguments)
    if isinstance(description, Loaded):
        return _of_model(edits.model_before_blinding(description), measurements)
    workspace = edits.before_blinding(jl.Workspace.of(description))
    blinded = edits.blinded_channels(workspace) + [c.name for c in workspace.channels if not c.has_data]
    return {
        "measurement": workspace.measurement,
        "measurements": measurements,
        "poi": ", ".join(poi_names(workspace.poi)),
        "channels": [
            {
                "name": channel.name,
                "bins": channel.bins,
                "observed": None if channel.name in blinded else channel.observed.tolist(),
                "samples": [{"name": s.name, "yields": s.nominal.tolist()} for s in channel.samples],
            }
            for channel in workspace.channels
        ],
        "parameters": [_parameter(found, kinds[name]) for name, found in sorted(workspace.resolved.items())],
        "patches": [{"name": n, "values": values} for n, values in patchset.values.items()]
        if patchset
        else [],
    }


def _fixed(flags: list[bool]) -> str:
    return "fixed" if all(flags) else f"{sum(flags)} fixed" if any(flags) else ""


def render(summary: dict[str, Any]) -> str:
    poi, parameters = summary["poi"], summary["parameters"]
    missing = {poi, poi.split("[")[0], poi.split(", ")[0]}.isdisjoint(p["name"] for p in parameters)
    head: list[Row] = [
        ("measurement", summary["measurement"]),
        (
            "parameter of interest",
            (poi + " (no sample uses it; add a signal patch)" * missing) if poi else "none",
        ),
        ("bins", str(sum(channel["bins"] for channel in summary["channels"]))),
        ("parameters", str(sum(p["size"] for p in parameters))),
    ]
    if len(summary["measurements"]) > 1:
        head.append(("all measurements", ", ".join(summary["measurements"])))
    yields: list[Row] = [("channel", "bins", "sample", "events")]
    for channel in summary["channels"]:
        total = "blinded" if channel["observed"] is None else f"{sum(channel['observed']):.6g}"
        yields.append((channel["name"], str(channel["bins"]), "(observed)", total))
        yields += [("", "", sample["name"], f"{sum(sample['yields']):.6g}") for sample in channel["samples"]]
    listed: list[Row] = [("parameter", "type", "size", "constraint", "")]
    listed += [
        (p["name"], ", ".join(p["types"]), str(p["size"]), p["constraint"], _fixed(p["fixed"]))
        for p in parameters
    ]
    sections = [head, yields, listed]
    if not summary["channels"]:
        sections = [[row for row in head if row[0] != "bins"], listed]
    if summary["patches"]:
        sections.append(
            [("patch", "values"), *((p["name"], json.dumps(p["values"])) for p in summary["patches"])]
        )
    return "\n\n".join(map(table, sections))
