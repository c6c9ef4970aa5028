"""The commands for whole analyses: scans, toy studies and their files."""

import json
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxlimits as jl
from jaxlimits.batch.plane import plane_of
from jaxlimits.batch.records import exported_name
from jaxlimits.binned.edits.editing import channel_names
from jaxlimits.cli.options import calculator_of, method_of
from jaxlimits.cli.sources import edited_workspace, load, load_family, split_names
from jaxlimits.errors import quoted
from jaxlimits.files.writing import write_text


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise jl.InputError("--scheduler needs Dask: pip install 'jaxlimits[dask]'.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise jl.InputError(f"no Dask scheduler answers at {quoted(address)}.") from None
    with client:
        if not client.nthreads():
            print("jaxlimits: waiting for the cluster's first worker.", file=sys.stderr)
        yield client


def scan(arguments: Namespace) -> Any:
    options = {"method": method_of(arguments), "calculator": calculator_of(arguments)}
    options |= {"cl": arguments.cl, "mu": arguments.test_poi, "statistic": arguments.test_stat}
    family = load_family(arguments)
    with cluster(arguments.scheduler) as client:
        return jl.scan(family, arguments.name, **options, output=arguments.output, executor=client)


def toys(arguments: Namespace) -> Any:
    calculator = jl.Toys(arguments.toys, arguments.seed, nuisance=arguments.nuisance, first=arguments.first)
    options = {
        "statistic": arguments.test_stat,
        "output": arguments.output,
        "batch_size": arguments.batch_size,
    }
    model, data = load(arguments)
    with cluster(arguments.scheduler) as client:
        return jl.toy_study(
            model, data, arguments.test_poi, calculator=calculator, **options, executor=client
        )


def merge(arguments: Namespace) -> Any:
    return jl.merge_toys(*arguments.files, output=arguments.output, overwrite=arguments.overwrite)


def held_values(pairs: list[str]) -> dict[str, Any] | None:
    held: dict[str, Any] = {}
    for pair in pairs:
        label, separator, value = pair.rpartition("=")
        if not separator:
            raise jl.InputError(f"--where takes LABEL=VALUE, not {quoted(pair)}.")
        try:
            held[label] = float(value)
        except ValueError:
            held[label] = value
    return held or None


def _read_scans(paths: list[str]) -> Any:
    if len(paths) == 1:
        return jl.read_scan(paths[0])
    names = [re.sub(r"(\.jsonl?)?(\.gz)?$", "", Path(path).name) for path in paths]
    names = names if len(set(names)) == len(names) else paths
    return jl.best_expected({name: jl.read_scan(path) for name, path in zip(names, paths, strict=True)})


def export(arguments: Namespace) -> Any:
    result, where = _read_scans(arguments.results), held_values(arguments.where)
    if arguments.theory is None and (arguments.reference is not None or arguments.unit is not None):
        raise jl.InputError("--reference and --unit need --theory.")
    if arguments.theory is not None or arguments.theory_error is not None:
        options = {"reference": arguments.reference, "unit": arguments.unit}
        result = result.with_theory(arguments.theory, arguments.theory_error, **options)
    options = {"where": where, "smooth": arguments.smooth, "boundary": arguments.boundary}
    if arguments.csv:
        result.to_csv(arguments.csv, overwrite=arguments.overwrite)
    if arguments.contours:
        lines = result.contours(arguments.axes, **options)
        content = {
            "format": "jaxlimits-contours",
            "format_version": 1,
            "axes": plane_of(result.points, arguments.axes, where).labels,
            **({"blinded": True} if result.blinded else {}),
            "contours": {
                exported_name(name, result.blinded): [line.tolist() for line in parts]
                for name, parts in lines.items()
            },
        }
        write_text(arguments.contours, json.dumps(content) + "\n", arguments.overwrite)
    if arguments.hepdata:
        result.to_hepdata(arguments.hepdata, arguments.axes, overwrite=arguments.overwrite, **options)
    return result


def model_independent(arguments: Namespace) -> Any:
    workspace = edited_workspace(arguments)
    regions, control = (
        split_names(given, channel_names(workspace)) for given in (arguments.regions, arguments.control)
    )
    options = {"luminosity": arguments.luminosity, "cl": arguments.cl, "calculator": calculator_of(arguments)}
    result = jl.model_independent(workspace, regions or [], control=control, **options)
    if arguments.csv:
        result.to_csv(arguments.csv, overwrite=arguments.overwrite)
    if arguments.latex:
        result.to_latex(arguments.latex, overwrite=arguments.overwrite)
    return result
