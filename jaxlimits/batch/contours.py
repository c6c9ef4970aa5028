"""Where a height that is known at scattered points crosses zero."""

import numpy as np

from jaxlimits.errors import InputError


def _crossings(x: np.ndarray, height: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(x)
    x, height = x[order], height[order]
    left = np.flatnonzero((height[:-1] > 0) != (height[1:] > 0))
    share = height[left] / (height[left] - height[left + 1])
    return list((x[left] + share * (x[left + 1] - x[left])).reshape(-1, 1, 1))


def zero_lines(places: np.ndarray, height: np.ndarray) -> list[np.ndarray]:
    """Linear within the triangles of a Delaunay mesh. A line ends where the points do."""
    places, height = places[~np.isnan(height)], height[~np.isnan(height)]
    if places.shape[1] == 1:
        return _crossings(places[:, 0], height)
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    # The mesh must not depend on the units of the axes.
    scaled = (places - places.min(axis=0, initial=np.inf)) / np.maximum(
        np.ptp(places, axis=0) if len(places) else 1, 1e-300
    )
    if len(places) < 3 or np.linalg.matrix_rank(scaled - scaled[0], tol=1e-9) < 2:
        raise InputError("contours in a plane need three points that are not on one line. Choose one axis.")
    if not height.min() < 0 < height.max():
        return []
    mesh = Triangulation(places[:, 0], places[:, 1], Triangulation(*scaled.T).triangles)
    return [
        line for line in Figure().subplots().tricontour(mesh, height, levels=[0.0]).allsegs[0] if len(line)
    ]
