"""What a model declares of where its other minima may lie, and how hard a fit looks for them."""

import enum
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxlimits.numerics.minimum import Minimum
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

_NONE = np.int32(0)


class Search(enum.IntEnum):
    """Scanned coordinates are searched at every level."""

    LOCAL = 0
    CAREFUL = 1  # for one of many fits along a profile, which hand on what they find
    THOROUGH = 2  # for the best fit, and for the furthest point of a profile


class Grid(NamedTuple):
    """All combinations of the first `sizes[i]` of `points[i]`, for each of `coordinates`."""

    coordinates: Array
    points: Array
    sizes: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terrain:
    centre: Array  # of each coordinate's constraint, or else its start
    width: Array  # of that constraint. Without one it is 0, and −1 if the coordinate is not worth a search.
    probed: Array | None  # the coordinates with two finite bounds and no constraint; None if there are none
    grid: Grid | None
    starts: Array | None  # [m, n], the user's
    slice_points: Value  # how many values the function is worth along each probed coordinate
    # What other fits have shown. See `Minimum`.
    valley: Array
    has_valley: Value = np.False_
    is_rugged: Value = np.False_
    draws: Value = _NONE
    rough: Value = _NONE
    rough_points: Value = _NONE
    slice_width: int = field(default=1, metadata={"static": True})  # of those values, how many at once
    # Each discrete coordinate, with the number of its choices.
    choices: tuple[tuple[int, int], ...] = field(default=(), metadata={"static": True})
    toy_starts: Array | None = None  # [m, n], and then rows of NaN: where every toy is fitted from too

    @property
    def listed(self) -> Array:
        """The second valley, and the user's starts."""
        return self.valley[None] if self.starts is None else xp.vstack([self.valley, self.starts])

    @property
    def has_scans(self) -> Value:
        has_line = self.rough_points > 0
        return has_line if self.grid is None else has_line | xp.any(self.grid.sizes > 0)

    @property
    def may_scan(self) -> bool:
        return self.grid is not None or self.probed is not None

    def scanning(self, with_grid: Value, line: Value, points: Value) -> "Terrain":
        """For fits that scan the grid if asked to, and so many points of a line."""
        if not self.may_scan:
            return self
        grid = self.grid and self.grid._replace(sizes=self.grid.sizes * with_grid)
        return replace(self, grid=grid, rough=line, rough_points=points)

    @property
    def without_scans(self) -> "Terrain":
        return self.scanning(np.False_, self.rough, _NONE)

    def beside(self, found: Minimum) -> "Terrain":
        """With what a similar fit has shown. The next one makes other draws."""
        return replace(
            self,
            valley=xp.where(found.has_second_minimum, found.rival, self.valley),
            has_valley=found.has_second_minimum | self.has_valley,
            is_rugged=found.is_rugged | self.is_rugged,
            draws=xp.maximum(found.draws, self.draws),
        )
