"""What the figures of data against a model share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlimits.planning import chi2_quantile
from jaxlimits.plot.layout import dots, type_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TAIL = 0.15865525393145707
# Petroff, "Accessible Color Sequences for Data Visualization", arXiv:2107.02270, without the red.
_COLOURS = "#3f90da #ffa90e #94a4a2 #832db6 #92dadd #a96b59 #e76300 #b9ac70 #717581".split()  # noqa: SIM905


def colour_of(index: int) -> Any:
    """Each further round of the colours is paler."""
    from matplotlib.colors import to_rgb

    rounds, place = divmod(index, len(_COLOURS))
    return tuple(1 - (1 - np.array(to_rgb(_COLOURS[place]))) * 0.5**rounds)


def poisson_bars(counts: np.ndarray) -> np.ndarray:
    """[2, bins]: down and up to the ends of Garwood's central 68% interval. NaN stays NaN."""
    seen = np.clip(np.nan_to_num(counts), 0, None)
    n, padding = np.minimum(seen, 1e4), -len(counts) % 64
    dof = np.pad([np.maximum(2 * n, 1e-3), 2 * n + 2], ((0, 0), (0, padding)), constant_values=1.0)
    lower, upper = np.asarray(chi2_quantile(np.array([[_TAIL], [1 - _TAIL]]), dof))[:, : len(counts)] / 2
    # For many events the quantiles tend to n − √n and n + 1 + √n.
    bars = np.where(seen > n, [np.sqrt(seen), 1 + np.sqrt(seen)], [np.maximum(n - lower, 0), upper - n])
    return bars + 0 * counts


def draw_data(ax: Axes, x: np.ndarray, values: np.ndarray, bars: np.ndarray, **style: Any) -> Any:
    size = dots()["markersize"] * np.clip(np.sqrt(35 / max(len(x), 1)), 0.45, 1.0)
    return ax.errorbar(x, values, bars, **dots(markersize=size, capsize=0, zorder=5, **style))


def draw_error_band(ax: Axes, edges: np.ndarray, centre: np.ndarray, error: np.ndarray) -> Any:
    """Hatched. An error that is not known, or infinite, fills the height of the axes."""
    reach = 1e3 * max(np.max(np.abs(centre), initial=0.0), 1.0)
    error = np.minimum(np.nan_to_num(error, nan=np.inf, posinf=np.inf), reach)
    low, high = (np.append(edge, edge[-1]) for edge in (centre - error, centre + error))
    style: dict[str, Any] = {
        "facecolor": "none",
        "edgecolor": "0.2",
        "linewidth": 0,
        "hatch": "///" if type_size() > 20 else "////",
        "zorder": 3,
    }
    return ax.fill_between(edges, low, high, step="post", **style)


def mark_outliers(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """An arrowhead at the edge for each point beyond it."""
    low, high = ax.get_ylim()
    for is_beyond, height, marker in ((values > high, 0.93, "^"), (values < low, 0.07, "v")):
        if is_beyond.any():
            style: dict[str, Any] = {
                "color": "black",
                "markerfacecolor": "white",
                "transform": ax.get_xaxis_transform(),
            }
            ax.plot(x[is_beyond], np.full(is_beyond.sum(), height), marker, zorder=6, **style)
