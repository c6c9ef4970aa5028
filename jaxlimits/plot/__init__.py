"""Figures of results. They need matplotlib, which the extra `plot` installs."""

from jaxlimits.plot.distributions import toys

__all__ = ["toys"]
