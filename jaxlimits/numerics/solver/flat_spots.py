"""Look past the end of a fit where its second-order expansion says nothing.

A function of x², x⁴ or √x looks like a minimum at x = 0, whichever way it goes from there. So a
coordinate that ends at zero, on a bound or without curvature, with no force on it, is moved a little.
If its curvature stays, the expansion was right. If not, the move is scaled by the local power law until
it changes the function measurably.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.objective import Box, Expansion
from jaxlimits.tracing.trees import Array, Value

# In natural units: how near to the spot a coordinate lies, and its first move.
_NEAR, _FIRST_MOVE = 1e-3, 2e-3
# A move is measurable if slope × length is about this. A change above `_TOO_FAR` may have skipped a dip.
_MEASURABLE, _TOO_FAR = 4e-6, 1e-2
_LEAST_DESCENT = 1e-7
_MAX_TRIALS = 60


class Moves(NamedTuple):
    lengths: Array  # by coordinate; zero once it is settled
    trials: Value
    # For the coordinate that the caller follows, if its expansion was wrong: the function rises as
    # (distance / unit) ** power. Else the power is zero.
    unit: Value
    power: Value

    @classmethod
    def none(cls, size: int) -> "Moves":
        return cls(np.zeros(size), np.int32(0), np.float64(1), np.float64(0))

    @classmethod
    def about(cls, x: Array, gradient: Array, unit: Array, box: Box) -> "Moves":
        gap = jnp.minimum(jnp.abs(x), jnp.minimum(x - box.lower, box.upper - x))
        # So sharp a minimum is more likely a kink.
        is_spot = (gap < _NEAR * unit) | (unit < 1e-9 * jnp.abs(x))
        # Without slope and curvature, a coordinate has the unit 1.
        is_spot |= (gradient == 0) & (unit == 1)
        is_spot &= (box.lower < box.upper) & (jnp.abs(gradient) * unit < _NEAR)
        length = jnp.maximum(_FIRST_MOVE * unit, 1e-15 * jnp.abs(x))
        lengths = jnp.where(box.upper - x < jnp.minimum(length, x - box.lower), -length, length)
        return cls.none(len(x))._replace(lengths=jnp.where(is_spot, lengths, 0.0))

    @property
    def are_pending(self) -> Array:
        return jnp.any(self.lengths != 0)

    def after(
        self, local: Expansion, x: Array, value: Array, unit: Array, box: Box, followed: Array
    ) -> tuple["Moves", Array]:
        """The next moves from the spot `x`, given the expansion at the last. Also whether that is lower."""
        moved = box.clip(x + self.lengths) - x
        change, curvature = local.value - value, local.hessian.diagonal()
        rise = jnp.where(moved == 0, 0.0, moved * local.gradient)
        # A tiny slope can be lost in rounding where the curvature is not.
        rise = jnp.where((rise == 0) & (moved != 0), moved**2 * jnp.abs(curvature) / 7, rise)
        is_defined = jnp.isfinite(change + jnp.sum(rise)) & ~jnp.any(local.walls.breached)
        is_near, is_moving = is_defined & (change < _TOO_FAR), self.lengths != 0
        is_regular = is_moving & (jnp.abs(curvature * unit**2 - 1) < 0.2)

        power = jnp.clip(jnp.nan_to_num(1 + moved**2 * curvature / rise, nan=2.0), 0.25, 8.0)
        shortfall = _MEASURABLE / jnp.abs(rise)
        is_measured = (shortfall > 0.3) & ((shortfall < 3) | (jnp.abs(moved) < 0.5 * jnp.abs(self.lengths)))
        is_done = is_measured & (rise >= 0) | (rise == 0)
        # Two coordinates may act only as a product, and then share the way.
        shares = jnp.clip(jnp.sum(is_moving & ~is_measured & ~is_done), 1, 2)
        scaled = self.lengths * jnp.where(
            is_measured, 1.0, jnp.minimum(shortfall ** (1 / (power * shares)), 1e12)
        )
        # An odd power falls on the other side.
        turned = jnp.where((rise > 0) & (moved > 0) & (x - box.lower > moved), -moved, 0.0)
        lengths = jnp.where(is_done, turned, scaled)
        # The regular coordinates pull on the others, which are judged without them.
        lengths = jnp.where(jnp.any(is_regular), jnp.where(is_regular, 0.0, self.lengths), lengths)
        lengths = jnp.where(is_near, lengths, 0.01 * self.lengths)

        is_lower = is_defined & (change < -_LEAST_DESCENT)
        goes_on = ~is_lower & jnp.any(lengths != self.lengths) & (self.trials < _MAX_TRIALS)
        is_seen = is_near & ~jnp.any(is_regular) & (is_measured & (rise > 0))[followed]
        reach = (jnp.abs(moved) * (0.5 * power / rise) ** (1 / power))[followed]
        law = jnp.where(is_seen, reach, self.unit), jnp.where(is_seen, power[followed], self.power)
        return Moves(jnp.where(goes_on, lengths, 0.0), self.trials + 1, *law), is_lower
