"""What a file means where the programs that write HS3 differ from each other, or from the standard."""

import re
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar

from jaxlimits.formats.hs3.nodes import Node

Meaning = TypeVar("Meaning")
Version = tuple[int, int]
# What the "vals" of a shapesys are: errors relative to the sample, errors in events, or the counts τ.
Values = Literal["relative", "absolute", "count"]
Kind = Literal["Gauss", "Poisson"]


class Conventions(NamedTuple):
    """None stands for what is left open. The defaults are those of version 0.2 of the standard."""

    poisson_values: Values | None = None
    normal_values: Values | None = "relative"
    # These three hold for a modifier that states no constraint.
    shapesys_constraint: Kind | None = "Poisson"
    staterror_constraint: Kind | None = None
    constrains_systematics: bool | None = None
    # Whether a distribution called NAMEConstraint replaces the constraint that a modifier would make.
    finds_constraints_by_name: bool | None = None
    # Whether a sample without "errors" has the square roots of its contents.
    implies_errors: bool | None = False
    # Whether a factor of a shapesys with an error of zero is free, unless the file lists it as constant.
    frees_bins_without_error: bool | None = False
    # The standard calls the histograms of a histosys differences from the sample in one place only.
    has_whole_histograms: bool | None = None
    implies_interpolation: bool | None = True
    # Whether a parameter that has a value but no domain is free, unless it is marked as constant.
    frees_without_domain: bool | None = True
    names_staterror_as_pyhs3: bool | None = False
    raises_bins_to_zero: bool | None = False
    runs_first_axis_fastest: bool | None = False
    rounds_quotients: bool | None = False
    # An exponential is exp(sign × c × x).
    slope_sign: int | None = -1
    has_one_tail: bool | None = False
    # Whether Bernstein's polynomials are those of the observable mapped onto 0 to 1.
    scales_bernstein: bool | None = True
    # For a mixture with a coefficient for each summand, and without the key "extended".
    extends_mixtures: bool | None = True
    # Whether a density is taken at the centre of each bin of a histogram, and not integrated over it.
    takes_bin_centres: bool | None = False
    # Whether a factor is conditional on the observables of the other factors. HS3 has no way to say so.
    conditions_factors: bool | None = True


_STANDARD = Conventions()
_ROOT = Conventions(
    poisson_values="relative",
    shapesys_constraint="Gauss",
    staterror_constraint="Poisson",
    constrains_systematics=True,
    finds_constraints_by_name=True,
    implies_errors=True,
    frees_bins_without_error=True,
    has_whole_histograms=True,
    raises_bins_to_zero=True,
    runs_first_axis_fastest=True,
    rounds_quotients=True,
    has_one_tail=True,
)
_ROOT_6_28 = _ROOT._replace(poisson_values="count", slope_sign=1)
_ROOT_AFTER_6_40 = _ROOT._replace(constrains_systematics=None)
_PYHS3 = Conventions(
    poisson_values="absolute",
    normal_values="absolute",
    staterror_constraint="Gauss",
    constrains_systematics=True,
    finds_constraints_by_name=False,
    has_whole_histograms=True,
    names_staterror_as_pyhs3=True,
    has_one_tail=True,
    scales_bernstein=False,
    extends_mixtures=False,
)
# Of a RooWorkspace that is put in the terms of HS3, with nothing left to a default.
OF_WORKSPACE = Conventions(
    finds_constraints_by_name=False,
    has_whole_histograms=True,
    rounds_quotients=True,
    slope_sign=1,
    has_one_tail=True,
    takes_bin_centres=True,
    conditions_factors=False,
)
_JAXLIMITS = Conventions(
    poisson_values="relative", finds_constraints_by_name=False, has_whole_histograms=True
)


def settled(meaning: Meaning | None, node: Node, doubt: str) -> Meaning:
    """The meaning that the writer gives to a node. If that is open, an error states the `doubt`."""
    if meaning is None:
        node.fail(
            f'{doubt} To follow one program, make it the only entry of "packages" in the file\'s "metadata", '
            'such as {"name": "ROOT", "version": "6.34"} or {"name": "pyhs3", "version": "0.4"}.'
        )
    return meaning


def _version(stated: object) -> Version | None:
    found = re.match(r"v?(\d{1,9})\.(\d{1,9})", str(stated))
    return (int(found[1]), int(found[2])) if found else None


def _packages(root: Node) -> Iterator[tuple[str, Version | None]]:
    listed = root.peek("metadata", "packages")
    for package in listed if isinstance(listed, list | tuple) else [listed]:
        if isinstance(package, Mapping):
            yield str(package.get("name")).lower(), _version(package.get("version"))
        else:
            yield str(package).lower(), None


def _of_root(release: Version | None, standard: Version | None) -> list[Conventions]:
    """ROOT 6.28 states the version 0.1.90 of the standard, and its successors 0.2."""
    if release is None or release < (6, 0):
        if standard is None:
            return [_ROOT_6_28, _ROOT]
        return [_ROOT_6_28 if standard < (0, 2) else _ROOT]
    # The conventions changed within the development version 6.29.
    if release == (6, 29):
        return [_ROOT_6_28, _ROOT]
    if release < (6, 29):
        return [_ROOT_6_28]
    return [_ROOT if release <= (6, 40) else _ROOT_AFTER_6_40]


def _candidates(root: Node, standard: Version | None) -> list[Conventions]:
    """The conventions of each program that may have written the file."""
    packages = dict(_packages(root))
    is_ours = "jaxlimits" in packages or root.peek("misc", "jaxlimits") is not None
    # We write ROOT's notes too.
    has_notes_of_root = root.peek("misc", "ROOT_internal") is not None and not is_ours
    found = []
    if "root" in packages or has_notes_of_root:
        found += _of_root(packages.get("root"), standard)
    if "pyhs3" in packages:
        found.append(_PYHS3)
    if "jaxlimits" in packages or (is_ours and not found):
        found.append(_JAXLIMITS)
    if found:
        return found
    # The drafts before version 0.2 were in use with the other sign.
    return [_STANDARD._replace(slope_sign=None) if standard and standard < (0, 2) else _STANDARD]


def conventions_of(root: Node) -> Conventions:
    """Those of the writer that a file names. If it names several, those on which they agree."""
    standard = _version(root.peek("metadata", "hs3_version"))
    columns = zip(*_candidates(root, standard), strict=True)
    common = Conventions._make(column[0] if len(set(column)) == 1 else None for column in columns)
    if standard is None or standard < (0, 3):
        return common
    # From version 0.3 on, a modifier must state its constraints and its interpolation.
    # A parameter must state whether it is free.
    return common._replace(
        shapesys_constraint=None,
        staterror_constraint=None,
        constrains_systematics=False,
        finds_constraints_by_name=False,
        implies_errors=False,
        implies_interpolation=False,
        frees_without_domain=False,
    )
