"""Power and coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxlimits.batch.contours import scale_for
from jaxlimits.errors import InputError
from jaxlimits.limits.power import ChanceResult
from jaxlimits.plot.axes import draw_curve, finish, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new
from jaxlimits.plot.text import signal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _chance(result: ChanceResult, ax: Axes | None, call: str) -> Axes:
    found = single(result, ChanceResult, call)
    if found._quantity.lower() != call:
        raise InputError(f"this plots a result of jl.{call}. Use jl.plot.{found._quantity.lower()}.")
    ax, marker = axes_or_new(ax), "o" if np.size(found.mu) < 15 else None
    draw_curve(ax, found.mu, found.value, found.error, marker=marker, label=found.method)
    ax.axhline(1 - found.cl if call == "power" else found.cl, color="grey", linestyle=":", zorder=1)
    label = r"power $M_0(\mu)$" if call == "power" and found.parameter == "mu" else call
    return finish(ax, xscale=scale_for(found.mu), xlabel=signal_label(found.parameter), ylabel=label)


@marks_blinding
def power(result: ChanceResult, ax: Axes | None = None) -> Axes:
    """The power against the signal, with a line at the size 1 − cl of the test.

    Args:
        result: A result of `jl.power` at several signals.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.power(jl.power(jl.models.gaussian(1.0), 0.0, [0.0, 2.0]))
    """
    return _chance(result, ax, "power")


@marks_blinding
def coverage(result: ChanceResult, ax: Axes | None = None) -> Axes:
    """The coverage against the true signal, with a line at the nominal level.

    Args:
        result: A result of `jl.coverage` at several signals.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.coverage(jl.coverage(jl.models.counting(0.0), 0, [2.9, 3.0], calculator=jl.Exact()))
    """
    return _chance(result, ax, "coverage")
