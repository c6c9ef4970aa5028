"""No signal is excluded that the test has too little power to exclude.

Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166. Each distribution finds the
*threshold*, the signal at which the power is `min_power`. What follows from that is written here.
"""

from collections.abc import Callable

import numpy as np

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

# About how many σ past exclusion a data set lies, and the error of that.
Margin = tuple[Value, Value]


class PowerConstraint:
    """A part of every test. Without `min_power` it changes nothing."""

    alpha: Value
    min_power: Value

    @property
    def constrains(self) -> Value:
        """A power of α or less asks for nothing. 1 − cl is α only up to rounding."""
        return self.threshold_power > self.alpha * (1 + 1e-9)

    @property
    def threshold_power(self) -> Array:
        """The power at the threshold. For a limit, that is the limit at this quantile without signal."""
        return self.alpha if self.min_power is None else xp.maximum(self.min_power, self.alpha)

    def floor(self, threshold: Value) -> Value:
        """The least that an upper edge may be."""
        return -np.inf if self.min_power is None else xp.where(self.constrains, threshold, -np.inf)

    def weakened(self, margin: Margin, surplus: Callable[[], Margin]) -> Margin:
        """`margin`, or the `surplus` of power if that is less. So it is negative where power is lacking."""
        if self.min_power is None:
            return margin
        power = surplus()
        binds = self.constrains & (power[0] < margin[0])
        return xp.where(binds, power[0], margin[0]), xp.where(binds, power[1], margin[1])
