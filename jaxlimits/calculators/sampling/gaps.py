"""The excluded stretches below a limit from sums or toys, as far as the tested signals show them."""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.bracket import Bracket
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array

# In errors of the height: a stretch is a gap if it rises this far, and an edge is found if it is that near.
_SIGNIFICANT, _NEAR = 3.0, 4.0
# In σ.
_PRECISION = 1e-4


class Gaps(NamedTuple):
    """Arrays of shape [points, 2], for the two edges of the gap that ends at each point, if one does."""

    exists: Array
    edges: Bracket  # with heights that rise through both
    errors: Array

    @classmethod
    def among(cls, points: Array, heights: Array, errors: Array) -> "Gaps":
        """A height above zero excludes its point. Unused points are NaN."""
        order = xp.argsort(points)
        points, heights, errors = points[order], heights[order], errors[order]
        places = np.arange(len(points) - 1)
        is_allowed = heights <= 0
        last_allowed = xp.maximum.accumulate(xp.where(is_allowed[:-1], places, -1))
        is_clear = heights > _SIGNIFICANT * errors
        last_clear = xp.maximum.accumulate(xp.where(is_clear[:-1], places, -1))
        is_end = is_allowed[1:] & (last_clear > last_allowed)
        below = xp.stack([last_allowed, places], axis=1)
        above = below + 1
        # A gap with no allowed point before it reaches down without end.
        low = xp.where(below < 0, -np.inf, points[below])
        sign = np.array([1.0, -1.0])
        edges = Bracket(low, points[above], sign * heights[below], sign * heights[above])
        return cls(
            xp.broadcast_to(is_end[:, None], low.shape), edges, xp.minimum(errors[below], errors[above])
        )

    def next_signal(self, scale: Array) -> Array:
        """One that narrows an edge, or NaN if all are found."""
        low, high, below, above = self.edges
        width = high - low
        is_near = above - below < xp.maximum(_NEAR * self.errors, _PRECISION)
        is_open = self.exists & (width < np.inf) & (width > _PRECISION * scale) & ~is_near
        inner = xp.clip(self.edges.crossing(scale), low + 0.2 * width, high - 0.2 * width)
        return xp.where(xp.any(is_open), inner.ravel()[xp.argmax(is_open)], np.nan)

    def ends(self, scale: Array) -> Array:
        ends = xp.where(self.edges.low > -np.inf, self.edges.crossing(scale), -np.inf)
        return xp.where(self.exists, ends, np.nan)
