"""A grid of two parameters that holds a whole region: to check rays against, or to take their place."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.intervals.asymptotic import AsymptoticConstruction
from jaxlimits.intervals.construction import IntervalTest, Kind, bounds_of
from jaxlimits.intervals.points import fit_points, has_nuisance
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.pieces import gaps_within, pieces_of
from jaxlimits.numerics.status import Status
from jaxlimits.regions.rays import Contour
from jaxlimits.tracing.trees import Array, Scalar

# On an axis at first: across the region, in each of its pieces at least, and across the whole range.
_ACROSS_REGION, _ACROSS_PIECE, _ACROSS_RANGE = 28, 5, 9
_MOST_PIECES, _WIDENINGS, _ROUNDS = 12, 2, 24
# In √t: how far on the wrong side of 64 rays a point may lie.
_RAY_ERROR = 0.04
# On an axis, without nuisance parameters and with them.
_MOST_POINTS, _MOST_FITTED = 256, 96
# In √t: the change across a cell that is aimed at near the boundary, and the most that will do.
_FINE, _COARSE = 0.3, 3.0


def mesh(axes: Sequence[Array]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def _needs(axis: np.ndarray, height: np.ndarray) -> np.ndarray:
    """For each cell, how much the height may change in it, if it may reach zero there."""
    widths = np.diff(axis)[:, None]
    slopes = np.pad(np.abs(np.diff(height, axis=0)) / widths, ((1, 1), (0, 0)))
    change = np.maximum(slopes[1:-1], 0.7 * np.maximum(slopes[:-2], slopes[2:])) * widths
    may_cross = change >= 0.99 * (np.abs(height[:-1]) + np.abs(height[1:]))
    # The edge of what the model allows is a jump, which no grid resolves.
    return np.max(np.where(may_cross & (widths > 1e-7 * np.ptp(axis)), np.nan_to_num(change), 0.0), axis=1)


def _projection(problem: Problem, index: Array, root: Scalar) -> np.ndarray:
    """The pieces of the region's shadow on one axis, which are those of an interval; or else its range."""
    test = IntervalTest(Kind.WILKS, np.float64(2 * NormalDist().cdf(-float(root))))
    problem = problem._replace(poi=index, jointly=None)
    edges, report = AsymptoticConstruction(test, Asymptotic()).edges(problem)
    if report.failure.status != Status.OK:
        return np.asarray(bounds_of(problem))[None]
    return np.asarray(pieces_of(edges.ends, gaps_within(edges.gaps, edges.ends), edges.empty))


def _first_axis(problem: Problem, index: Array, best: Array, root: Scalar) -> np.ndarray | None:
    """Its points are dense where the region is. None if neither bounds nor a profile tell where that is."""
    bounds = bounds_of(problem._replace(poi=index))
    pieces = _projection(problem, index, root)
    if len(pieces) > _MOST_PIECES:
        pieces = pieces[[0, -1], [0, 1]][None]
    known = np.append(pieces[np.isfinite(pieces)], best)
    if not np.ptp(known) > 0:
        return None
    # A region without an end is mapped for a stretch, and then said to be open.
    pieces = np.clip(pieces, known.min() - 5 * np.ptp(known), known.max() + 5 * np.ptp(known))
    count = max(_ACROSS_REGION // len(pieces), _ACROSS_PIECE)
    inner = pieces[:, :1] + np.diff(pieces) * np.linspace(-0.06, 1.06, count)
    ends = np.where(
        np.isfinite(bounds), bounds, inner[[0, -1], [0, -1]] + np.ptp(inner) * np.array([-0.5, 0.5])
    )
    axis = np.unique(np.clip([*inner.ravel(), *np.linspace(ends[0], ends[1], _ACROSS_RANGE), best], *bounds))
    # Points that differ only by rounding would give slopes of noise.
    return axis[np.append(np.diff(axis) > 1e-9 * np.ptp(inner), True)]


class Map(NamedTuple):
    """√t less its level, on a grid. It is NaN where the likelihood is zero."""

    problem: Problem
    interest: Array
    root: Scalar
    axes: list[np.ndarray]
    height: np.ndarray

    @classmethod
    def about(cls, problem: Problem, interest: Array, best: Array, root: Scalar) -> "Map | None":
        axes = []
        for index, at in zip(interest, best, strict=True):
            if (axis := _first_axis(problem, index, at, root)) is None:
                return None
            axes.append(axis)
        blank = cls(problem, interest, root, axes, np.zeros(0))
        found = blank._replace(height=blank._heights(axes))
        for _ in range(_WIDENINGS):
            if (wider := found._wider_axes()) is not None:
                found = found._replace(axes=wider, height=found._heights(wider))
        return found

    def _wider_axes(self) -> list[np.ndarray] | None:
        """They reach twice as far where an accepted point lies on the rim. None if there is no such point."""
        wider = []
        for index, axis in enumerate(self.axes):
            is_open = np.any(np.moveaxis(self.height, index, 0)[[0, -1]] < 0, axis=1)
            steps = np.ptp(axis) * np.linspace(0, 1, _ACROSS_RANGE)
            beyond = np.stack([axis[0] - steps, axis[-1] + steps])[is_open]
            wider.append(
                np.union1d(axis, np.clip(beyond, *bounds_of(self.problem._replace(poi=self.interest[index]))))
            )
        return wider if tuple(map(len, wider)) != self.height.shape else None

    def _heights(self, axes: list[np.ndarray]) -> np.ndarray:
        points = mesh(axes)
        t = fit_points(self.problem, self.interest, points).t.reshape(points.shape[:-1])
        return np.where(t < np.inf, np.sqrt(t) - self.root, np.nan)

    def agrees_with(self, contour: Contour) -> bool:
        """Whether the rays hold the accepted points and no others. Fewer rays are allowed a larger error."""
        is_inside = contour.star.holds(mesh(self.axes) - contour.best)
        slack = _RAY_ERROR * max(64 / len(contour.points), 1) ** 2
        return not np.any(np.where(is_inside, self.height > slack, self.height < -slack))

    def resolving_axes(self) -> list[np.ndarray] | None:
        """Cells are halved where the boundary may run. None if the largest grid is too coarse."""
        axes, height = list(self.axes), self.height
        most = _MOST_FITTED if has_nuisance(self.problem) else _MOST_POINTS
        for _ in range(_ROUNDS):
            sizes = height.shape
            worst = 0.0
            for index in (0, 1):
                axis = axes[index]
                # Next to a point that is impossible, an accepted one counts as far from resolved.
                needs = _needs(axis, np.nan_to_num(np.moveaxis(height, index, 0), nan=1.0))
                worst = max(worst, *needs)
                room = max(most - len(axis), 0)
                cells = np.argsort(-needs)[: min((room + 2) // 3, room)]
                if len(cells := cells[needs[cells] > _FINE]):
                    middles = (axis[cells] + axis[cells + 1]) / 2
                    more = self._heights([middles if i == index else axes[i] for i in (0, 1)])
                    order = np.argsort(axis := np.append(axis, middles))
                    axes[index] = axis[order]
                    height = np.append(height, more, index).take(order, index)
            if height.shape == sizes:
                break
        return axes if worst < _COARSE else None
