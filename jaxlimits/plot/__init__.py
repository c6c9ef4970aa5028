"""Figures of results."""

from jaxlimits.plot.belts import belt
from jaxlimits.plot.distributions import toys

__all__ = ["belt", "toys"]
