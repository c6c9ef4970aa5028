"""The exact derivatives of the rates.

A sample's yield is (a product of one-parameter factors) × (a sum of one-parameter shifts). Its
derivatives therefore come from those of each factor's logarithm, and the Hessian of all the
rates is a few matrix products where autodiff would sweep once for each parameter. Shapes are as in `tables`.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned.kernel import rates
from jaxlimits.binned.kernel.formulas import ChainRule
from jaxlimits.binned.kernel.partials import TINY, Partials, flushed
from jaxlimits.binned.kernel.rates import summed, take
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.numerics.matrices import Arrow, Dense, Matrix, add_blocks, identity
from jaxlimits.tracing.trees import Array, Value

# Up to this many multiplications, a call of a matrix product costs more than its arithmetic.
_MOST_FOR_LOOP = 1_000
# XLA is slow to sum over a short axis, so up to this many terms are written out.
_MOST_TERMS = 4
# A matrix of up to this many elements sums over slots faster than a scatter.
_MOST_FOR_MASK = 10_000


def _product(left: Value, right: Value) -> Value:
    """[..., M, N] from [..., R, M] and [..., R, N]."""
    if left.size * right.shape[-1] <= _MOST_FOR_LOOP:
        return jnp.sum(left[..., None] * right[..., None, :], axis=-3)
    return left.mT @ right


def _unrolled_sum(terms: Value, axis: int) -> Value:
    if terms.shape[axis] > _MOST_TERMS or terms.size <= _MOST_FOR_LOOP:
        return jnp.sum(terms, axis)
    return reduce(jnp.add, jnp.unstack(terms, axis=axis))


def _by_slot(rows: Value, slot: Value, size: int) -> Value:
    """[size, ...]: the `rows` [T, K, W, ...], added up by their `slot` [T, K, W]."""
    if size * slot.size > _MOST_FOR_MASK:
        return summed(rows, slot, size)
    is_member = (slot.reshape(-1, 1) == np.arange(size)).astype(float)
    return _product(is_member, rows.reshape(slot.size, -1)).reshape(size, *rows.shape[3:])


class Blocks(NamedTuple):
    """A symmetric matrix over x, as the shared block of each panel and the rows of each slot."""

    shared: Value  # [P, L, L]
    mixed: Value = None  # [T, K, W, L]
    own: Value = None  # [T, K, W, K]


class Sensitivity:
    """The rates at x, before any floor, with their derivatives."""

    def __init__(self, yields: Yields, x: Array) -> None:
        self._yields, self._size, slots = yields, len(x), yields.slots
        alpha, (strips, samples, width) = rates.shared_values(yields, x), yields.nominal.shape
        self._extended = len(alpha)
        self._panels: int = 1 if yields.columns is None else len(yields.columns)
        self._columns: int = len(alpha) if yields.columns is None else yields.columns.shape[1]
        self._chain = ChainRule(yields.formulas, x[: yields.shared]) if yields.formulas else None
        factor = self._set_factors(alpha)
        moves, self._slopes, self._bends = rates.shift_jets(yields, alpha)
        self._parts = parts = Partials(yields, x, factor, rates.total_shift(yields, moves))
        self.rates = parts.rates

        # Along the third axis: each yield, and then its derivative by the parameter of each slot.
        by_factors = parts.by_log_factor[:, :, None]
        by_shifts = parts.by_body[:, :, None]
        if slots is not None:
            by_factors = jnp.concatenate([by_factors, parts.by_own], axis=2)
            by_shifts = jnp.concatenate([by_shifts, by_shifts * parts.own_first], axis=2)
        slopes = _product(by_factors.reshape(strips, samples, -1), self._log_first)
        slopes = slopes.reshape(strips, -1, width, self._columns) + self._from_shifts(by_shifts)
        self._jacobian, self._mixed = flushed(slopes[:, 0]), slopes[:, 1:]

    def _set_factors(self, alpha: Array) -> Value:
        """Keeps F′/F and F″/F [T, S, L], and gives the product F."""
        yields = self._yields
        if not yields.factors:
            self._log_first = self._log_second = jnp.zeros((*yields.nominal.shape[:2], self._columns))
            return 1.0
        value, first, second = rates.factor_jets(yields, alpha)
        value = jnp.where(value == 0, TINY, value)
        firsts, seconds = (
            [part / value] if yields.factor_at is None else rates.on_grid(yields, part / value, 0.0)
            for part in (first, second)
        )
        self._log_first, self._log_second = firsts[0], seconds[0]
        for first, second in zip(firsts[1:], seconds[1:], strict=True):
            self._log_second += second + 2 * first * self._log_first
            self._log_first += first
        return rates.product(yields, value)

    def _from_shifts(self, weights: Value) -> Value:
        """[T, N, W, L]: the derivatives of the templates, summed over samples with `weights` [T, S, N, W]."""
        yields, shape, (strips, samples, count, width) = self._yields, self._parts.template, weights.shape
        if yields.shifts is None:
            return 0.0
        steep = weights if yields.morphings is None else weights * (shape.norm * shape.first)[:, :, None]
        if yields.shifts.row is None:
            found = _unrolled_sum(steep[..., None] * self._slopes[:, :, None], 1)
        else:
            entries = take(steep.reshape(-1, count, width), yields.shifts.row) * self._slopes[:, None]
            found = summed(entries, yields.shifts.column, strips * self._columns)
            found = jnp.moveaxis(found.reshape(strips, self._columns, count, width), 1, -1)
        if yields.morphings is None or not yields.is_normalised:
            return found
        growth = _unrolled_sum(self._slopes * shape.first[..., None], 2)
        self._norm_first = -shape.inverse_sum * rates.over_channel(yields.morphings, growth)
        scaled = (weights * (shape.norm * shape.value)[:, :, None]).reshape(strips, samples, -1)
        return found + _product(scaled, self._norm_first).reshape(found.shape)

    def _in_panels(self, left: Value, right: Value) -> Value:
        """[P, M, N]: the sum over all but the last axes, within each panel."""
        return _product(*(part.reshape(self._panels, -1, part.shape[-1]) for part in (left, right)))

    def _from_panels(self, by_column: Value) -> Value:
        """[A + D], from [P, 1, L]."""
        if self._yields.columns is None:
            return by_column[0, 0]
        return jnp.zeros(self._extended).at[self._yields.columns].add(by_column[:, 0], mode="drop")

    def gradient(self, weight: Array) -> Array:
        """Σ weightᵢ ∇νᵢ."""
        weight, slots = rates.to_strips(self._yields, weight), self._yields.slots
        shared = self._from_panels(self._in_panels(weight[..., None], self._jacobian))
        shared = shared if self._chain is None else self._chain.rows(shared)
        found = jnp.pad(shared, (0, self._size - len(shared)))
        if slots is None:
            return found
        return found + _by_slot(weight[:, None] * self._parts.own_jacobian, slots.coordinate, self._size)

    def outer(self, weight: Value) -> Blocks:
        """Σ weightᵢ ∇νᵢ ∇νᵢᵀ."""
        weight, jacobian = rates.to_strips(self._yields, weight), self._jacobian
        shared = self._in_panels(jacobian, weight[..., None] * jacobian)
        if self._yields.slots is None:
            return Blocks(shared)
        weighted = (weight[:, None] * self._parts.own_jacobian)[..., None]
        return Blocks(shared, weighted * jacobian[:, None], weighted * self._parts.own_jacobian.mT[:, None])

    def curvature(self, weight: Value) -> tuple[Blocks, Value]:
        """Σ weightᵢ ∇²νᵢ, and a further diagonal [A + D]. Taking that out again would cancel near a zero."""
        yields, log_first, shape = self._yields, self._log_first, self._parts.template
        weight, slots, shifts = rates.to_strips(yields, weight)[:, None], yields.slots, yields.shifts
        by_row = jnp.sum(weight * self._parts.by_log_factor, axis=-1, keepdims=True)
        half, further = 0.5 * by_row * log_first, 0.0
        diagonal = self._from_panels(self._in_panels(by_row, self._log_second))
        if shifts is not None:
            on_slopes = on_bends = weight * self._parts.by_body * shape.norm * shape.first
            if yields.morphings is not None:
                on_bends, further = self._from_morphing(weight * self._parts.by_body * shape.norm)
            sloped, bent = self._over_bins(on_slopes, on_bends)
            half, diagonal = half + sloped, diagonal + bent
        cross = self._in_panels(log_first, half)
        shared = jnp.where(identity(self._columns), 0.0, cross + cross.mT) + further
        if slots is None:
            return Blocks(shared), diagonal
        if slots.pooled is not None:
            shared += self._from_pooling(weight * self._parts.pooled)
        first = self._parts.own_first
        other = 0.5 * self._parts.scaled[:, :, None] * first
        other += 0.0 if slots.adds is None else self._parts.by_body[:, :, None] * slots.adds
        own = _product(*(jnp.moveaxis(part, -1, 1) for part in (weight[:, None] * first, other)))
        own = jnp.where(identity(own.shape[-1]), 0.0, own + own.mT).swapaxes(1, 2)
        return Blocks(shared, weight[..., None] * self._mixed, own), diagonal

    def _over_bins(self, on_slopes: Value, on_bends: Value) -> tuple[Value, Value]:
        """The slopes of the shifts [T, S, L], and what the shifts add to the diagonal, for these weights."""
        shifts, log_first, pairs = self._yields.shifts, self._log_first, (self._slopes, self._bends)
        assert shifts is not None
        weighted = zip((on_slopes, on_bends), pairs, strict=True)
        if shifts.row is None:
            sloped, bent = (_unrolled_sum(cells[..., None] * part, 2) for cells, part in weighted)
            ones = jnp.ones((*bent.shape[:2], 1))
            return sloped, self._from_panels(self._in_panels(ones, 2 * log_first * sloped + bent))
        sloped, bent = (
            _unrolled_sum(take(cells.reshape(-1, cells.shape[-1]), shifts.row) * part, -1)
            for cells, part in weighted
        )
        parameter = jnp.concatenate([table.parameter for table in shifts.tables])
        diagonal = summed(2 * take(log_first.ravel(), shifts.cell) * sloped + bent, parameter, self._extended)
        return summed(sloped, shifts.cell, log_first.size).reshape(log_first.shape), diagonal

    def _from_morphing(self, weight: Value) -> tuple[Value, Value]:
        """For `weight` on `Template.value`: that on each shift's bend, and the terms that couple shifts."""
        shape = self._parts.template
        slopes = self._slopes
        net = weight
        cross = jnp.zeros((self._panels, self._columns, self._columns))
        if (morphings := self._yields.morphings) is not None and self._yields.is_normalised:
            by_row = jnp.sum(weight * shape.value, axis=-1, keepdims=True)
            net = weight - shape.inverse_sum * rates.over_channel(morphings, by_row)
            sloped = _unrolled_sum(slopes * (weight * shape.first)[..., None], 2)
            cross = self._in_panels(self._norm_first, sloped + by_row * (self._norm_first + self._log_first))
        # It is the largest product, and needed only for logarithmic shifts and at the corner of a floor.
        coupled = jax.lax.cond(
            jnp.any(shape.second != 0),
            lambda: self._in_panels(slopes, (net * shape.second)[..., None] * slopes),
            lambda: jnp.zeros_like(cross),
        )
        return net * shape.first, cross + cross.mT + coupled

    def _from_pooling(self, weight: Value) -> Value:
        """What the root of a sum of squares has beyond the curvature of a plain sum."""
        log_first, slope = self._log_first, _product(self._parts.shares, self._log_first)
        by_row = jnp.sum(weight * self._parts.shares, axis=-1, keepdims=True)
        of_root = self._in_panels(slope, (weight * self._parts.inverse_error).mT * slope)
        return self._in_panels(log_first, by_row * log_first) - of_root

    def shared_block(self, blocks: Blocks, diagonal: Value = None, weight: Value = None) -> Value:
        """[A, A]. With the `diagonal` of a `curvature`, also give its `weight`."""
        columns, chain = self._yields.columns, self._chain
        if columns is None:
            block = blocks.shared[0]
        else:
            block = add_blocks(jnp.zeros((self._extended, self._extended)), blocks.shared, columns)
        if diagonal is not None:
            block += jnp.where(identity(len(block)), diagonal, 0.0)
        if chain is None:
            return block
        block = chain.rows(chain.rows(block).T)
        if weight is None:
            return block
        slopes = self._in_panels(rates.to_strips(self._yields, weight)[..., None], self._jacobian)
        return block + chain.curvature(self._from_panels(slopes))

    def assemble(self, shared: Value, blocks: Blocks, diagonal: Array) -> Matrix:
        """The matrix with this `shared_block`, and with `diagonal` added."""
        slots, columns, mixed, chain = self._yields.slots, self._yields.columns, blocks.mixed, self._chain
        if slots is not None and chain is not None:
            in_panels = mixed.reshape(self._panels, -1, self._columns)
            mixed = (
                chain.rows(mixed)
                if columns is None
                else chain.panel_rows(in_panels, columns).reshape(mixed.shape)
            )
        if slots is None or slots.groups is None:
            whole = shared if slots is None else self._dense(shared, mixed, blocks.own, slots.coordinate)
            return Dense(whole + jnp.where(identity(len(diagonal)), diagonal, 0.0))
        (count, width), seat = slots.groups.member.shape, slots.seat
        if slots.occupant is None:
            mixed = summed(mixed, seat, count * width)
        else:
            mixed = mixed.reshape(seat.size, -1).at[slots.occupant].get(mode="fill", fill_value=0.0)
        own = summed(blocks.own, seat[..., None] * width + seat.mT[:, None] % width, count * width**2)
        arrow = Arrow((shared, mixed.reshape(count, width, -1), own.reshape(count, width, -1)), slots.groups)
        return arrow.scaled(jnp.ones_like(diagonal), jnp.ones(len(diagonal), bool), diagonal)

    def _dense(self, shared: Value, mixed: Value, own: Value, coordinate: Value) -> Value:
        # Slots that no sample uses hold zeros, and may go anywhere.
        slot, rest = jnp.maximum(coordinate - len(shared), 0), self._size - len(shared)
        if (columns := self._yields.columns) is None:
            mixed = _by_slot(mixed, slot, rest)
        else:
            pairs = slot[..., None], jnp.repeat(columns, len(slot) // len(columns), axis=0)[:, None, None]
            mixed = jnp.zeros((rest, len(shared))).at[pairs].add(mixed, mode="drop")
        if rest * slot.size > _MOST_FOR_MASK:
            own = summed(own, slot[..., None] * rest + slot.mT[:, None], rest**2).reshape(rest, rest)
        else:
            is_member = slot.mT[:, None, :, :, None] == np.arange(rest)
            own = _by_slot(jnp.sum(own[..., None] * is_member, axis=3), slot, rest)
        return jnp.concatenate([jnp.concatenate([shared, mixed.T], 1), jnp.concatenate([mixed, own], 1)])
