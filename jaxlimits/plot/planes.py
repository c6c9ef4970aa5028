"""The exclusion contours of a scan in a plane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlimits.batch.contours import Surface, scale_for
from jaxlimits.batch.grid import ScanResult
from jaxlimits.batch.plane import Plane, heights_of, plane_of
from jaxlimits.batch.records import bands_of, levels_of, parameter_of
from jaxlimits.batch.surfaces import boundary_at, smooth_surface
from jaxlimits.batch.theory import THEORY_CURVES, Theory
from jaxlimits.errors import InputError
from jaxlimits.plot.axes import BANDS, GREEN, RED, YELLOW, draw_lines, fill_between_outlines
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, clear_of_legend, grow, legend, stroke, type_size, usual_size
from jaxlimits.plot.text import level, literal, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Entries = list[tuple[Any, str]]
_MARKERS = "os^vDPX<>*"


def _draw_contours(
    ax: Axes, surface: Surface, bands: tuple[str, str], is_filled: bool, observed: bool
) -> Entries:
    from matplotlib.patches import Patch

    entries = Entries()

    def draw(label: str, names: Sequence[str], form: str, colour: str, weight: float) -> None:
        lines = [line for name in names for line in surface.lines(name)]
        draw_lines(
            ax, lines, form, color=colour, linewidth=stroke(weight), label=label, zorder=3 + (colour == RED)
        )
        entries.append((ax.lines[-1], label))

    if observed:
        draw("observed", ["observed"], "-", RED, 1.3)
    if observed and THEORY_CURVES[0] in surface.heights:
        draw(r"observed $\pm1\sigma_\mathrm{theory}$", THEORY_CURVES, ":", RED, 0.9)
    draw("expected median", ["median"], "--", "black", 1.0)
    if not is_filled:
        draw(bands[0], ["minus1", "plus1"], ":", "black", 0.8)
        return entries
    for z, colour in ((1, GREEN), (2, YELLOW)):
        wide, narrow = surface.outlines(f"minus{z}"), surface.outlines(f"plus{z}")
        fill_between_outlines(ax, wide, narrow, color=colour, zorder=1 - z / 10)
        entries.append((Patch(color=colour), bands[z - 1]))
    return entries


def _draw_points(ax: Axes, scan: ScanResult, plane: Plane) -> Entries:
    """Each region has its own marker."""
    points = [point for point, is_kept in zip(scan.points, plane.kept, strict=True) if is_kept]
    if "region" not in points[0]:
        ax.plot(*plane.places.T, ".", color="grey", markersize=0.22 * type_size(), zorder=2)
        return []
    regions, entries = np.array([point["region"] for point in points], object), Entries()
    for index, name in enumerate(sorted(set(regions))):
        style: dict[str, Any] = {
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 0.33 * type_size(),
            "clip_on": False,
        }
        style |= {"color": "0.25", "markerfacecolor": ("0.25", "white", "tab:blue")[index % 3]}
        (markers,) = ax.plot(*plane.places[regions == name].T, linestyle="none", markeredgewidth=0.7, **style)
        entries.append((markers, literal(name)))
    return entries


def _draw_limits(ax: Axes, scan: ScanResult, plane: Plane, smooth: bool, observed: bool) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, LogNorm

    theory, limit = Theory.of(scan.points), levels_of(scan.points)[0][0 if observed else 3]
    quantity = symbol(parameter_of(scan.points))
    if theory is not None and theory.reference is not None:
        limit, quantity = limit * theory.reference, rf"$\sigma$ [{literal(theory.unit)}]"
    heights = {"limit": np.log(np.where((limit > 0) & (limit < np.inf), limit, np.nan))[plane.kept]}
    surface = (
        smooth_surface(plane.places, heights, None, is_exclusion=False)
        if smooth
        else Surface.through(plane.places, heights)
    )
    norm = LogNorm(*np.exp([np.nanmin(heights["limit"]), np.nanmax(heights["limit"])]))
    # Without its darkest part, on which black lines would be lost.
    pale = ListedColormap(colormaps["YlGnBu"](np.linspace(0.68, 0, 256)))
    style: dict[str, Any] = {
        "norm": norm,
        "cmap": pale,
        "shading": "gouraud",
        "rasterized": True,
        "zorder": 0.5,
    }
    colours = ax.tripcolor(surface.mesh, np.exp(surface.heights["limit"]), **style)
    grow(ax, width=1.15 * usual_size()[0])
    label = (
        f"{level(scan.points[0]['settings']['cl'])} {'upper' if observed else 'expected'} limit on {quantity}"
    )
    ax.figure.colorbar(colours, ax=ax, label=label, pad=0.02)


def _draw_boundary(ax: Axes, boundary: Any, plane: Plane) -> Entries:
    (left, bottom), (right, top) = plane.places.min(axis=0), plane.places.max(axis=0)
    x = (np.geomspace if ax.get_xscale() == "log" else np.linspace)(left, right, 1000)
    y = boundary_at(boundary, x)
    (line,) = ax.plot(
        x, np.where((bottom <= y) & (y <= top), y, np.nan), "-.", color="grey", linewidth=stroke(0.7)
    )
    return [(line, "kinematic boundary")]


@marks_blinding
def contours(
    result: ScanResult,
    ax: Axes | None = None,
    *,
    axes: Sequence[str] | None = None,
    where: dict[str, Any] | None = None,
    smooth: bool = True,
    boundary: float | Callable[[float], float] | None = None,
    limits: bool = False,
    observed: bool = True,
) -> Axes:
    """The observed and expected exclusion contours of a scan in a plane, over its points.

    A scan `with_theory` adds the observed contours at ±1σ of its cross section. One from `jl.best_expected`
    marks the region of each point.

    Args:
        result: A result of `jl.scan` or `jl.read_scan`.
        ax: The axes to draw on. By default, those of a new figure.
        axes: The two labels along x and y. By default, those that vary among the points.
        where: Values of other labels, such as `{"m_n1": 60}`. Only the points that have them are used.
        smooth: As for the scan's `contours`, which gives these very lines.
        boundary: The kinematic boundary, as a mass difference x − y or as a function y(x).
        limits: Whether to colour the plane by the limit, in place of the filled bands.
        observed: Whether to draw the observed contours. Without them, the colours are of the expected limit.

    Returns:
        The axes.

    Example:
        >>> grid = [(x, y) for x in (0.1, 0.4) for y in (0.1, 0.4)]
        >>> ax = jl.plot.contours(jl.scan(lambda x, y: (jl.models.gaussian(x + y), 0.0), grid))
    """
    if not isinstance(result, ScanResult):
        raise InputError(f"this plots a result of jl.scan, not a {type(result).__name__}.")
    plane, smooth = plane_of(result.points, axes, where), smooth or boundary is not None
    if len(plane.labels) != 2:
        raise InputError("contours need points in a plane. Along one axis, use jl.plot.limits.")
    places, heights = plane.places, heights_of(result.points, plane.kept, by_limit=smooth)
    surface = smooth_surface(places, heights, boundary) if smooth else Surface.through(places, heights)
    ax, (x, y) = axes_or_new(ax), places.T
    ax.set(
        xscale=scale_for(x),
        yscale=scale_for(y),
        xlabel=literal(plane.labels[0]),
        ylabel=literal(plane.labels[1]),
    )
    if limits:
        _draw_limits(ax, result, plane, smooth, observed)
    settings = result.points[0]["settings"]
    entries = _draw_contours(ax, surface, BANDS[bands_of(settings)], not limits, observed) + _draw_points(
        ax, result, plane
    )
    entries += [] if boundary is None else _draw_boundary(ax, boundary, plane)
    ax.set_xlim(x.min(), x.max())
    legend(ax, entries, columns=2 + (len(entries) > 10), title=level(settings["cl"]))
    clear_of_legend(ax, y.min(), y.max())
    return ax
