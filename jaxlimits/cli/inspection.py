"""What a workspace holds."""

import json
from typing import Any

from jaxlimits.histfactory.loading import Workspace
from jaxlimits.histfactory.parameters import ParameterSet
from jaxlimits.results.display import Row, table


def _parameter(parameter: ParameterSet) -> dict[str, Any]:
    constraint = "none" if parameter.auxiliary is None else "normal" if parameter.tau is None else "poisson"
    return {
        "name": parameter.name,
        "types": parameter.kinds,
        "size": parameter.size,
        "constraint": constraint,
        "fixed": parameter.fixed.tolist(),
    }


def summarise(workspace: Workspace) -> dict[str, Any]:
    patchset = workspace.patchset
    return {
        "measurement": workspace.measurement.name,
        "measurements": workspace.measurement_names,
        "poi": workspace.measurement.poi,
        "channels": [
            {
                "name": channel.name,
                "bins": channel.bins,
                "observed": channel.observed.tolist(),
                "samples": [{"name": s.name, "yields": s.nominal.tolist()} for s in channel.samples],
            }
            for channel in workspace.channels
        ],
        "parameters": [_parameter(p) for p in sorted(workspace.parameters, key=lambda p: p.name)],
        "patches": [{"name": n, "values": values} for n, values in patchset.values.items()]
        if patchset
        else [],
    }


def _fixed(flags: list[bool]) -> str:
    return "fixed" if all(flags) else f"{sum(flags)} fixed" if any(flags) else ""


def render(summary: dict[str, Any]) -> str:
    poi, parameters = summary["poi"], summary["parameters"]
    missing = all(poi.split("[")[0] != p["name"] != poi for p in parameters)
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
        yields.append(
            (channel["name"], str(channel["bins"]), "(observed)", f"{sum(channel['observed']):.6g}")
        )
        yields += [("", "", sample["name"], f"{sum(sample['yields']):.6g}") for sample in channel["samples"]]
    listed: list[Row] = [("parameter", "type", "size", "constraint", "")]
    listed += [
        (p["name"], ", ".join(p["types"]), str(p["size"]), p["constraint"], _fixed(p["fixed"]))
        for p in parameters
    ]
    sections = [head, yields, listed]
    if summary["patches"]:
        sections.append(
            [("patch", "values"), *((p["name"], json.dumps(p["values"])) for p in summary["patches"])]
        )
    return "\n\n".join(map(table, sections))
