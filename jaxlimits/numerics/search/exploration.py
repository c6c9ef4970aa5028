"""Where to start again, once a minimum is known, in order to find a deeper one.

First comes the mirror image of the best fit about the centres of the constraints, and then starts that are
drawn from those. A few draws show whether the function is rugged. If so, they go on until many in a row have
found nothing deeper. Minima often combine, as when each of several systematics has two, so the coordinates
in which two minima differ are also exchanged singly.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.minimum import DEEPER, Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Search, Terrain
from jaxlimits.tracing.trees import Array, Value

# By `Search`, the draws while the function does not look rugged: with constraints, and without any.
_FIRST_DRAWS = np.array([[0, 1, 1, 10, 24], [0, 0, 4, 0, 4]], np.int32)
# The draws from constraints once there is a second minimum, even just the mirror's. Where there are two,
# there is often a third. The lesser searches keep their budget, which can be negative.
_WARY_DRAWS = np.array([-(2**30)] * 3 + [32, 64], np.int32)
# With so few coordinates a draw costs less than a call of the solver, and there are at least so many.
# Free factors trade against systematics and each other, so up to three each add as many again, and half
# the draws put them anywhere within their bounds.
_FEW_COORDINATES, _CHEAP_DRAWS = 32, 6
# So many free factors on bounds lie in a corner, and other corners may hold minima too. The draws then
# are as wary as after a second minimum, and put the factors anywhere. In a larger model that takes minutes.
_CORNER, _MOST_WITH_CORNERS = 2, 128
# Once it looks rugged: how many draws in a row must find nothing deeper. At most thrice that are made.
_PATIENCE = np.array([0, 12, 24, 96, 320], np.int32)
# Beyond so many coordinates the draws shrink in number, down to this share.
_MANY_COORDINATES, _LEAST_SHARE = 256, 0.2
# A deeper minimum that shows after so many draws has a small basin, and so may others.
_LATE = 48
_MOST_EXCHANGES = 12
# In widths. From nearer, Newton's steps lead back to the centre too often.
_REACH = 2.0
# In −ln L: two minima are distinct.
_DISTINCT = 1e-4
# A second minimum that lies higher than this is no sign of a deeper one.
_RIVAL_HEIGHT = 3.0
# A start keeps this share of the way to a bound, where a rate may vanish.
_CLEARANCE = 0.3
# Each draw strides through these in its own way.
_PRIME = 509
_SHARES = (np.random.default_rng(0).permutation(_PRIME) + 0.5) / _PRIME
_PULLS = _REACH * np.vectorize(NormalDist().inv_cdf)(_SHARES)


def _factors(terrain: Terrain, box: Box) -> Array:
    return (terrain.width < 0) & (box.lower < box.upper)


def factors_on_bounds(terrain: Terrain, box: Box, best: Minimum, probe: Array) -> Array:
    is_held = _factors(terrain, box) & best.pinned & (np.arange(len(box.lower)) != probe)
    return jnp.sum(is_held, dtype=np.int32)


def _is_cornered(size: int, on_bounds: Value) -> Value:
    return size <= _MOST_WITH_CORNERS and on_bounds >= _CORNER


def _drawn(terrain: Terrain, box: Box, best: Minimum, probe: Array, number: Array, on_bounds: Value) -> Array:
    """Number −1 is the mirror image. Without a constraint, a fit's own errors stand in for the width."""
    centre, width, draw = terrain.centre, terrain.width, number + terrain.draws
    place = (draw * 131 + np.arange(len(centre)) * (1 + draw * 37 % (_PRIME - 1))) % _PRIME
    pull, is_other, is_linear = jnp.asarray(_PULLS)[place], np.arange(len(centre)) != probe, width < 0
    # A factor at zero hides whatever it multiplies.
    kept = jnp.where(best.pinned & is_other, centre, best.x)
    x = jnp.where(width > 0, centre + width * pull, kept + (width == 0) * best.units * pull)
    anywhere = box.lower + jnp.asarray(_SHARES)[place] * (box.upper - box.lower)
    is_factor = is_linear & jnp.isfinite(anywhere) & is_other
    if len(centre) > _FEW_COORDINATES:
        is_factor &= _is_cornered(len(centre), on_bounds)
    x = jnp.where(is_factor & (draw % 4 > 1), anywhere, x)
    if terrain.probed is not None:
        x = jnp.where(terrain.probed & (draw % 2 == 0), anywhere, x)
    x = jnp.where(number < 0, jnp.where(is_linear, best.x, 2 * centre - best.x), x)
    inner = [bound + _CLEARANCE * (centre - bound) for bound in box]
    return box.clip(jnp.where(x < box.lower, inner[0], jnp.where(x > box.upper, inner[1], x)))


class Exploration(NamedTuple):
    number: Value  # of the next draw. Below −1 come the second valley of another fit, and the user's starts.
    budget: Value
    wary_budget: Value
    patience: Value
    last_gain: Value  # the draws that had been made when a deeper minimum was last found
    is_rugged: Value
    settled: Value  # where the last fit ended, and whether it had the free factors held
    was_held: Value
    other: Value  # a minimum, and the coordinates that are still to be taken from it
    pending: Value
    exchanges: Value
    rival: Value  # the second deepest minimum
    rival_value: Value
    lost_value: Value  # the lowest of the attempts that failed
    on_bounds: Value  # how many free factors the best minimum has there

    @classmethod
    def of(cls, terrain: Terrain, box: Box, search: Value) -> "Exploration":
        widest = jnp.max(jnp.where(box.lower < box.upper, terrain.width, -1.0))
        share = np.clip(_MANY_COORDINATES / len(box.lower), _LEAST_SHARE, 1.0)
        first_draws, later_draws = (
            jnp.asarray(np.ceil(share * np.array(a)), np.int32)
            for a in (_FIRST_DRAWS, (_WARY_DRAWS, _PATIENCE))
        )
        draws = first_draws[(widest <= 0).astype(np.int32), search]
        if len(box.lower) <= _FEW_COORDINATES:
            factors = jnp.sum(_factors(terrain, box), dtype=np.int32)
            draws = jnp.where(
                widest > 0, jnp.maximum(draws, _CHEAP_DRAWS) * jnp.clip(1 + factors, 1, 4), draws
            )
        # Without constraints, draws reach little that a scan or the mirror does not.
        wary, patience = later_draws[:, jnp.where(widest > 0, search, jnp.minimum(search, Search.FREE.value))]
        draws = jnp.where(widest < 0, -1, jnp.where(terrain.is_rugged, patience, draws))
        first = np.int32(-len(terrain.listed)) - terrain.has_valley
        budget = jnp.where(search > Search.LOCAL.value, draws, first)
        budgets = budget, wary, patience
        none, inf, x, no = np.int32(0), np.float64(np.inf), terrain.valley, np.zeros(len(box.lower), bool)
        return cls(first, *budgets, none, terrain.is_rugged, x, np.False_, x, no, none, x, inf, inf, none)

    def is_unfinished(self, best: Minimum) -> Array:
        return self.pending.any() | ((self.number < self.budget) & (best.converged | (self.number < -1)))

    @property
    def _exchanged(self) -> Array:
        return self.pending & (np.arange(len(self.pending)) == self.pending.argmax())

    def request(self, terrain: Terrain, box: Box, best: Minimum, probe: Array) -> tuple[Array, Array]:
        """The next start, and whether the free factors wait there while the constrained coordinates settle.

        They could else absorb what was drawn. So they wait in every other draw, if the function is rugged or
        one of them has gone to a bound.
        """
        listed, is_exchange = terrain.listed, self.pending.any()
        listed = listed[jnp.minimum(len(listed) + 1 + self.number, len(listed) - 1)]
        start = jnp.where(
            self.number < -1, listed, _drawn(terrain, box, best, probe, self.number, self.on_bounds)
        )
        start = jnp.where(self.was_held, self.settled, start)
        waits = ~is_exchange & ~self.was_held & (self.number >= 0) & ((self.number + terrain.draws) % 2 == 1)
        waits &= (self.is_rugged & _factors(terrain, box).any()) | (self.on_bounds > 0)
        return jnp.where(is_exchange, jnp.where(self._exchanged, self.other, best.x), start), waits

    def has_run_away(self, terrain: Terrain, box: Box, old: Minimum, new: Minimum) -> Array:
        """Whether a draw has led a constrained factor to a distant upper bound, which alone has stopped it.

        That happens where the factor scales a negative yield. It is no minimum of the analysis.
        """
        is_far = (
            (terrain.width > 0) & (box.lower >= 0) & (box.upper > terrain.centre + _REACH * terrain.width)
        )
        return (self.number >= -1) & old.ok & jnp.any(is_far & (new.x >= box.upper) & (old.x < box.upper))

    def after(
        self,
        terrain: Terrain,
        old: Minimum,
        new: Minimum,
        is_own: Value,
        waited: Value,
        counts: Value,
        on_bounds: Value,
    ) -> "Exploration":
        """After a fit has led from the best minimum `old` to `new`. `is_own` if it began at `request`."""
        is_exchange, gain = is_own & self.pending.any(), old.relaxed - new.relaxed
        was_held = waited & new.converged
        number = self.number + (is_own & ~is_exchange & ~was_held)
        is_distinct = counts & old.converged & new.converged & (jnp.abs(gain) > _DISTINCT)
        loser, loser_value = jnp.where(gain > 0, old.x, new.x), jnp.maximum(old.relaxed, new.relaxed)
        last_gain = jnp.where(is_distinct & (gain > DEEPER), jnp.maximum(number, 0), self.last_gain)
        # The same rival, found again, is no news.
        is_new = is_distinct & (jnp.abs(new.relaxed - self.rival_value) > _DISTINCT)
        is_near = is_distinct & (gain > -_RIVAL_HEIGHT)
        is_rugged = self.is_rugged | (is_new & is_near & is_own & (number > 0))

        scale = jnp.where(terrain.width > 0, terrain.width, jnp.where(terrain.width < 0, np.inf, old.units))
        apart = jnp.abs(new.x - old.x) / scale
        apart = (apart > 0.2 * apart.max()) & ((new.x > terrain.centre) != (old.x > terrain.centre))
        renews = is_new & ~self.pending.any() & (apart.sum() > 1)
        exchanges = self.exchanges + is_exchange
        pending = jnp.where(renews, apart, self.pending & ~(self._exchanged & is_exchange))
        patient = jnp.minimum(last_gain, 2 * self.patience) + self.patience
        is_wary = is_near | (counts & _is_cornered(len(scale), on_bounds))
        needed = lax.select(counts & is_rugged, patient, lax.select(is_wary, self.wary_budget, self.budget))
        is_second = is_distinct & (loser_value < self.rival_value)
        return Exploration(
            number=number,
            budget=jnp.maximum(needed, self.budget),
            wary_budget=self.wary_budget,
            patience=self.patience,
            last_gain=last_gain,
            is_rugged=is_rugged,
            settled=new.x,
            was_held=was_held,
            other=jnp.where(renews, loser, self.other),
            pending=pending & (exchanges < _MOST_EXCHANGES),
            exchanges=exchanges,
            rival=jnp.where(is_second, loser, self.rival),
            rival_value=jnp.where(is_second, loser_value, self.rival_value),
            lost_value=jnp.minimum(self.lost_value, jnp.where(is_own & ~new.ok, new.value, np.inf)),
            on_bounds=on_bounds,
        )

    def annotated(self, terrain: Terrain, best: Minimum, is_on: Value) -> Minimum:
        """A fit that did not look hands on the valley that it was told of."""
        return best.with_rival(self.rival).marked(
            has_second_minimum=jnp.where(is_on, self.rival_value < np.inf, terrain.has_valley),
            rival_height=jnp.where(self.rival_value < np.inf, self.rival_value - best.relaxed, 0.0),
            is_rugged=self.is_rugged,
            draws=(terrain.draws + jnp.maximum(self.number, 0)) % _PRIME**2,
            is_doubtful=(self.last_gain > _LATE) | (self.lost_value < best.value - DEEPER),
        )
