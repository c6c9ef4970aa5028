"""What is known of the last crossing of a function with noise and jumps.

Two searches keep this. `inward` follows one function, and steps through its teeth. `sampling.sweep` follows
several that one costly evaluation gives together, so it cannot afford to step, and goes by secants.
"""

from typing import NamedTuple

import numpy as np

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

# In units of the scale: where a crossing counts as infinitely far.
REACH = 1e6


class Bracket(NamedTuple):
    """The largest point known to be at or below zero, the next one known to be above, and the heights."""

    low: Value
    high: Value
    low_height: Array
    high_height: Array

    @classmethod
    def unknown(cls, zeros: Value) -> "Bracket":
        return cls(zeros - np.inf, zeros + np.inf, zeros - np.inf, zeros + np.inf)

    def updated(self, at: Array, height: Array) -> "Bracket":
        raises, lowers = (height <= 0) & (at > self.low), (height > 0) & (self.low < at) & (at < self.high)
        return Bracket(
            xp.where(raises, at, self.low),
            xp.where(lowers, at, xp.where(raises & (at >= self.high), np.inf, self.high)),
            xp.where(raises, height, self.low_height),
            xp.where(lowers, height, xp.where(raises & (at >= self.high), np.inf, self.high_height)),
        )

    def crossing(self, run: Array) -> Array:
        """By the secant, or with one usable end by `run`, the distance for a unit of height."""
        low, high, below, above = self
        has_low, has_high = xp.isfinite(below), xp.isfinite(above)
        secant = low - below * (high - low) / (above - below)
        single = xp.clip(xp.where(has_low, low - below * run, high - above * run), low, high)
        return xp.where(has_low & has_high, secant, xp.where(has_low | has_high, single, (low + high) / 2))
