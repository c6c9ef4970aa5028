"""The commands and their options."""

import argparse
from typing import Any, NoReturn

from jaxlimits import __version__
from jaxlimits.cli.check_arguments import add_check, add_yields
from jaxlimits.cli.export_arguments import add_export, add_model_independent
from jaxlimits.errors import printable

METHODS = ("cls", "clsb", "pcl", "fc", "bayes")
INTERVAL_METHODS = ("wilks", "central", "upper", "lower", "fc", "bayes")
BATCH_COMMANDS = ("scan", "toys", "merge", "export", "model-independent")
CHECK_COMMANDS = ("check", "yields")
_FIGURES = {
    "limit": "CLs against the signal, or the posterior",
    "cls": "CLs against the signal",
    "interval": "the profile likelihood, or the posterior",
    "significance": "the profile likelihood, or the toys of q0",
    "fit": "the correlations",
    "check": "the check",
    "yields": "the data against the model",
    "densities": "the densities",
    **dict.fromkeys(("scan", "export"), "the contours, or the limits along one axis"),
    **dict.fromkeys(("toys", "merge"), "the distributions of the toys"),
}
_METHOD_ALIASES = {
    "classical": "clsb",
    "cls+b": "clsb",
    "power-constrained": "pcl",
    "powerconstrained": "pcl",
    "bayesian": "bayes",
    "feldman-cousins": "fc",
    "feldmancousins": "fc",
}


_OPTIONS_FOR_CALLS = {
    "with poi=...": "with --poi NAME.",
    "overwrite=True": "--overwrite",
    "measurement=NAME": "--measurement NAME",
    "calculator=jl.": "jl.",
    "Pass mass=": "Pass --mass ",
    "Pass keywords={...}": "Pass --keyword WORD=VALUE",
    "jl.Toys(..., importance=True)": "--importance",
    "output and executor are": "--output and --scheduler are",
    "jl.Toys(...)": "--calculator toys",
    "jl.Exact()": "--calculator exact",
    "jl.Asymptotic()": "--calculator asymptotic",
    "method=jl.FeldmanCousins()": "--method fc",
    "Lift the bound with model.with_bounds(...), or study": "With --inject MU, study",
}


def with_options(message: str) -> str:
    """A message of the library, with its advice put as options."""
    for call, option in _OPTIONS_FOR_CALLS.items():
        message = message.replace(call, option)
    return message


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}. See `{self.prog} --help`.\n")


def _method(name: str) -> str:
    return _METHOD_ALIASES.get(name.lower().replace("_", "-"), name.lower())


def share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


class _Sources(argparse.Action):
    """One path stays a plain text."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, values[0] if values and len(values) == 1 else values or None)


def _add_datacard(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("datacards").add_argument
    if command == "scan":
        about = "masses that are one point each; they also replace $MASS in the path"
        add("-m", "--mass", action="extend", nargs="+", metavar="M", help=about)
    else:
        add("-m", "--mass", metavar="M", help="the mass hypothesis, for $MASS and MH")
    add("--keyword", action="append", metavar="WORD=VALUE", help="the value of $WORD; may be repeated")
    add("--mask", action="extend", nargs="+", metavar="NAME", help="leave out channels; takes wildcards")
    about = "a signal strength for some processes, as in '.*/ggH.*:r_ggH[1,0,10]'; may be repeated"
    add("--signal-map", action="append", metavar="PATTERN:NAME", help=about)


def _add_sources(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    add(
        "workspace",
        nargs="*" if command == "densities" else "+",
        action=_Sources,
        metavar="WORKSPACE",
        help="a file in any format, plain or gzip, or - for standard input. "
        + ("Several are one point each" if command == "scan" else "Several datacards are combined")
        + "; LABEL=CARD combines cards under these labels",
    )
    add("--format", help="pyhf, datacard, xml, hs3 or root (default: found from the content)")
    _add_datacard(parser, command)
    add("--patchset", metavar="FILE", help="a patch set, whose patch is applied first")
    if command == "scan":
        about = "patches that are one point each; with --patchset they apply to every point"
        add("-p", "--patch", action="extend", nargs="+", default=[], metavar="FILE", help=about)
        add("--name", action="append", help="scan only this point; may be repeated")
    else:
        about = "apply a JSON patch; may be repeated"
        add("-p", "--patch", action="append", default=[], metavar="FILE", help=about)
        add("--name", help="the patch to take from the patch set")
    add(
        "--measurement",
        metavar="NAME",
        help="the measurement, or the analysis of an HS3 file",
    )

    def add_names(option: str, metavar: str, about: str) -> None:
        add(option, action="extend", nargs="+", metavar=metavar, help=about)

    add("--poi", action="append", metavar="NAME", help="the parameter of interest, in place of the file's")
    add_names(
        "--fix", "NAME[=VALUE]", "hold parameters at a value or at their start; takes wildcards and groups"
    )
    add_names("--channels", "NAME", "use only these channels; takes wildcards")
    add(
        "--blind",
        action="store_true",
        default=None,
        help="replace the observed counts by the expected background",
    )
    add_names(
        "--unblind",
        "NAME",
        "with --blind, channels that keep their counts, and that the background is fitted to",
    )
    add("--inject", type=float, metavar="MU", help="as --blind, with this signal in the expected counts")


def _add_calculator(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--calculator",
        type=str.lower,
        choices=["asymptotic", "exact", "toys", "auto"],
        help="auto takes the first of these that serves (default: auto, or what the other options ask for)",
    )
    add("--toys", type=float, metavar="N", help="the toys of each hypothesis (default: 10000)")
    add("--seed", type=int, metavar="S", help="the seed of the toys (default: 0)")
    add("--importance", action="store_true", default=None, help="reweight toys, to reach small p-values")
    add(
        "--sigma",
        choices=["asimov", "fisher"],
        help="where the asymptotic sigma comes from (default: asimov)",
    )
    about = "asymptotic bands at whole sigma (the default), or at Combine's 2.5%%, 16%%, 84%% and 97.5%%"
    add("--bands", type=str.lower, choices=["sigma", "combine"], help=about)
    add(
        "--nuisance",
        choices=["fitted", "prefit", "prior"],
        help="fitted (the default); prefit: asymptotic bands from no fit (to hide the data, use --blind); "
        "prior: Cousins-Highland toys",
    )


def _add_precision(parser: argparse.ArgumentParser) -> None:
    about = "in place of --toys, the relative error that a limit and its bands may have, such as 0.01 or 1%%"
    parser.add_argument("--precision", type=share, metavar="P", help=about)


def _add_statistic(parser: argparse.ArgumentParser, choices: list[str]) -> None:
    parser.add_argument(
        "--test-stat",
        choices=[*choices, "lep", "lep_profiled", "best_fit"],
        default="qtilde",
        help="the statistic (default: qtilde)",
    )


def _add_prior(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prior", type=str.lower, choices=["flat", "jeffreys"], help="for --method bayes (default: flat)"
    )


def _add_cl(parser: argparse.ArgumentParser, default: float, about: str = "the confidence level") -> None:
    parser.add_argument("--cl", type=float, default=default, help=f"{about} (default: {default})")


def _add_method(parser: argparse.ArgumentParser, choices: tuple[str, ...], about: str) -> None:
    # Wilks's method, once named, would take the formulae whether they hold or not.
    default = None if choices[0] == "wilks" else choices[0]
    parser.add_argument("--method", type=_method, choices=choices, default=default, help=about)


def _add_limit(parser: argparse.ArgumentParser) -> None:
    _add_cl(parser, 0.95)
    about = "CLs (the default), or the classical, power-constrained, Feldman-Cousins or Bayesian limit"
    _add_method(parser, METHODS, about)
    about = "for --method pcl (default: 0.1587); adds the power constraint to --method fc"
    parser.add_argument("--min-power", type=float, metavar="M", help=about)
    _add_prior(parser)
    _add_statistic(parser, ["qtilde", "q"])
    _add_calculator(parser)
    _add_precision(parser)


def _add_test_poi(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--test-poi", type=float, default=1.0, metavar="MU", help="the signal strength to test (default: 1)"
    )


def _add_batch(parser: argparse.ArgumentParser, what: str = "results") -> None:
    parser.add_argument(
        "-o", "--output", metavar="FILE", help=f"keep {what} here as they finish, and resume from it"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: the local cores)")


def _add_toys(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--toys", type=float, default=10_000, metavar="N", help="the toys of each hypothesis (default: 10000)"
    )
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--first", type=int, default=0, metavar="I", help="the number of the first toy (default: 0)")
    add("--batch-size", type=float, metavar="N", help="default: a hundredth of the toys, and at least 200")
    add("--nuisance", choices=["fitted", "prior"], default="fitted", help="prior: Cousins-Highland toys")
    _add_statistic(parser, ["qtilde", "q", "q0", "t", "ttilde"])
    _add_test_poi(parser)
    _add_batch(parser)


def _add_interval(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_cl(parser, 0.6827)
    about = "Wilks (the default), central, one-sided, Feldman-Cousins or Bayesian"
    _add_method(parser, INTERVAL_METHODS, about)
    add("--parameter", metavar="NAME", help="default: the parameter of interest")
    add("--min-power", type=float, metavar="M", help="add the power constraint, such as 0.1587")
    about = "for --method bayes, in place of the central one"
    add("--shortest", action="store_true", default=None, help=about)
    _add_prior(parser)
    _add_calculator(parser)


def _add_count(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("count", type=float, metavar="N", help="the observed events")
    add("--background", type=float, required=True, metavar="B", help="the expected background events")
    add("--background-error", type=float, default=0.0, metavar="E", help="in events")
    add("--efficiency-error", type=float, default=0.0, metavar="E", help="relative, such as 0.2")
    _add_cl(parser, 0.95)


def _add_densities(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--curve", metavar="FILE", help="a table of CLs or CLs+b against s: CSV, or HEPData's YAML or JSON")
    add("--kind", choices=["cls", "clsb"], help="what the table holds (default: as its heading says, or CLs)")
    add("--column", help="the table's column of the level, by heading, qualifier or number")
    about = "the signals (default: chosen to cover the densities)"
    add("--points", type=float, nargs="+", metavar="S", help=about)
    _add_cl(parser, 0.95, "the level of the credible limit")
    _add_statistic(parser, ["qtilde", "q"])
    _add_calculator(parser)


def _add_convert(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--to", type=str.lower, choices=["pyhf", "hs3"], required=True, help="the format to write")
    add("-o", "--output", metavar="FILE", help="with gzip if it ends in .gz (default: standard output)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxlimits",
        description="Limits, intervals and significances from workspaces and datacards.",
        epilog="Exit status: 0 for a result, 1 for a failed computation, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxlimits {__version__}")
    parser.set_defaults(plot=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, has_workspace: bool = True) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when an option is added.
        made = commands.add_parser(name, help=summary, description=f"Print {summary}.", allow_abbrev=False)
        if has_workspace:
            _add_sources(made, name)
        if name in _FIGURES:
            made.add_argument("--plot", metavar="FILE", help=f"draw {_FIGURES[name]}, as PNG, PDF or SVG")
        if name not in ("count", "inspect"):
            made.add_argument("--overwrite", action="store_true", help="replace files that exist")
        made.add_argument("--json", action="store_true", help="print the result as JSON")
        return made

    limit = command("limit", "the observed and expected upper limits on the signal strength")
    _add_limit(limit)
    _add_batch(limit, "the toys")
    _add_interval(command("interval", "a confidence or credible interval"))
    _add_count(command("count", "every method's limit for one count", has_workspace=False))

    test = command("cls", "the observed and expected CLs of one signal strength")
    _add_test_poi(test)
    _add_statistic(test, ["qtilde", "q", "t", "ttilde"])
    _add_calculator(test)

    command("fit", "the best-fit parameters and their errors")

    add_yields(command("yields", "the expected events of each channel, sample and bin, with their errors"))
    add_check(command("check", "a check of the fit"))

    discovery = command("significance", "the observed and expected significance of an excess")
    discovery.add_argument(
        "--mu", type=float, default=1.0, help="the signal strength of the expected significance (default: 1)"
    )
    _add_calculator(discovery)

    curve = command("densities", "the densities delta(s) and phi(s) of a workspace or of a published curve")
    _add_densities(curve)

    scan = command("scan", "CLs and the limit of every signal point")
    _add_limit(scan)
    _add_test_poi(scan)
    _add_batch(scan)
    add_export(command("export", "a stored scan, and write it for other tools", has_workspace=False))
    table = command("model-independent", "limits on the events of any new process in each signal region")
    add_model_independent(table)
    _add_cl(table, 0.95)
    _add_calculator(table)
    _add_precision(table)
    _add_toys(command("toys", "CLs from a toy study that can be stored and resumed"))
    merge = command("merge", "CLs from the stored toys of several runs", has_workspace=False)
    merge.add_argument("files", nargs="+", metavar="FILE", help="the outputs of `jaxlimits toys`")
    merge.add_argument("-o", "--output", metavar="FILE", help="also write them to one file")

    _add_convert(command("convert", "the same likelihood in pyhf's JSON or in HS3, if that can express it"))
    command("inspect", "the channels, samples, parameters and patch names")
    return parser
