"""Carry out a command and print its result."""

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jaxlimits as jl
from jaxlimits.cli import counting, inspection
from jaxlimits.cli.arguments import BATCH_COMMANDS, with_options
from jaxlimits.cli.options import calculator_of, load, method_of
from jaxlimits.curves.result import DensityResult
from jaxlimits.errors import printable
from jaxlimits.histfactory.loading import read_workspace
from jaxlimits.inference.hypothesis import HypotestResult, with_pyhf_keys
from jaxlimits.likelihood.result import Result, for_json


def _from_curve(arguments: Namespace) -> Result:
    given = {name for name, value in vars(arguments).items() if value not in (None, [], "qtilde")}
    if extra := given - {"command", "json", "curve", "kind", "column", "points", "cl"}:
        name = "a workspace" if "workspace" in extra else f"--{min(extra).replace('_', '-')}"
        raise jl.InputError(f"{name} does not go with --curve.")
    options = {"kind": arguments.kind, "column": arguments.column, "cl": arguments.cl}
    return jl.curve_densities(arguments.curve, arguments.points, **options)


def _compute(arguments: Namespace) -> Any:
    if arguments.command in BATCH_COMMANDS:
        from jaxlimits.cli import batches

        return getattr(batches, arguments.command)(arguments)
    if arguments.command == "densities":
        if arguments.curve is not None:
            return _from_curve(arguments)
        if arguments.workspace is None or arguments.kind or arguments.column:
            raise jl.InputError("give a workspace, or --curve FILE. --kind and --column go with the latter.")
    model, data = load(arguments)
    if arguments.command == "fit":
        return jl.fit(model, data)
    calculator = calculator_of(arguments)
    if arguments.command == "significance":
        return jl.significance(model, data, mu=arguments.mu, calculator=calculator)
    if arguments.command == "interval":
        options = {"method": method_of(arguments), "calculator": calculator, "parameter": arguments.parameter}
        return jl.interval(model, data, arguments.cl, **options)
    statistic = arguments.test_stat
    if arguments.command == "cls":
        return jl.hypotest(model, data, arguments.test_poi, statistic=statistic, calculator=calculator)
    if arguments.command == "densities":
        return jl.densities(
            model, data, arguments.points, statistic=statistic, calculator=calculator, cl=arguments.cl
        )
    method = method_of(arguments)
    return jl.upper_limit(
        model, data, arguments.cl, method=method, statistic=statistic, calculator=calculator
    )


def _print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(for_json(fields), indent=2, allow_nan=False))


def _print_summary(summary: dict[str, Any], render: Callable[..., str], arguments: Namespace) -> bool:
    _print_json(summary) if arguments.json else print(render(summary))
    return True


def run(arguments: Namespace) -> bool:
    """Tells whether all that was asked for could be computed."""
    if arguments.command == "inspect":
        sources = (
            arguments.workspace,
            arguments.patch,
            arguments.patchset,
            arguments.name,
            arguments.measurement,
        )
        summary = inspection.summarise(read_workspace(*sources, needs_name=False))
        return _print_summary(summary, inspection.render, arguments)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        # A damaged or read-only cache only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        if arguments.command == "count":
            return _print_summary(counting.summarise(arguments), counting.render, arguments)
        result = _compute(arguments)
    if arguments.json:
        _print_json(with_pyhf_keys(result) if isinstance(result, HypotestResult) else result.to_dict())
    else:
        print(result._table())
        if isinstance(result, DensityResult):
            print(f"\n{result._points()}")
    sys.stdout.flush()
    for message in result.warnings:
        print(f"jaxlimits: warning: {printable(with_options(message))}", file=sys.stderr)
    return arguments.command != "scan" or result.ok
