"""Profiles, posteriors and the densities of confidence levels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.bayes.inference import PosteriorResult
from jaxlimits.densities.result import DensityResult
from jaxlimits.errors import InputError
from jaxlimits.fitting.profiling import ProfileResult
from jaxlimits.intervals.interval import IntervalResult
from jaxlimits.model.inputs import floats
from jaxlimits.planning import chi2_quantile
from jaxlimits.plot.axes import draw_curve, end_at_data, finish, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, small_type
from jaxlimits.plot.text import level, literal, symbol
from jaxlimits.results.display import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEPTH = r"$-2\,\ln\lambda$"


@marks_blinding
def profile(
    result: ProfileResult,
    ax: Axes | None = None,
    *,
    interval: IntervalResult | None = None,
    levels: ArrayLike | None = None,
) -> Axes:
    """−2 ln λ of one parameter, or its contours for two.

    Args:
        result: A result of `jl.profile`, on at least three points.
        ax: The axes to draw on. By default, those of a new figure.
        interval: A result of `jl.interval` for the same parameter, whose pieces are shaded.
        levels: The confidence levels to mark, by Wilks's theorem. By default those of 1σ and 2σ.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.profile(jl.profile(jl.models.gaussian(1.0), 1.0, [0.0, 1.0, 3.0]))
    """
    found = single(result, ProfileResult, "profile")
    names, t = [symbol(name) for name in found.names], found.t.ravel()
    if len(names) > 2 or t.size < 3:
        raise InputError("this needs a profile of one or two parameters, on at least three points.")
    if interval is not None and (single(interval, IntervalResult, "interval").parameter,) != found.names:
        raise InputError("the interval must be that of the profile's one parameter.")
    chosen = np.unique(floats([0.682689492137, 0.954499736104] if levels is None else levels, "levels"))
    ax, heights = axes_or_new(ax), np.asarray(chi2_quantile(chosen, len(names)))
    marks = [literal(percent(cl, 3)) for cl in chosen]
    if len(names) == 2:
        from jaxlimits.batch.contours import mesh_of

        mesh = mesh_of(found.values.reshape(-1, 2))
        lines = ax.tricontour(mesh, np.minimum(t, 1e3), levels=heights, colors="C0")
        ax.clabel(lines, fmt=dict(zip(heights, marks, strict=True)), fontsize="small")
        return finish(ax, None, xlabel=names[0], ylabel=names[1])
    draw_curve(ax, found.values, t)
    for height, mark in zip(heights, [r"$1\sigma$", r"$2\sigma$"] if levels is None else marks, strict=True):
        ax.axhline(height, color="grey", linestyle=":")
        ax.annotate(mark, (1.01, height), xycoords=ax.get_yaxis_transform(), va="center", size=small_type())
    end_at_data(ax)
    if interval is None:
        return finish(ax, None, xlabel=names[0], ylabel=_DEPTH, ylim=(0, None))
    pieces = np.clip(interval.pieces, found.values.min(), found.values.max())
    label = f"{level(interval.cl, 4)}, {interval.method}"
    spans = [(low, high - low) for low, high in pieces if low < high]
    ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), alpha=0.2, linewidth=0, label=label)
    # High ridges would flatten the valleys.
    top = max(25.0, 3 * float(chi2_quantile(interval.cl, 1)))
    return finish(ax, xlabel=names[0], ylabel=_DEPTH, ylim=(0, min(top, ax.get_ylim()[1])))


@marks_blinding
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
    end_at_data(ax)
    ax.autoscale(axis="y")
    return finish(ax, xlabel=symbol(found.parameter), ylabel="posterior density", ylim=(0, None))


@marks_blinding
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
    end_at_data(ax)
    ax.autoscale(axis="y")
    return finish(ax, xlabel="signal $s$", ylabel="density", ylim=(0, None))


@marks_blinding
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
    end_at_data(ax)
    top = max(ax.dataLim.y1, 1e-300) if np.isfinite(ax.dataLim.y1) else 1.0
    return finish(ax, None, xlabel="signal $s$", ylabel=r"$\epsilon = \phi/\delta$", ylim=(0, 1.3 * top))
