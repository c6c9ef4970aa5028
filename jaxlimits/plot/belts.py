"""Confidence belts."""

from typing import Any

import numpy as np

from jaxlimits.intervals.belt import Belt
from jaxlimits.plot.axes import axes_or_new, single
from jaxlimits.results.display import percent


def belt(result: Belt, ax: Any = None) -> Any:
    """The accepted observations along x, for each signal along y. Returns the axes."""
    result, ax = single(result, Belt, "belt"), axes_or_new(ax)
    order = np.argsort(np.ravel(result.mu))
    mu, *ends = (np.ravel(column)[order] for column in (result.mu, result.lower, result.upper))
    finite = np.concatenate(ends)[np.isfinite(np.concatenate(ends))]
    # A count fills its bin, and an open side runs to the end of the axis.
    half = 0.5 * (result.observable == "datum" and np.all(finite % 1 == 0))
    low, high = finite.min() - half, finite.max() + half
    lower, upper = np.clip([ends[0] - half, ends[1] + half], low, high)
    label = f"{percent(result.cl, 4)} CL, {result.method}"
    ax.fill_betweenx(mu, lower, upper, step="mid" if half else None, alpha=0.6, label=label)
    ax.set(
        xlabel="observation" if result.observable == "datum" else r"best fit $\hat\mu$",
        ylabel=r"signal $\mu$",
    )
    ax.margins(y=0)
    ax.legend(frameon=False, loc="lower right", fontsize="small")
    return ax
