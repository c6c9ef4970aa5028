"""Figures of results. They need matplotlib, which the extra `plot` installs."""

from jaxlimits.plot.belts import belt
from jaxlimits.plot.distributions import toys

__all__ = ["belt", "toys"]
