"""Figures of results. Each takes a result and optional axes, and returns the axes."""

from jaxlimits.plot.belts import belt
from jaxlimits.plot.chances import coverage, power
from jaxlimits.plot.checks import correlations, data, impacts, pulls
from jaxlimits.plot.distributions import toys
from jaxlimits.plot.exclusion import cls, contours, limits, local_p0
from jaxlimits.plot.likelihoods import densities, epsilon, posterior, profile, region

__all__ = [
    "belt",
    "cls",
    "contours",
    "correlations",
    "coverage",
    "data",
    "densities",
    "epsilon",
    "impacts",
    "limits",
    "local_p0",
    "posterior",
    "power",
    "profile",
    "pulls",
    "region",
    "toys",
]
