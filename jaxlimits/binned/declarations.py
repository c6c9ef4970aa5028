"""What a workspace states of its parameters. What it leaves as None follows from their roles and use."""

from typing import Literal, NamedTuple

from jaxlimits.tracing.trees import Array, Value

Role = Literal["normalisation", "luminosity", "systematic", "statistical", "coefficient"]

# The nominal value, and the default lower and upper bounds.
DEFAULTS: dict[str, tuple[float, float, float]] = {
    "normalisation": (1.0, 0.0, 10.0),  # a factor, on a sample or on each bin
    "luminosity": (1.0, 0.0, 10.0),
    "systematic": (0.0, -5.0, 5.0),  # in units of its error
    "statistical": (1.0, 1e-10, 10.0),  # a factor on each bin, for the size of the simulated samples
    "coefficient": (0.0, -float("inf"), float("inf")),  # of either sign, as in an effective field theory
}


class NormalConstraint(NamedTuple):
    """The datum `centre` is normal about the parameter. A width of zero fixes the parameter there."""

    centre: Value = None  # by default the nominal value of the role
    width: Value = None  # by default √Σerrors² / Σnominal over the parameter's `BinFactor`s, or else 1
    width_above: Value = None  # for a parameter above the centre, if that differs


class PoissonConstraint(NamedTuple):
    """The datum `count` has the mean `tau` × the parameter."""

    count: Value = None  # by default (Σnominal)² / Σerrors² over the parameter's `BinFactor`s, or else `tau`
    tau: Value = None  # by default the same ratio, or else 1


class LogNormalConstraint(NamedTuple):
    """The logarithm of the datum `centre` is normal about that of the parameter, with σ = ln `kappa`."""

    centre: Value = None  # by default 1
    kappa: Value = None  # by default 1 + the default width of a `NormalConstraint`


Constraint = NormalConstraint | PoissonConstraint | LogNormalConstraint


class Declaration(NamedTuple):
    """One named parameter. Its numbers are single, or have one element for each of its own."""

    name: str
    role: Role
    constraint: Constraint | None = None
    groups: tuple[str, ...] = ()
    init: Value = None
    lower: Value = None
    upper: Value = None
    fixed: Value = None  # by default only where a constraint would take its width from an error of zero


class Correlation(NamedTuple):
    """Of the data of the `NormalConstraint`s of single numbers. A parameter that no sample uses drops out."""

    parameters: tuple[str, ...]
    matrix: Array
