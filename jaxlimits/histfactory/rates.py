"""The expected counts of a workspace, and their exact derivatives.

A sample's yield is (a product of one-parameter factors) × (a sum of one-parameter shifts). Its
derivatives therefore come from those of each factor's logarithm, and the Hessian of all the
rates is a few matrix products where autodiff would sweep once for each parameter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.histfactory import interpolation
from jaxlimits.histfactory.tables import Yields
from jaxlimits.numerics.solver.matrices import Arrow, Dense, Matrix, identity
from jaxlimits.numerics.trees import Array, Value

# Stands in for a factor of zero, so that dividing a product by it leaves the other factors.
_TINY = 1e-100
# Up to this many channels, a matrix product sums over their bins faster than a scatter.
_MOST_FOR_PRODUCT = 16
# The same for a sum over slots, whose matrix may have this many elements.
_MOST_FOR_MASK = 10_000


def _factors(yields: Yields, alpha: Array) -> tuple[Array, Array, Array]:
    """Each shared parameter's factor on each sample and channel, with two derivatives."""
    value, first, second = (
        (1.0, 0.0, 0.0) if yields.normsys is None else interpolation.factor(yields.normsys, alpha)
    )
    linear = yields.linear
    return jnp.where(linear, alpha, value), jnp.where(linear, 1.0, first), jnp.where(linear, 0.0, second)


def _shifted(yields: Yields, alpha: Array) -> Array:
    if yields.shift is None:
        return yields.nominal
    odd, even = yields.shift
    return yields.nominal + jnp.sum(odd * alpha + even * interpolation.rounded_abs(alpha)[0], axis=-1)


def _to_bins(yields: Yields, by_channel: Value) -> Value:
    if by_channel.shape[1] in (1, len(yields.channel)):
        return by_channel
    return by_channel.at[:, yields.channel].get(mode="promise_in_bounds")


def _to_channels(yields: Yields, by_bin: Array) -> Array:
    channels = yields.linear.shape[1]
    if channels == len(yields.channel):
        return by_bin
    if channels == 1:
        return jnp.sum(by_bin, axis=1, keepdims=True)
    if channels > _MOST_FOR_PRODUCT:
        sums = jnp.zeros((len(by_bin), channels, by_bin.shape[-1]))
        return sums.at[:, yields.channel].add(by_bin, indices_are_sorted=True, mode="promise_in_bounds")
    # An einsum would transpose `by_bin` first, which costs more than the product.
    is_member = np.arange(channels)[:, None] == yields.channel
    return jnp.broadcast_to(is_member, (len(by_bin), *is_member.shape)).astype(float) @ by_bin


def _own_factors(yields: Yields, x: Value) -> Value:
    return jnp.where(yields.in_slot, x.at[yields.slot].get(mode="promise_in_bounds"), 1.0)


def rates(yields: Yields, x: Value) -> Value:
    alpha = x[: yields.linear.shape[-1]]
    shared = _to_bins(yields, jnp.prod(_factors(yields, alpha)[0], axis=-1))
    return jnp.sum(shared * jnp.prod(_own_factors(yields, x), axis=-1) * _shifted(yields, alpha), axis=0)


def _flushed(slope: Array) -> Array:
    """Without what is left of `_TINY`, from which a fit would take its units."""
    return jnp.where(jnp.abs(slope) < 1e20 * _TINY, 0.0, slope)


def _summed(rows: Value, slot: Value, size: int) -> Value:
    """[size, ...]: the `rows` [B, K, ...], added up by their `slot` [B, K]."""
    if size * slot.size > _MOST_FOR_MASK:
        return jnp.zeros((size, *rows.shape[2:])).at[slot].add(rows, mode="promise_in_bounds")
    return jnp.tensordot((np.arange(size)[:, None, None] == slot).astype(float), rows)


class Blocks(NamedTuple):
    """A symmetric matrix over x, as its shared block and each bin's rows."""

    shared: Array  # [A, A]
    mixed: Array  # [B, K, A]
    own: Value  # [B, K, K]

    def assemble(self, yields: Yields, diagonal: Array) -> Matrix:
        """With `diagonal` added."""
        if yields.seating is None:
            return Dense(
                self._dense(yields, len(diagonal)) + jnp.where(identity(len(diagonal)), diagonal, 0.0)
            )
        (groups, seat), shared, mode = yields.seating, len(self.shared), "promise_in_bounds"
        count, width = groups.member.shape
        mixed = jnp.zeros((count * width, shared)).at[seat].add(self.mixed, mode=mode)
        own = (
            jnp.zeros((count * width, width))
            .at[seat[..., None], seat[:, None] % width]
            .add(self.own, mode=mode)
        )
        arrow = Arrow((self.shared, mixed.reshape(count, width, -1), own.reshape(count, width, -1)), groups)
        return arrow.scaled(jnp.ones_like(diagonal), jnp.ones(len(diagonal), bool), diagonal)

    def _dense(self, yields: Yields, size: int) -> Value:
        shared = len(self.shared)
        if size == shared:
            return self.shared
        # Slots that no sample uses hold zeros, and may go anywhere.
        slot, rest = jnp.maximum(yields.slot - shared, 0), size - shared
        mixed = _summed(self.mixed, slot, rest)
        if rest * slot.size > _MOST_FOR_MASK:
            pairs = slot[:, :, None], slot[:, None, :]
            own = jnp.zeros((rest, rest)).at[pairs].add(self.own, mode="promise_in_bounds")
        else:
            own = _summed(
                jnp.sum(self.own[..., None] * (slot[:, None, :, None] == np.arange(rest)), 2), slot, rest
            )
        return jnp.concatenate([jnp.concatenate([self.shared, mixed.T], 1), jnp.concatenate([mixed, own], 1)])


class Sensitivity:
    """The rates at x with their derivatives."""

    def __init__(self, yields: Yields, x: Array) -> None:
        self._yields, self._size = yields, len(x)
        alpha = x[: yields.linear.shape[-1]]
        value, first, second = _factors(yields, alpha)
        own = _own_factors(yields, x)
        vanishes = _to_bins(yields, jnp.any(value == 0, axis=-1)) | jnp.any(own == 0, axis=-1)
        value, own = jnp.where(value == 0, _TINY, value), jnp.where(own == 0, _TINY, own)

        scale = _to_bins(yields, jnp.prod(value, axis=-1)) * jnp.prod(own, axis=-1)
        self._yield = scale * _shifted(yields, alpha)
        self._log_first, self._log_second = first / value, second / value
        self._own_first = jnp.where(yields.in_slot, 1 / own, 0.0)
        self._from_shifts = self._bend = None
        self._by_shared = self._yield[..., None] * _to_bins(yields, self._log_first)
        if yields.shift is not None:
            (odd, even), (_, slope, bend) = yields.shift, interpolation.rounded_abs(alpha)
            self._from_shifts = scale[..., None] * (odd + even * slope)
            self._bend = scale[..., None] * even * bend
            self._by_shared += self._from_shifts

        self.rates = jnp.sum(jnp.where(vanishes, 0.0, self._yield), axis=0)
        self._shared_jacobian = _flushed(jnp.sum(self._by_shared, axis=0))
        self._own_jacobian = _flushed(jnp.sum(self._yield[..., None] * self._own_first, axis=0))

    def gradient(self, weight: Array) -> Array:
        """Σ weightᵢ ∇νᵢ."""
        shared = jnp.sum(weight[:, None] * self._shared_jacobian, axis=0)
        own = _summed(weight[:, None] * self._own_jacobian, self._yields.slot, self._size)
        return jnp.pad(shared, (0, self._size - len(shared))) + own

    def outer(self, weight: Value) -> Blocks:
        """Σ weightᵢ ∇νᵢ ∇νᵢᵀ."""
        shared, own = self._shared_jacobian, self._own_jacobian
        weighted = (weight[:, None] * own)[:, :, None]
        return Blocks(
            shared.T @ (weight[:, None] * shared), weighted * shared[:, None], weighted * own[:, None]
        )

    def curvature(self, weight: Value) -> Blocks:
        """Σ weightᵢ ∇²νᵢ. The diagonals are set apart: subtracting them would cancel near a zero factor."""
        yields, log_first = self._yields, self._log_first
        weighted = weight * self._yield
        in_channels = _to_channels(yields, weighted[..., None])
        half = 0.5 * in_channels * log_first
        diagonal = jnp.sum(in_channels * self._log_second, axis=(0, 1))
        if self._from_shifts is not None:
            shifts = _to_channels(yields, weight[:, None] * self._from_shifts)
            half += shifts
            diagonal += 2 * jnp.sum(log_first * shifts, axis=(0, 1))
            diagonal += jnp.sum(weight[:, None] * self._bend, axis=(0, 1))
        cross = jnp.einsum("sca,scd->ad", log_first, half)
        own_first = self._own_first
        own = jnp.einsum("sbk,sbl->bkl", weighted[..., None] * own_first, own_first)
        return Blocks(
            shared=jnp.where(identity(len(diagonal)), diagonal, cross + cross.T),
            mixed=jnp.einsum("sbk,sba->bka", weight[:, None] * own_first, self._by_shared),
            own=jnp.where(identity(own.shape[-1]), 0.0, own),
        )
