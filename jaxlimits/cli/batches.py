"""The commands for whole analyses: scans, toy studies and their files."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jaxlimits as jl
from jaxlimits.batch import storage
from jaxlimits.cli.options import calculator_of, method_of
from jaxlimits.cli.sources import load, load_family
from jaxlimits.errors import quoted


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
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
    with _cluster(arguments.scheduler) as client:
        return jl.scan(family, arguments.name, **options, output=arguments.output, executor=client)


def toys(arguments: Namespace) -> Any:
    calculator = jl.Toys(arguments.toys, arguments.seed, nuisance=arguments.nuisance, first=arguments.first)
    options = {
        "statistic": arguments.test_stat,
        "output": arguments.output,
        "batch_size": arguments.batch_size,
    }
    model, data = load(arguments)
    with _cluster(arguments.scheduler) as client:
        return jl.toy_study(
            model, data, arguments.test_poi, calculator=calculator, **options, executor=client
        )


def merge(arguments: Namespace) -> Any:
    return jl.merge_toys(*arguments.files, output=arguments.output)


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


def export(arguments: Namespace) -> Any:
    result, where = jl.read_scan(arguments.results), held_values(arguments.where)
    for target in filter(None, (arguments.csv, arguments.contours)):
        if storage.as_path(target).resolve() == storage.as_path(arguments.results).resolve():
            raise jl.InputError("an export cannot replace the results themselves.")
    if arguments.csv:
        result.to_csv(arguments.csv, overwrite=arguments.overwrite)
    if arguments.contours:
        lines = result.contours(arguments.axes, where=where)
        content = {
            "format": "jaxlimits-contours",
            "format_version": 1,
            "axes": result._plane(arguments.axes, where)[0],
            "contours": {name: [line.tolist() for line in parts] for name, parts in lines.items()},
        }
        storage.write_text(arguments.contours, json.dumps(content) + "\n", arguments.overwrite)
    if arguments.hepdata:
        result.to_hepdata(arguments.hepdata, arguments.axes, where=where, overwrite=arguments.overwrite)
    return result
