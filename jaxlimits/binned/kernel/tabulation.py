"""Fill the `tables` of a workspace. Indices are NumPy's, and traced values go in with a few gathers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.binned.channels import Channel, Morphing, Sample, Stack
from jaxlimits.binned.kernel import formulas, grouping, tiling
from jaxlimits.binned.kernel.grid import Grid, indices, joined, require_small
from jaxlimits.binned.kernel.slots import bin_uses, tabulate_slots
from jaxlimits.binned.kernel.tables import Entries, Morphings, Shifts, Yields
from jaxlimits.binned.laws import IDENTITY, FactorLaw, Kernel, ShiftLaw
from jaxlimits.binned.resolution import Resolved
from jaxlimits.errors import InputError, quoted
from jaxlimits.model.parameter import Layout
from jaxlimits.tracing.trees import Value, is_traced, known, namespace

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


def _padded(array: Value, most: int, axis: int = 0) -> Value:
    """A short table gets `most` entries, or a quarter, ...: its length then seldom depends on the signal."""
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


def _factors(rows: list[_Row], grid: Grid, channels: Sequence[Channel]) -> tuple[tuple[Entries, ...], Value]:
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
        tables.append(Entries(_padded(constants, cells, axis=1), indices(_padded(column, cells)), kernel))
        places.append(place)
        sources.append(end + which)
        end += len(tables[-1].parameter)
    return tuple(tables), _layers(
        shape, np.concatenate(places), np.concatenate(sources), end
    ) if end else None


def _layers(shape: tuple[int, ...], places: np.ndarray, sources: np.ndarray, absent: int) -> np.ndarray:
    """[layers, *shape]: `sources` at the flat `places`, with a further layer where a place is taken."""
    layer = grouping.ranks(places)
    require_small((count := layer.max(initial=0) + 1) * np.prod(shape))
    lookup = np.full((count, np.prod(shape)), absent, np.int32)
    lookup[layer, places] = sources
    return lookup.reshape(-1, *shape)


def _shifts(rows: list[_Row], grid: Grid, nominal: Value, channels: Sequence[Channel]) -> Shifts | None:
    """`nominal` [T, S, W] is what the variations differ from."""
    tables, places, most = [], [], grid.strips * grid.samples * grid.columns
    # A histogram that is floored or scaled back needs the slopes of all its cells anyway.
    is_full = most * grid.width <= _MOST_SHIFTS_FOR_FULL or any(
        s.morphing for c in channels for s in c.samples
    )
    for kernel, by_law in _by_kernel(rows).items():
        parts, located = [], []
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
            located.append(index[:, acts])
        index, constants = (
            np.concatenate(located, axis=1),
            (xp := namespace(parts)).concatenate(parts, axis=1),
        )
        if is_full:
            constants = xp.pad(constants, ((0, 0), (0, 1), (0, 0)))
            layers = _layers(
                (grid.strips, grid.samples, grid.columns), index[3], np.arange(len(index[3])), -1
            )
            tables += [Entries(constants[:, at].swapaxes(-1, -2), None, kernel) for at in layers]
            continue
        parameter, *place = indices(_padded(index, most, axis=1))
        tables.append(Entries(_padded(constants, most, axis=1), parameter, kernel))
        places.append(place)
    return Shifts(tuple(tables), *(np.concatenate(places, axis=1) if places else ())) if tables else None


def _morphings(grid: Grid, channels: Sequence[Channel]) -> Morphings | None:
    if not any(sample.morphing for channel in channels for sample in channel.samples):
        return None

    def table(setting: Any, background: float = 0.0) -> Value:
        def values(sample: Sample) -> Value:
            return setting(sample.morphing or Morphing()) * np.ones(len(sample.nominal))

        return grid.by_sample(channels, values, background)

    is_normalised = table(lambda m: m.normalised)[..., :1] > 0
    return Morphings(
        is_logarithmic=table(lambda m: m.logarithmic)[..., :1] > 0,
        is_normalised=is_normalised if is_normalised.any() else None,
        level=table(lambda m: m.floor.level if m.floor else -np.inf, -np.inf),
        rounding=table(lambda m: m.floor.rounding if m.floor else 0.0),
        channel=indices(np.unique(grid.tiles.channel, return_inverse=True)[1]),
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
    uses = bin_uses(channels, parameters, layout)
    group = grouping.group(uses.bin, uses.coordinate, shared, layout.size)
    all_formulas = (formula for channel in channels for s in channel.samples for formula in s.formulas)
    formula_tables, derived = formulas.tabulate(all_formulas, offsets, shared)
    rows, needs = list[_Row](), []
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
    grid = Grid(tiles := tiling.tile(bins, needs, columns, samples, ties), bins, samples, columns)
    require_small(max(grid.strips * max(samples, grid.width), tiles.panels * grid.columns) * grid.columns)
    require_small(grid.strips * samples * grid.width)

    nominal = base = grid.by_sample(channels, lambda sample: sample.nominal)
    if (morphings := _morphings(grid, channels)) is not None:
        require_small(nominal.size * grid.columns)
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
        slots=tabulate_slots(uses, grid, group, shared, layout.size),
        floor=_floor(channels),
        columns=None if tiles.columns is None else indices(tiles.columns),
        bin_at=None if is_plain else indices(tiles.bin),
        place=None if is_plain else indices(grid.place),
        shared=shared,
        has_local_slots=uses.are_local,
    )
