"""Where a height that is known at scattered points crosses zero."""

from typing import Any

import numpy as np

from jaxlimits.errors import InputError


def _crossings(x: np.ndarray, height: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(x)
    x, height = x[order], height[order]
    left = np.flatnonzero((height[:-1] > 0) != (height[1:] > 0))
    share = height[left] / (height[left] - height[left + 1])
    return list((x[left] + share * (x[left + 1] - x[left])).reshape(-1, 1, 1))


def mesh_of(places: np.ndarray) -> Any:
    """Delaunay's triangles between points in a plane, whatever the units of the axes."""
    from matplotlib.tri import Triangulation

    scaled = (places - places[0]) / np.maximum(np.ptp(places, axis=0), 1e-300) if len(places) else places
    if len(places) < 3 or np.linalg.matrix_rank(scaled, tol=1e-9) < 2:
        raise InputError("contours in a plane need three points that are not on one line. Choose one axis.")
    return Triangulation(places[:, 0], places[:, 1], Triangulation(*scaled.T).triangles)


def zero_lines(places: np.ndarray, height: np.ndarray) -> list[np.ndarray]:
    """Linear between the points. A line ends where they do."""
    places, height = places[~np.isnan(height)], height[~np.isnan(height)]
    if places.shape[1] == 1:
        return _crossings(places[:, 0], height)
    from matplotlib.figure import Figure

    mesh = mesh_of(places)
    if not height.min() < 0 < height.max():
        return []
    return [
        line for line in Figure().subplots().tricontour(mesh, height, levels=[0.0]).allsegs[0] if len(line)
    ]
