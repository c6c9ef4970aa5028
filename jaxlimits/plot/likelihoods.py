"""Profiles, regions, posteriors and the densities of confidence levels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.bayes.inference import PosteriorResult
from jaxlimits.densities.result import DensityResult
from jaxlimits.errors import InputError
from jaxlimits.intervals.interval import IntervalResult
from jaxlimits.likelihood.inputs import floats
from jaxlimits.likelihood.profiling import ProfileResult
from jaxlimits.planning import chi2_quantile
from jaxlimits.plot.axes import GREEN, YELLOW, axes_or_new, draw_curve, finish, literal, single
from jaxlimits.regions.geometry import is_logarithmic, stretches
from jaxlimits.regions.result import RegionResult
from jaxlimits.results.display import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEPTH = r"$-2\,\ln\lambda$"


def profile(result: ProfileResult, ax: Axes | None = None, *, interval: IntervalResult | None = None) -> Axes:
    """−2 ln λ of one parameter, or its 68% and 95% contours for two.

    Args:
        result: A result of `jl.profile`, on at least three points.
        ax: The axes to draw on. By default, those of a new figure.
        interval: A result of `jl.interval` for the same parameter, whose pieces are shaded.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.profile(jl.profile(jl.models.gaussian(1.0), 1.0, [0.0, 1.0, 3.0]))
    """
    found = single(result, ProfileResult, "profile")
    names, t = [literal(name) for name in found.names], found.t.ravel()
    if len(names) > 2 or t.size < 3:
        raise InputError("this needs a profile of one or two parameters, on at least three points.")
    if interval is not None and (single(interval, IntervalResult, "interval").parameter,) != found.names:
        raise InputError("the interval must be that of the profile's one parameter.")
    ax = axes_or_new(ax)
    if len(names) == 2:
        from jaxlimits.batch.contours import mesh_of

        levels = np.asarray(chi2_quantile(np.array([0.6827, 0.9545]), 2))
        lines = ax.tricontour(
            mesh_of(found.values.reshape(-1, 2)), np.minimum(t, 1e3), levels=levels, colors="C0"
        )
        ax.clabel(lines, fmt=dict(zip(levels, ("68%", "95%"), strict=True)))
        return finish(ax, None, xlabel=names[0], ylabel=names[1])
    draw_curve(ax, found.values, t)
    for z in (1, 2):
        ax.axhline(z**2, color="grey", linestyle=":")
        ax.annotate(
            rf"${z}\sigma$", (1.01, z**2), xycoords=ax.get_yaxis_transform(), va="center", size="small"
        )
    ax.margins(x=0)
    if interval is None:
        return finish(ax, None, xlabel=names[0], ylabel=_DEPTH, ylim=(0, None))
    pieces = np.clip(interval.pieces, found.values.min(), found.values.max())
    label = f"{percent(interval.cl, 4)} CL, {interval.method}"
    spans = [(low, high - low) for low, high in pieces if low < high]
    ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), alpha=0.2, linewidth=0, label=label)
    # High ridges would flatten the valleys.
    top = max(25.0, 3 * float(chi2_quantile(interval.cl, 1)))
    return finish(ax, xlabel=names[0], ylabel=_DEPTH, ylim=(0, min(top, ax.get_ylim()[1])))


def _draw_lines(ax: Axes, lines: list[np.ndarray] | None, *form: str, **style: Any) -> Any:
    """As one line with breaks, which has one entry in the legend. Gives its colour."""
    parts = [part for line in lines or [] for part in (np.full((1, 2), np.nan), line)]
    return ax.plot(*np.concatenate([np.zeros((0, 2)), *parts[1:]]).T, *form, **style)[0].get_color()


def _fill(ax: Axes, inside: RegionResult, outside: RegionResult | None = None, **style: Any) -> None:
    """The part of one map that is not in another."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    outlines = inside._surface().lines(closed=True)
    # A hole runs the other way round.
    outlines += [line[::-1] for line in outside._surface().lines(closed=True)] if outside else []
    if outlines:
        path = Path.make_compound_path(*(Path(line, closed=True) for line in outlines))
        ax.add_patch(PathPatch(path, linewidth=0, **style))


def _draw_map(ax: Axes, found: RegionResult, levels: ArrayLike | None) -> None:
    if found.expected is not None:
        for colour, z in ((YELLOW, 2), (GREEN, 1)):
            wide, narrow = (found.at(expected=f"{side}{z}") for side in ("plus", "minus"))
            _fill(ax, wide, narrow, color=colour, label=rf"expected $\pm{z}\sigma$")
        _draw_lines(ax, found.at(expected="median").lines, "--", color="black", label="expected median")
    for cl in [None] if levels is None else np.ravel(floats(levels, "levels")):
        level = found.at(cl)
        colour = _draw_lines(ax, level.lines, label=f"{percent(level.cl, 4)} CL, {found.method}")
        _fill(ax, level, color=colour, alpha=0.15, zorder=0.5)
    for axis, name in zip(map(np.sort, found.axes or []), "xy", strict=True):
        if is_logarithmic(axis):
            ax.set(**{f"{name}scale": "log"})
            axis = axis[axis > 0]
        ax.set(**{f"{name}lim": (axis[0], axis[-1])})


def region(result: RegionResult, ax: Axes | None = None, *, levels: ArrayLike | None = None) -> Axes:
    """The boundary of a region of two parameters, and their best fit.

    A map is shaded where it accepts, has a logarithmic axis where its grid does, and shows its expected bands
    if it has any. Where a parameter's bound ends rays, and not the data, the line is grey and dashed.

    Args:
        result: A result of `jl.region`.
        ax: The axes to draw on. By default, those of a new figure.
        levels: For a map, the confidence levels to draw. By default, that of the result.

    Returns:
        The axes.

    Example:
        >>> found = jl.region(jl.models.on_off(1.0), {"n": 50, "m": 20}, 0.95, parameters=("s", "b"))
        >>> ax = jl.plot.region(found)
    """
    found = single(result, RegionResult, "region")
    if len(found.names) != 2:
        raise InputError(f"this draws a region of two parameters, not of {len(found.names)}.")
    if not found.ok:
        raise InputError("this region failed, as its status tells, so there is nothing to draw.")
    if found.axes is None and levels is not None:
        raise InputError("rays give one level only. Give jl.region a grid, or plot a region for each level.")
    ax = axes_or_new(ax)
    if found.axes is not None:
        _draw_map(ax, found, levels)
    else:
        _draw_lines(ax, found.lines, label=f"{percent(found.cl, 4)} CL, {found.method}")
        if (along := found._steps_on_bounds()).any():
            names = " and ".join(literal(found.names[i]) for i in np.flatnonzero(along.any(axis=0)))
            lines = stretches(found.contour, along.any(axis=1))
            _draw_lines(ax, lines, "--", color="grey", label=f"bound of {names}")
    ax.plot(*found.best_fit, "+", color="black", markersize=10)
    return finish(ax, xlabel=literal(found.names[0]), ylabel=literal(found.names[1]))


def posterior(result: PosteriorResult, ax: Axes | None = None) -> Axes:
    """The posterior density of a parameter.

    Args:
        result: A result of `jl.posterior`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.posterior(jl.posterior(jl.models.counting(3.0), 0, [0.0, 1.0]))
    """
    found, ax = single(result, PosteriorResult, "posterior"), axes_or_new(ax)
    draw_curve(ax, found.s, found.density, label=found.method)
    ax.margins(x=0)
    ax.autoscale(axis="y")
    return finish(ax, xlabel=literal(found.parameter), ylabel="posterior density", ylim=(0, None))


def densities(result: DensityResult, ax: Axes | None = None) -> Axes:
    """δ(s) and φ(s), with their numerical errors.

    Args:
        result: A result of `jl.densities`, `jl.curve_densities` or `jl.combine_densities`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = jl.densities(jl.models.counting(1.0), 2, calculator=jl.Exact())
        >>> ax = jl.plot.densities(result)
    """
    found, ax = single(result, DensityResult, "densities"), axes_or_new(ax)
    for name in ("delta", "phi"):
        if (density := getattr(found, name)) is not None:
            draw_curve(ax, found.s, density, getattr(found, f"{name}_error"), label=rf"$\{name}(s)$")
    ax.margins(x=0)
    ax.autoscale(axis="y")
    return finish(ax, xlabel="signal $s$", ylabel="density", ylim=(0, None))


def epsilon(result: DensityResult, ax: Axes | None = None) -> Axes:
    """ε(s) = φ/δ.

    Args:
        result: A result of `jl.densities`, `jl.curve_densities` or `jl.combine_densities` that has both.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = jl.densities(jl.models.counting(1.0), 2, calculator=jl.Exact())
        >>> ax = jl.plot.epsilon(result)
    """
    found = single(result, DensityResult, "densities")
    if found.epsilon is None:
        raise InputError("this result has φ alone, and so no ε.")
    draw_curve(ax := axes_or_new(ax), found.s, found.epsilon, label=r"$\epsilon(s)$")
    ax.margins(x=0)
    top = max(ax.dataLim.y1, 1e-300) if np.isfinite(ax.dataLim.y1) else 1.0
    return finish(ax, None, xlabel="signal $s$", ylabel=r"$\epsilon = \phi/\delta$", ylim=(0, 1.3 * top))
