"""The events of an unbinned fit against its curve, along one observable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlimits.checks.projection import Projection, projected, unbinned_terms
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.fitting.fit import FitResult
from jaxlimits.model.inputs import floats, whole_number
from jaxlimits.plot.axes import RED
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.comparison import colour_of, draw_data, mark_outliers, poisson_bars
from jaxlimits.plot.layout import axes_or_new, clear_of_legend, legend, lower_panel, stroke
from jaxlimits.plot.text import labels_for, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("--", ":", "-.")


def _round_bins(width: float, events: float) -> int:
    """About 1.4 √n of them, with a round width if one is near."""
    wanted = np.clip(1.4 * np.sqrt(events), 10, 100)
    counts = (
        width
        / np.outer([1, 2, 2.5, 4, 5], 10.0 ** (np.floor(np.log10(width / wanted)) + np.arange(2))).ravel()
    )
    whole = counts[(np.abs(counts - counts.round()) < 1e-6) & (np.abs(np.log(counts / wanted)) < 0.45)]
    return round(min(whole, key=lambda count: abs(count - wanted), default=wanted))


def _edges(bins: Any, low: float, high: float, events: float) -> np.ndarray:
    if bins is None or np.ndim(bins) == 0:
        count = _round_bins(high - low, events) if bins is None else bins
        return np.linspace(low, high, whole_number(count, "bins", 1, 10_000) + 1)
    edges = floats(bins, "bins")
    if (
        edges.ndim != 1
        or len(edges) < 2
        or not (np.all(np.diff(edges) > 0) and low <= edges[0] and edges[-1] <= high)
    ):
        raise InputError(f"the edges of the bins must ascend between {low:g} and {high:g}.")
    return edges


def _draw_pulls(panel: Axes, edges: np.ndarray, found: Projection, bars: np.ndarray) -> None:
    """In units of the error bar that points to the curve."""
    excess = found.counts - found.expected
    pulls = excess / np.maximum(np.where(excess > 0, bars[0], bars[1]), 1e-300)
    panel.stairs(pulls, edges, fill=True, color="0.45", linewidth=0)
    panel.axhline(0, color="black", linewidth=stroke(0.5))
    for z in (-2, 2):
        panel.axhline(z, color=RED, linewidth=stroke(0.5), linestyle=":")
    reach = np.clip(1.15 * np.abs(pulls).max(), 3.5, 6.5)
    panel.set(ylim=(-reach, reach), yticks=[-2, 0, 2] if reach < 5 else [-4, 0, 4])
    panel.set_ylabel("pull", loc="center")
    mark_outliers(panel, (edges[1:] + edges[:-1]) / 2, pulls)


@marks_blinding
def projection(
    model: Any,
    data: Any,
    ax: Axes | None = None,
    *,
    fit: FitResult | None = None,
    bins: int | ArrayLike | None = None,
    category: str | None = None,
    observable: int = 0,
    labels: Mapping[str, str] | None = None,
    log: bool = False,
    pulls: bool = True,
    xlabel: str = "observable",
    unit: str | None = None,
) -> Axes:
    """Unbinned data against the fitted curve and its components, with a panel of pulls.

    Other observables are integrated out. A `jl.Unbinned` has no components, so its curve without signal is
    drawn instead. A pull is the count less the integral of the curve over its bin, in units of the Poisson
    error bar that points to the curve.

    Args:
        model: A model from `jl.Model.from_distributions` or a file. Or a spectrum, a shape or a
            `jl.Unbinned`, which is drawn as it is; a shape is scaled to the data.
        data: The observed data.
        ax: The axes to draw on, which give up their lowest quarter to the panel. By default, new ones.
        fit: A result of `jl.fit`. By default the best fit.
        bins: The number of equal bins, or their edges. Unequal ones are scaled to the narrowest.
        category: The key of the data to draw, if there are several sets of events.
        observable: The column of the events, if they have several.
        labels: Labels by component or wildcard, which are typeset. Components with one label are added up.
        log: Whether the events have a logarithmic axis.
        pulls: Whether to add the panel. It is the last of the figure's axes.
        xlabel: The name of the observable.
        unit: Its unit, for both axes.

    Returns:
        The axes of the curve.

    Example:
        >>> masses = [5320.0, 5351.0, 5366.0, 5371.0, 5374.0, 5410.0]
        >>> ax = jl.plot.projection(jl.models.mass_peak(4.0), masses, bins=6, xlabel="mass", unit="MeV")
    """
    terms = unbinned_terms(model, data, fit)
    if category is None and len(terms) > 1:
        raise InputError(f"there are several sets of events, so give a category. {suggestion('', terms)}")
    if category is not None and str(category) not in terms:
        raise InputError(f"there is no category {quoted(category)}. {suggestion(category, terms)}")
    term = next(iter(terms.values())) if category is None else terms[str(category)]
    lower, upper = map(np.atleast_1d, term.events.ends)
    axis = whole_number(observable, "observable", 0, len(lower) - 1)
    edges = _edges(bins, lower[axis], upper[axis], float(np.sum(term.events.weight)))
    found = jax.device_get(projected(term, axis, edges))
    names, parts = labels_for(found.components, labels, "component"), dict[str, Any]()
    for name, curve in zip(found.components, found.curves, strict=True):
        parts[names[name]] = parts.get(names[name], 0.0) + curve

    ax, width, bars = axes_or_new(ax), np.diff(edges).min(), poisson_bars(found.counts)
    panel, scale = lower_panel(ax) if pulls else None, width / np.diff(edges)
    entries = [
        (
            draw_data(
                ax, (edges[1:] + edges[:-1]) / 2, scale * found.counts, scale * bars, xerr=np.diff(edges) / 2
            ),
            "data",
        )
    ]
    entries.append(
        (
            ax.plot(found.x, width * found.total, color=colour_of(0), linewidth=stroke(1.5), zorder=4)[0],
            "total",
        )
    )
    for index, (label, curve) in enumerate(parts.items()):
        colour = RED if index == 0 else colour_of(index)
        entries.append(
            (
                ax.plot(found.x, width * curve, _DASHES[index % 3], color=colour, linewidth=stroke(1.2))[0],
                label,
            )
        )
    size = f"{width:.3g}" if unit is None else f"({width:.3g} {unit})"
    ax.set(xlim=edges[[0, -1]], yscale="log" if log else "linear", ylabel=f"events / {size}")
    if panel is not None:
        _draw_pulls(panel, edges, found, bars)
    (panel or ax).set_xlabel(xlabel if unit is None else f"{xlabel} [{unit}]")
    legend(
        ax,
        entries,
        columns=1 + (len(entries) > 3),
        title=None if category is None else literal(str(category)),
    )
    heights = scale * (found.counts + bars[1])
    highest = max(heights.max(), min(width * np.nanmax(found.total), 5 * heights.max()))
    lowest = min((width * curve.min() for curve in parts.values()), default=0.0)
    floor = 0.3 * np.min(scale * np.maximum(np.minimum(found.counts, found.expected), 1.0))
    clear_of_legend(ax, floor if log else min(1.1 * lowest, 0.0), highest)
    return ax
