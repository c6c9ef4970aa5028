"""Tabulate the parameters that act on single bins."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxlimits.binned.channels import Channel
from jaxlimits.binned.kernel import grouping
from jaxlimits.binned.kernel.grid import Grid, filled, indices, joined, require_small
from jaxlimits.binned.kernel.tables import Slots
from jaxlimits.binned.modifiers import BinFactor, BinShift, PooledShift
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError
from jaxlimits.model.parameter import Layout
from jaxlimits.tracing.trees import Array

_BIN_KINDS = (BinFactor, BinShift, PooledShift)


class BinUses(NamedTuple):
    """One element for each bin of each sample that a per-bin parameter acts on."""

    bin: np.ndarray
    sample: np.ndarray
    coordinate: np.ndarray
    kind: np.ndarray  # the place in `_BIN_KINDS`
    errors: Array  # of those that are no factors
    unit: np.ndarray

    @property
    def are_local(self) -> bool:
        """Whether no parameter acts on two bins."""
        any_bin = np.zeros(self.coordinate.max(initial=0) + 1, int)
        any_bin[self.coordinate] = self.bin
        return bool(np.all(any_bin[self.coordinate] == self.bin))


def bin_uses(channels: Sequence[Channel], parameters: Mapping[str, Resolved], layout: Layout) -> BinUses:
    rows, errors, units, start = [], [], [], 0
    offsets = dict(zip(layout.names, layout.offsets, strict=True))
    for channel in channels:
        for s, sample in enumerate(channel.samples):
            for modifier in sample.bin_modifiers:
                first, size = (0, channel.bins) if modifier.bin is None else (modifier.bin, 1)
                element = parameters[modifier.parameter].first_element.get(channel.name, 0)
                kind = _BIN_KINDS.index(type(modifier))
                rows.append((size, start + first, s, offsets[modifier.parameter] + element, kind))
                errors += [modifier.errors * np.ones(size)] if kind else []
                units.append(modifier.unit if isinstance(modifier, BinFactor) else 1.0)
        start += channel.bins
    sizes = np.array([row[0] for row in rows], int)
    require_small(sizes.sum())
    _, first, sample, coordinate, kind = np.repeat(np.array(rows, int).reshape(-1, 5), sizes, axis=0).T
    step = np.arange(len(first)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return BinUses(first + step, sample, coordinate + step, kind, joined(errors), np.repeat(units, sizes))


def tabulate_slots(
    uses: BinUses, grid: Grid, group: np.ndarray | None, shared: int, size: int
) -> Slots | None:
    if not len(uses.bin):
        return None
    pairs, pair = np.unique(uses.bin * size + uses.coordinate, return_inverse=True)
    rank = grouping.ranks(pairs // size)
    count, slot, kind = rank.max() + 1, rank[pair], uses.kind
    require_small(grid.strips * grid.width * (count + 1) * max(grid.samples, grid.columns, count))
    shape = grid.strips, grid.samples, count, grid.width
    coordinate = np.zeros((grid.strips, count, grid.width), np.int32)
    scales, is_pooled = np.zeros(shape, bool), np.zeros(coordinate.shape, bool)
    in_bin, in_sample = grid.cell(uses.bin, slot, count), grid.cell(uses.bin, uses.sample, grid.samples)
    in_both = grid.cell(uses.bin, uses.sample * count + slot, grid.samples * count)
    coordinate.flat[in_bin], scales.flat[in_both[kind == 0]] = uses.coordinate, True
    is_pooled.flat[in_bin[kind == 2]] = True
    if is_pooled.sum(axis=1).max() > 1:
        raise InputError("a bin has two parameters that pool the errors of its samples, but may have one.")
    adds = pooled = seat = occupant = groups = units = None
    if np.any(uses.unit != 1):
        units = np.ones((*shape[:2], grid.width))
        np.multiply.at(units.reshape(-1), in_sample, uses.unit)
    if np.any(kind == 1):
        adds = filled(shape, in_both[kind == 1], uses.errors[kind[kind > 0] == 1])
    if np.any(kind == 2):
        pooled = filled((*shape[:2], grid.width), in_sample[kind == 2], uses.errors[kind[kind > 0] == 2] ** 2)
    if group is not None:
        panel, columns = np.zeros(group.max() + 1, int), grid.tiles.columns
        panel[group[uses.coordinate - shared]] = grid.panel_of(grid.place[uses.bin] // grid.width)
        groups = grouping.seated(
            group, panel, shared, None if columns is None else np.minimum(columns, shared)
        )
        require_small(groups.member.size * grid.columns)
        seat = indices(groups.seat[np.maximum(coordinate - shared, 0)])
        if len(used := np.flatnonzero(coordinate)) == len(np.unique(seat.flat[used])):
            occupant = indices(filled(groups.member.shape, seat.flat[used], used, coordinate.size))
    return Slots(
        coordinate, scales, adds, pooled, None if pooled is None else is_pooled, seat, occupant, groups, units
    )
