"""The expected counts of a workspace, from its `tables`."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp

from jaxlimits.binned.kernel import formulas
from jaxlimits.binned.kernel.tables import Entries, Morphings, Slots, Yields
from jaxlimits.binned.laws import Jet, floored
from jaxlimits.tracing.trees import Array, Value, safe_sqrt


def take(values: Value, index: Value) -> Value:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds")


def summed(values: Value, index: Value, size: int) -> Value:
    """[size, ...]: the rows of `values`, added up by their `index`."""
    return jnp.zeros((size, *values.shape[index.ndim :])).at[index].add(values, mode="promise_in_bounds")


def shared_values(yields: Yields, x: Value) -> Value:
    """The parameters that act on whole samples, and then the formulas."""
    alpha = x[: yields.shared]
    return formulas.extended(yields.formulas, alpha) if yields.formulas else alpha


def _jets(tables: tuple[Entries, ...], alpha: Value) -> Jet:
    """Of all entries, one table after the other."""
    parts = []
    for table in tables:
        own, shape = take(alpha, table.parameter), table.constants.shape[1:]
        jet = table.kernel(table.constants, own if len(shape) == 1 else own[:, None])
        parts.append([jnp.broadcast_to(part, shape) for part in jet])
    value, first, second = map(jnp.concatenate, zip(*parts, strict=True))
    return value, first, second


def on_grid(yields: Yields, by_entry: Value, absent: float) -> Value:
    """[layers, T, S, L], from a value for each factor."""
    return take(jnp.append(by_entry, absent), yields.factor_at)


def _by_column(yields: Yields, alpha: Value) -> Value:
    """[T, 1, L], or what broadcasts to that."""
    if (columns := yields.columns) is None:
        return alpha[None, None]
    return jnp.repeat(jnp.append(alpha, 0.0)[columns], len(yields.nominal) // len(columns), axis=0)[:, None]


def _times(left: Jet, right: Jet) -> Jet:
    (u, du, ddu), (v, dv, ddv) = left, right
    return u * v, du * v + u * dv, ddu * v + 2 * du * dv + u * ddv


def factor_jets(yields: Yields, alpha: Value) -> Jet:
    """By entry, or [T, S, L] if the factors fill the grid."""
    if yields.factor_at is not None:
        return _jets(yields.factors, alpha)
    return reduce(
        _times, (table.kernel(table.constants, _by_column(yields, alpha)) for table in yields.factors)
    )


def shift_jets(yields: Yields, alpha: Value) -> Jet:
    """[E, W], or [T, S, W, L] if the shifts fill the grid."""
    if (shifts := yields.shifts) is None:
        return None, None, None
    if shifts.row is not None:
        return _jets(shifts.tables, alpha)
    parts = [table.kernel(table.constants, _by_column(yields, alpha)[:, None]) for table in shifts.tables]
    value, first, second = (reduce(jnp.add, terms) for terms in zip(*parts, strict=True))
    return value, first, second


def product(yields: Yields, values: Value) -> Value:
    """[T, S, 1]: over the `factor_jets` of each sample."""
    layers = [values] if yields.factor_at is None else on_grid(yields, values, 1.0)
    return jnp.prod(reduce(jnp.multiply, layers), axis=-1, keepdims=True)


class Template(NamedTuple):
    """The shifted histograms [T, S, W] are `norm` × `value`. The derivatives are by the sum of the shifts."""

    value: Value
    first: Value = 1.0
    second: Value = 0.0
    norm: Value = 1.0  # [T, S, 1]
    inverse_sum: Value = 0.0  # of `value` over its channel, or zero if it is not normalised


def over_channel(morphings: Morphings, by_strip: Value) -> Value:
    """For each strip, the sum over those of its channel."""
    return take(summed(by_strip, morphings.channel, len(by_strip)), morphings.channel)


def total_shift(yields: Yields, shifts: Value) -> Value:
    """[T, S, W], from the values of the `shift_jets`."""
    if yields.shifts is None:
        return 0.0
    if yields.shifts.row is None:
        return jnp.sum(shifts, axis=-1)
    shape = yields.nominal.shape
    return summed(shifts, yields.shifts.row, shape[0] * shape[1]).reshape(shape)


def template(yields: Yields, total: Value) -> Template:
    """From the `total_shift`."""
    nominal, morphings = yields.nominal, yields.morphings
    if morphings is None:
        return Template(nominal + total)
    is_logarithmic = morphings.is_logarithmic
    power = nominal * jnp.exp(jnp.where(is_logarithmic, total, 0.0))
    slope, bend = jnp.where(is_logarithmic, power, 1.0), jnp.where(is_logarithmic, power, 0.0)
    shifted = jnp.where(is_logarithmic, power, nominal + total)
    value, first, second = floored(shifted, morphings.level, morphings.rounding)
    unscaled = Template(value, first * slope, second * slope**2 + first * bend)
    if not yields.is_normalised:
        return unscaled
    now, before = (over_channel(morphings, jnp.sum(a, axis=-1, keepdims=True)) for a in (value, nominal))
    acts = morphings.is_normalised & (now != 0)
    inverse = jnp.where(acts, 1 / jnp.where(acts, now, 1.0), 0.0)
    norm = jnp.where(acts, before * inverse, 1.0)
    return unscaled._replace(norm=norm, inverse_sum=inverse)


def pooled_shares(slots: Slots, factor: Value) -> tuple[Value, Value]:
    """Each sample's share [T, S, W] in the pooled error of its bin, and the inverse of that [T, 1, W]."""
    variances = factor**2 * slots.pooled
    error = safe_sqrt(jnp.sum(variances, axis=1, keepdims=True))
    inverse = jnp.where(error > 0, 1 / jnp.where(error > 0, error, 1.0), 0.0)
    return variances * inverse, inverse


def pooled_parameter(slots: Slots, own: Value) -> Value:
    """[T, 1, W]."""
    return jnp.sum(jnp.where(slots.is_pooled, own, 0.0), axis=1, keepdims=True)


def sample_yields(yields: Yields, x: Value) -> Value:
    """[T, S, W]. A pooled shift is shared out in proportion to the variances."""
    alpha = shared_values(yields, x)
    factor = product(yields, factor_jets(yields, alpha)[0]) if yields.factors else 1.0
    shape = template(yields, total_shift(yields, shift_jets(yields, alpha)[0]))
    body = shape.value if yields.morphings is None else shape.norm * shape.value
    own = None if yields.slots is None else take(x, yields.slots.coordinate)
    return assembled(yields.slots, own, factor, body)


def assembled(slots: Slots | None, own: Value, factor: Value, body: Value) -> Value:
    """`sample_yields`, from the values in the slots, the factors and the shifted histograms."""
    if slots is None:
        return factor * body
    if slots.adds is not None:
        body += jnp.sum(slots.adds * own[:, None], axis=2)
    found = factor * jnp.prod(jnp.where(slots.scales, own[:, None], 1.0), axis=2) * body
    if slots.units is not None:
        found /= slots.units
    if slots.pooled is None:
        return found
    return found + pooled_parameter(slots, own) * pooled_shares(slots, factor)[0]


def to_bins(yields: Yields, by_strip: Value) -> Value:
    return by_strip.ravel() if yields.place is None else take(by_strip.ravel(), yields.place)


def to_strips(yields: Yields, by_bin: Value) -> Value:
    if yields.bin_at is None:
        return by_bin.reshape(len(yields.nominal), -1)
    return take(jnp.append(by_bin, 0.0), yields.bin_at)


def stacked(yields: Yields, by_sample: Value) -> Array:
    total = to_bins(yields, jnp.sum(by_sample, axis=1))
    return total if yields.floor is None else floored(total, *yields.floor)[0]


def rates(yields: Yields, x: Value) -> Array:
    return stacked(yields, sample_yields(yields, x))
