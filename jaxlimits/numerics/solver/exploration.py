"""Where to start again, once a minimum is known, in order to find a deeper one.

A function that is nearly even in a coordinate has a twin of its minimum on the other side of
zero. Systematics whose two variations go the same way are the common case. So a minimum is
mirrored in the `signed` coordinates: in all at once, then singly in those that stayed over.
A factor that has gone to zero hides whatever it multiplies, so it is revived: held at its upper
bound for one fit, and let go in the next. What it hides is also scattered alone, since the factor
may pay off only at other values of that. Large variations make minima that none of these reaches,
so starts scattered over the whole box follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.backend import detached, select
from jaxlimits.numerics.solver.minimum import SAME_DEPTH, Minimum
from jaxlimits.numerics.solver.objective import Box
from jaxlimits.numerics.status import REJOINED
from jaxlimits.numerics.trees import Array, Value

_MAX_MIRRORS, _MAX_REVIVALS, _MAX_RESTARTS_FROM_ZERO = 6, 4, 12
# A signed coordinate that nothing pulls stays this close to zero, as a share of its bound.
_UNPULLED = 1e-6
# One round of scattered starts shows whether there are several minima. If so, all rounds are made.
_ROUND, _ROUNDS = 6, 5
# With more signed coordinates, so few starts cover too little to be worth their time.
_MOST_TO_SCATTER = 32
# As shares of a bound. Hidden coordinates may need to go as far as to turn a yield negative.
_REACH, _REACH_ALONE = 0.6, 0.8
_COLUMNS = 64
# In −ln L: a second minimum is a rival if it lies within 2σ of the best.
_RIVAL_DEPTH = 2.0


def _latin_hypercubes() -> np.ndarray:
    """A row of shares of the ranges for each start. In a round, a column has one in every stratum."""
    order, offset = np.random.default_rng(0).random((2, _ROUNDS, _ROUND, _COLUMNS))
    return ((np.argsort(order, axis=1) + offset) / _ROUND).reshape(-1, _COLUMNS)


_SHARES = _latin_hypercubes()


def signed_coordinates(box: Box, start: Array) -> Array:
    """Those that start at zero and may go as far to either side."""
    return detached((start == 0) & (box.lower == -box.upper) & (box.upper > 0))


def _differ(old: Minimum, new: Minimum, margin: float) -> Array:
    return old.converged & new.converged & (jnp.abs(new.relaxed - old.relaxed) > margin)


def _opposite(old: Minimum, new: Minimum, signed: Array) -> Array:
    """The coordinates in which two minima lie well apart, on opposite sides."""
    apart = jnp.abs(new.x - old.x) * signed
    return (new.x * old.x < 0) & (apart > 0.2 * apart.max())


def _stayed_over(old: Minimum, new: Minimum, signed: Array) -> Array:
    """Those coordinates, if there is more than one."""
    over = _opposite(old, new, signed)
    return over & _differ(old, new, SAME_DEPTH) & (over.sum() > 1)


def _scattered(x: Value, box: Box, signed: Value, factors: Value, number: Value, reach: Value) -> Value:
    moves = (signed & (box.upper < np.inf)) | factors
    share = jnp.asarray(_SHARES)[number, jnp.cumsum(moves) % _COLUMNS]
    return jnp.where(moves, box.upper * jnp.where(signed, reach * (2 * share - 1), 300.0**-share), x)


def _first(mask: Array) -> Array:
    return mask & (np.arange(len(mask)) == mask.argmax())


class Exploration(NamedTuple):
    signed: Value
    factors: Value  # the coordinates that range from zero to a bound
    pending: Value  # those that are still to be mirrored
    revived: Array
    idle: Array  # revived to no effect, as in a product with another zero; they are held again with the next
    held: Value  # the end of a fit with a factor held, if that was the last; else NaN
    mirrors: Value
    restarts_from_zero: Value
    scatters: Value
    budget: Array  # of scattered starts
    has_second_minimum: Value = np.False_

    @classmethod
    def of(cls, box: Box, signed: Value, probe: Value) -> "Exploration":
        # Only bounds tell how far to scatter.
        bounded, size, none = box.upper < np.inf, len(signed), np.int32(0)
        count = (signed & bounded).sum()
        budget = jnp.where((count > 0) & (count <= _MOST_TO_SCATTER), np.int32(_ROUND), none)
        factors = (box.lower == 0) & (box.upper > 0) & bounded & (np.arange(size) != probe) & (budget > 0)
        no = np.zeros(size, bool)
        return cls(signed, factors, signed, no, no, np.full(size, np.nan), none, none, none, budget)

    def _dead(self, x: Array) -> Array:
        """The factor to revive next, if there is one and no mirror is pending."""
        dead = self.factors & (x == 0) & ~self.revived
        return _first(dead) & (self.revived.sum() < _MAX_REVIVALS) & ~self.pending.any() & ~self._is_holding

    def _hidden(self, x: Array, box: Box) -> Array:
        """The coordinates to scatter alone, if a factor is at zero and such starts are left."""
        unpulled = self.signed & (jnp.abs(x) < _UNPULLED * box.upper) & (box.upper < np.inf)
        return (
            unpulled & (self.factors & (x == 0)).any() & (self.restarts_from_zero < _MAX_RESTARTS_FROM_ZERO)
        )

    @property
    def _is_holding(self) -> Value:
        return ~jnp.isnan(self.held[0])

    @property
    def _flipped(self) -> Array:
        return jnp.where(self.mirrors == 0, self.pending, _first(self.pending))

    def annotated(self, best: Minimum) -> Minimum:
        """With the signs that a deeper minimum may have been missed."""
        return best.marked(
            has_second_minimum=self.has_second_minimum, has_zero_factor=(self.factors & (best.x == 0)).any()
        )

    def unfinished(self, x: Array, box: Box) -> Array:
        behind_zero = self._is_holding | self._dead(x).any() | self._hidden(x, box).any()
        return self.pending.any() | behind_zero | (self.scatters < self.budget)

    def restarted(self, best: Minimum) -> "Exploration":
        """After a fit from one of the caller's starts."""
        return self._replace(pending=self.signed & (best.x != 0) & (self.mirrors == 0))

    def start(self, x: Value, box: Box) -> tuple[Value, Box]:
        """The next fit, given the best minimum so far."""
        dead, hidden = self._dead(x), self._hidden(x, box)
        alone = hidden, np.zeros(len(x), bool), self.restarts_from_zero, _REACH_ALONE
        whole = self.signed, self.factors, self.scatters, _REACH
        far = jnp.where(dead.any(), x, _scattered(x, box, *select(hidden.any(), alone, whole)))
        start = jnp.where(self._is_holding, self.held, far)
        start = jnp.where(self.pending.any(), jnp.where(self._flipped, -x, x), start)
        return start, box.hold(dead | (self.idle & dead.any()), box.upper)

    def advanced(self, old: Minimum, new: Minimum, box: Box) -> tuple["Exploration", Value]:
        """After `start` has led from the minimum `old` to `new`. Also whether `new` had a factor held."""
        mirrored, dead = self.pending.any(), self._dead(old.x)
        scattered, alone = ~(mirrored | dead.any() | self._is_holding), self._hidden(old.x, box).any()
        pending = jnp.where(
            (self.mirrors == 0) & new.converged,
            _stayed_over(old, new, self.signed),
            self.pending & ~self._flipped,
        )
        onward = self._replace(
            pending=pending & mirrored & (self.mirrors + 1 < _MAX_MIRRORS),
            revived=self.revived | dead,
            idle=self.idle
            | (dead & ~_differ(old, new, SAME_DEPTH) & (new.converged | (new.status == REJOINED))),
            held=jnp.where(dead.any(), new.x, np.nan),
            mirrors=self.mirrors + mirrored,
            restarts_from_zero=self.restarts_from_zero + (scattered & alone),
            scatters=self.scatters + (scattered & ~alone),
        )
        return onward, dead.any()

    def widened_by(self, old: Minimum, new: Minimum) -> "Exploration":
        several = _differ(old, new, 1e-4) & (self.budget > 0)
        budget = jnp.where(several, np.int32(len(_SHARES)), self.budget)
        # Twins are common, and mirroring finds them. Any other rival hints at more that may be missed.
        rival = several & ~_differ(old, new, _RIVAL_DEPTH) & ~_opposite(old, new, self.signed).any()
        return self._replace(budget=budget, has_second_minimum=self.has_second_minimum | rival)
