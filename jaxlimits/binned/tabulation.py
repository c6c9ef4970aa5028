"""Fill the `tables` of a workspace. Indices are NumPy's, and traced values go in with a few gathers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.binned import formulas, grouping, limits, tiling
from jaxlimits.binned.channels import Channel, Morphing, Sample, Stack
from jaxlimits.binned.laws import IDENTITY, FactorLaw, Kernel, ShiftLaw
from jaxlimits.binned.modifiers import BinFactor, BinShift, PooledShift
from jaxlimits.binned.resolution import Resolved
from jaxlimits.binned.tables import Entries, Morphings, Shifts, Slots, Yields
from jaxlimits.errors import InputError, quoted
from jaxlimits.likelihood.parameter import Layout
from jaxlimits.numerics.trees import Array, Value, is_traced, known, namespace

_BIN_KINDS = (BinFactor, BinShift, PooledShift)
_SHORTEST_TABLE, _LONG_TABLE = 32, 8192
# Up to this many places, evaluating a factor in each is quicker than gathering those that exist.
_MOST_FOR_FULL = 12_000
_MOST_SHIFTS_FOR_FULL = 8_000
# So it is where one in this many places has a factor.
_FULL_SHARE = 3


def _rounded_up(size: int, exact_below: int, step: int) -> int:
    return size if size < exact_below else -(-size // step) * step


def lay_out(parameters: Iterable[Resolved]) -> tuple[Layout, int]:
    """The places of the parameters in x, and A."""
    ordered = sorted(parameters, key=lambda p: p.name)
    offsets = {p.name: i for i, p in enumerate(p for p in ordered if not p.acts_on_bins)}
    end = shared = max(_rounded_up(len(offsets), 17, 8), 1)
    for parameter in ordered:
        if parameter.acts_on_bins:
            offsets[parameter.name] = end
            end += parameter.size
    names, shapes = tuple(p.name for p in ordered), tuple(p.shape for p in ordered)
    size = shared + _rounded_up(end - shared, 9, 8)
    structure = jax.tree.structure(dict.fromkeys(names, 0))
    return Layout(structure, names, shapes, tuple(offsets[name] for name in names), size), shared


def joined(parts: Sequence[Value], kind: type = float) -> Value:
    return namespace(parts).concatenate([np.zeros(0, kind), *parts])


def filled(shape: tuple[int, ...], places: np.ndarray, values: Value, background: float = 0.0) -> Value:
    """A table with `values` at the flat `places`."""
    source = np.full(shape, len(places))
    source.flat[places] = np.arange(len(places))
    return joined([values, np.full(1, background)])[source]


def _indices(array: Value) -> np.ndarray:
    return np.asarray(array, np.int32)


def _padded(array: Value, most: int, axis: int = 0) -> Value:
    """A short table gets `most` entries, or a quarter, ..., so that its length seldom depends on the signal."""
    size = length = array.shape[axis]
    if size > _LONG_TABLE:
        length = _rounded_up(size, 0, 2 ** (size.bit_length() - 4))
    elif size < most:
        length = most
        while length // 4 >= max(size, _SHORTEST_TABLE):
            length //= 4
    extra = length - size
    return namespace(array).pad(array, [(0, extra * (i == axis)) for i in range(array.ndim)])


class _Row(NamedTuple):
    """A sample's modifiers of one law."""

    channel: int
    sample: int
    columns: np.ndarray
    stack: Stack


class _Grid:
    """Finds the place of a channel, a bin or a column in the strips."""

    def __init__(self, tiles: tiling.Tiling, bins: np.ndarray, samples: int, columns: int) -> None:
        self.tiles, self.bins, self.starts, self._all = tiles, bins, np.cumsum(bins) - bins, columns
        (self.strips, self.width), self.samples = tiles.bin.shape, samples
        self.columns = columns if tiles.columns is None else tiles.columns.shape[1]
        self.place = np.argsort(tiles.bin, axis=None, kind="stable")[: bins.sum()]

    def strips_of(self, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each strip of each of these channels: which of them, the strip, and its first bin there."""
        counts = -(-self.bins[channel] // self.width)
        which = np.repeat(np.arange(len(channel)), counts)
        first = (np.arange(len(which)) - (np.cumsum(counts) - counts)[which]) * self.width
        return which, self.place[self.starts[channel[which]] + first] // self.width, first

    def panel_of(self, strip: np.ndarray) -> np.ndarray:
        return strip // (self.strips // self.tiles.panels)

    def local(self, strip: np.ndarray, column: np.ndarray) -> np.ndarray:
        if self.tiles.columns is None:
            return column
        keys = self.tiles.columns + (self._all + 1) * np.arange(self.tiles.panels)[:, None]
        return np.searchsorted(keys.ravel(), column + (self._all + 1) * self.panel_of(strip)) % self.columns

    def cell(self, bins: np.ndarray, middle: Value, size: int) -> np.ndarray:
        """The flat place in [T, `size`, W]."""
        strip, within = np.divmod(self.place[bins], self.width)
        return (strip * size + middle) * self.width + within

    def by_sample(self, channels: Sequence[Channel], values: Any, background: float = 0.0) -> Value:
        """[T, S, W], where `values(sample)` has one element for each bin."""
        pairs = [(c, s) for c, channel in enumerate(channels) for s in range(len(channel.samples))]
        bins = joined([np.arange(self.starts[c], self.starts[c] + self.bins[c]) for c, _ in pairs], int)
        samples = np.repeat([s for _, s in pairs], [self.bins[c] for c, _ in pairs]).astype(int)
        flat = joined([values(sample) for channel in channels for sample in channel.samples])
        shape = self.strips, self.samples, self.width
        return filled(shape, self.cell(bins, samples, self.samples), flat, background)


def _by_entry(rows: list[_Row]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The channel, the sample and the column of each modifier."""
    counts = [len(row.columns) for row in rows]
    channel, sample = np.repeat([row[:2] for row in rows], counts, axis=0).T
    return channel, sample, np.concatenate([row.columns for row in rows])


def _by_kernel(rows: list[_Row]) -> dict[Kernel, dict[Any, list[_Row]]]:
    found: dict[Kernel, dict[Any, list[_Row]]] = {}
    for row in sorted(rows, key=lambda row: row.stack.law.name):
        found.setdefault(row.stack.law.kernel, {}).setdefault(row.stack.law, []).append(row)
    return found


def _require_finite(
    constants: Value, rows: list[_Row], which: np.ndarray, channels: Sequence[Channel]
) -> None:
    if (seen := known(constants)) is not None and not np.isfinite(seen).all():
        index = which[np.argmin(np.isfinite(seen).reshape(*seen.shape[:2], -1).all(axis=(0, 2)))]
        row, name = [(row, name) for row in rows for name in row.stack.parameters][index]
        channel = channels[row.channel]
        raise InputError(
            f"channel {quoted(channel.name)}, sample {quoted(channel.samples[row.sample].name)}, parameter "
            f"{quoted(name)}: its variations must be finite, and positive for a factor that is a power."
        )


def _factors(rows: list[_Row], grid: _Grid, channels: Sequence[Channel]) -> tuple[tuple[Entries, ...], Value]:
    shape, cells = (grid.strips, grid.samples, grid.columns), grid.strips * grid.samples * grid.columns
    count = sum(len(row.columns) * -(-grid.bins[row.channel] // grid.width) for row in rows)
    tables, places, sources, end = [], [], [], 0
    for kernel, by_law in _by_kernel(rows).items():
        parts = []
        for law, own in by_law.items():
            up, down = joined([row.stack.up for row in own]), joined([row.stack.down for row in own])
            parts.append(law.constants(up, down))
            _require_finite(parts[-1], own, np.arange(len(up)), channels)
        channel, sample, column = _by_entry([row for own in by_law.values() for row in own])
        which, strip, _ = grid.strips_of(channel)
        place = (strip * grid.samples + sample[which]) * grid.columns + grid.local(strip, column[which])
        constants = (xp := namespace(parts)).concatenate(parts, axis=1)
        if cells <= max(_MOST_FOR_FULL, _FULL_SHARE * count):
            constants = xp.pad(constants, ((0, 0), (0, 1)))
            tables += [Entries(constants[:, at], None, kernel) for at in _layers(shape, place, which, -1)]
            continue
        tables.append(Entries(_padded(constants, cells, axis=1), _indices(_padded(column, cells)), kernel))
        places.append(place)
        sources.append(end + which)
        end += len(tables[-1].parameter)
    return tuple(tables), _layers(shape, np.concatenate(places), np.concatenate(sources), end) if end else None


def _layers(shape: tuple[int, ...], places: np.ndarray, sources: np.ndarray, absent: int) -> np.ndarray:
    """[layers, *shape]: `sources` at the flat `places`, with a further layer where a place is taken."""
    layer = grouping.ranks(places)
    _require_small((count := layer.max(initial=0) + 1) * np.prod(shape))
    lookup = np.full((count, np.prod(shape)), absent, np.int32)
    lookup[layer, places] = sources
    return lookup.reshape(-1, *shape)


def _shifts(rows: list[_Row], grid: _Grid, nominal: Value, channels: Sequence[Channel]) -> Shifts | None:
    """`nominal` [T, S, W] is what the variations differ from."""
    tables, places, most = [], [], grid.strips * grid.samples * grid.columns
    for kernel, by_law in _by_kernel(rows).items():
        parts, indices = [], []
        for law, own in by_law.items():
            channel, sample, column = _by_entry(own)
            which, strip, first = grid.strips_of(channel)
            bins, within = grid.bins[channel], first[:, None] + np.arange(grid.width)
            source = np.where(within < bins[which, None], (np.cumsum(bins) - bins)[which, None] + within, -1)
            up = joined([*(row.stack.up.ravel() for row in own), np.zeros(1)])[source]
            down = joined([*(row.stack.down.ravel() for row in own), np.zeros(1)])[source]
            constants, row = law.constants(nominal[strip, sample[which]], up, down), strip * grid.samples
            _require_finite(constants, own, which, channels)
            row, local = row + sample[which], grid.local(strip, column[which])
            index = np.stack([column[which], row, strip * grid.columns + local, row * grid.columns + local])
            # Published workspaces are full of variations that equal the nominal histogram.
            acts = slice(None) if is_traced(constants) else np.any(constants[:2] != 0, axis=(0, 2))
            parts.append(constants[:, acts])
            indices.append(index[:, acts])
        index, constants = np.concatenate(indices, axis=1), (xp := namespace(parts)).concatenate(parts, axis=1)
        if most * grid.width <= _MOST_SHIFTS_FOR_FULL:
            constants = xp.pad(constants, ((0, 0), (0, 1), (0, 0)))
            layers = _layers((grid.strips, grid.samples, grid.columns), index[3], np.arange(len(index[3])), -1)
            tables += [Entries(constants[:, at].swapaxes(-1, -2), None, kernel) for at in layers]
            continue
        parameter, *place = _indices(_padded(index, most, axis=1))
        tables.append(Entries(_padded(constants, most, axis=1), parameter, kernel))
        places.append(place)
    return Shifts(tuple(tables), *(np.concatenate(places, axis=1) if places else ())) if tables else None


def _morphings(grid: _Grid, channels: Sequence[Channel]) -> Morphings | None:
    if not any(sample.morphing for channel in channels for sample in channel.samples):
        return None

    def table(setting: Any, background: float = 0.0) -> Value:
        def values(sample: Sample) -> Value:
            return setting(sample.morphing or Morphing()) * np.ones(len(sample.nominal))

        return grid.by_sample(channels, values, background)

    return Morphings(
        is_logarithmic=table(lambda m: m.logarithmic)[..., :1] > 0,
        is_normalised=table(lambda m: m.normalised)[..., :1] > 0,
        level=table(lambda m: m.floor.level if m.floor else -np.inf, -np.inf),
        rounding=table(lambda m: m.floor.rounding if m.floor else 0.0),
        channel=_indices(np.unique(grid.tiles.channel, return_inverse=True)[1]),
    )


class _BinUses(NamedTuple):
    """One element for each bin of each sample that a per-bin parameter acts on."""

    bin: np.ndarray
    sample: np.ndarray
    coordinate: np.ndarray
    kind: np.ndarray  # the place in `_BIN_KINDS`
    errors: Array  # of those that are no factors


def _bin_uses(channels: Sequence[Channel], parameters: Mapping[str, Resolved], layout: Layout) -> _BinUses:
    rows, errors, start = [], [], 0
    offsets = dict(zip(layout.names, layout.offsets, strict=True))
    for channel in channels:
        for s, sample in enumerate(channel.samples):
            for modifier in sample.bin_modifiers:
                first, size = (0, channel.bins) if modifier.bin is None else (modifier.bin, 1)
                element = parameters[modifier.parameter].first_element.get(channel.name, 0)
                kind = _BIN_KINDS.index(type(modifier))
                rows.append((size, start + first, s, offsets[modifier.parameter] + element, kind))
                errors += [modifier.errors * np.ones(size)] if kind else []
        start += channel.bins
    sizes = np.array([row[0] for row in rows], int)
    _require_small(sizes.sum())
    _, first, sample, coordinate, kind = np.repeat(np.array(rows, int).reshape(-1, 5), sizes, axis=0).T
    step = np.arange(len(first)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return _BinUses(first + step, sample, coordinate + step, kind, joined(errors))


def _slots(uses: _BinUses, grid: _Grid, group: np.ndarray | None, shared: int, size: int) -> Slots | None:
    if not len(uses.bin):
        return None
    pairs, pair = np.unique(uses.bin * size + uses.coordinate, return_inverse=True)
    rank = grouping.ranks(pairs // size)
    count, slot, kind = rank.max() + 1, rank[pair], uses.kind
    _require_small(grid.strips * grid.width * (count + 1) * max(grid.samples, grid.columns, count))
    shape = grid.strips, grid.samples, count, grid.width
    coordinate = np.zeros((grid.strips, count, grid.width), np.int32)
    scales, is_pooled = np.zeros(shape, bool), np.zeros(coordinate.shape, bool)
    in_bin, in_sample = grid.cell(uses.bin, slot, count), grid.cell(uses.bin, uses.sample, grid.samples)
    in_both = grid.cell(uses.bin, uses.sample * count + slot, grid.samples * count)
    coordinate.flat[in_bin], scales.flat[in_both[kind == 0]] = uses.coordinate, True
    is_pooled.flat[in_bin[kind == 2]] = True
    if is_pooled.sum(axis=1).max() > 1:
        raise InputError("a bin has two parameters that pool the errors of its samples, but may have one.")
    adds = pooled = seat = occupant = groups = None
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
        _require_small(groups.member.size * grid.columns)
        seat = _indices(groups.seat[np.maximum(coordinate - shared, 0)])
        if len(used := np.flatnonzero(coordinate)) == len(np.unique(seat.flat[used])):
            occupant = _indices(filled(groups.member.shape, seat.flat[used], used, coordinate.size))
    return Slots(coordinate, scales, adds, pooled, None if pooled is None else is_pooled, seat, occupant, groups)


def _require_small(size: int) -> None:
    if size > limits.MAX_TABLE_SIZE:
        raise InputError(
            f"the workspace is too large: a table of its samples, bins and the parameters that act on them "
            f"has {size:,} elements, above the limit of {limits.MAX_TABLE_SIZE:,}."
        )


def _floor(channels: Sequence[Channel]) -> Value:
    if not any(channel.floor for channel in channels):
        return None
    rows = [joined([(c.floor or (-np.inf, 0.0))[i] * np.ones(c.bins) for c in channels]) for i in (0, 1)]
    return namespace(rows).stack(rows)


def tabulate(
    channels: Sequence[Channel], parameters: Mapping[str, Resolved], layout: Layout, shared: int
) -> Yields:
    offsets, bins = dict(zip(layout.names, layout.offsets, strict=True)), np.array([c.bins for c in channels])
    uses = _bin_uses(channels, parameters, layout)
    group = grouping.group(uses.bin, uses.coordinate, shared, layout.size)
    all_formulas = (formula for channel in channels for s in channel.samples for formula in s.formulas)
    formula_tables, derived = formulas.tabulate(all_formulas, offsets, shared)
    rows, needs = [], []
    for c, channel in enumerate(channels):
        start, arguments = len(rows), []
        for s, sample in enumerate(channel.samples):
            rows += [_Row(c, s, np.array([offsets[n] for n in own.parameters]), own) for own in sample.stacks]
            for formula in sample.formulas:
                column, stack = derived[formulas.identity_of(formula)], Stack(IDENTITY, (), *np.ones((2, 1)))
                rows.append(_Row(c, s, np.array([column]), stack))
                arguments += [offsets[name] for name in formula.parameters]
        needs.append(np.concatenate([np.array(arguments, int), *(row.columns for row in rows[start:])]))

    # A normalised histogram needs all its bins in one panel, and so does a group of an arrow.
    is_whole = np.array([any(s.morphing and s.morphing.normalised for s in c.samples) for c in channels])
    tied = np.flatnonzero(is_whole[channel_of := np.repeat(np.arange(len(bins)), bins)])
    ties = tied, -1 - channel_of[tied]
    if group is not None:
        ties = np.append(ties[0], uses.bin), np.append(ties[1], group[uses.coordinate - shared])
    samples, columns = _rounded_up(max(len(c.samples) for c in channels), 5, 2), shared + len(derived)
    grid = _Grid(tiles := tiling.tile(bins, needs, columns, samples, ties), bins, samples, columns)
    _require_small(max(grid.strips * max(samples, grid.width), tiles.panels * grid.columns) * grid.columns)
    _require_small(grid.strips * samples * grid.width)

    nominal = base = grid.by_sample(channels, lambda sample: sample.nominal)
    if (morphings := _morphings(grid, channels)) is not None:
        _require_small(nominal.size * grid.columns)
        base = nominal * ~morphings.is_logarithmic
    with np.errstate(all="ignore"):
        factors, factor_at = _factors([r for r in rows if isinstance(r.stack.law, FactorLaw)], grid, channels)
        shifts = _shifts([r for r in rows if isinstance(r.stack.law, ShiftLaw)], grid, base, channels)
    is_plain = np.array_equal(tiles.bin.ravel(), np.arange(bins.sum()))
    return Yields(
        nominal=nominal,
        factors=factors,
        factor_at=factor_at,
        shifts=shifts,
        formulas=formula_tables,
        morphings=morphings,
        slots=_slots(uses, grid, group, shared, layout.size),
        floor=_floor(channels),
        columns=None if tiles.columns is None else _indices(tiles.columns),
        bin_at=None if is_plain else _indices(tiles.bin),
        place=None if is_plain else _indices(grid.place),
        shared=shared,
    )
