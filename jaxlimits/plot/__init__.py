"""Figures of results. Each takes a result and optional axes, and returns the axes."""

from jaxlimits.plot.belts import belt
from jaxlimits.plot.chances import coverage, power
from jaxlimits.plot.checks import compatibility, correlations, data
from jaxlimits.plot.distributions import toys
from jaxlimits.plot.likelihoods import densities, epsilon, posterior, profile
from jaxlimits.plot.limit_curves import limits
from jaxlimits.plot.p_values import cls, local_p0
from jaxlimits.plot.planes import contours
from jaxlimits.plot.projections import projection
from jaxlimits.plot.rankings import breakdown, impacts, pulls
from jaxlimits.plot.regions import region
from jaxlimits.plot.stacks import yields

__all__ = [
    "belt",
    "breakdown",
    "cls",
    "compatibility",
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
    "projection",
    "pulls",
    "region",
    "toys",
    "yields",
]
