"""The options of `yields` and `check`."""

import argparse

CHECKS = ("pulls", "goodness", "impacts", "limit-impacts", "breakdown", "compatibility")


def _add_fit(parser: argparse.ArgumentParser, kinds: list[str], prefix: str = "") -> None:
    about = (
        "the best fit (the default), or that without signal, which is the default for some of the channels"
    )
    parser.add_argument("--fit", choices=kinds, help=prefix + about)
    about = "fit only these channels (default: all, or those of --unblind)"
    parser.add_argument("--fit-channels", action="extend", nargs="+", metavar="NAME", help=prefix + about)


def add_yields(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_fit(parser, ["best", "background", "prefit"])
    add("--prefit", dest="fit", action="store_const", const="prefit", help="the yields before any fit")
    about = "errors from the derivatives (the default), or from the slopes between +-1 sigma, as in cabinetry"
    add("--method", choices=["linear", "secant"], default="linear", help=about)
    add("--summed", action="store_true", help="sum the bins of each channel, as printed and in CSV and LaTeX")
    add("--csv", metavar="FILE", help="write the table as CSV")
    add("--latex", metavar="FILE", help="write the table as LaTeX")
    add("--hepdata", metavar="FOLDER", help="write a HEPData submission")


def add_check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("check", choices=CHECKS, help="which one")
    _add_fit(parser, ["best", "background"], "pulls: ")
    add("--method", choices=["refit", "linear"], help="default: refit for impacts, linear for limit-impacts")
    add(
        "--groups",
        action="extend",
        nargs="+",
        metavar="[LABEL=]NAME,...",
        help="breakdown: groups of parameters; compatibility: groups of channels; takes wildcards",
    )
    add("--calculator", choices=["asymptotic"], help="goodness, compatibility: a χ² even with few events")
    add("--toys", type=float, metavar="N", help="goodness: take the p-value from so many toys")
    add("--seed", type=int, metavar="S", help="the seed of the toys (default: 0)")
    add("--latex", metavar="FILE", help="breakdown: write the table as LaTeX")
