"""The rates, and their derivatives by the parts that each yield is assembled from.

Those parts are the product of a sample's factors, its shifted histogram, and the parameters of single bins.
The exact Hessian and the batched fit differ only in how they sum over modifiers to get the first two. Shapes
are as in `tables`.
"""

import jax.numpy as jnp

from jaxlimits.binned.kernel import rates
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.tracing.trees import Array, Value

# Stands in for a factor of zero, so that dividing a product by it leaves the other factors.
TINY = 1e-100


def flushed(value: Array) -> Array:
    """Without what is left of `TINY`, from which a fit would take its units."""
    return jnp.where(jnp.abs(value) < 1e20 * TINY, 0.0, value)


class Partials:
    """At x, given the product [T, S, 1] of the factors and the sum [T, S, W] of the shifts."""

    def __init__(self, yields: Yields, x: Array, factor: Value, shift: Value) -> None:
        slots = yields.slots
        self.template = rates.template(yields, shift)
        body = self.template.norm * self.template.value
        own: Value = None if slots is None else rates.take(x, slots.coordinate)
        # Before any floor.
        self.rates = rates.to_bins(
            yields, jnp.sum(rates.assembled(slots, own, flushed(factor), body), axis=1)
        )
        self.by_body = jnp.broadcast_to(factor, yields.nominal.shape)
        self.by_log_factor = self.by_body * body
        if slots is None:
            return
        own_factor = jnp.where(slots.scales, jnp.where(own == 0, TINY, own)[:, None], 1.0)
        # [T, S, K, W]: the derivative of the logarithm of each slot's factor.
        self.own_first = jnp.where(slots.scales, 1 / own_factor, 0.0)
        self.by_body *= jnp.prod(own_factor, axis=2) / (1.0 if slots.units is None else slots.units)
        body += 0.0 if slots.adds is None else jnp.sum(slots.adds * own[:, None], axis=2)
        # The yields without their share in a pooled shift.
        self.scaled = self.by_log_factor = self.by_body * body
        self.by_own = self.scaled[:, :, None] * self.own_first
        self.by_own += 0.0 if slots.adds is None else self.by_body[:, :, None] * slots.adds
        if slots.pooled is not None:
            self.shares, self.inverse_error = rates.pooled_shares(slots, factor)
            self.pooled = rates.pooled_parameter(slots, own)
            self.by_log_factor += self.pooled * self.shares
            self.by_own += self.shares[:, :, None] * slots.is_pooled[:, None]

    @property
    def own_jacobian(self) -> Array:
        """[T, K, W]."""
        return flushed(jnp.sum(self.by_own, axis=1))
