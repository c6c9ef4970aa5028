"""Where the channels, bins and parameters of a workspace lie in its `tables`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlimits.binned import limits
from jaxlimits.binned.channels import Channel
from jaxlimits.binned.kernel import tiling
from jaxlimits.errors import InputError
from jaxlimits.tracing.trees import Value, namespace


def joined(parts: Sequence[Value], kind: type = float) -> Value:
    return namespace(parts).concatenate([np.zeros(0, kind), *parts])


def filled(shape: tuple[int, ...], places: np.ndarray, values: Value, background: float = 0.0) -> Value:
    """A table with `values` at the flat `places`."""
    source = np.full(shape, len(places))
    source.flat[places] = np.arange(len(places))
    return joined([values, np.full(1, background)])[source]


def indices(array: Value) -> np.ndarray:
    return np.asarray(array, np.int32)


def require_small(size: int) -> None:
    if size > limits.MAX_TABLE_SIZE:
        raise InputError(
            f"the workspace is too large: a table of its samples, bins and the parameters that act on them "
            f"has {size:,} elements, above the limit of {limits.MAX_TABLE_SIZE:,}."
        )


class Grid:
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
