"""Confidence regions of two parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.plot.axes import GREEN, YELLOW, draw_lines, entries_of, fill_between_outlines, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, legend, type_size
from jaxlimits.plot.text import level, literal, symbol
from jaxlimits.regions.geometry import is_logarithmic, stretches
from jaxlimits.regions.result import RegionResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _fill(ax: Axes, inside: RegionResult, outside: RegionResult | None = None, **style: Any) -> None:
    """The part of one map that is not in another."""
    holes = outside._surface().lines(closed=True) if outside else []
    fill_between_outlines(ax, inside._surface().lines(closed=True), holes, **style)


def _draw_map(ax: Axes, found: RegionResult, levels: ArrayLike | None) -> None:
    if found.expected is not None:
        for colour, z in ((YELLOW, 2), (GREEN, 1)):
            wide, narrow = (found.at(expected=f"{side}{z}") for side in ("plus", "minus"))
            _fill(ax, wide, narrow, color=colour, label=rf"expected $\pm{z}\sigma$")
        draw_lines(ax, found.at(expected="median").lines, "--", color="black", label="expected median")
    for cl in [None] if levels is None else np.ravel(floats(levels, "levels")):
        part = found.at(cl)
        colour = draw_lines(ax, part.lines, label=f"{level(part.cl, 4)}, {found.method}")
        _fill(ax, part, color=colour, alpha=0.15, zorder=0.5)
    for axis, name in zip(map(np.sort, found.axes or []), "xy", strict=True):
        if is_logarithmic(axis):
            ax.set(**{f"{name}scale": "log"})
            axis = axis[axis > 0]
        ax.set(**{f"{name}lim": (axis[0], axis[-1])})


def _draw_rays(ax: Axes, found: RegionResult) -> None:
    colour = draw_lines(ax, found.lines, label=f"{level(found.cl, 4)}, {found.method}")
    if np.isfinite(contour := np.asarray(found.contour)).all():
        fill_between_outlines(
            ax, [np.vstack([contour, contour[:1]])], [], color=colour, alpha=0.15, zorder=0.5
        )
    if (along := found._steps_on_bounds()).any():
        names = " and ".join(literal(found.names[i]) for i in np.flatnonzero(along.any(axis=0)))
        draw_lines(
            ax, stretches(contour, np.ravel(along.any(axis=1))), "--", color="grey", label=f"bound of {names}"
        )


@marks_blinding
def region(
    result: RegionResult | Sequence[RegionResult], ax: Axes | None = None, *, levels: ArrayLike | None = None
) -> Axes:
    """The boundary of a region of two parameters, and their best fit.

    A region is shaded. A map has a logarithmic axis where its grid does, and shows its expected bands if it
    has any. Where a parameter's bound ends rays, and not the data, the line is grey and dashed.

    Args:
        result: A result of `jl.region`, or a list of them, such as one for each level.
        ax: The axes to draw on. By default, those of a new figure.
        levels: For a map, the confidence levels to draw. By default, that of the result.

    Returns:
        The axes.

    Example:
        >>> found = jl.region(jl.models.on_off(1.0), {"n": 50, "m": 20}, 0.95, parameters=("s", "b"))
        >>> ax = jl.plot.region(found)
    """
    parts = result if isinstance(result, list | tuple) and result else [result]
    regions = [single(part, RegionResult, "region") for part in parts]
    for found in regions:
        if len(found.names) != 2:
            raise InputError(f"this draws a region of two parameters, not of {len(found.names)}.")
        if found.names != regions[0].names:
            raise InputError("these regions have different parameters. Plot them one by one.")
        if not found.ok:
            raise InputError("this region failed, as its status tells, so there is nothing to draw.")
        if found.axes is None and levels is not None:
            raise InputError("rays give one level only. Give jl.region a grid, or plot a list of regions.")
    ax = axes_or_new(ax)
    for found in regions:
        _draw_rays(ax, found) if found.axes is None else _draw_map(ax, found, levels)
        (cross,) = ax.plot(*found.best_fit, "+", color="black", markersize=type_size(), markeredgewidth=1.5)
    ax.set(xlabel=symbol(found.names[0]), ylabel=symbol(found.names[1]))
    legend(ax, [*entries_of(ax), (cross, "best fit")], "best")
    return ax
