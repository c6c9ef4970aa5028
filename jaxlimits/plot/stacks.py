"""The data against the stacked samples of a binned model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlimits.checks.yields_result import YieldResult
from jaxlimits.errors import InputError
from jaxlimits.model.inputs import scalar, whole_number
from jaxlimits.plot.axes import RED, single
from jaxlimits.plot.comparison import colour_of, draw_data, draw_error_band, mark_outliers, poisson_bars
from jaxlimits.plot.layout import (
    axes_or_new,
    clear_of_legend,
    grow,
    legend,
    lower_panel,
    name_columns,
    stroke,
    usual_size,
)
from jaxlimits.plot.text import labels_for, literal, named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More shades of red could not be told apart.
_MOST_SIGNALS = 4


class _Bins(NamedTuple):
    """Those of the channels that are drawn, side by side."""

    observed: np.ndarray
    bars: np.ndarray  # [2, bins]
    total: np.ndarray
    error: np.ndarray
    samples: dict[str, np.ndarray]  # by label
    signal: np.ndarray  # at its nominal strength
    is_count: bool

    def divided(self, widths: np.ndarray) -> _Bins:
        samples = {label: values / widths for label, values in self.samples.items()}
        return _Bins(*(column / widths for column in self[:4]), samples, self.signal / widths, self.is_count)  # type: ignore[call-arg,arg-type,operator]


def _legend_names(channels: Sequence[Any], labels: Any, most: int) -> tuple[dict[str, str], dict[str, Any]]:
    """The label of each sample, and the colour of each label from the top of the stack down.

    They follow from the yields of all channels before the fit, so that the figures of one model agree.
    """
    names = labels_for(list(dict.fromkeys(name for c in channels for name in c.samples)), labels, "sample")
    shares, signals = dict.fromkeys(names.values(), 0.0), dict[str, None]()
    for channel in channels:
        sizes = np.abs(channel.nominal).sum(axis=-1)
        for name, size, is_signal in zip(channel.samples, sizes, channel.is_signal, strict=True):
            shares[names[name]] += size / max(sizes.sum(), 1e-300)
            signals |= {names[name]: None} if is_signal else {}
    if len(signals) > _MOST_SIGNALS:
        names = {name: "signal" if label in signals else label for name, label in names.items()}
        shares, signals = {label: shares[label] for label in shares if label not in signals}, {"signal": None}
    ranked = sorted((label for label in shares if label not in signals), key=lambda label: -shares[label])
    if len(ranked) > most:
        kept = [label for label in ranked if label != "other"][: most - 1]
        names = {
            name: label if label in kept or label in signals else "other" for name, label in names.items()
        }
        ranked = [*kept, "other"]
    reds = {
        label: (0.93 + 0.07 * t, 0.36 + 0.55 * t, 0.3 + 0.6 * t)
        for label, t in zip(signals, np.arange(len(signals)) / max(len(signals), 1), strict=True)
    }
    return names, reds | {label: colour_of(index) for index, label in enumerate(ranked)}


def _side_by_side(channels: Sequence[Any], names: dict[str, str], order: Any) -> _Bins:
    observed, total, error, is_count = (
        np.concatenate([getattr(channel, field) for channel in channels])
        for field in ("observed", "total", "total_error", "is_count")
    )
    samples, signal, start = {label: np.zeros(len(total)) for label in order}, np.zeros(len(total)), 0
    for channel in channels:
        place = slice(start, start := start + len(channel.total))
        for index, name in enumerate(channel.samples):
            samples[names[name]][place] += channel.value[index]
            signal[place] += channel.is_signal[index] * channel.nominal[index]
    # A signal that the fit leaves at its bound of zero is there only by rounding.
    samples = {label: row for label, row in samples.items() if np.any(np.abs(row) > 1e-7 * np.abs(total))}
    return _Bins(
        observed, poisson_bars(observed) * is_count, total, error, samples, signal, bool(is_count.all())
    )


def _real_edges(channel: Any) -> np.ndarray | None:
    if len(channel.edges) != 1 or (len(channel.edges[0]) < 3 and not np.isfinite(channel.edges[0]).all()):
        return None
    edges = np.array(channel.edges[0], float)
    widths = np.diff(edges)[np.isfinite(np.diff(edges))]
    # An open bin is drawn as wide as its neighbour.
    for end, inner, sign in ((0, 1, -1), (-1, -2, 1)):
        if np.isinf(edges[end]):
            edges[end] = edges[inner] + sign * (widths[end] if len(widths) else 1.0)
    return edges


def _draw_stack(ax: Axes, edges: np.ndarray, bins: _Bins, colours: dict[str, Any]) -> list[tuple[Any, str]]:
    """Negative yields hang below zero."""
    entries, above, below = [], np.zeros(len(bins.total)), np.zeros(len(bins.total))
    for label, values in reversed(bins.samples.items()):
        base = np.where(values < 0, below, above)
        entries.append(
            (
                ax.stairs(base + values, edges, baseline=base, fill=True, color=colours[label], linewidth=0),
                label,
            )
        )
        above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
    return entries[::-1]


def _draw_ratio(panel: Axes, edges: np.ndarray, bins: _Bins) -> None:
    """Of data that are not all counts, the difference."""
    from matplotlib.ticker import MaxNLocator

    centres, middle = (edges[1:] + edges[:-1]) / 2, float(bins.is_count)
    scale = np.where(bins.total > 0, bins.total, np.nan) if bins.is_count else 1.0
    values, bars = middle + (bins.observed - bins.total) / scale, bins.bars / scale
    error = np.where(np.isnan(scale), 0.0, bins.error / scale)
    draw_error_band(panel, edges, np.full(len(centres), middle), error)
    panel.axhline(middle, color="black", linewidth=stroke(0.5))
    draw_data(panel, centres, values, bars)
    sizes = np.append(np.abs(values - middle) + 0.5 * np.nan_to_num(bars[1]), error)
    reach = 1.25 * np.max(sizes, where=np.isfinite(sizes), initial=0.0) or 0.5
    limits = (max(1 - reach, 0), 1 + min(reach, 1.9)) if bins.is_count else (-reach, reach)
    panel.set_ylim(limits)
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.set_ylabel("data / model" if bins.is_count else "data $-$ model", loc="center", fontsize="medium")
    panel.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="upper"))
    mark_outliers(panel, centres, values)


def _label_bins(ax: Axes, bottom: Axes, channels: Sequence[Any], edges: np.ndarray, is_real: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    ends = edges[np.cumsum([0, *(len(channel.total) for channel in channels)])]
    if len(channels) > 1 or (len(edges) == 2 and not is_real):
        name_columns(bottom, (ends[1:] + ends[:-1]) / 2, [literal(channel.name) for channel in channels])
        ax.tick_params(axis="x", which="both", bottom=False, top=False)
    elif not is_real:
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
        for each in (ax, bottom):
            each.tick_params(axis="x", which="minor", bottom=False, top=False)


def _y_range(bins: _Bins, overlay: np.ndarray, log: bool | None) -> tuple[bool, float, float]:
    stacked = np.sum(np.maximum([bins.total * 0, *bins.samples.values()], 0), axis=0)
    hanging = np.sum(np.minimum([bins.total * 0, *bins.samples.values()], 0), axis=0)
    band = bins.total + np.fmin(bins.error, np.abs(bins.total))
    highest = np.nanmax([bins.observed + bins.bars[1], band, stacked, overlay])
    filled = np.concatenate([bins.total, bins.observed])
    least = np.min(filled, where=filled > 1e-6 * highest, initial=highest)
    if log or (log is None and bins.is_count and highest > 30 * least):
        return True, least / 30 if highest > 0 else 0.1, highest if highest > 0 else 1.0
    lowest = np.nanmin([hanging, bins.observed, bins.total - np.fmin(bins.error, np.abs(bins.total))])
    # A small negative sample must not lift the axis off zero.
    lowest = 1.1 * lowest if lowest < -0.02 * highest else 0.0
    return False, lowest, highest if highest > lowest else lowest + 1


def yields(
    result: YieldResult,
    ax: Axes | None = None,
    *,
    channels: str | Sequence[str] | None = None,
    summary: bool = False,
    signal: float | None = None,
    labels: Mapping[str, str] | None = None,
    most: int = 9,
    log: bool | None = None,
    density: bool = False,
    ratio: bool = True,
    xlabel: str | None = None,
) -> Axes:
    """The data against the stacked samples, with the error of their sum and a panel with the ratio.

    One channel is drawn on its own bin edges, if it has them; several stand side by side. Counts have
    Garwood's 68% Poisson intervals as bars. A blinded channel shows no data.

    Args:
        result: A result of `jl.yields`.
        ax: The axes to draw on, which give up their lowest quarter to the panel. By default, new ones.
        channels: The names of those to draw, or wildcards. By default all.
        summary: Whether each channel is summed into one bin.
        signal: The multiple of the nominal signal to draw as a dashed line. By default 1 if the stack holds
            no signal, as after a fit of the background alone, and else none.
        labels: Labels by sample or wildcard, which are typeset. Samples with one label are added up.
        most: How many backgrounds to tell apart. The smallest are added up as "other", and more than four
            signals as "signal".
        log: Whether the yields have a logarithmic axis. By default, if they span a factor of 30.
        density: Whether to divide by the width of each bin.
        ratio: Whether to add the panel. It is the last of the figure's axes.
        xlabel: The label of the horizontal axis.

    Returns:
        The axes of the stack.

    Example:
        >>> found = jl.yields(*jl.load("examples/search.json"))
        >>> ax = jl.plot.yields(found, channels="search", labels={"top": r"$t\\bar{t}$"})
    """
    found = single(result, YieldResult, "yields")
    by_name = {channel.name: channel for channel in found.channels}
    shown = [by_name[name] for name in (by_name if channels is None else named(channels, by_name, "channel"))]
    if not shown:
        raise InputError("there is no channel to draw.")
    names, colours = _legend_names(found.channels, labels, whole_number(most, "most", 1, 1000))
    shown = [channel.summed for channel in shown] if summary else shown
    bins, real = (
        _side_by_side(shown, names, colours),
        _real_edges(shown[0]) if len(shown) == 1 and not summary else None,
    )
    if density and real is None:
        raise InputError("a density needs one channel that has the edges of its bins.")
    edges = np.arange(len(bins.total) + 1) - 0.5 if real is None else real
    bins = bins.divided(np.diff(edges)) if density else bins
    signals = {names[name] for c in shown for name, flag in zip(c.samples, c.is_signal, strict=True) if flag}
    strength = float(signals.isdisjoint(bins.samples) if signal is None else scalar(signal, "signal"))

    ax, centres = axes_or_new(ax), (edges[1:] + edges[:-1]) / 2
    grow(ax, width=usual_size()[0] * np.clip(len(centres) / 40 if len(shown) > 1 else 1, 1, 2))
    has_data = bool(np.isfinite(bins.observed).any())
    panel = lower_panel(ax) if ratio else None
    stack = _draw_stack(ax, edges, bins, colours)
    line = ax.stairs(bins.total, edges, baseline=None, color="black", linewidth=stroke(0.7), zorder=3)
    entries = [(draw_data(ax, centres, bins.observed, bins.bars), "data")] if has_data else []
    entries += [((draw_error_band(ax, edges, bins.total, bins.error), line), r"total $\pm1\sigma$"), *stack]
    if (overlay := strength * bins.signal).any():
        label = signals.pop() if len(signals) == 1 else "signal"
        label += rf" $\times$ {strength:g}" * (strength != 1 or label in bins.samples)
        style: dict[str, Any] = {
            "baseline": None,
            "color": RED,
            "linestyle": "--",
            "linewidth": stroke(1.3),
            "zorder": 4,
        }
        entries.append((ax.stairs(overlay, edges, **style), label))

    is_log, lowest, highest = _y_range(bins, overlay, log)
    quantity = ("events / unit" if density else "events") if bins.is_count else "value"
    ax.set(yscale="log" if is_log else "linear", ylabel=quantity, xlim=edges[[0, -1]], ylim=(lowest, highest))
    if not is_log:
        ax.ticklabel_format(axis="y", useMathText=True)
    if panel is not None:
        _draw_ratio(panel, edges, bins)
    _label_bins(ax, panel or ax, shown, edges, real is not None)
    has_numbers = len(shown) == 1 and (len(centres) > 1 or real is not None)
    (panel or ax).set_xlabel(
        ("bin" if real is None else "observable") * has_numbers if xlabel is None else xlabel
    )
    notes = (
        [literal(shown[0].name)] * has_numbers
        + [found.fit.replace("fit", "-fit")]
        + ["blinded"] * (not has_data)
    )
    legend(ax, entries, columns=min(1 + len(entries) // 4, 3), title=", ".join(notes))
    clear_of_legend(ax, lowest, highest, least=0.2)
    _mark_channels(ax, panel, shown, edges, highest, has_data)
    return ax


def _mark_channels(
    ax: Axes, panel: Axes | None, channels: Sequence[Any], edges: np.ndarray, top: float, has_data: bool
) -> None:
    """Lines between them, and shade over those that are blinded."""
    ends = edges[np.cumsum([0, *(len(channel.total) for channel in channels)])]
    if len(edges) > len(ends):
        ax.vlines(
            ends[1:-1], ax.get_ylim()[0], top, color="black", linewidth=stroke(0.4), linestyle=":", zorder=4
        )
    if panel is None:
        return
    for end in ends[1:-1] if len(edges) > len(ends) else ():
        panel.axvline(end, color="black", linewidth=stroke(0.4), linestyle=":")
    is_blinded = np.array([False, *(channel.blinded for channel in channels), False])
    for low, high in ends[np.flatnonzero(np.diff(is_blinded))].reshape(-1, 2) if has_data else ():
        panel.axvspan(low, high, color="0.9", linewidth=0, zorder=0)
        style: dict[str, Any] = {
            "ha": "center",
            "va": "top",
            "size": "small",
            "transform": panel.get_xaxis_transform(),
        }
        panel.text((low + high) / 2, 0.95, "blinded", **style)
