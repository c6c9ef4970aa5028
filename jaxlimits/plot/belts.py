"""Confidence belts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxlimits.intervals.belt import Belt
from jaxlimits.plot.axes import end_at_data, finish, ordered, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new
from jaxlimits.plot.text import SIGNAL, level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@marks_blinding
def belt(result: Belt, ax: Axes | None = None) -> Axes:
    """A confidence belt: the accepted observations along x, for each signal along y.

    Args:
        result: A result of `jl.belt`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model, method = jl.models.counting(3.0), jl.FeldmanCousins()
        >>> ax = jl.plot.belt(jl.belt(model, 0, [0.5, 1.0, 1.5], 0.9, method=method, calculator=jl.Exact()))
    """
    result, ax = single(result, Belt, "belt"), axes_or_new(ax)
    mu, *ends = ordered(result.mu, result.lower, result.upper)
    finite = np.concatenate(ends)[np.isfinite(np.concatenate(ends))]
    # A count fills its bin, and an open side runs to the end of the axis.
    half = 0.5 * (result.observable == "datum" and np.all(finite % 1 == 0))
    low, high = finite.min() - half, finite.max() + half
    lower, upper = np.clip([ends[0] - half, ends[1] + half], low, high)
    label = f"{level(result.cl, 4)}, {result.method}"
    ax.fill_betweenx(mu, lower, upper, step="mid" if half else None, alpha=0.6, label=label)
    end_at_data(ax, "y")
    observable = "observation" if result.observable == "datum" else r"best fit $\hat\mu$"
    return finish(ax, "lower right", xlabel=observable, ylabel=SIGNAL)
