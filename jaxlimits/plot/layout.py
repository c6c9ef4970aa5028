"""Sizes, legends and panels for any style. A figure that we made grows; in another, the type shrinks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal
from weakref import WeakSet

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

_OURS: WeakSet[Any] = WeakSet()
_LARGEST = 100.0  # inches
_LEAST_TYPE = 3.0  # points


def new_axes(figure: Figure) -> Axes:
    """The only axes of a figure whose size is ours to choose."""
    _OURS.add(figure)
    figure.set_layout_engine("constrained")
    return figure.subplots()


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return new_axes(pyplot.figure())


def type_size(size: str | float = "medium") -> float:
    """In points."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def small_type() -> float:
    """Of legends and names. It keeps up with a style whose axes have large labels."""
    from matplotlib import rcParams

    return max(type_size("small"), 0.68 * type_size(rcParams["axes.labelsize"]))


def stroke(weight: float = 1.0) -> float:
    """The width of a line. It keeps up with a style that has large type."""
    from matplotlib import rcParams

    return weight * max(rcParams["lines.linewidth"], 0.11 * type_size())


def dots(**style: Any) -> dict[str, Any]:
    """The style of data points."""
    size = type_size()
    return {"fmt": "o", "color": "black", "markersize": 0.4 * size, "elinewidth": stroke(0.75)} | style


def grow(ax: Axes, width: float = 0.0, height: float = 0.0) -> bool:
    """Our own figure, to at least this many points. Tells whether it is ours."""
    figure: Any = ax.figure
    if figure in _OURS:
        figure.set_size_inches(np.clip(np.array([width, height]) / 72, figure.get_size_inches(), _LARGEST))
    return figure in _OURS


def usual_size() -> np.ndarray:
    """Of a figure in the current style, in points."""
    from matplotlib import rcParams

    return 72 * np.array(rcParams["figure.figsize"])


def size_of(artist: Any) -> np.ndarray:
    """In points."""
    return artist.get_window_extent().size * 72 / artist.figure.dpi


def settle(ax: Axes) -> np.ndarray:
    """Lay the figure out now, and give the size of the axes."""
    figure = ax.figure.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    ax.apply_aspect()
    return size_of(ax)


def _shrink(texts: Sequence[Any], factor: float) -> None:
    for text in texts if factor < 1 else ():
        text.set_fontsize(max(factor * text.get_fontsize(), _LEAST_TYPE))


def name_rows(ax: Axes, labels: Sequence[str], spare: float = 0.0, pitch: float = 1.7) -> None:
    """A row for each label from the top down, `pitch` lines of type apart. `spare` rows are for a legend."""
    ax.set_yticks(range(len(labels)), labels, fontsize=(size := small_type()))
    ax.tick_params(axis="y", which="both", left=False, right=False)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    texts, rows = ax.get_yticklabels(), len(labels) + spare
    longest = max((size_of(text)[0] for text in texts), default=1.0)
    if not grow(ax, longest + 0.85 * usual_size()[0], pitch * size * rows + 7 * size):
        width, height = size_of(ax)
        _shrink(texts, min(0.55 * width / max(longest, 1.0), height / max(rows, 1) / (1.15 * size)))
        if ax.figure.figure.get_layout_engine() is None:
            # Nothing else will make room for the names.
            box, needed = ax.get_position(), max(size_of(text)[0] for text in texts) + 3.5 * size
            left = np.clip(needed / size_of(ax.figure)[0], box.x0, box.x0 + 0.6 * box.width)
            ax.set_position((left, box.y0, box.x1 - left, box.height))
            ax.set_in_layout(True)


def _wrapped(label: str, width: int) -> str:
    """Broken after underscores and blanks. Mathematics stays whole."""
    lines = [""]
    for word in [label] if "$" in label else re.split(r"(?<=[_ ])", label):
        if lines[-1] and len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(lines)


def name_columns(ax: Axes, places: Any, labels: Sequence[str]) -> None:
    """Level if they fit between their places, on up to three lines, and else turned."""
    size, (low, high) = small_type(), ax.get_xlim()
    share = np.min(np.diff([2 * low - places[0], *places, 2 * high - places[-1]])) / (high - low)
    ax.tick_params(axis="x", which="both", bottom=False, top=False)

    def written(labels: Sequence[str]) -> float:
        ax.set_xticks(places, labels, fontsize=size)
        return max(size_of(text)[0] for text in ax.get_xticklabels())

    room, longest = 0.9 * share * size_of(ax)[0], written(labels)
    if longest < room:
        return
    wrapped = [_wrapped(label, int(max(map(len, labels)) * room / longest)) for label in labels]
    if room > 6 * size and max(label.count("\n") for label in wrapped) < 3 and written(wrapped) < room:
        return
    written(labels)
    texts = ax.get_xticklabels()
    is_ours = grow(ax, min(1.3 * size / share + 6 * size, 2.5 * usual_size()[0]))
    room = share * size_of(ax)[0]
    # Slanted names reach out to the left, which only short ones can afford.
    is_slanted = room > 1.7 * size and longest < 10 * size
    for text in texts:
        angle, along = (45, "top") if is_slanted else (90, "center")
        text.set(rotation=angle, ha="right", va=along, rotation_mode="anchor")
    depth = longest * (0.7 if is_slanted else 1.0)
    grow(ax, height=depth + size_of(ax.figure)[1] - 2 * size)
    _shrink(texts, min(room / (1.1 * size), 1.0 if is_ours else 0.35 * size_of(ax.figure)[1] / depth))


def legend(
    ax: Axes,
    entries: Sequence[tuple[Any, str]],
    loc: Literal["best", "upper right", "lower right", "upper center"] = "upper right",
    columns: int = 1,
    title: str | None = None,
) -> Legend:
    """With smaller type or fewer columns, if it would be too wide."""

    def made(columns: int, size: float) -> Legend:
        style: dict[str, Any] = {
            "frameon": False,
            "columnspacing": 1.0,
            "handlelength": 1.6,
            "alignment": "left",
        }
        style |= {"loc": loc, "ncols": columns, "fontsize": size, "title": title, "title_fontsize": size}
        # Matplotlib would leave out a label that starts with an underscore.
        found = ax.legend([handle for handle, _ in entries], ["x"] * len(entries), **style)
        for text, (_, label) in zip(found.get_texts(), entries, strict=True):
            text.set_text(label)
        return found

    size = small_type()
    if loc == "best":
        return made(columns, size)
    width, least = settle(ax)[0], min(size, max(0.75 * size, 8.0))
    # The upper left corner is best left to the name of the experiment.
    choices = [(count, 0.62) for count in range(columns, min(columns, 2) - 1, -1) if loc == "upper right"]
    for count, share in choices + [
        (count, 0.95) for count in range(min(columns, 2) if choices else columns, 0, -1)
    ]:
        if (fitting := size * min(share * width / size_of(made(count, size))[0], 1.0)) >= least:
            break
    return made(count, max(fitting, _LEAST_TYPE))


def clear_of_legend(ax: Axes, bottom: float, highest: float, least: float = 0.0) -> None:
    """Set the range of y so that the legend lies above `highest`, as does the share `least` of the axes."""
    made, scale = ax.get_legend(), ax.yaxis.get_transform()
    height = settle(ax)[1]
    needed = size_of(made)[1] + 1.2 * small_type() if made else 0.0
    if needed > 0.4 * height and grow(ax, height=size_of(ax.figure)[1] + needed - 0.4 * height):
        height = settle(ax)[1]
    low, high = scale.transform(np.array([bottom, highest], float))
    top = low + (high - low) / (1 - np.clip(needed / height, least, 0.65))
    ax.set_ylim(bottom, float(scale.inverted().transform(np.array([top]))[0]))


def lower_panel(ax: Axes) -> Axes:
    """New axes in the lowest quarter of the place of `ax`, with the same x."""
    grow(ax, height=min(usual_size()[0], 1.2 * usual_size()[1]))
    if (place := ax.get_subplotspec()) is not None:
        parts = place.subgridspec(2, 1, height_ratios=(3.2, 1), hspace=0.0 if ax.figure in _OURS else 0.05)
        ax.set_subplotspec(parts[0])
        panel = ax.figure.add_subplot(parts[1], sharex=ax)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.26 * height, width, 0.74 * height))
        panel = ax.figure.add_axes((left, bottom, width, 0.23 * height), sharex=ax)
    ax.tick_params(labelbottom=False)
    ax.xaxis.offsetText.set_visible(False)
    ax.figure.align_ylabels([ax, panel])
    return panel
