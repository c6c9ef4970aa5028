"""Limits, intervals and significances from a likelihood, in JAX.

Importing this package switches JAX to 64 bits. JAX itself is imported when a name is first used,
so that the command line can answer `--help` at once.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if TYPE_CHECKING:
    from jaxlimits import histfactory, models, planning, plot
    from jaxlimits.batch.grid import read_scan
    from jaxlimits.batch.scanning import scan
    from jaxlimits.batch.toy_studies import merge_toys, toy_study
    from jaxlimits.calculators.asymptotic import Asymptotic
    from jaxlimits.calculators.exact import Exact
    from jaxlimits.calculators.formulae import AsymptoticDistribution
    from jaxlimits.calculators.toys import Toys
    from jaxlimits.checks.goodness import goodness_of_fit
    from jaxlimits.checks.impacts import impacts
    from jaxlimits.checks.pulls import pulls
    from jaxlimits.curves.combination import combine_densities
    from jaxlimits.curves.published import curve_densities
    from jaxlimits.errors import ComputationError, InputError, ReliabilityWarning
    from jaxlimits.inference.bayesian import posterior
    from jaxlimits.inference.belts import belt
    from jaxlimits.inference.coverage import coverage
    from jaxlimits.inference.densities import densities
    from jaxlimits.inference.discovery import significance
    from jaxlimits.inference.hypothesis import hypotest
    from jaxlimits.inference.intervals import interval
    from jaxlimits.inference.limits import upper_limit
    from jaxlimits.inference.methods import (
        Bayesian,
        Central,
        CLs,
        CLsb,
        FeldmanCousins,
        OneSided,
        PowerConstrained,
        Wilks,
    )
    from jaxlimits.inference.power import power
    from jaxlimits.inference.regions import region
    from jaxlimits.inference.toy_statistics import toy_statistics
    from jaxlimits.likelihood.combination import combine
    from jaxlimits.likelihood.distributions import Normal, Poisson, SplitNormal
    from jaxlimits.likelihood.fitting import fit
    from jaxlimits.likelihood.information import asimov, fisher
    from jaxlimits.likelihood.model import Model
    from jaxlimits.likelihood.parameter import Parameter
    from jaxlimits.likelihood.profiling import profile
    from jaxlimits.likelihood.unbinned import Unbinned
    from jaxlimits.numerics.status import Status

_PACKAGES = ("histfactory", "models", "planning", "plot")
_HOMES = {
    "batch.grid": ("read_scan",),
    "batch.scanning": ("scan",),
    "batch.toy_studies": ("merge_toys", "toy_study"),
    "calculators.asymptotic": ("Asymptotic",),
    "calculators.exact": ("Exact",),
    "calculators.formulae": ("AsymptoticDistribution",),
    "calculators.toys": ("Toys",),
    "checks.goodness": ("goodness_of_fit",),
    "checks.impacts": ("impacts",),
    "checks.pulls": ("pulls",),
    "curves.combination": ("combine_densities",),
    "curves.published": ("curve_densities",),
    "errors": ("ComputationError", "InputError", "ReliabilityWarning"),
    "inference.coverage": ("coverage",),
    "inference.densities": ("densities",),
    "inference.discovery": ("significance",),
    "inference.hypothesis": ("hypotest",),
    "inference.limits": ("upper_limit",),
    "inference.methods": (
        "Bayesian",
        "Central",
        "CLs",
        "CLsb",
        "FeldmanCousins",
        "OneSided",
        "PowerConstrained",
        "Wilks",
    ),
    "inference.bayesian": ("posterior",),
    "inference.belts": ("belt",),
    "inference.intervals": ("interval",),
    "inference.regions": ("region",),
    "inference.power": ("power",),
    "inference.toy_statistics": ("toy_statistics",),
    "likelihood.combination": ("combine",),
    "likelihood.distributions": ("Normal", "Poisson", "SplitNormal"),
    "likelihood.fitting": ("fit",),
    "likelihood.information": ("asimov", "fisher"),
    "likelihood.model": ("Model",),
    "likelihood.parameter": ("Parameter",),
    "likelihood.profiling": ("profile",),
    "likelihood.unbinned": ("Unbinned",),
    "numerics.status": ("Status",),
}

__all__ = [
    "Asymptotic",
    "AsymptoticDistribution",
    "Bayesian",
    "CLs",
    "CLsb",
    "Central",
    "ComputationError",
    "Exact",
    "FeldmanCousins",
    "InputError",
    "Model",
    "Normal",
    "OneSided",
    "Parameter",
    "Poisson",
    "PowerConstrained",
    "ReliabilityWarning",
    "SplitNormal",
    "Status",
    "Toys",
    "Unbinned",
    "Wilks",
    "asimov",
    "belt",
    "combine",
    "combine_densities",
    "coverage",
    "curve_densities",
    "densities",
    "fisher",
    "fit",
    "goodness_of_fit",
    "histfactory",
    "hypotest",
    "impacts",
    "interval",
    "merge_toys",
    "models",
    "planning",
    "plot",
    "posterior",
    "power",
    "profile",
    "pulls",
    "read_scan",
    "region",
    "scan",
    "significance",
    "toy_statistics",
    "toy_study",
    "upper_limit",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
