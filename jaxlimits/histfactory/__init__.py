"""Published likelihoods in the JSON format of HistFactory."""

from jaxlimits.histfactory.families import family
from jaxlimits.histfactory.loading import load

__all__ = ["family", "load"]
