"""A smooth surface through heights at scattered points, which keeps to a kinematic boundary."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxlimits.batch.contours import FARTHEST, Surface, in_scale, mesh_of, require_plane, scale_for
from jaxlimits.errors import InputError
from jaxlimits.model.inputs import scalar

Boundary = float | Callable[[float], float]
# A spline costs the cube of its points. So many lie densely enough to do without one.
_MOST_FOR_SPLINE = 2000
_LEAST_FOR_TUNING, _MOST_FOR_TUNING = 10, 200
_SLACKS = (0.0, 0.03, 0.1, 0.3, 1.0)
_TRIANGLES = 60_000
# In spacings of the rows of points: how far a contour may run on toward the boundary.
_REACH = 1.5


class _Frame(NamedTuple):
    """Coordinates in which the points fill a square, and lie about 1 apart."""

    scales: list[str]
    origin: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray) -> "_Frame":
        scales = [scale_for(column) for column in places.T]
        columns = [in_scale(*pair) for pair in zip(places.T, scales, strict=True)]
        return cls(scales, np.min(columns, axis=1), np.ptp(columns, axis=1) / np.sqrt(len(places)))

    def inward(self, places: np.ndarray) -> np.ndarray:
        columns = [in_scale(*pair) for pair in zip(places.T, self.scales, strict=True)]
        return (np.stack(columns, axis=1) - self.origin) / self.step

    def outward(self, nodes: np.ndarray) -> np.ndarray:
        pairs = zip((self.origin + nodes * self.step).T, self.scales, strict=True)
        return np.stack([np.exp(column) if scale == "log" else column for column, scale in pairs], axis=1)


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :1] - b[:, 0]) ** 2 + (a[:, 1:] - b[:, 1]) ** 2


def _basis(at: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of the thin-plate spline, the surface of least bending: r² ln r about each point, and a plane."""
    squared = _squared_distances(at, points)
    return np.column_stack([squared * np.log(np.maximum(squared, 1e-300)), np.ones(len(at)), at])


def _inverse(points: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """From the heights at the points to the weights of `_basis`. With slack, the spline may miss them."""
    rows = _basis(points, points)
    system = np.vstack([rows, np.pad(rows[:, -3:].T, ((0, 0), (0, 3)))])
    return np.linalg.inv(system + np.diag([slack + 1e-10] * len(points) + [0.0] * 3))[:, :-3]


def _tuned(points: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, float]:
    """The squeeze along one direction, and the slack, that best predict each point from the others.

    Sensitivity changes far more slowly along a diagonal than across it, and a round kernel would make steps
    of that. Slack evens out the noise of simulated signals. The errors are those of Rippa, Adv. Comput.
    Math. 11 (1999) 193.
    """
    near, metrics = np.argsort(np.abs(height), kind="stable")[:_MOST_FOR_TUNING], [np.eye(2)]
    if len(near) < _LEAST_FOR_TUNING or not _spans_plane(points[near]):
        return metrics[0], 0.0
    for squeeze, angle in product((2, 4), np.radians(np.arange(0, 180, 7.5))):
        metrics.append(
            np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / [squeeze, 1]
        )

    def error(choice: tuple[np.ndarray, float]) -> float:
        inverse = _inverse(points[near] @ choice[0], choice[1])[:-3]
        with np.errstate(all="ignore"):
            errors = np.fmin(np.abs(inverse @ height[near] / np.diagonal(inverse)), 10.0)
        return float(np.average(errors, weights=1 / (0.25 + height[near] ** 2)))

    return min(product(metrics, _SLACKS), key=error)


def _spans_plane(points: np.ndarray) -> bool:
    return len(points) > 2 and np.linalg.matrix_rank(points - points[0], tol=1e-6) == 2


def _spline(
    points: np.ndarray, heights: np.ndarray, nodes: np.ndarray, metric: np.ndarray, slack: float
) -> np.ndarray:
    points, values = points @ metric, heights.T
    if slack:
        even = _basis(points, points) @ _inverse(points, slack) @ values
        # Each point stays on its own side of the contour.
        side, margin = np.where(values > 0, 1.0, -1.0), np.minimum(np.abs(values), 0.01)
        values = side * np.maximum(side * even, margin)
    weights, parts = _inverse(points) @ values, np.array_split(nodes @ metric, 1 + len(nodes) // 2000)
    return np.vstack([_basis(part, points) @ weights for part in parts]).T


def _exclusion_at(points: np.ndarray, rows: np.ndarray, nodes: np.ndarray, median: int) -> np.ndarray:
    """Points without a finite limit would make the spline ring. They get their own, which cuts it."""
    is_finite = rows > -FARTHEST
    tuning = _tuned(points[is_finite[median]], rows[median, is_finite[median]])
    if is_finite.all():
        return _spline(points, rows, nodes, *tuning)
    sides = np.where(is_finite, 0.5, -1.5)
    cuts = _spline(points, sides, nodes, _tuned(points, sides[np.argmin(is_finite.sum(axis=1))])[0], 0.0)
    chosen = (own if _spans_plane(points[own]) else slice(None) for own in is_finite)
    trends = [
        _spline(points[own], row[None, own], nodes, *tuning)[0] for row, own in zip(rows, chosen, strict=True)
    ]
    return np.minimum(trends, cuts)


def _without_islands(edges: np.ndarray, height: np.ndarray, points: int) -> np.ndarray:
    """A spline may swing across zero between points of one sign. The first nodes are the points."""
    edges = edges[(height[edges[:, 0]] > 0) == (height[edges[:, 1]] > 0)]
    is_reached = np.arange(len(height)) < points
    while (is_next := is_reached[edges[:, 0]] | is_reached[edges[:, 1]]).any():
        is_reached[edges[is_next]], edges = True, edges[~is_next]
    return np.where(is_reached, height, -height)


def boundary_at(boundary: Boundary, x: np.ndarray) -> np.ndarray:
    """Its y at each x."""
    if callable(boundary):
        distinct, index = np.unique(x, return_inverse=True)
        y = np.array([scalar(boundary(float(value)), "the boundary") for value in distinct])[index]
    else:
        y = x - scalar(boundary, "boundary")
    if not np.isfinite(y).all():
        raise InputError(f"the boundary must be finite, but is not at {x[~np.isfinite(y)][0]:g}.")
    return y


def _beyond_hull(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """How far each node lies outside the points."""
    mesh, distance = mesh_of(points), np.zeros(len(nodes))
    for triangle, corner in np.argwhere(mesh.neighbors < 0):
        start, end = points[mesh.triangles[triangle, [corner, (corner + 1) % 3]]]
        outward = np.array([end[1] - start[1], start[0] - end[0]]) / np.linalg.norm(end - start)
        distance = np.maximum(distance, (nodes - start) @ outward)
    return distance


class _Wall:
    """The boundary in a frame. The points lie on its allowed side."""

    def __init__(self, boundary: Boundary, frame: _Frame, places: np.ndarray) -> None:
        x = frame.outward(np.linspace(0, frame.inward(places).max(axis=0), 400))[:, 0]
        x = np.union1d(x.clip(places[:, 0].min(), places[:, 0].max()), places[:, 0])
        self.line = frame.inward(np.column_stack([x, boundary_at(boundary, x)]))
        gaps = self._above(frame.inward(places))
        self.side = 1.0 if np.sum(gaps > 1e-9) >= np.sum(gaps < -1e-9) else -1.0
        if (beyond := self.side * gaps < -1e-9).any():
            raise InputError(
                "the points lie on both sides of the boundary: ({:g}, {:g}) is beyond it.".format(
                    *places[beyond][0]
                )
            )

    def _above(self, nodes: np.ndarray) -> np.ndarray:
        return np.interp(nodes[:, 0], *self.line.T) - nodes[:, 1]

    def gap(self, nodes: np.ndarray) -> np.ndarray:
        """Along y. It is negative on the forbidden side."""
        return self.side * self._above(nodes)

    def feet(self, points: np.ndarray) -> np.ndarray:
        """Its places above or below the points that are near, within their range."""
        squared = np.where(points[:, 1:] == points[:, 1], np.inf, _squared_distances(points, points))
        gaps, spacing = self.gap(points), np.median(np.sqrt(squared.min(axis=1)))
        x = np.setdiff1d(points[gaps < _REACH * spacing, 0], points[gaps < 1e-6, 0])
        y = np.interp(x, *self.line.T)
        return np.column_stack([x, y])[(y >= 0) & (y <= points[:, 1].max())]


def smooth_surface(
    places: np.ndarray, heights: dict[str, np.ndarray], boundary: Boundary | None, is_exclusion: bool = True
) -> Surface:
    """Each point keeps its sign. From the outermost points to the boundary, the heights fall below zero."""
    from matplotlib.tri import Triangulation, UniformTriRefiner

    rows = np.array(list(heights.values()))
    kept = ~np.isnan(rows).any(axis=0)
    places, rows = places[kept], rows[:, kept]
    require_plane(places)
    frame = _Frame.of(places)
    points, wall = frame.inward(places), None if boundary is None else _Wall(boundary, frame, places)
    if len(points) > _MOST_FOR_SPLINE:
        mesh, nodes = Triangulation(*points.T), points
    else:
        coarse = Triangulation(*(np.vstack([points, wall.feet(points)]) if wall else points).T)
        halvings = min(int(np.log(_TRIANGLES / len(coarse.triangles)) / np.log(4)), 6)
        mesh = UniformTriRefiner(coarse).refine_triangulation(subdiv=halvings)
        nodes = np.column_stack([mesh.x, mesh.y])
        if is_exclusion:
            rows = _exclusion_at(points, rows, nodes, list(heights).index("median"))
            rows = np.array([_without_islands(mesh.edges, row, len(points)) for row in rows])
        else:
            rows = _spline(points, rows, nodes, *_tuned(points, rows[0] - rows[0].mean()))
    if wall is not None:
        gap, outside = wall.gap(nodes), _beyond_hull(points, nodes)
        share = outside / np.maximum(outside + np.maximum(gap, 0), 1e-9)
        rows = np.minimum(rows - share * np.maximum(rows + 1, 0), 20 * gap - 1e-9)
    x, y = frame.outward(nodes).T
    return Surface(Triangulation(x, y, mesh.triangles), dict(zip(heights, rows, strict=True)))
