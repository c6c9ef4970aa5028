"""Where to start again, once a minimum is known, in order to find a deeper one.

A function that is nearly even in a coordinate has a twin of its minimum on the other side of
zero. Systematics whose two variations go the same way are the common case. So a minimum is
mirrored in the `signed` coordinates: in all at once, then singly in those that stayed over.
Large variations make minima that no mirror reaches, so starts scattered over the box follow.
"""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.backend import detached, either, xp
from jaxlimits.numerics.newton import SAME_DEPTH, Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.trees import Value

_MAX_MIRRORS = 6
# One round of scattered starts shows whether there are several minima. If so, all rounds are made.
_ROUND, _ROUNDS = 6, 5
# With more signed coordinates, so few starts cover too little to be worth their time.
_MOST_TO_SCATTER = 32
_COLUMNS = 64


def _latin_hypercubes() -> np.ndarray:
    """A row of shares of the ranges for each start. In a round, a column has one in every stratum."""
    order, offset = np.random.default_rng(0).random((2, _ROUNDS, _ROUND, _COLUMNS))
    return ((np.argsort(order, axis=1) + offset) / _ROUND).reshape(-1, _COLUMNS)


_SHARES = _latin_hypercubes()


def signed_coordinates(box: Box, start: Value) -> Value:
    """Those that start at zero and may go as far to either side."""
    return detached((start == 0) & (box.lower == -box.upper) & (box.upper > 0))


def _differ(old: Minimum, new: Minimum, margin: float) -> Value:
    return old.ok & new.ok & (xp.abs(new.value - old.value) > margin)


def _stayed_over(old: Minimum, new: Minimum, signed: Value) -> Value:
    """The coordinates in which two minima lie on opposite sides, if there is more than one."""
    apart = xp.abs(new.x - old.x) * signed
    over = (new.x * old.x < 0) & (apart > 0.2 * apart.max())
    return over & _differ(old, new, SAME_DEPTH) & (over.sum() > 1)


def _scattered(x: Value, box: Box, signed: Value, probe: Value, number: Value) -> Value:
    """Besides the signed coordinates, those move that range from zero to a bound, as free factors do."""
    is_factor = (box.lower == 0) & (box.upper > 0) & (np.arange(len(x)) != probe)
    moves = (signed | is_factor) & (box.upper < np.inf)
    share = xp.asarray(_SHARES)[number, xp.cumsum(moves) % _COLUMNS]
    return xp.where(moves, box.upper * xp.where(signed, 1.2 * (share - 0.5), 300.0**-share), x)


class Exploration(NamedTuple):
    pending: Value  # the coordinates that are still to be mirrored
    mirrors: Value
    scatters: Value
    budget: Value  # of scattered starts

    @classmethod
    def of(cls, box: Box, signed: Value) -> "Exploration":
        # Only bounds tell how far to scatter.
        count, none = (signed & (box.upper < np.inf)).sum(), np.int32(0)
        budget = xp.where((count > 0) & (count <= _MOST_TO_SCATTER), np.int32(_ROUND), none)
        return cls(signed, none, none, budget)

    @property
    def unfinished(self) -> Value:
        return self.pending.any() | (self.scatters < self.budget)

    @property
    def _flipped(self) -> Value:
        return self.pending & ((self.mirrors == 0) | (np.arange(len(self.pending)) == self.pending.argmax()))

    def start(self, x: Value, box: Box, signed: Value, probe: Value) -> Value:
        return either(
            self.pending.any(),
            lambda: xp.where(self._flipped, -x, x),
            lambda: _scattered(x, box, signed, probe, self.scatters),
        )

    def restarted(self, best: Minimum, signed: Value) -> "Exploration":
        """After a fit from one of the caller's starts."""
        return self._replace(pending=signed & (best.x != 0) & (self.mirrors == 0))

    def advanced(self, old: Minimum, new: Minimum, signed: Value) -> "Exploration":
        """After `start` has led from the minimum `old` to `new`."""
        mirrored = self.pending.any()
        pending = either(
            (self.mirrors == 0) & new.ok,
            lambda: _stayed_over(old, new, signed),
            lambda: self.pending & ~self._flipped,
        )
        pending &= mirrored & (self.mirrors + 1 < _MAX_MIRRORS)
        return Exploration(pending, self.mirrors + mirrored, self.scatters + ~mirrored, self.budget)

    def widened_by(self, old: Minimum, new: Minimum) -> "Exploration":
        several = _differ(old, new, 1e-4) & (self.budget > 0)
        return self._replace(budget=xp.where(several, np.int32(len(_SHARES)), self.budget))
