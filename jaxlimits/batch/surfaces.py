"""A smooth surface through heights at scattered points, which keeps to a kinematic boundary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.batch.contours import Surface, in_scale, mesh_of, scale_for
from jaxlimits.errors import InputError
from jaxlimits.likelihood.inputs import scalar

Boundary = float | Callable[[float], float]
# A spline costs the cube of its points. So many lie densely enough to do without one.
_MOST_FOR_SPLINE = 2000
_TRIANGLES = 60_000
# In spacings of the points: how far a contour may run on toward the boundary.
_REACH = 1.5


class _Frame(NamedTuple):
    """Coordinates in which neighbouring rows and columns of points are about 1 apart."""

    scales: list[str]
    origin: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray) -> "_Frame":
        scales = [scale_for(column) for column in places.T]
        columns = [np.unique(in_scale(*pair)) for pair in zip(places.T, scales, strict=True)]
        steps = [np.ptp(column) / (len(column) - 1) for column in columns]
        return cls(scales, np.array([column[0] for column in columns]), np.array(steps))

    def inward(self, places: np.ndarray) -> np.ndarray:
        columns = [in_scale(*pair) for pair in zip(places.T, self.scales, strict=True)]
        return (np.stack(columns, axis=1) - self.origin) / self.step

    def outward(self, nodes: np.ndarray) -> np.ndarray:
        pairs = zip((self.origin + nodes * self.step).T, self.scales, strict=True)
        return np.stack([np.exp(column) if scale == "log" else column for column, scale in pairs], axis=1)


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :1] - b[:, 0]) ** 2 + (a[:, 1:] - b[:, 1]) ** 2


def _thin_plate(points: np.ndarray, heights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The surface of least bending through the heights: Duchon's spline, with the kernel r² ln r."""

    def basis(at: np.ndarray) -> np.ndarray:
        squared = _squared_distances(at, points)
        return np.column_stack([squared * np.log(np.maximum(squared, 1e-300)), np.ones(len(at)), at])

    rows = basis(points)
    system = np.vstack([rows, np.pad(rows[:, -3:].T, ((0, 0), (0, 3)))])
    weights = np.linalg.lstsq(system, np.pad(heights.T, ((0, 3), (0, 0))), rcond=1e-14)[0]
    return np.vstack([basis(part) @ weights for part in np.array_split(nodes, 1 + len(nodes) // 2000)]).T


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
        squared = _squared_distances(points, points) + np.diag(np.full(len(points), np.inf))
        gaps, spacing = self.gap(points), np.median(np.sqrt(squared.min(axis=1)))
        x = np.setdiff1d(points[gaps < _REACH * spacing, 0], points[gaps < 1e-6, 0])
        y = np.interp(x, *self.line.T)
        return np.column_stack([x, y])[(y >= 0) & (y <= points[:, 1].max())]


def smooth_surface(places: np.ndarray, heights: dict[str, np.ndarray], boundary: Boundary | None) -> Surface:
    """It passes through each height. From the outermost points to the boundary, it falls below zero."""
    from matplotlib.tri import Triangulation, UniformTriRefiner

    rows = np.array(list(heights.values()))
    kept = ~np.isnan(rows).any(axis=0)
    places, rows = places[kept], rows[:, kept]
    mesh_of(places)
    frame = _Frame.of(places)
    points, wall = frame.inward(places), None if boundary is None else _Wall(boundary, frame, places)
    has_spline = len(points) <= _MOST_FOR_SPLINE
    corners = np.vstack([points, wall.feet(points)]) if wall and has_spline else points
    coarse: Any = Triangulation(*corners.T)
    if has_spline:
        halvings = min(int(np.log(_TRIANGLES / len(coarse.triangles)) / np.log(4)), 6)
        fine = UniformTriRefiner(coarse).refine_triangulation(subdiv=halvings)
        nodes = np.column_stack([fine.x, fine.y])
        rows = _thin_plate(points, rows, nodes)
    else:
        fine, nodes = coarse, points
    if wall is not None:
        gap, outside = wall.gap(nodes), _beyond_hull(points, nodes)
        share = outside / np.maximum(outside + np.maximum(gap, 0), 1e-9)
        rows = np.minimum(rows - share * np.maximum(rows + 1, 0), 20 * gap - 1e-9)
    mesh = Triangulation(*frame.outward(nodes).T, fine.triangles)
    return Surface(mesh, dict(zip(heights, rows, strict=True)))
