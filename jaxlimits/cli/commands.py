"""Carry out a command and print its result."""

import json
import sys
import warnings
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

import jaxlimits as jl
from jaxlimits.choosing import choices_sent_to
from jaxlimits.cli import checks, conversion, counting, destinations, inspection
from jaxlimits.cli.arguments import BATCH_COMMANDS, CHECK_COMMANDS, with_options
from jaxlimits.cli.options import calculator_of, method_of
from jaxlimits.cli.output import show
from jaxlimits.cli.runtime import mend_cache
from jaxlimits.cli.sources import load
from jaxlimits.densities.result import DensityResult
from jaxlimits.errors import printable
from jaxlimits.formats.datacard.reading import MEASUREMENT as DATACARD
from jaxlimits.limits.hypotest import HypotestResult, with_pyhf_keys
from jaxlimits.model.failure import warnings_sent_to
from jaxlimits.results.result import Result, for_json


def _from_curve(arguments: Namespace) -> Result:
    given = {name for name, value in vars(arguments).items() if value not in (None, [], "qtilde")}
    if extra := given - {"command", "json", "plot", "overwrite", "curve", "kind", "column", "points", "cl"}:
        name = "a workspace" if "workspace" in extra else f"--{min(extra).replace('_', '-')}"
        raise jl.InputError(f"{name} does not go with --curve.")
    options = {"kind": arguments.kind, "column": arguments.column, "cl": arguments.cl}
    return jl.curve_densities(arguments.curve, arguments.points, **options)


def _compute(arguments: Namespace) -> tuple[Any, Any]:
    """The model and its data, if the command has just one, and the result."""
    if arguments.command in BATCH_COMMANDS:
        from jaxlimits.cli import batches

        return None, getattr(batches, arguments.command.replace("-", "_"))(arguments)
    if arguments.command in CHECK_COMMANDS:
        return checks.compute(arguments)
    if arguments.command == "densities":
        if arguments.curve is not None:
            return None, _from_curve(arguments)
        if arguments.workspace is None or arguments.kind or arguments.column:
            raise jl.InputError("give a workspace, or --curve FILE. --kind and --column go with the latter.")
    problem = load(arguments)
    return problem, _infer(arguments, *problem)


def _infer(arguments: Namespace, model: Any, data: Any) -> Result:
    if arguments.command == "fit":
        return jl.fit(model, data)
    calculator = calculator_of(arguments)
    if arguments.command == "significance":
        return jl.significance(model, data, mu=arguments.mu, calculator=calculator)
    if arguments.command == "interval":
        options = {"method": method_of(arguments), "calculator": calculator, "parameter": arguments.parameter}
        return jl.interval(model, data, arguments.cl, **options)
    options = {"statistic": arguments.test_stat, "calculator": calculator}
    if arguments.command == "cls":
        return jl.hypotest(model, data, arguments.test_poi, **options)
    if arguments.command == "densities":
        return jl.densities(model, data, arguments.points, cl=arguments.cl, **options)
    options |= {"method": method_of(arguments), "output": arguments.output}
    if arguments.scheduler is None:
        return jl.upper_limit(model, data, arguments.cl, **options)
    from jaxlimits.cli.batches import cluster

    with cluster(arguments.scheduler) as client:
        return jl.upper_limit(model, data, arguments.cl, **options, executor=client)


class _Warnings:
    """Prints each warning once, as soon as it is known, and keeps them for the JSON."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.notes: list[str] = []

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            print(f"jaxlimits: note: {message}", file=sys.stderr, flush=True)

    def show(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
            print(f"jaxlimits: warning: {printable(with_options(message))}", file=sys.stderr)


def _print_json(fields: dict[str, Any], shown: _Warnings) -> None:
    messages = list(dict.fromkeys([*shown.messages, *fields.get("warnings", ())]))
    show(json.dumps(for_json(fields | {"warnings": messages}), indent=2, allow_nan=False))


def _print_result(result: Any, arguments: Namespace, shown: _Warnings) -> None:
    if arguments.json:
        _print_json(with_pyhf_keys(result) if isinstance(result, HypotestResult) else result.to_dict(), shown)
    elif arguments.command == "yields":
        show(result._table(result._rows(arguments.summed)))
    else:
        show(result._table())
        if isinstance(result, DensityResult):
            show(f"\n{result._points()}")
    for message in getattr(result, "notes", ()):
        shown.note(message)
    for message in result.warnings:
        shown.show(message)


def _say_which_bands(arguments: Namespace, problem: Any, result: Any) -> None:
    """Those who come with a datacard would take them for Combine's."""
    is_card = problem and getattr(getattr(problem[0], "_origin", None), "measurement", None) == DATACARD
    is_default = getattr(result, "bands", None) == "sigma" and not (arguments.json or arguments.bands)
    if is_card and is_default and getattr(arguments, "method", "cls") in ("cls", "clsb", "pcl"):
        offer = "; --bands combine gives Combine's" * (
            arguments.calculator != "auto" and result.calculator.startswith("asymptotic")
        )
        show(f"The bands are at 2.3%, 15.9%, 84.1% and 97.7%{offer}.")


def _run(arguments: Namespace, shown: _Warnings) -> bool:
    if arguments.command in ("inspect", "count"):
        command: Any = inspection if arguments.command == "inspect" else counting
        summary = command.summarise(arguments)
        if arguments.json:
            _print_json(summary, shown)
        else:
            show(command.render(summary))
        return True
    if arguments.plot is not None:
        from jaxlimits.cli import figures

        figures.require_known_type(arguments.plot)
    destinations.require_writable(arguments)
    if arguments.command == "convert":
        conversion.convert(arguments)
        return True
    # A batch would tell of each of its points.
    with nullcontext() if arguments.command in BATCH_COMMANDS else choices_sent_to(shown.note):
        problem, result = _compute(arguments)
    _print_result(result.hypotest() if arguments.command in ("toys", "merge") else result, arguments, shown)
    if arguments.command in CHECK_COMMANDS:
        checks.export(arguments, result)
    _say_which_bands(arguments, problem, result)
    if arguments.plot is not None:
        figures.write(arguments, problem, result)
    return arguments.command != "scan" or result.ok


def run(arguments: Namespace) -> bool:
    """Tells whether all that was asked for could be computed."""
    shown = _Warnings()
    with warnings.catch_warnings(), warnings_sent_to(shown.show):
        warnings.simplefilter("ignore", jl.ReliabilityWarning)
        mend_cache()
        return _run(arguments, shown)
