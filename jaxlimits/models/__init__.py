"""Ready-made models. Each is a few lines on the public interface, and so an example too."""

from jaxlimits.models.moments import simplified
from jaxlimits.models.peak import mass_peak
from jaxlimits.models.simple import binned, counting, gaussian, on_off

__all__ = ["binned", "counting", "gaussian", "mass_peak", "on_off", "simplified"]
