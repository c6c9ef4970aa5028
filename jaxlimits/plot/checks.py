"""The checks of a fit: its correlations, how it meets the data, and whether its channels agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlimits.checks.compatibility import CompatibilityResult
from jaxlimits.checks.goodness import GoodnessResult
from jaxlimits.checks.yields_result import YieldResult
from jaxlimits.fitting.fit import FitResult
from jaxlimits.plot.axes import RED, finish, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.comparison import draw_data, poisson_bars
from jaxlimits.plot.layout import (
    axes_or_new,
    clear_of_legend,
    dots,
    grow,
    legend,
    name_columns,
    name_rows,
    settle,
    size_of,
    small_type,
    stroke,
    type_size,
)
from jaxlimits.plot.rankings import chosen_rows
from jaxlimits.plot.stacks import yields
from jaxlimits.plot.text import labels_for, literal
from jaxlimits.results.display import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more data than this, their names do not fit under the axis.
_MOST_NAMED = 45


def _write_values(ax: Axes, matrix: np.ndarray) -> None:
    """Unless the cells are too small to read them."""
    size = min(type_size("small"), settle(ax).min() / len(matrix) / 3.1)
    for (row, column), value in np.ndenumerate(matrix if size >= 3.5 else np.zeros((0, 0))):
        text = "?" if np.isnan(value) else "1" if row == column else f"{value:z.2f}".replace("-", "$-$")
        style: dict[str, Any] = {
            "color": "white" if abs(value) > 0.6 else "black",
            "size": size,
            "in_layout": False,
        }
        ax.text(column, row, text, ha="center", va="center", **style)


@marks_blinding
def correlations(
    result: FitResult,
    ax: Axes | None = None,
    *,
    most: int = 20,
    parameters: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    values: bool = True,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """The correlation matrix of a fit.

    Args:
        result: A result of `jl.fit`.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those with the strongest correlations.
        parameters: The names of those to choose from, or wildcards. By default all that are free.
        exclude: Those to leave out, such as "stat*".
        values: Whether to write each correlation in its cell.
        labels: Labels by parameter, which are typeset.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.correlations(jl.fit(jl.models.on_off(tau=1.0), {"n": 25, "m": 16}))
    """
    found = single(result, FitResult, "fit")
    matrix, names = np.asarray(found.correlation), found.names
    free = np.flatnonzero(np.diagonal(matrix) != 0)
    allowed = chosen_rows(names, free, parameters, exclude, None)
    strength = np.nan_to_num(np.abs(matrix - np.eye(len(matrix))))[allowed][:, allowed].max(axis=1)
    rows = np.sort(chosen_rows(names, allowed[np.argsort(-strength, kind="stable")], None, None, most))
    ax, matrix, by_name = axes_or_new(ax), matrix[rows][:, rows], labels_for(names, labels, "parameter")
    image, texts = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), [by_name[names[row]] for row in rows]
    name_rows(ax, texts)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    size = small_type()
    side = max(len(rows) * (2.6 if values and len(rows) <= 40 else 1.4), 24) * size
    margin = max(size_of(text)[0] for text in ax.get_yticklabels()) + 3.5 * size
    grow(ax, side + margin + 9 * size, side + 4 * size)
    name_columns(ax, np.arange(len(rows)), texts)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label="correlation")
    ax.set_xlabel("parameter", size="small")
    ax.set_ylabel("parameter", size="small")
    if values:
        _write_values(ax, matrix)
    return ax


@marks_blinding
def data(result: GoodnessResult | YieldResult, ax: Axes | None = None) -> Axes:
    """The data against the fitted model and its background. Counts have Garwood's 68% intervals as bars.

    Args:
        result: A result of `jl.goodness_of_fit`. One of `jl.yields` is drawn by `jl.plot.yields`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> parameters = {"m": jl.Parameter(0.0)}
        >>> model = jl.Model.from_distributions(lambda p: jl.Normal(p["m"], [1.0] * 3), parameters)
        >>> ax = jl.plot.data(jl.goodness_of_fit(model, [1.0, 2.0, 4.0]))
    """
    if isinstance(result, YieldResult):
        return yields(result, ax)
    found, ax = single(result, GoodnessResult, "goodness_of_fit"), axes_or_new(ax)
    places, edges = np.arange(len(found.names)), np.arange(len(found.names) + 1) - 0.5
    ax.stairs(found.background, edges, fill=True, color="lightsteelblue", label="fitted background")
    ax.stairs(found.fitted, edges, baseline=None, color=RED, linewidth=stroke(), label="fitted model")
    bars, is_count = poisson_bars(found.observed) * found._is_count, found._is_count.all()
    draw_data(ax, places, found.observed, bars, label="data")
    least, highest = max(found.fitted.min(), 0.1), max(found.fitted.max(), np.max(found.observed + bars[1]))
    is_log = is_count and found.fitted.max() > 100 * least
    ax.set(xlim=edges[[0, -1]], yscale="log" if is_log else "linear")
    if len(places) <= _MOST_NAMED:
        name_columns(ax, places, list(map(literal, found.names)))
    finish(ax, "upper right", xlabel="bin", ylabel="events" if is_count else "value")
    lowest = 1.1 * min(found.observed.min(), found.fitted.min(), 0.0)
    clear_of_legend(ax, least / 3 if is_log else lowest, highest if highest > lowest else lowest + 1)
    return ax


@marks_blinding
def compatibility(
    result: CompatibilityResult, ax: Axes | None = None, *, labels: Mapping[str, str] | None = None
) -> Axes:
    """The best fit of each channel with its 68% interval, over that of their common fit.

    Args:
        result: A result of `jl.compatibility`.
        ax: The axes to draw on. By default, those of a new figure.
        labels: Labels by channel or group, which are typeset.

    Returns:
        The axes.

    Example:
        >>> samples = {"signal": [20.0], "top": [50.0]}
        >>> workspace = jl.Workspace({"ee": samples, "mm": samples}, {"ee": [66], "mm": [81]})
        >>> ax = jl.plot.compatibility(jl.compatibility(*workspace.split_poi().model()))
    """
    found, ax = single(result, CompatibilityResult, "compatibility"), axes_or_new(ax)
    ends = np.concatenate([found.lower, found.value, found.upper, [found.common_lower, found.common_upper]])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    low, high, span = (
        low - 0.08 * (high - low or 1),
        high + 0.08 * (high - low or 1),
        (-0.6, len(found.names) - 0.4),
    )
    band = ax.fill_betweenx(
        span, *np.clip([found.common_lower, found.common_upper], low, high), color="#bfe3f5", linewidth=0
    )
    (line,) = ax.plot([found.common] * 2, span, color="#1f4fb0", linewidth=stroke())
    bars = np.abs(np.clip([found.lower, found.upper], low, high) - found.value)
    ax.errorbar(found.value, range(len(found.names)), xerr=bars, **dots(fmt="s"))

    def written(value: float, lower: float, upper: float) -> str:
        numbers = rounded(np.asarray(value), upper - value, value - lower)
        return "${}^{{+{}}}_{{-{}}}$".format(*(number.replace("inf", r"\infty") for number in numbers))

    for row, numbers in enumerate(zip(found.value, found.lower, found.upper, strict=True)):
        ax.text(
            1.02, row, written(*numbers), va="center", size=small_type(), transform=ax.get_yaxis_transform()
        )
    name_rows(ax, list(labels_for(found.names, labels, "channel").values()), spare=2, pitch=2.4)
    ax.set(xlim=(low, high), xlabel="best fit", ylabel="channel")
    common = written(found.common, found.common_lower, found.common_upper)
    legend(ax, [((band, line), f"common fit: {common}, $p$ = {float(found.p_value):.2g}")])
    clear_of_legend(ax, *span[::-1])
    return ax
