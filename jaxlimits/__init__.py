"""Limits, intervals and significances from a likelihood, in JAX.

Importing this package switches JAX to 64 bits. JAX itself is imported when a name is first used,
so that the command line can answer `--help` at once.
"""

import importlib
import os
import sys
from types import ModuleType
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
    from jaxlimits.bayes.inference import posterior
    from jaxlimits.calculators.asymptotic.calculator import Asymptotic
    from jaxlimits.calculators.asymptotic.formulae import AsymptoticDistribution
    from jaxlimits.calculators.exact.calculator import Exact
    from jaxlimits.calculators.toys.calculator import Toys
    from jaxlimits.checks.goodness import goodness_of_fit
    from jaxlimits.checks.impacts import impacts
    from jaxlimits.checks.pulls import pulls
    from jaxlimits.densities.combination import combine_densities
    from jaxlimits.densities.of_model import densities
    from jaxlimits.densities.published import curve_densities
    from jaxlimits.errors import ComputationError, InputError, ReliabilityWarning
    from jaxlimits.intervals.belt import belt
    from jaxlimits.intervals.interval import interval
    from jaxlimits.intervals.region import region
    from jaxlimits.likelihood.combination import combine
    from jaxlimits.likelihood.distributions import Normal, Poisson, SplitNormal
    from jaxlimits.likelihood.fitting import fit
    from jaxlimits.likelihood.information import asimov, fisher
    from jaxlimits.likelihood.model import Model
    from jaxlimits.likelihood.parameter import Parameter
    from jaxlimits.likelihood.profiling import profile
    from jaxlimits.likelihood.unbinned import Unbinned
    from jaxlimits.limits.coverage import coverage
    from jaxlimits.limits.hypotest import hypotest
    from jaxlimits.limits.power import power
    from jaxlimits.limits.significance import significance
    from jaxlimits.limits.toy_statistics import toy_statistics
    from jaxlimits.limits.upper_limit import upper_limit
    from jaxlimits.methods import (
        Bayesian,
        Central,
        CLs,
        CLsb,
        FeldmanCousins,
        OneSided,
        PowerConstrained,
        Wilks,
    )
    from jaxlimits.numerics.status import Status

_PACKAGES = ("histfactory", "models", "planning", "plot")
_HOMES = {
    "batch.grid": ("read_scan",),
    "batch.scanning": ("scan",),
    "batch.toy_studies": ("merge_toys", "toy_study"),
    "calculators.asymptotic.calculator": ("Asymptotic",),
    "calculators.exact.calculator": ("Exact",),
    "calculators.asymptotic.formulae": ("AsymptoticDistribution",),
    "calculators.toys.calculator": ("Toys",),
    "checks.goodness": ("goodness_of_fit",),
    "checks.impacts": ("impacts",),
    "checks.pulls": ("pulls",),
    "densities.combination": ("combine_densities",),
    "densities.published": ("curve_densities",),
    "errors": ("ComputationError", "InputError", "ReliabilityWarning"),
    "limits.coverage": ("coverage",),
    "densities.of_model": ("densities",),
    "limits.significance": ("significance",),
    "limits.hypotest": ("hypotest",),
    "limits.upper_limit": ("upper_limit",),
    "methods": (
        "Bayesian",
        "Central",
        "CLs",
        "CLsb",
        "FeldmanCousins",
        "OneSided",
        "PowerConstrained",
        "Wilks",
    ),
    "bayes.inference": ("posterior",),
    "intervals.belt": ("belt",),
    "intervals.interval": ("interval",),
    "intervals.region": ("region",),
    "limits.power": ("power",),
    "limits.toy_statistics": ("toy_statistics",),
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


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the folder `densities` must not hide the function of that name.
        if not (name == "densities" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package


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
