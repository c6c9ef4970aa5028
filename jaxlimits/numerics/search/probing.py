"""Find out whether a coordinate between two bounds needs a scan, and how fine a one.

The function is evaluated along the coordinate, with the others at the best fit, which costs far less than
fits. One smooth valley needs no more. Several valleys do, and so does a level slice, as that of a mass where
the signal is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Objective
from jaxlimits.numerics.search.scanning import between, share_of
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, Value

MOST_SLICE_POINTS = 256
# The scans to choose from. One that needs the last is not made finer, and is warned of.
_SCANS = np.array([32, 128, 512, 2048], np.int32)
# The first values lie one and two steps of each scan from the best fit, on either side.
_NEAR = (np.array([-1, 1, -2, 2]) / _SCANS[:, None]).ravel()
# A scan resolves a valley if the walls are this much higher after two steps than after one.
_STILL_RISING = 1.5
_POINTS_A_VALLEY = 6


def _slice(objective: Objective, terrain: Terrain, box: Box, x: Array, line: Array) -> tuple[Array, Array]:
    """The values near `x`, and from bound to bound. They are NaN where they were not taken."""
    lower, upper, width = box.lower[line], box.upper[line], terrain.slice_width
    even = (np.arange(MOST_SLICE_POINTS) + 0.5) / terrain.slice_points
    shares = jnp.concatenate([share_of(lower, upper, x[line]) + _NEAR, even]).reshape(-1, width)

    def value(share: Array) -> Array:
        moved = jnp.asarray(x).at[line].set(between(lower, upper, jnp.clip(share, 0, 1)))
        found, walls = objective.evaluate(moved)
        is_inside = jnp.isfinite(found) & jnp.all((walls.height > -1e-6) & ~walls.breached)
        return jnp.where((share < 0) | (share > 1), np.nan, jnp.where(is_inside, found, np.inf))

    rows = (len(_NEAR) + terrain.slice_points) // width
    fill = lambda row, values: values.at[row].set(jax.vmap(value)(shares[row]))  # noqa: E731
    values = lax.fori_loop(0, rows, fill, jnp.full(shares.shape, np.nan)).ravel()
    return values[: len(_NEAR)], values[len(_NEAR) :]


def _needed(near: Array, even: Array, own: Array, level: Array) -> tuple[Array, Array]:
    """The points of a scan that resolves these heights above the best fit, which lies at the index `own`.

    Also the number of valleys.
    """
    heights = jnp.minimum(jnp.nan_to_num(even, nan=np.inf), 1e300)
    falls = jnp.diff(heights, prepend=1e300, append=1e300) < -level
    is_valley = falls[:-1] & ~falls[1:]
    valleys = is_valley.sum()
    is_alone = ~jnp.any(is_valley & (jnp.abs(np.arange(len(even)) - own) > 1.5)) & (valleys < 2)

    first, second = jnp.unstack(near.reshape(-1, 2, 2), axis=1)
    is_rising = jnp.all(~(second < _STILL_RISING * first - level), axis=1)
    # A coarse slice meets a valley at every few points, whatever their width.
    counted = jnp.where(jnp.isnan(even[-1]), 0, valleys)
    resolves = is_rising & (_POINTS_A_VALLEY * counted <= np.minimum(_SCANS, MOST_SLICE_POINTS))
    finest = jnp.max(jnp.where(resolves[:-1], 0, np.arange(1, len(_SCANS))))
    return jnp.where(is_alone, 0, jnp.asarray(_SCANS)[finest]), valleys


class Probe(NamedTuple):
    pending: Value  # the coordinates that have not been sliced at the best fit
    value: Value  # of that fit
    scanned: Value  # by coordinate, the points of its finest scan so far
    needed: Value  # and those that its last slice asked for
    valleys: Value

    @classmethod
    def of(cls, terrain: Terrain, box: Box) -> "Probe":
        none = np.zeros(len(box.lower), np.int32)
        scanned = xp.where(np.arange(len(none)) == terrain.rough, terrain.rough_points, 0)
        return cls(terrain.probed & (box.lower < box.upper), np.float64(np.inf), scanned, none, none)

    def renewed(self, terrain: Terrain, box: Box, best: Minimum, is_wanted: Value) -> "Probe":
        is_moved = best.value < self.value - 1e-3
        pending = xp.where(is_moved, terrain.probed & (box.lower < box.upper), self.pending)
        pending = pending & best.ok & is_wanted
        return self._replace(pending=pending, value=xp.where(is_moved, best.value, self.value))

    def annotated(self, terrain: Terrain, box: Box, best: Minimum) -> Minimum:
        """Lines through the best fit do not cover two coordinates that both have many valleys."""
        rough, others = self.needed.argmax(), xp.sum(self.valleys > 2) - 1
        if terrain.grid is not None:
            others += xp.any((box.lower < box.upper)[terrain.grid.coordinates])
        is_tangled = xp.any(self.valleys > 2) & (others > 0)
        unresolved = xp.where(
            is_tangled, self.valleys.argmax(), xp.where(self.needed[rough] == _SCANS[-1], rough, -1)
        )
        points = xp.minimum(self.needed[rough], _SCANS[-2])
        return best.marked(rough=rough, rough_points=points, unresolved=unresolved + 1)


@compiled
def sliced(
    old: Probe,
    objective: Objective,
    terrain: Terrain,
    box: Box,
    best: Minimum,
    signal: Value,
    is_thorough: Value,
) -> tuple[Probe, Array, Array]:
    """After a slice along the next coordinate. Also that coordinate, and the points of the scan it needs."""
    line = old.pending.argmax().astype(np.int32)
    near, even = (values - best.value for values in _slice(objective, terrain, box, best.x, line))
    own = share_of(box.lower[line], box.upper[line], best.x[line]) * terrain.slice_points - 0.5
    level = 1e-6 + 1e-12 * jnp.abs(best.value)
    needed, valleys = _needed(near, even, own, level)
    is_best = is_thorough & ((box.lower[signal] != 0) | (box.upper[signal] != 0))
    # Nothing tells how fine a level slice must be scanned, so a fit that may have a signal tries ever finer.
    is_level, scanned = ~jnp.any(jnp.abs(jnp.append(near, even)) > level), old.scanned[line]
    finer = jnp.where(is_best, jnp.maximum(4 * scanned, _SCANS[0]), _SCANS[0])
    points = jnp.minimum(jnp.where(is_level, finer, needed), _SCANS[-2])
    points = jnp.where(points > scanned, points, 0)
    probe = Probe(
        old.pending.at[line].set(is_level & (points > 0)),
        old.value,
        old.scanned.at[line].max(points),
        old.needed.at[line].set(jnp.where(is_level, _SCANS[1], needed)),
        old.valleys.at[line].set(valleys.astype(np.int32)),
    )
    return probe, line, points
