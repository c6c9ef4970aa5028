"""Profiles, regions, posteriors and the densities of confidence levels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxlimits.bayes.inference import PosteriorResult
from jaxlimits.densities.result import DensityResult
from jaxlimits.errors import InputError
from jaxlimits.intervals.region import RegionResult
from jaxlimits.likelihood.profiling import ProfileResult
from jaxlimits.planning import chi2_quantile
from jaxlimits.plot.axes import axes_or_new, draw_curve, finish, literal, single
from jaxlimits.results.display import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEPTH = r"$-2\,\ln\lambda$"


def profile(result: ProfileResult, ax: Axes | None = None) -> Axes:
    """−2 ln λ of one parameter, or its 68% and 95% contours for two.

    Args:
        result: A result of `jl.profile`, on at least three points.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.profile(jl.profile(jl.models.gaussian(1.0), 1.0, [0.0, 1.0, 3.0]))
    """
    found = single(result, ProfileResult, "profile")
    names, t = [literal(name) for name in found.names], found.t.ravel()
    if len(names) > 2 or t.size < 3:
        raise InputError("this needs a profile of one or two parameters, on at least three points.")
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
    return finish(ax, None, xlabel=names[0], ylabel=_DEPTH, ylim=(0, None))


def _stretches(points: np.ndarray, is_drawn: np.ndarray) -> np.ndarray:
    """The chosen steps between `points` as one line, with a NaN in place of each other step."""
    return np.insert(points, np.flatnonzero(~is_drawn) + 1, np.nan, axis=0)


def region(result: RegionResult, ax: Axes | None = None) -> Axes:
    """The boundary of a region of two parameters, and their best fit.

    Where a parameter's bound ends the region, and not the data, the line is grey and dashed.

    Args:
        result: A result of `jl.region`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> found = jl.region(jl.models.on_off(1.0), {"n": 50, "m": 20}, 0.95, parameters=("s", "b"))
        >>> ax = jl.plot.region(found)
    """
    found = single(result, RegionResult, "region")
    if len(found.names) != 2:
        raise InputError(f"this draws a region of two parameters, not of {len(found.names)}.")
    ax, closed = axes_or_new(ax), np.concatenate([found.contour, found.contour[:1]])
    along = found.at_bound & np.roll(found.at_bound, -1, axis=0) & (closed[:-1] == closed[1:])
    ax.plot(*_stretches(closed, ~along.any(axis=1)).T, label=f"{percent(found.cl, 4)} CL, {found.method}")
    if along.any():
        names = " and ".join(literal(found.names[i]) for i in np.flatnonzero(along.any(axis=0)))
        ax.plot(*_stretches(closed, along.any(axis=1)).T, "--", color="grey", label=f"bound of {names}")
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
