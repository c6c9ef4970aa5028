"""Cut the channels into strips of W bins, and gather strips with like parameters into panels.

All strips have one shape, so their sums over samples are matrix products. A panel has a column only for each
parameter that acts in it, so the cost of a large combination follows that of its parts.
"""

from typing import NamedTuple

import numpy as np

from jaxlimits.binned.kernel.grouping import linked

# What a strip costs beyond its bins, in bins.
_STRIP_COST = 4
# Below this many multiplications for a Hessian, one panel of all parameters is quick enough.
_LEAST_FOR_PANELS = 3e7
# The share of that cost which panels must save.
_LEAST_SAVING = 0.3
# What adding an element of a panel's Hessian to the whole costs, in multiplications.
_SCATTER_COST = 300
# The columns that a panel may have, relative to those of the widest channel. Each is tried.
_ALLOWANCES = (1.0, 1.15, 1.3, 1.6, 2.5)
_SPARE_COLUMNS = 8
# A channel is compared with so many of the clusters that were added to last.
_OPEN_CLUSTERS = 48


class Tiling(NamedTuple):
    channel: np.ndarray  # [T]: of each strip; one past the last for padding
    bin: np.ndarray  # [T, W]: among all bins; one past the last for padding
    panels: int  # of equally many strips, in order
    columns: np.ndarray | None  # [P, L]: ascending, with one past the last for padding. None for one of all.


def _strip_width(bins: np.ndarray) -> int:
    sizes, counts = np.unique(bins, return_counts=True)
    widths = np.union1d(sizes, np.arange(1, min(sizes[-1], 32)))[::-1]
    return int(widths[np.argmin((-(-sizes // widths[:, None]) @ counts) * (widths + _STRIP_COST))])


def _bits(columns: np.ndarray) -> int:
    return int.from_bytes(np.packbits(np.bincount(columns) > 0, bitorder="little").tobytes(), "little")


def _clusters(needs: list[int], most: float) -> tuple[list[list[int]], int]:
    """Each unit joins the cluster to which it adds the fewest columns. Also the columns of the widest."""
    unions: list[int] = []
    members: list[list[int]] = []
    for unit, need in enumerate(needs):
        recent = range(max(len(unions) - _OPEN_CLUSTERS, 0), len(unions))
        fits = [
            ((need & ~unions[i]).bit_count(), i) for i in recent if (need | unions[i]).bit_count() <= most
        ]
        union, others = (unions.pop(i := min(fits)[1]), members.pop(i)) if fits else (0, [])
        others.append(unit)
        unions.append(union | need)
        members.append(others)
    return members, max(union.bit_count() for union in unions)


def _packed(clusters: list[list[int]], sizes: list[int], room: int) -> list[list[int]]:
    panels: list[list[int]] = []
    for cluster in clusters:
        left = 0
        for unit in cluster:
            if sizes[unit] > left:
                panels.append([])
                left = room
            panels[-1].append(unit)
            left -= sizes[unit]
    return panels


def _panels(needs: list[int], sizes: list[int], per_strip: int, to_beat: float) -> list[list[int]] | None:
    """The units of each panel, for the cheapest Hessian that is found. None if that is one panel."""
    best, widest = None, max(need.bit_count() for need in needs)
    for allowance in _ALLOWANCES:
        clusters, columns = _clusters(needs, allowance * widest + _SPARE_COLUMNS)
        totals = np.array([sum(sizes[unit] for unit in cluster) for cluster in clusters])
        rooms = np.unique(np.maximum(np.append(totals, 2 ** np.arange(12)), max(sizes)))
        costs = (-(-totals // rooms[:, None])).sum(axis=1) * (rooms * per_strip + _SCATTER_COST)
        panels = _packed(clusters, sizes, room := int(rooms[np.argmin(costs)]))
        if (cost := len(panels) * (room * per_strip + _SCATTER_COST) * columns**2) < to_beat:
            best, to_beat = panels, cost
    return best


def tile(
    bins: np.ndarray, needs: list[np.ndarray], columns: int, samples: int, ties: tuple[np.ndarray, np.ndarray]
) -> Tiling:
    """`needs` are the columns of each channel. `ties` are bins and labels: equal labels share a panel."""
    width, ends = _strip_width(bins), np.cumsum(bins)
    counts = -(-bins // width)
    channel = np.repeat(np.arange(len(bins)), counts)
    first = (ends - bins)[channel] + width * (np.arange(len(channel)) - (np.cumsum(counts) - counts)[channel])
    places = first[:, None] + np.arange(width)
    places = np.where(places < ends[channel, None], places, ends[-1])
    per_strip = 2 * width + samples
    if (whole := len(channel) * per_strip * columns**2) < _LEAST_FOR_PANELS or len(bins) == 1:
        return Tiling(channel, places, 1, None)

    unit = linked(len(channel), np.searchsorted(first, ties[0], "right") - 1, ties[1])
    sizes, by_channel = np.bincount(unit), list(map(_bits, needs))
    by_unit = [0] * len(sizes)
    for own, index in zip(unit.tolist(), channel.tolist(), strict=True):
        by_unit[own] |= by_channel[index]
    if (panels := _panels(by_unit, sizes.tolist(), per_strip, (1 - _LEAST_SAVING) * whole)) is None:
        return Tiling(channel, places, 1, None)
    members = np.split(np.argsort(unit, kind="stable"), np.cumsum(sizes)[:-1])
    strips = [np.concatenate([members[own] for own in panel]) for panel in panels]
    used = [np.unique(np.concatenate([needs[index] for index in np.unique(channel[own])])) for own in strips]
    order = _padded(strips, len(channel), 1).ravel()
    channel, places = np.append(channel, len(bins)), np.vstack([places, np.full(width, ends[-1])])
    return Tiling(channel[order], places[order], len(panels), _padded(used, columns, 8))


def _padded(rows: list[np.ndarray], filler: int, step: int) -> np.ndarray:
    table = np.full((len(rows), -(-max(1, *map(len, rows)) // step) * step), filler)
    for row, values in zip(table, rows, strict=True):
        row[: len(values)] = values
    return table
