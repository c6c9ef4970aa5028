"""A grid between the bounds of two parameters that resolves a region, for when rays have failed."""

from collections.abc import Sequence

import numpy as np

from jaxlimits.intervals.points import fit_points, has_nuisance
from jaxlimits.model.problem import Problem
from jaxlimits.tracing.trees import Array, Scalar

_FIRST_POINTS, _ROUNDS = 33, 24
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


def resolving_axes(problem: Problem, interest: Array, best: Array, root: Scalar) -> list[np.ndarray] | None:
    """Cells are halved where the boundary may run. None if the largest grid is too coarse."""

    def heights(axes: list[np.ndarray]) -> np.ndarray:
        points = mesh(axes)
        t = fit_points(problem, interest, points).t.reshape(points.shape[:-1])
        return np.where(t < np.inf, np.sqrt(t) - root, np.nan)

    lower, upper = (np.asarray(end)[interest] for end in problem.box)
    axes = [
        np.union1d(np.linspace(ends[0], ends[1], _FIRST_POINTS), at)
        for *ends, at in zip(lower, upper, best, strict=True)
    ]
    height, most = heights(axes), _MOST_FITTED if has_nuisance(problem) else _MOST_POINTS
    for _ in range(_ROUNDS):
        sizes, worst = height.shape, 0.0
        for index in (0, 1):
            axis, along = axes[index], np.moveaxis(height, index, 0)
            # Next to a point that is impossible, an accepted one counts as far from resolved.
            needs = _needs(axis, np.nan_to_num(along, nan=1.0))
            cells, worst = (
                np.argsort(-needs)[: min((most - len(axis) + 2) // 3, most - len(axis))],
                max(worst, *needs),
            )
            if len(cells := cells[needs[cells] > _FINE]):
                middles = (axis[cells] + axis[cells + 1]) / 2
                more = heights([middles if i == index else axes[i] for i in (0, 1)])
                order = np.argsort(axis := np.append(axis, middles))
                axes[index], height = axis[order], np.append(height, more, index).take(order, index)
        if height.shape == sizes:
            break
    return axes if worst < _COARSE else None
