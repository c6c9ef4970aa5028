"""Where to start again, once a minimum is known, in order to find a deeper one.

First comes the mirror image of the best fit about the centres of the constraints, and then starts that are
drawn from those. Minima often combine, as when each of several systematics has two. So the coordinates in
which two minima differ are also exchanged singly.
"""

from statistics import NormalDist

import numpy as np

from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Flag, Value

# In widths. From nearer, Newton's steps lead back to the centre too often.
_REACH = 2.0
# A start keeps this share of the way to a bound, where a rate may vanish.
_CLEARANCE = 0.3
# In units of its start: how far a free factor without an upper bound is drawn.
_FACTOR_RANGE = 10.0
# So many draws take a signal with a lower bound to 10⁷ times its start.
RUNGS = 16
# Each draw strides through these in its own way.
PRIME = 509
_SHARES = (np.random.default_rng(0).permutation(PRIME) + 0.5) / PRIME
_PULLS = _REACH * np.vectorize(NormalDist().inv_cdf)(_SHARES)


def free_factors(terrain: Terrain, box: Box, probe: Value) -> Array:
    """The coordinates without a constraint in which the rates are linear, but for the signal."""
    return (terrain.width < 0) & (box.lower < box.upper) & (np.arange(len(box.lower)) != probe)


def open_ended(terrain: Terrain, box: Box) -> Array:
    """The coordinates with neither a constraint nor a bound, in which the rates may be curved."""
    return (terrain.width == 0) & (box.lower == -np.inf) & (box.upper == np.inf)


def half_open(terrain: Terrain, box: Box) -> Array:
    """The same with a lower bound."""
    return (terrain.width == 0) & (box.lower > -np.inf) & (box.upper == np.inf)


def drawn(
    terrain: Terrain, box: Box, best: Minimum, probe: Value, numbers: Array, moves_factors: Flag
) -> Array:
    """A start for each of `numbers`, of which −1 is the mirror image. `best` and `box` may have rows too.

    Without a constraint, a fit's own errors stand in for the width. For an open-ended coordinate the draws
    take 8 to 64 times that in turn, since nothing says how far off its other valleys lie.
    """
    centre = terrain.centre
    width = terrain.width
    coordinates = np.arange(len(centre), dtype=np.int32)
    draw = (numbers + terrain.draws)[:, None]
    place = (draw * 131 + coordinates * (1 + draw * 37 % (PRIME - 1))) % PRIME
    pull = xp.asarray(_PULLS)[place]
    is_other = coordinates != probe
    # A factor at zero hides whatever it multiplies.
    kept = xp.where(best.pinned & is_other, centre, best.x)
    error = (width == 0) * best.units * xp.where(open_ended(terrain, box), 2.0 ** (6 - draw % 4), 1.0)
    x = xp.where(width > 0, centre + width * pull, kept + error * pull)

    # A signal that interferes has a valley beyond a ridge at a quarter of that distance, so with steps of
    # four some start lies between the two.
    rung = draw % RUNGS
    above = xp.maximum(xp.maximum(best.x, centre) - box.lower, best.units) * 4.0 ** (rung - rung // 4)
    is_raised = ~is_other & half_open(terrain, box) & (draw % 4 > 0)
    x = xp.where(is_raised, box.lower + above, x)

    # Free factors trade against systematics and each other, so half the draws put them anywhere.
    usual = xp.where(box.upper < np.inf, box.upper, _FACTOR_RANGE * xp.maximum(centre, 1.0))
    anywhere = box.lower + xp.asarray(_SHARES)[place] * (usual - box.lower)
    is_moved = moves_factors & (width < 0) & is_other & xp.isfinite(anywhere) & (draw % 4 > 1)
    if terrain.probed is not None:
        is_moved |= terrain.probed & (draw % 2 == 0)
    x = xp.where(is_moved, anywhere, x)
    x = xp.where(numbers[:, None] < 0, xp.where(width < 0, best.x, 2 * centre - best.x), x)
    inner = Box(*(bound + _CLEARANCE * (centre - bound) for bound in box))
    return box.clip(xp.where(x < box.lower, inner.lower, xp.where(x > box.upper, inner.upper, x)))


def with_larger_signal(box: Box, best: Minimum, probe: Value, starts: Array, rungs: Array) -> Array:
    """The `starts`, with the signal 4, 16, 64, ... of its errors above the best fit."""
    signal = best.x[probe] + best.unit * 4.0 ** (1 + xp.clip(rungs, 0, RUNGS))
    return box.clip(xp.where(np.arange(len(best.x)) == probe, signal[:, None], starts))


def exchanged(
    terrain: Terrain, best: Minimum, others: Array, heights: Array, count: int
) -> tuple[Array, Array]:
    """So many copies of the best fit, each with a coordinate of another minimum; and which of them exist.

    The `others` lie `heights` above it. The coordinates are those in which they lie on opposite sides.
    """
    scale = xp.where(terrain.width > 0, terrain.width, xp.where(terrain.width < 0, np.inf, best.units))
    distance = xp.abs(others - best.x) / scale
    is_apart = distance > 0.2 * distance.max(axis=1, keepdims=True)
    is_apart &= (others > terrain.centre) != (best.x > terrain.centre)
    # A minimum that differs in a single coordinate is its own exchange.
    is_apart &= is_apart.sum(axis=1, keepdims=True) > 1
    offered = xp.where(is_apart, heights[:, None], np.inf)
    coordinates = np.arange(len(scale))
    source = xp.argmin(offered, axis=0)
    order = xp.lexsort((-distance[source, coordinates], offered.min(axis=0)))[np.arange(count) % len(scale)]
    exists = (offered.min(axis=0)[order] < np.inf) & (np.arange(count) < len(scale))
    return xp.where(order[:, None] == coordinates, others[source, coordinates], best.x), exists


def has_run_away(terrain: Terrain, box: Box, old: Array, new: Array) -> Array:
    """Whether a start has led a constrained factor to a distant upper bound, which alone has stopped it.

    That happens where the factor scales a negative yield. It is no minimum of the analysis.
    """
    is_far = (terrain.width > 0) & (box.lower >= 0) & (box.upper > terrain.centre + _REACH * terrain.width)
    return xp.any(is_far & (new >= box.upper) & (old < box.upper), axis=-1)
