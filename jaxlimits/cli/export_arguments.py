"""The options of `export` and `model-independent`."""

import argparse


def add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "the output of a scan; of several, each point takes the best expected one, named as its file"
    add("results", nargs="+", metavar="RESULTS", help=about)
    add("--csv", metavar="FILE", help="write a table of all points")
    add("--contours", metavar="FILE", help="write the exclusion contours as JSON")
    add("--hepdata", metavar="FOLDER", help="write a HEPData submission")
    add("--axes", nargs="+", metavar="LABEL", help="of the contours (default: the labels that vary)")
    add("--where", action="append", default=[], metavar="LABEL=VALUE", help="contours of these points only")
    add("--smooth", action="store_true", help="write the smooth contours that --plot draws")
    add(
        "--boundary", type=float, metavar="D", help="keep smooth contours to the kinematic boundary x - y = D"
    )
    add("--theory", metavar="FILE", help="a table of the mass, the cross section and perhaps its error")
    add(
        "--theory-error", type=float, metavar="E", help="the relative error of the cross section, such as 0.1"
    )
    about = "the cross section that the signal is normalised to (default: that of --theory)"
    add("--reference", type=float, metavar="SIGMA", help=about)
    add("--unit", help="of the cross sections (default: that of the table's heading, or pb)")


def add_model_independent(parser: argparse.ArgumentParser) -> None:
    add, names = parser.add_argument, {"action": "extend", "nargs": "+", "metavar": "NAME"}
    add("--regions", required=True, help="the signal regions; takes wildcards", **names)  # type: ignore[arg-type]
    add("--control", help="the control regions (default: all other channels)", **names)  # type: ignore[arg-type]
    add("--luminosity", type=float, metavar="L", help="in inverse fb, for the visible cross section")
    add("--csv", metavar="FILE", help="write the table as CSV")
    add("--latex", metavar="FILE", help="write the table as LaTeX")
