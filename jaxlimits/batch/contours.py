"""Where a height that is known at scattered points crosses zero."""

from typing import Any, NamedTuple

import numpy as np

from jaxlimits.errors import InputError

# Positive values that span more than this factor may get a logarithmic axis.
WIDE_RANGE = 30.0
# The height of a limit that is zero or infinite.
FARTHEST = np.log(1e3)


def height_of(ratio: np.ndarray) -> np.ndarray:
    """Of a limit over the signal that it is to exclude."""
    return np.clip(-np.log(np.maximum(ratio, 1e-300)), -FARTHEST, FARTHEST)


def scale_for(places: Any) -> str:
    """Logarithmic for positive places that span a wide range, and lie more evenly on such an axis."""
    places = np.unique(places)
    if len(places) < 3 or not 0 < WIDE_RANGE * places[0] < places[-1] < np.inf:
        return "linear"
    linear, logarithmic = (np.std(np.diff(x)) / np.ptp(x) for x in (places, np.log(places)))
    return "log" if logarithmic < linear else "linear"


def in_scale(values: np.ndarray, scale: str) -> np.ndarray:
    return np.log(np.maximum(values, 1e-300)) if scale == "log" else values


def crossings(x: np.ndarray, height: np.ndarray, scale: str = "linear") -> np.ndarray:
    """Of straight lines between the points, on an axis of this scale."""
    x, height = x[~np.isnan(height)], height[~np.isnan(height)]
    order = np.argsort(x)
    x, height = in_scale(x[order], scale), height[order]
    left = np.flatnonzero((height[:-1] > 0) != (height[1:] > 0))
    found = x[left] + height[left] / (height[left] - height[left + 1]) * (x[left + 1] - x[left])
    return np.exp(found) if scale == "log" else found


def require_plane(places: np.ndarray) -> np.ndarray:
    """Gives the places in units of their range."""
    scaled = (places - places[0]) / np.maximum(np.ptp(places, axis=0), 1e-300) if len(places) else places
    if len(places) < 3 or np.linalg.matrix_rank(scaled, tol=1e-9) < 2:
        raise InputError("contours in a plane need three points that are not on one line. Choose one axis.")
    return scaled


def mesh_of(places: np.ndarray) -> Any:
    """Delaunay's triangles between points in a plane, whatever the units of the axes."""
    from matplotlib.tri import Triangulation

    return Triangulation(places[:, 0], places[:, 1], Triangulation(*require_plane(places).T).triangles)


class Surface(NamedTuple):
    """Heights by name at the nodes of a triangular mesh. They are linear within each triangle."""

    mesh: Any
    heights: dict[str, np.ndarray]

    @classmethod
    def through(cls, places: np.ndarray, heights: dict[str, np.ndarray]) -> "Surface":
        kept = ~np.isnan(list(heights.values())).any(axis=0)
        return cls(mesh_of(places[kept]), {name: height[kept] for name, height in heights.items()})

    def lines(self, name: str) -> list[np.ndarray]:
        """Where the height is zero. A line ends where the mesh does."""
        from matplotlib.figure import Figure

        if not (height := self.heights[name]).min() < 0 < height.max():
            return []
        found = Figure().subplots().tricontour(self.mesh, height, levels=[0.0]).allsegs[0]
        return [line for line in found if len(line)]

    def outlines(self, name: str) -> list[np.ndarray]:
        """The closed curves around where the height is positive. That of a hole runs the other way."""
        from matplotlib.figure import Figure

        if not (top := (height := self.heights[name]).max()) > 0:
            return []
        found = Figure().subplots().tricontourf(self.mesh, height, levels=[0.0, top + 1]).allsegs[0]
        return [line for line in found if len(line)]
