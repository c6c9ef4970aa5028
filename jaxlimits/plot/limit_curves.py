"""Upper limits against a mass, and where they cross a theory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.batch.contours import WIDE_RANGE, crossings, height_of, in_scale, scale_for
from jaxlimits.batch.grid import ScanResult
from jaxlimits.batch.plane import plane_of
from jaxlimits.batch.records import bands_of, levels_of, parameter_of
from jaxlimits.batch.theory import Theory
from jaxlimits.errors import InputError
from jaxlimits.limits.upper_limit import LimitResult
from jaxlimits.plot.axes import RED, draw_bands, entries_of, series
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, clear_of_legend, legend, name_columns, stroke, type_size
from jaxlimits.plot.text import level, literal, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Curves(NamedTuple):
    """In the order of `x`."""

    x: np.ndarray
    label: str
    limits: np.ndarray  # the observed one, and the five bands
    unconstrained: Any
    threshold: Any
    cl: float
    parameter: str
    bands: str | None
    mu: float = 1.0
    theory: Theory | None = None
    names: list[str] | None = None  # of points that have no values


def _of_scan(scan: ScanResult, label: Any, where: Any) -> _Curves:
    names = None
    if scan.labels or label or where:
        axes, kept, places = plane_of(scan.points, label, where)
        if len(axes) > 1:
            raise InputError(
                "these points lie in a plane. Hold one label with where=..., or use jl.plot.contours."
            )
        x, label = np.sort(places[:, 0]), literal(axes[0])
        points = [scan.points[index] for index in np.flatnonzero(kept)[np.argsort(places[:, 0])]]
    else:
        points, x, label = scan.points, np.arange(len(scan.points)), "point"
        names = [literal(point["name"]) for point in points]
    table, settings, theory = ScanResult(points).table(), points[0]["settings"], Theory.of(points)
    factor = 1.0 if theory is None or theory.reference is None else theory.reference
    unconstrained, threshold = (
        factor * table[key] if key in table else None for key in ("limit_unconstrained", "limit_threshold")
    )
    limits = factor * levels_of(points)[0]
    return _Curves(
        x,
        label,
        limits,
        unconstrained,
        threshold,
        settings["cl"],
        parameter_of(points),
        bands_of(settings),
        settings["mu"],
        theory,
        names,
    )


def _of_results(results: Any, x: Any) -> _Curves:
    if x is None and isinstance(results, LimitResult | list | tuple):
        raise InputError("give the place of each limit, such as its mass, as x=...")
    batch, x = series(results, LimitResult, "upper_limit", x)
    limits = np.array([batch.observed, *batch.expected])
    return _Curves(
        x, "mass", limits, batch.unconstrained, batch.threshold, batch.cl[0], batch.parameter, batch.bands
    )


def _draw_prediction(ax: Axes, found: _Curves) -> tuple[np.ndarray, tuple[Any, str]]:
    """Gives its value at each place, and its entry in the legend."""
    theory, label = found.theory, "theory"
    if theory is None or theory.cross_section is None:
        values, label = np.full(len(found.x), found.mu), f"{symbol(found.parameter)} = {found.mu:g}"
    else:
        values = theory.cross_section
    (line,) = ax.plot(found.x, values, color=RED, linewidth=stroke())
    if theory is None or not theory.has_error:
        return values, (line, label)
    edges = values * (1 - theory.down), values * (1 + theory.up)
    band = ax.fill_between(found.x, *edges, color=RED, alpha=0.25, linewidth=0)
    return values, ((band, line), rf"{label} $\pm1\sigma$")


def _mark_crossings(ax: Axes, found: _Curves, predicted: np.ndarray) -> list[tuple[Any, str]]:
    """Where the straight lines of the figure meet. Of many, the legend could not give the places."""
    entries, scale = [], ax.get_xscale()
    for name, limit, face in (("observed", found.limits[0], RED), ("expected", found.limits[3], "white")):
        places = crossings(found.x, height_of(limit / predicted), scale)
        if len(places):
            heights = np.exp(np.interp(in_scale(places, scale), in_scale(found.x, scale), np.log(predicted)))
            style: dict[str, Any] = {
                "color": RED,
                "markerfacecolor": face,
                "markersize": 0.55 * type_size(),
                "zorder": 4,
            }
            (marker,) = ax.plot(places, heights, "D", **style)
            listed = ", ".join(
                np.format_float_positional(x, 3 + (x >= 1000), fractional=False, trim="-") for x in places
            )
            entries.append((marker, f"{name} crossing{f' at {listed}' if len(places) <= 2 else 's'}"))
    return entries


@marks_blinding
def limits(
    results: ScanResult | LimitResult | Sequence[LimitResult],
    ax: Axes | None = None,
    *,
    x: ArrayLike | Sequence[float] | str | None = None,
    where: dict[str, Any] | None = None,
    theory: bool | None = None,
    observed: bool = True,
) -> Axes:
    """Upper limits against a mass, with their expected bands, the theory, and where they cross it.

    The theory is a line at μ = 1, or at the `mu` of a scan. For a scan `with_theory`, the limits are on the
    cross section. With the power constraint, the unconstrained limit is dotted and the excluded side of the
    final one is shaded, as in figure 4 of Cowan, Cranmer, Gross and Vitells, arXiv:1105.3166.

    Args:
        results: A scan, or results of `jl.upper_limit`: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        x: The place of each limit. For a scan, a label; by default the one that varies.
        where: For a scan, values of other labels, such as `{"m_n1": 60}`. Only those points are drawn.
        theory: Whether to draw it. By default it is, unless the parameter is `s`, a number of events.
        observed: Whether to draw the observed limit. A blinded analysis has none.

    Returns:
        The axes.

    Example:
        >>> scan = jl.scan(lambda mass: (jl.models.gaussian(mass / 1000), 0.0), [300, 500, 700])
        >>> ax = jl.plot.limits(scan.with_theory(lambda mass: 1e8 / mass**3, 0.1, unit="fb"))
    """
    found = _of_scan(results, x, where) if isinstance(results, ScanResult) else _of_results(results, x)
    if not observed:
        hidden = np.vstack([np.full(len(found.x), np.nan), found.limits[1:]])
        found = found._replace(limits=hidden, unconstrained=None)
    ax, x, (limit, *bands), size = axes_or_new(ax), found.x, found.limits, 0.35 * type_size()
    draw_bands(ax, x, bands, found.bands)
    if observed:
        ax.plot(
            x,
            limit,
            color="black",
            linewidth=stroke(),
            marker="o",
            markersize=size * (len(x) <= 40),
            label="observed",
            zorder=3,
        )
    values, more = found.limits.ravel(), []
    if found.unconstrained is not None:
        from matplotlib.patheffects import withTickedStroke

        shade = [withTickedStroke(angle=60, length=0.9, spacing=5)]
        ax.plot(x, limit, color="black", linewidth=stroke(0.4), path_effects=shade)
        ax.plot(x, found.unconstrained, ":", color="black", linewidth=stroke(), label="unconstrained")
        ax.plot(x, found.threshold, "-.", color="tab:blue", linewidth=stroke(), label="power threshold")
        values = np.append(values, found.unconstrained)
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    low, high = values.min(), values.max()
    ax.set(xscale=scale_for(x), xlabel=found.label)
    if found.names:
        ax.set_xlim(x[0] - 0.5, x[-1] + 0.5)
    elif len(x) > 1:
        ax.set_xlim(x[0], x[-1])
    if theory or (theory is None and (found.theory is not None or found.parameter != "s")):
        predicted, entry = _draw_prediction(ax, found)
        more = [entry, *(_mark_crossings(ax, found, predicted) if low > 0 and not found.names else [])]
        # A theory that is far away must not squash the limits.
        if len(near := predicted[(predicted < WIDE_RANGE * high) & (predicted > low / WIDE_RANGE)]):
            low, high = min(low, near.min()), max(high, near.max())
    is_cross_section = found.theory is not None and found.theory.cross_section is not None
    is_log = low > 0 and (
        high > WIDE_RANGE * low or ax.get_xscale() == "log" or len(more) > 1 or is_cross_section
    )
    quantity = rf"$\sigma$ [{literal(found.theory.unit)}]" if is_cross_section else symbol(found.parameter)  # type: ignore[union-attr]
    ax.set(yscale="log" if is_log else "linear", ylabel=f"{level(found.cl)} upper limit on {quantity}")
    if found.names:
        name_columns(ax, x, found.names)
    entries = entries_of(ax) + more
    legend(ax, entries, columns=1 + (len(entries) > 5))
    clear_of_legend(ax, low / 1.5 if is_log else min(1.1 * low, 0), high if high > 0 else 1.0)
    return ax
