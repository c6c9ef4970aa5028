"""Exclusion and discovery along a signal strength, a mass or a plane."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.batch.grid import ScanResult
from jaxlimits.errors import InputError
from jaxlimits.limits.hypotest import HypotestResult
from jaxlimits.limits.significance import SignificanceResult
from jaxlimits.limits.upper_limit import LimitResult
from jaxlimits.planning import z_to_p
from jaxlimits.plot.axes import (
    GREEN,
    WIDE_RANGE,
    YELLOW,
    axes_or_new,
    draw_bands,
    finish,
    literal,
    scale_for,
    series,
    signal_label,
    symbol,
)
from jaxlimits.results.display import percent
from jaxlimits.results.result import Bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cls(
    results: HypotestResult | Sequence[HypotestResult], ax: Axes | None = None, *, cl: float = 0.95
) -> Axes:
    """CLs against the signal, with its expected bands.

    Args:
        results: Results of `jl.hypotest` at two or more signals: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        cl: The confidence level. A line is drawn at 1 − cl.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.cls([jl.hypotest(jl.models.gaussian(1.0), 0.0, mu) for mu in (1.0, 2.0, 3.0)])
    """
    (found, mu), ax = series(results, HypotestResult, "hypotest"), axes_or_new(ax)
    draw_bands(ax, mu, found.expected)
    ax.errorbar(mu, found.cls, found.cls_error, color="black", marker="o", markersize=3, label="observed")
    ax.axhline(1 - cl, color="red", label=f"{percent(cl)} CL")
    ax.set(xscale=scale_for(mu), xlabel=signal_label(getattr(found, "parameter", "mu")))
    return finish(ax, "upper right", ylabel=r"CL$_s$", xlim=mu[[0, -1]], ylim=(0, 1.02))


def _along_scan(scan: ScanResult, label: Any, where: Any) -> tuple[dict[str, Any], np.ndarray, str]:
    if scan.labels or label or where:
        axes, kept, places = scan._plane(label, where)
    else:
        axes, kept, places = ["point"], np.ones(len(scan.points), bool), np.arange(len(scan.points))[:, None]
    if len(axes) > 1:
        raise InputError(
            "these points lie in a plane. Hold one label with where=..., or use jl.plot.contours."
        )
    order, settings = np.argsort(places[:, 0]), scan.points[0]["settings"]
    table = {name: column[kept][order] for name, column in scan.table().items()}
    curves = {
        "observed": table["limit"],
        "expected": [table[f"limit_{band}"] for band in Bands._fields],
        "unconstrained": table.get("limit_unconstrained"),
        "threshold": table.get("limit_threshold"),
        "cl": settings["cl"],
    }
    # The files of release 0.1 hold no name.
    named = {point["limit"].get("parameter", "mu") for point in scan.points if point["limit"]}
    curves["parameter"] = str(named.pop()) if len(named) == 1 else "mu"
    return curves, places[order, 0], literal(axes[0])


def limits(
    results: ScanResult | LimitResult | Sequence[LimitResult],
    ax: Axes | None = None,
    *,
    x: ArrayLike | Sequence[float] | str | None = None,
    where: dict[str, Any] | None = None,
) -> Axes:
    """Upper limits against a mass, with their expected bands.

    An axis is logarithmic if its values span more than a factor of 30, unless the masses are evenly spaced.
    With the power constraint, the unconstrained limit is dotted and the excluded side of the final one is
    shaded, as in figure 4 of Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166.

    Args:
        results: A scan, or results of `jl.upper_limit`: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        x: The place of each limit. For a scan, a label; by default the one that varies.
        where: For a scan, values of other labels, such as `{"m_n1": 60}`. Only those points are drawn.

    Returns:
        The axes.

    Example:
        >>> limits = [jl.upper_limit(jl.models.gaussian(sigma), 0.0) for sigma in (1.0, 2.0)]
        >>> ax = jl.plot.limits(limits, x=[300, 400])
    """
    if isinstance(results, ScanResult):
        found, x, label = _along_scan(results, x, where)
    elif x is None and isinstance(results, LimitResult | list | tuple):
        raise InputError("give the place of each limit, such as its mass, as x=...")
    else:
        batch, x = series(results, LimitResult, "upper_limit", x)
        found, label = vars(batch), "mass"
    ax, values = axes_or_new(ax), np.array([found["observed"], *found["expected"]])
    draw_bands(ax, x, found["expected"])
    ax.plot(x, found["observed"], color="black", marker="o", markersize=3, label="observed")
    if found["unconstrained"] is not None:
        from matplotlib.patheffects import withTickedStroke

        shade = [withTickedStroke(angle=60, length=0.9, spacing=5)]
        ax.plot(x, found["observed"], color="black", linewidth=0.6, path_effects=shade)
        ax.plot(x, found["unconstrained"], ":", color="black", label="unconstrained")
        ax.plot(x, found["threshold"], "-.", color="tab:red", label="power threshold")
        values = np.append(values, found["unconstrained"])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    low, high = values.min(), values.max()
    scale = scale_for(x)
    ax.set(xscale=scale)
    if low > 0 and (high > WIDE_RANGE * low or scale == "log"):
        ax.set(yscale="log", ylim=(low / 1.5, 4 * high))
    else:
        ax.set(ylim=(min(1.1 * low, 0), 1.45 * abs(high)))
    if isinstance(results, ScanResult) and not results.labels:
        ax.set_xticks(x, [literal(point["name"]) for point in results.points], rotation=90, size="x-small")
    level = percent(np.ravel(found["cl"])[0])
    return finish(
        ax, xlabel=label, ylabel=f"{level} CL upper limit on {symbol(found['parameter'])}", xmargin=0
    )


def contours(
    result: ScanResult,
    ax: Axes | None = None,
    *,
    axes: Sequence[str] | None = None,
    where: dict[str, Any] | None = None,
) -> Axes:
    """The observed and expected exclusion contours of a scan in a plane, over its points.

    Args:
        result: A result of `jl.scan` or `jl.read_scan`.
        ax: The axes to draw on. By default, those of a new figure.
        axes: The two labels along x and y. By default, those that vary among the points.
        where: Values of other labels, such as `{"m_n1": 60}`. Only the points that have them are used.

    Returns:
        The axes.

    Example:
        >>> grid = [(x, y) for x in (0.1, 0.4) for y in (0.1, 0.4)]
        >>> ax = jl.plot.contours(jl.scan(lambda x, y: (jl.models.gaussian(x + y), 0.0), grid))
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    from jaxlimits.batch.contours import mesh_of

    if not isinstance(result, ScanResult):
        raise InputError(f"this plots a result of jl.scan, not a {type(result).__name__}.")
    labels, places, heights = result._exclusion(axes, where)
    if len(labels) != 2:
        raise InputError("contours need points in a plane. Along one axis, use jl.plot.limits.")
    ax, kept = axes_or_new(ax), ~np.isnan(heights).any(axis=0)
    mesh, (observed, low2, low1, median, high1, high2) = mesh_of(places[kept]), heights[:, kept]
    # Each layer covers the one before, where a less lucky experiment would exclude as well.
    for height, colour in ((low2, YELLOW), (low1, GREEN), (high1, YELLOW), (high2, ax.get_facecolor())):
        if height.max() > 0:
            ax.tricontourf(mesh, height, levels=[0, height.max() + 1], colors=[colour])
    for height, style in ((median, "--"), (observed, "-")):
        if height.min() < 0 < height.max():
            ax.tricontour(mesh, height, levels=[0], colors="black", linestyles=style)
    ax.plot(*places.T, ".", color="grey", markersize=2)
    handles = [
        Line2D([], [], color="black", label="observed"),
        Line2D([], [], color="black", linestyle="--", label="expected median"),
        Patch(color=GREEN, label=r"expected $\pm1\sigma$"),
        Patch(color=YELLOW, label=r"expected $\pm2\sigma$"),
    ]
    level = f"{percent(result.points[0]['settings']['cl'])} CL"
    ax.legend(
        handles=handles,
        frameon=False,
        fontsize="small",
        loc="upper left",
        title=level,
        title_fontsize="small",
    )
    low, high = places[:, 1].min(), places[:, 1].max()
    ax.set(xscale=scale_for(places[:, 0]), yscale=scale_for(places[:, 1]))
    top = high * (high / low) ** 0.35 if ax.get_yscale() == "log" else high + 0.35 * (high - low)
    return finish(ax, None, xlabel=literal(labels[0]), ylabel=literal(labels[1]), ylim=(low, top))


def local_p0(
    results: SignificanceResult | Sequence[SignificanceResult],
    ax: Axes | None = None,
    *,
    x: ArrayLike | Sequence[float],
) -> Axes:
    """The local p-value of no signal against a mass, observed and expected, with lines at whole σ.

    Args:
        results: Results of `jl.significance`: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        x: The place of each result.

    Returns:
        The axes.

    Example:
        >>> found = [jl.significance(jl.models.gaussian(1.0), excess) for excess in (1.0, 3.0, 0.5)]
        >>> ax = jl.plot.local_p0(found, x=[120, 125, 130])
    """
    (found, x), ax = series(results, SignificanceResult, "significance", x), axes_or_new(ax)
    expected = np.asarray(z_to_p(found.expected_z))
    ax.plot(x, expected, "--", color="black", label="expected with signal")
    ax.plot(x, found.p_value, color="black", label="observed")
    if found.is_bound is not None and found.is_bound.any():
        ax.plot(x[found.is_bound], found.p_value[found.is_bound], "v", color="black", label="upper bound")
    values = np.append(expected, found.p_value)
    bottom = min(np.min(values, where=values > 0, initial=1.0) / 10, 1e-4)
    sigmas = np.arange(1, 38)
    sigmas = sigmas[np.asarray(z_to_p(sigmas)) > bottom]
    for z in sigmas[:: 1 + len(sigmas) // 10]:
        ax.axhline(p := float(z_to_p(z)), color="red", linestyle=":", linewidth=0.8)
        beside = ax.get_yaxis_transform()
        ax.text(1.01, p, rf"${z}\sigma$", color="red", va="center", size="small", transform=beside)
    ax.set(xscale=scale_for(x))
    return finish(ax, xlabel="mass", ylabel="local $p_0$", yscale="log", ylim=(bottom, 1), xlim=x[[0, -1]])
