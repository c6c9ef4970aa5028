"""Carry out a command and print its result."""

import json
import sys
import warnings
from argparse import Namespace
from typing import Any

import jaxlimits as jl
from jaxlimits.cli import counting, inspection
from jaxlimits.cli.arguments import with_options
from jaxlimits.curves.result import DensityResult
from jaxlimits.histfactory.loading import read_workspace
from jaxlimits.likelihood.result import Result, for_json

# The class of each calculator, and its keyword for each option.
_CALCULATORS: dict[str, tuple[str, dict[str, str]]] = {
    "asymptotic": ("Asymptotic", {"sigma": "sigma", "nuisance": "nuisance"}),
    "exact": ("Exact", {}),
    "toys": ("Toys", {"toys": "n", "seed": "key", "importance": "importance", "nuisance": "nuisance"}),
}


def _method(arguments: Namespace) -> Any:
    name, min_power, shortest = arguments.method, arguments.min_power, getattr(arguments, "shortest", None)
    if name != "bayes" and (arguments.prior or shortest):
        raise jl.InputError(f"--{'shortest' if shortest else 'prior'} needs --method bayes.")
    method = {
        "cls": jl.CLs(),
        "clsb": jl.CLsb(),
        "pcl": jl.PowerConstrained(),
        "bayes": jl.Bayesian(arguments.prior or "flat", "shortest" if shortest else "central"),
        "wilks": jl.Wilks(),
        "central": jl.Central(),
        "upper": jl.OneSided("upper"),
        "lower": jl.OneSided("lower"),
        "fc": jl.FeldmanCousins(),
    }[name]
    if min_power is None:
        return method
    if arguments.command == "limit" and name != "pcl":
        raise jl.InputError("--min-power needs --method pcl.")
    return jl.PowerConstrained(min_power, method=None if name == "pcl" else method)


def _calculator(arguments: Namespace) -> Any:
    name = arguments.calculator or ("asymptotic" if arguments.toys is None else "toys")
    make, keywords = _CALCULATORS[name]
    options = {option for _, own in _CALCULATORS.values() for option in own}
    given = {option: value for option in sorted(options) if (value := getattr(arguments, option)) is not None}
    for option in given:
        if option not in keywords:
            raise jl.InputError(f"--{option} does not apply to --calculator {name}.")
    return getattr(jl, make)(**{keywords[option]: value for option, value in given.items()})


def _from_curve(arguments: Namespace) -> Result:
    given = {name for name, value in vars(arguments).items() if value not in (None, [], "qtilde")}
    if extra := given - {"command", "json", "curve", "kind", "column", "points", "cl"}:
        name = "a workspace" if "workspace" in extra else f"--{min(extra).replace('_', '-')}"
        raise jl.InputError(f"{name} does not go with --curve.")
    options = {"kind": arguments.kind, "column": arguments.column, "cl": arguments.cl}
    return jl.curve_densities(arguments.curve, arguments.points, **options)


def _compute(arguments: Namespace) -> Result:
    if arguments.command == "densities":
        if arguments.curve is not None:
            return _from_curve(arguments)
        if arguments.workspace is None or arguments.kind or arguments.column:
            raise jl.InputError("give a workspace, or --curve FILE. --kind and --column go with the latter.")
    model, data = jl.histfactory.load(
        arguments.workspace,
        patches=arguments.patch,
        patchset=arguments.patchset,
        name=arguments.name,
        measurement=arguments.measurement,
    )
    if arguments.command == "fit":
        return jl.fit(model, data)
    calculator = _calculator(arguments)
    if arguments.command == "significance":
        return jl.significance(model, data, mu=arguments.mu, calculator=calculator)
    if arguments.command == "interval":
        options = {"method": _method(arguments), "calculator": calculator, "parameter": arguments.parameter}
        return jl.interval(model, data, arguments.cl, **options)
    statistic = arguments.test_stat
    if arguments.command == "cls":
        return jl.hypotest(model, data, arguments.test_poi, statistic=statistic, calculator=calculator)
    if arguments.command == "densities":
        return jl.densities(
            model, data, arguments.points, statistic=statistic, calculator=calculator, cl=arguments.cl
        )
    method = _method(arguments)
    return jl.upper_limit(
        model, data, arguments.cl, method=method, statistic=statistic, calculator=calculator
    )


def _print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(for_json(fields), indent=2, allow_nan=False))


def run(arguments: Namespace) -> None:
    if arguments.command == "inspect":
        sources = (
            arguments.workspace,
            arguments.patch,
            arguments.patchset,
            arguments.name,
            arguments.measurement,
        )
        summary = inspection.summarise(read_workspace(*sources, needs_name=False))
        return _print_json(summary) if arguments.json else print(inspection.render(summary))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        # A damaged or read-only cache only costs time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        if arguments.command == "count":
            summary = counting.summarise(arguments)
            return _print_json(summary) if arguments.json else print(counting.render(summary))
        result = _compute(arguments)
    if arguments.json:
        fields = result.to_dict()
        if arguments.command == "cls":
            fields |= {"CLs_obs": fields["cls"], "CLs_exp": fields["expected"]}
        _print_json(fields)
    else:
        print(result._table())
        if isinstance(result, DensityResult):
            print(f"\n{result._points()}")
    sys.stdout.flush()
    for message in result.warnings:
        print(f"jaxlimits: warning: {with_options(message)}", file=sys.stderr)
