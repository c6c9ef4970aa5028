"""The global search over coordinates with a grid: a fit at each point, and a descent into each valley."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.tracing.trees import Array, Value

# In −ln L: two points are level, and what the fit at a point is good to.
_LEVEL, _ROUGHNESS = 1e-4, 0.1
# Where one bound is this many times the other, points are spaced by their logarithm.
_DECADES = 100.0


def between(lower: Array, upper: Array, share: Array) -> Array:
    is_wide = (lower > 0) & (upper > _DECADES * lower)
    return jnp.where(is_wide, lower * (upper / lower) ** share, lower + share * (upper - lower))


def share_of(lower: Array, upper: Array, x: Array) -> Array:
    is_wide = (lower > 0) & (upper > _DECADES * lower)
    return jnp.where(is_wide, jnp.log(x / lower) / jnp.log(upper / lower), (x - lower) / (upper - lower))


def _sizes(terrain: Terrain, box: Box) -> Array:
    assert terrain.grid is not None
    return jnp.where((box.lower < box.upper)[terrain.grid.coordinates], terrain.grid.sizes, 1)


class Scan(NamedTuple):
    """A walk over the terrain's grid, and then over `points` along the coordinate `line`."""

    step: Value
    on_grid: Value  # the steps that belong to the grid
    line: Value
    points: Value
    x: Value  # the fit at the last point, and how far it lies below the one before
    value: Value
    drop: Value
    valley: Value  # where to descend from next, if `descends`
    descends: Value

    @classmethod
    def of(cls, terrain: Terrain, box: Box) -> "Scan":
        on_grid: Value = np.int32(0)
        if terrain.grid is not None:
            total = jnp.prod(_sizes(terrain, box)).astype(np.int32)
            on_grid = jnp.where(jnp.any((box.lower < box.upper)[terrain.grid.coordinates]), total, 0)
        points = jnp.where((box.lower < box.upper)[terrain.rough], terrain.rough_points, 0)
        x = terrain.centre
        return cls(
            np.int32(0), on_grid, terrain.rough, points, x, np.float64(np.inf), np.float64(0), x, np.False_
        )

    @property
    def is_unfinished(self) -> Array:
        return self.descends | (self.step < self.on_grid + self.points)

    def unless_idle(self, terrain: Terrain, box: Box, best: Minimum, probe: Array) -> "Scan":
        """Ended, if a signal that is held at zero leaves the scanned coordinates without any effect."""
        is_scanned, is_free = (np.arange(best.size) == self.line) & (self.points > 0), box.lower < box.upper
        if terrain.grid is not None:
            is_scanned = is_scanned.at[terrain.grid.coordinates].set(True)
        # Without slope and curvature, a coordinate has the unit 1. One on a bound may switch others on.
        is_idle = best.units == 1
        is_idle = jnp.all(~is_free | jnp.where(is_scanned, is_idle, ~is_idle & ~best.pinned))
        ends = is_idle & best.ok & ~is_free[probe] & (self.step == 0)
        return self._replace(step=jnp.where(ends, self.on_grid + self.points, self.step))

    def request(self, terrain: Terrain, box: Box, best: Minimum, probe: Array) -> tuple[Array, Box]:
        """The start and the box of the next fit. It goes on from the last, but for shapes that may stray."""
        goes_on = self.value < np.inf
        if terrain.probed is not None:
            goes_on &= ~terrain.probed | (np.arange(best.size) == probe)
        base = jnp.where(goes_on, self.x, jnp.where(best.converged, best.x, terrain.centre))
        is_held = np.arange(len(base)) == self.line
        share = (self.step - self.on_grid + 0.5) / jnp.maximum(self.points, 1)
        x = jnp.where(is_held, between(box.lower[self.line], box.upper[self.line], share), base)
        if (grid := terrain.grid) is not None:
            sizes, is_on_grid = _sizes(terrain, box), self.step < self.on_grid
            digits = self.step // (jnp.cumprod(sizes) // sizes) % sizes
            point = base.at[grid.coordinates].set(grid.points[np.arange(len(sizes)), digits])
            x = jnp.where(is_on_grid, point, x)
            is_held = jnp.where(
                is_on_grid, jnp.zeros(len(base), bool).at[grid.coordinates].set(True), is_held
            )
        x = jnp.asarray(box.clip(jnp.where(self.descends, self.valley, x)))
        return x, box.hold(is_held & ~self.descends, x)

    def after(self, found: Minimum, best: Minimum, is_thorough: Value) -> "Scan":
        """Unless `is_thorough`, a valley is left out if even twice its walls' height is short of the best."""
        value = jnp.where(found.ok, found.value, np.inf)
        step, drop = self.step + 1, jnp.nan_to_num(self.value - value, nan=0.0, posinf=np.inf, neginf=-np.inf)
        was_valley = (self.drop > _LEVEL) & (drop <= _LEVEL)
        walls = jnp.maximum(self.drop, -drop)
        was_valley &= is_thorough | ~(self.value - 2 * walls > best.value + _ROUGHNESS)
        is_last = (step == self.on_grid) | (step == self.on_grid + self.points)
        ends_low = is_last & (drop > _LEVEL)
        onward = self._replace(
            step=step,
            x=found.x,
            value=jnp.where(is_last, np.inf, value),
            drop=jnp.where(is_last, 0.0, drop),
            valley=jnp.where(ends_low, found.x, self.x),
            descends=was_valley | ends_low,
        )
        return Scan(*(jnp.where(self.descends, a, b) for a, b in zip(self, onward, strict=True)))._replace(
            descends=~self.descends & onward.descends
        )
