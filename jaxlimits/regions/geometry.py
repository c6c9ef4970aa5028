"""The shape of a region, from a height on a grid that is below zero inside it, or from its rays."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Flag


def is_logarithmic(axis: Array) -> Flag:
    """Whether ascending points are spaced more evenly by their logarithm. The first may be zero."""
    if len(axis) < 4:
        return np.False_
    positive = xp.where(axis[1] > 0, axis[1:], np.arange(1.0, len(axis)))
    linear, logarithmic = (xp.std(xp.log(xp.diff(v))) for v in (positive, xp.log(positive)))
    return (axis[0] >= 0) & (logarithmic < 0.5 * linear)


def _between(axis: Array, cell: Array, share: Array) -> Array:
    low, high = axis[cell], axis[cell + 1]
    is_ratio = is_logarithmic(axis) & (low > 0)
    ratio = xp.where(is_ratio, high / xp.where(is_ratio, low, 1.0), 1.0)
    return xp.where(share >= 1, high, xp.where(is_ratio, low * ratio**share, low + share * (high - low)))


def _place(axis: Array, value: Array) -> tuple[Array, Array]:
    """The cell, and the share of it, for the nearest value on the axis."""
    value = xp.clip(value, axis[0], axis[-1])
    cell = xp.clip(xp.searchsorted(axis, value) - 1, 0, len(axis) - 2)
    is_ratio = is_logarithmic(axis) & (axis[cell] > 0)
    low, at, high = (
        xp.where(is_ratio, xp.log(xp.where(is_ratio, v, 1.0)), v) for v in (axis[cell], value, axis[cell + 1])
    )
    return cell, (at - low) / (high - low)


class Surface(NamedTuple):
    """Heights on ascending axes. They are linear between the points, or in the logarithm of such an axis."""

    axes: list[Array]
    height: Array

    @classmethod
    def of(cls, axes: list[Array], height: Array) -> "Surface":
        orders = [xp.argsort(axis) for axis in axes]
        for index, order in enumerate(orders):
            height = xp.take(height, order, axis=index)
        return cls([xp.asarray(axis)[order] for axis, order in zip(axes, orders, strict=True)], height)

    def at(self, points: Array) -> Array:
        cells, shares = zip(*(_place(axis, points[..., i]) for i, axis in enumerate(self.axes)), strict=True)
        total = xp.zeros(points.shape[:-1])
        for corner in itertools.product((0, 1), repeat=len(cells)):
            weight = xp.prod(
                xp.stack([s if c else 1 - s for s, c in zip(shares, corner, strict=True)]), axis=0
            )
            total += weight * self.height[tuple(cell + c for cell, c in zip(cells, corner, strict=True))]
        return total

    def extent(self) -> Array:
        """[2, parameters]: the least and the greatest value inside; NaN if there is none."""
        ends = []
        for index, axis in enumerate(self.axes):
            height = xp.moveaxis(self.height, index, -1)
            low, high, cells = height[..., :-1], height[..., 1:], np.arange(len(axis) - 1)
            crosses = (low <= 0) != (high <= 0)
            crossings = _between(
                axis, cells, xp.where(crosses, low / xp.where(crosses, low - high, 1.0), 0.0)
            )
            values = xp.concatenate([crossings, xp.broadcast_to(axis, height.shape)], axis=-1)
            counts = xp.concatenate([crosses, height <= 0], axis=-1)
            ends.append([xp.min(xp.where(counts, values, np.inf)), xp.max(xp.where(counts, values, -np.inf))])
        return xp.where(xp.any(self.height <= 0), xp.array(ends).T, np.nan)

    def lines(self, closed: bool = False) -> list[np.ndarray]:
        """Where the height of a plane is zero. With `closed`, they go on along the edge of the grid."""
        from matplotlib.figure import Figure

        height = np.pad(self.height, int(closed), constant_values=1e300)
        if not height.min() <= 0 < height.max():
            return []
        found = Figure().subplots().contour(height.T, levels=[0.0]).allsegs[0]

        def values(axis: Array, place: np.ndarray) -> Array:
            place = np.clip(place - closed, 0, len(axis) - 1)
            cell = np.minimum(place.astype(int), len(axis) - 2)
            return _between(axis, cell, place - cell)

        return [np.stack(list(map(values, self.axes, line.T)), axis=1) for line in found if len(line) > 1]

    def polygon(self) -> np.ndarray:
        """All outlines as one, joined by paths that go there and back and so enclose nothing."""
        first, *others = self.lines(closed=True)
        return np.concatenate([first, *(np.vstack([line, first[0]]) for line in others)])


class Star(NamedTuple):
    """A region that rays from its centre reach. A point is centre + `scales` · offset."""

    scales: Array
    units: Array  # [rays, parameters]: their directions among the offsets, in a plane in order
    distances: Array

    def holds(self, shifts: Array) -> Array:
        """1/radius is interpolated between the rays, which is exact for the Hessian's ellipse."""
        offsets, inverse = shifts @ xp.linalg.inv(self.scales).T, 1 / self.distances
        radius = xp.linalg.norm(offsets, axis=-1)
        if offsets.shape[-1] == 2:
            turn = xp.arctan2(offsets[..., 1], offsets[..., 0]) / (2 * np.pi) % 1 * len(inverse)
            return (
                radius * xp.interp(turn, np.arange(len(inverse) + 1.0), xp.append(inverse, inverse[0])) <= 1
            )
        cosines = offsets @ self.units.T / xp.maximum(radius, 1e-300)[..., None]
        weights = (1 + 1e-9 - cosines) ** -float(offsets.shape[-1])
        return radius * (weights @ inverse) <= xp.sum(weights, axis=-1)


def stretches(points: np.ndarray, is_taken: np.ndarray) -> list[np.ndarray]:
    """The runs of taken steps of a polygon. Step i leads from point i to the next."""
    if is_taken.all():
        return [np.vstack([points, points[:1]])]
    start = int(np.argmin(is_taken)) + 1
    points, is_taken = np.roll(points, -start, axis=0), np.roll(is_taken, -start)
    return [run for run in np.split(points, np.flatnonzero(~is_taken) + 1) if len(run) > 1]
