"""A table of the Poisson rates that two parameters can give, against which counts are fitted all at once.

2√ν has unit variance, so distances between rows of it are in σ. Cells of the plane are halved until they
are small in those terms, whatever the scale of each parameter. Points that give the same rates count once.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxlimits.fitting.held import placed
from jaxlimits.intervals.points import map_points
from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array

# In σ: the largest step between points near the focus, the distance that it doubles in beyond `_NEAR`,
# and the size of a box of rates that counts as one.
_STEP, _NEAR, _DOUBLING, _SAME = 0.5, 3.0, 2.0, 0.1
# A row this far from the truth fits fewer than exp(−d²/8) of its toys better.
_REACH = 10.0
_FIRST_CELLS, _ROUNDS, _MOST_NUMBERS, _MOST_POINTS = 16, 40, 30_000_000, 500_000
_LEAST_RATE = 1e-30
_THIRDS = np.array([0.0, 0.5, 1.0])


@compiled
def _rates(likelihood: Likelihood, x: Array) -> Array:
    return jax.vmap(likelihood.counts)(x)[1]


def rates_at(problem: Problem, x: Array) -> np.ndarray:
    return map_points(_rates, problem.likelihood, x, problem.data_size)


def log_likelihoods(counts: Array, rates: Array) -> np.ndarray:
    """Row by row, up to a term in the counts alone."""
    return np.sum(counts * np.log(np.maximum(rates, _LEAST_RATE)) - rates, axis=-1)


def _roots(rates: Array) -> np.ndarray:
    return 2 * np.sqrt(np.maximum(rates, 0.0))


def _distinct(roots: np.ndarray, size: float) -> np.ndarray:
    """One row for each box of this size. The boxes lie along the principal axes, of which few matter."""
    sample = roots[:: len(roots) // 2000 + 1]
    centre = np.median(sample, axis=0)
    axes = np.linalg.svd(
        (sample - centre) / (1 + np.linalg.norm(sample - centre, axis=1, keepdims=True)), False
    )[2]
    if len(axes) < roots.shape[1]:
        axes = np.eye(roots.shape[1])
    boxes = np.round((roots - centre) @ axes.T / size)
    return np.sort(np.unique(boxes @ np.random.default_rng(0).random(len(axes)), return_index=True)[1])


def _first_nodes(problem: Problem, index: int, axis: np.ndarray) -> np.ndarray:
    """From the grid, the parameter's scan and its bounds; beyond the grid, ever wider apart."""
    lower, upper = (float(end[index]) for end in problem.box)
    axis, scans = np.sort(axis), problem.terrain.grid
    nodes = [axis[:: -(-len(axis) // (2 * _FIRST_CELLS))], axis[-1:], [lower, upper]]
    outward = np.ptp(axis) * 2.0 ** np.arange(-2, 17)
    nodes += [axis[0] - outward, axis[-1] + outward]
    if upper - lower < np.inf:
        nodes.append(np.linspace(lower, upper, _FIRST_CELLS + 1))
    if scans is not None:
        nodes += [
            points[:size:2] for at, points, size in zip(*map(np.asarray, scans), strict=True) if at == index
        ]
    found = np.unique(np.clip(np.concatenate([np.asarray(part) for part in nodes]), lower, upper))
    return found[np.isfinite(found)]


def _halved(cells: np.ndarray, axis: int, is_split: np.ndarray) -> np.ndarray:
    """Cells are [k, parameter, end]. The second halves follow all the others."""
    first, second = cells.copy(), cells[is_split]
    first[is_split, axis, 1] = second[:, axis, 0] = second[:, axis].mean(axis=1)
    return np.concatenate([first, second])


class Table(NamedTuple):
    x: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, problem: Problem, interest: Array, axes: list[Array], focus: np.ndarray) -> "Table | None":
        """Finest near the rates `focus`, and reaching to the bounds. None if it gets too large."""
        centres = _roots(focus)[_distinct(_roots(focus), 1.0)]
        nodes = [
            _first_nodes(problem, int(i), np.asarray(axis)) for i, axis in zip(interest, axes, strict=True)
        ]
        ends = [np.stack([each[:-1], each[1:]], axis=1) for each in nodes]
        cells = np.stack(np.broadcast_arrays(ends[0][:, None], ends[1]), axis=2).reshape(-1, 2, 2)
        most = min(_MOST_POINTS, _MOST_NUMBERS // focus.shape[1])
        found: list[tuple[Array, np.ndarray]] = []
        for _ in range(_ROUNDS):
            if 4 * len(cells) + sum(len(x) for x, _ in found) > most:
                return None
            lines = cells[..., :1] * (1 - _THIRDS) + cells[..., 1:] * _THIRDS
            points, places = np.unique(lines[:, 0, :, None] + 1j * lines[:, 1, None, :], return_inverse=True)
            x = placed(np.asarray(problem.start), interest, np.stack([points.real, points.imag], axis=1))
            roots, places = _roots(rates := rates_at(problem, x)), places.reshape(-1, 3, 3)
            found.append((x, rates))
            squares = [
                np.min(np.sum(centres**2, axis=1) - 2 * part @ centres.T, axis=1) + np.sum(part**2, axis=1)
                for part in np.array_split(roots, len(roots) // 1024 + 1)
            ]
            nearest = np.fmin.reduce(np.sqrt(np.abs(np.concatenate(squares)))[places], axis=(1, 2))
            steps = np.stack(
                [
                    np.fmax.reduce(np.linalg.norm(np.diff(roots[places], axis=k), axis=-1), (1, 2))
                    for k in (1, 2)
                ],
                1,
            )
            beyond = np.maximum(nearest - steps.max(axis=1) - _NEAR, 0.0)
            is_split = steps > np.maximum(_STEP * (1 + beyond / _DOUBLING), steps.max(axis=1) / 3)[:, None]
            cells, is_split = cells[is_split.any(axis=1)], is_split[is_split.any(axis=1)]
            if not len(cells):
                break
            across = np.append(is_split[:, 1], is_split[is_split[:, 0], 1])
            cells = _halved(_halved(cells, 0, is_split[:, 0]), 1, across)
        x, rates = map(np.concatenate, zip(*found, strict=True))
        is_possible = np.all((rates >= 0) & (rates < 1e300), axis=1)
        x, rates = x[is_possible], rates[is_possible]
        kept = _distinct(_roots(rates), _SAME)
        return cls(x[kept], rates[kept])

    def near(self, x: Array, rates: Array) -> "Table":
        """The truth, and the rows that may fit its toys."""
        is_near = np.sum((_roots(self.rates) - _roots(rates)) ** 2, axis=1) < _REACH**2
        return Table(np.vstack([x, self.x[is_near]]), np.vstack([rates, self.rates[is_near]]))

    def best_rows(self, counts: np.ndarray) -> np.ndarray:
        """For each data set. Measured from the first row, the numbers are small enough for 32 bits."""
        logs = np.log(np.maximum(self.rates, _LEAST_RATE))
        slopes, centre = logs - logs[0], self.rates[0]
        offsets = slopes @ centre - np.sum(self.rates - centre, axis=1)
        columns = np.vstack([slopes.T, offsets]).astype(np.float32)
        rows = np.column_stack([counts - centre, np.ones(len(counts))]).astype(np.float32)
        # Each product stays in the processor's cache.
        size = max(2**17 // len(offsets), 8)
        return np.concatenate(
            [np.argmax(rows[i : i + size] @ columns, axis=1) for i in range(0, len(rows), size)]
        )
