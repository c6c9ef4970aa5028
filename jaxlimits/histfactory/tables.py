"""Lay a workspace out as rectangular arrays.

The vector x holds the A parameters that act on whole samples, then the G that act on one bin.
S is the most samples in a channel, C counts channels, B bins, and K the most per-bin parameters
in a bin. Sizes are rounded up, so that the signal points of one analysis share a compilation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.histfactory import grouping, interpolation, limits
from jaxlimits.histfactory.parameters import ParameterSet
from jaxlimits.histfactory.workspace import PER_BIN, Channel
from jaxlimits.likelihood.parameter import Layout
from jaxlimits.numerics.trees import Array, Value, is_traced, namespace


class Yields(NamedTuple):
    """What the rates are made of. A table that no modifier fills is None."""

    nominal: Array  # [S, B]
    channel: Array  # [B]
    shift: Value  # [2, S, B, A]: the odd and even parts of histosys
    normsys: Value  # [8, S, C, A]: see `interpolation`
    linear: Array  # [S, C, A]: whether the parameter is itself a factor
    slot: Value  # [B, K]: the coordinates of a bin's own parameters
    in_slot: Array  # [S, B, K]: whether a sample is scaled by them
    seating: grouping.Seating | None


class ConstraintTable(NamedTuple):
    """By coordinate. `precision` is 1/σ; it and `tau` are zero where there is no such term."""

    precision: Array
    tau: Value
    datum: Array  # the place in the auxiliary data, or one past their end


def _rounded_up(size: int, exact_below: int, step: int) -> int:
    return size if size < exact_below else -(-size // step) * step


def lay_out(parameters: list[ParameterSet]) -> tuple[Layout, int]:
    """The places of the parameters in x, and A."""
    ordered = sorted(parameters, key=lambda p: p.name)
    shared = [p for p in ordered if not p.per_bin]
    offsets = {p.name: i for i, p in enumerate(shared)}
    end = shared_size = max(_rounded_up(len(shared), 17, 8), 1)
    for parameter in ordered:
        if parameter.per_bin:
            offsets[parameter.name] = end
            end += parameter.size
    names = tuple(p.name for p in ordered)
    shapes = tuple((p.size,) if p.per_bin else () for p in ordered)
    size = shared_size + _rounded_up(end - shared_size, 9, 8)
    structure = jax.tree.structure(dict.fromkeys(names, 0))
    return Layout(structure, names, shapes, tuple(offsets[name] for name in names), size), shared_size


def _filled(shape: tuple[int, ...], entries: list[tuple[Any, Array]], background: float = 0.0) -> Array:
    """A table from (index, values) pairs. All traced values go in with one scatter."""
    table = np.full(shape, background)
    traced = []
    for index, values in entries:
        if is_traced(values):
            traced.append((index, values))
        else:
            table[index] = values
    if not traced:
        return table
    cells = np.arange(table.size).reshape(shape)
    where = np.concatenate([cells[index].ravel() for index, _ in traced])
    values = jnp.concatenate([jnp.ravel(jnp.asarray(values, float)) for _, values in traced])
    return jnp.asarray(table).ravel().at[where].set(values).reshape(shape)


def by_coordinate(
    parameters: list[ParameterSet], layout: Layout, field: str, background: float = 0.0
) -> Array:
    entries = [(layout.places[p.name].ravel(), getattr(p, field)) for p in parameters]
    return _filled((layout.size,), [entry for entry in entries if entry[1] is not None], background)


def tabulate_constraints(parameters: list[ParameterSet], layout: Layout) -> ConstraintTable:
    coordinate = layout.coordinates(p.name for p in parameters if p.auxiliary is not None)
    datum = np.full(layout.size, len(coordinate))
    datum[coordinate] = np.arange(len(coordinate))
    precision = 1 / by_coordinate(parameters, layout, "sigma", np.inf)
    return ConstraintTable(precision, by_coordinate(parameters, layout, "tau"), datum)


def _per_bin_names(channel: Channel) -> list[str]:
    return sorted({m.name for sample in channel.samples for m in sample.modifiers if m.kind in PER_BIN})


def tabulate_yields(channels: list[Channel], sets: list[ParameterSet], layout: Layout, shared: int) -> Yields:
    parameters = {p.name: p for p in sets}
    own_names = [_per_bin_names(channel) for channel in channels]
    samples = _rounded_up(max(len(channel.samples) for channel in channels), 5, 2)
    bins, slots = sum(channel.bins for channel in channels), max(map(len, own_names))
    if (size := max(samples, slots) * bins * (shared + slots)) > limits.MAX_TABLE_SIZE:
        raise InputError(
            f"the workspace is too large: samples × bins × parameters of a bin is {size:,}, "
            f"above the limit of {limits.MAX_TABLE_SIZE:,}."
        )
    linear = np.zeros((samples, len(channels), shared), bool)
    slot, in_slot = np.zeros((bins, slots), int), np.zeros((samples, bins, slots), bool)
    offsets = dict(zip(layout.names, layout.offsets, strict=True))
    nominals, shifts, factors, start = [], [], [], 0
    for c, (channel, own) in enumerate(zip(channels, own_names, strict=True)):
        span = slice(start, start + channel.bins)
        start = span.stop
        for k, name in enumerate(own):
            first = parameters[name].first_element.get(channel.name, 0)
            slot[span, k] = layout.places[name][first : first + channel.bins]
        for s, sample in enumerate(channel.samples):
            nominals.append(((s, span), sample.nominal))
            for name, kind, _ in sample.modifiers:
                if kind in PER_BIN:
                    in_slot[s, span, own.index(name)] = True
                elif kind not in sample.variations:
                    linear[s, c, offsets[name]] = True
            for kind, (names, hi, lo) in sample.variations.items():
                # NumPy puts the axis of `rows` first if a slice parts it from the other indices.
                rows, xp = np.array([offsets[name] for name in names]), namespace(sample.nominal, hi, lo)
                if kind == "histosys":
                    parts = interpolation.shift_parts(sample.nominal, hi, lo)
                    shifts.append(((slice(None), s, span, rows), xp.stack(parts, axis=1)))
                else:
                    factors.append(((slice(None), s, c, rows), xp.stack([hi, lo])))
    return Yields(
        nominal=_filled((samples, bins), nominals),
        channel=np.repeat(np.arange(len(channels)), [channel.bins for channel in channels]),
        shift=_filled((2, samples, bins, shared), shifts) if shifts else None,
        normsys=interpolation.factor_table(*_filled((2, *linear.shape), factors, 1.0)) if factors else None,
        linear=linear,
        slot=slot,
        in_slot=in_slot,
        seating=grouping.seat(slot, shared, layout.size),
    )


def observed_data(channels: list[Channel], parameters: list[ParameterSet]) -> dict[str, Array]:
    parts = {
        "counts": [channel.observed for channel in channels],
        "auxiliary": [np.zeros(0), *(p.auxiliary for p in parameters if p.auxiliary is not None)],
    }
    return {key: namespace(arrays).concatenate(arrays) for key, arrays in parts.items()}
