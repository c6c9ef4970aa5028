"""What all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jaxlimits.calculators.auto import alike
from jaxlimits.errors import InputError
from jaxlimits.model.inputs import floats
from jaxlimits.plot.layout import legend, stroke

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREEN, YELLOW, RED = "#2fbf3f", "#ffdf2b", "#bd1f01"
# The labels of the inner and the outer band, at whole σ or at Combine's quantiles.
BANDS = {
    "sigma": (r"expected $\pm1\sigma$", r"expected $\pm2\sigma$"),
    "combine": (r"expected $68\%$", r"expected $95\%$"),
}
# A legend starts with these, whatever the order in which they were drawn.
_FIRST = ("data", "observed", "expected median", *BANDS["sigma"], *BANDS["combine"])


def _require_kind(result: Any, kind: type, call: str) -> None:
    if not isinstance(result, kind):
        raise InputError(f"this plots a result of jl.{call}, not a {type(result).__name__}.")


def single(result: Any, kind: type, call: str) -> Any:
    """The result on NumPy arrays, if it is of the right kind and not a batch."""
    _require_kind(result, kind, call)
    if np.ndim(result.status):
        raise InputError(f"this plots one result of jl.{call}, not a batch of them.")
    return jax.device_get(result)


def series(results: Any, kind: type, call: str, x: Any = None) -> tuple[Any, np.ndarray]:
    """A list of results, or a batch from `jax.vmap`, as one batch in the order of `x`, by default of `mu`."""
    parts = list(results) if isinstance(results, list | tuple) and results else [results]
    for part in parts:
        _require_kind(part, kind, call)
    parts = alike(parts)
    if len({jax.tree.structure(part) for part in parts}) > 1:
        raise InputError(
            "these results were made with different methods or calculators. Plot them one by one."
        )
    batch = jax.tree.map(lambda *leaves: np.concatenate([np.ravel(leaf) for leaf in leaves]), *parts)
    x = np.ravel(batch.mu if x is None else floats(x, "x"))
    if len(x) != len(batch.status) or len(x) < 2:
        raise InputError(
            f"this needs at least two results of jl.{call} and a place for each, "
            f"but got {len(batch.status)} and {len(x)}."
        )
    order = np.argsort(x)
    return jax.tree.map(lambda leaf: leaf[order], batch), x[order]


def ordered(x: Any, *columns: Any) -> list[np.ndarray]:
    """`x` and the columns, flat and in the order of `x`."""
    order = np.argsort(np.ravel(x))
    return [np.ravel(column)[order] for column in (x, *columns)]


def draw_curve(ax: Axes, x: Any, values: Any, error: Any = None, **style: Any) -> None:
    """A line in the order of `x`, in a band of its error if it has one."""
    x, values, *errors = ordered(x, values, *([] if error is None else [error]))
    (line,) = ax.plot(x, values, linewidth=stroke(), **style)
    for error in errors:
        ax.fill_between(x, values - error, values + error, color=line.get_color(), alpha=0.3, linewidth=0)


def draw_lines(ax: Axes, lines: list[np.ndarray] | None, *form: str, **style: Any) -> Any:
    """As one line with breaks, which has one entry in the legend. Gives its colour."""
    style.setdefault("linewidth", stroke())
    parts = [part for line in lines or [] for part in (np.full((1, 2), np.nan), line)]
    return ax.plot(*np.concatenate([np.zeros((0, 2)), *parts[1:]]).T, *form, **style)[0].get_color()


def fill_between_outlines(ax: Axes, outer: list[np.ndarray], inner: list[np.ndarray], **style: Any) -> None:
    """What lies within the closed curves `outer`, and not within `inner`."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    # A hole runs the other way round.
    if outlines := outer + [line[::-1] for line in inner]:
        path = Path.make_compound_path(*(Path(line, closed=True) for line in outlines))
        ax.add_patch(PathPatch(path, linewidth=0, **style))


def draw_bands(ax: Axes, x: np.ndarray, bands: Any, kind: str | None) -> None:
    """An infinite edge runs off the axes."""
    bands = np.asarray(bands)
    top = np.max(bands, where=np.isfinite(bands), initial=1e-300)
    low2, low1, median, high1, high2 = np.minimum(bands, 1e3 * top)
    ax.fill_between(x, low2, high2, color=YELLOW, linewidth=0, label=BANDS[kind or "sigma"][1])
    ax.fill_between(x, low1, high1, color=GREEN, linewidth=0, label=BANDS[kind or "sigma"][0])
    ax.plot(x, median, "--", color="black", linewidth=stroke(), label="expected median")


def end_at_data(ax: Axes, axis: Literal["x", "y"] = "x") -> None:
    """Some styles would go on to a round number, even without a margin."""
    low, high = getattr(ax.dataLim, f"interval{axis}")
    if -np.inf < low < high < np.inf and (low > 0 or getattr(ax, f"get_{axis}scale")() != "log"):
        getattr(ax, f"set_{axis}lim")(low, high, auto=None)


def entries_of(ax: Axes) -> list[tuple[Any, str]]:
    """All that has a label, for a legend."""
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    return sorted(entries, key=lambda entry: (*_FIRST, entry[1]).index(entry[1]))


def finish(
    ax: Axes, place: Literal["best", "upper right", "lower right"] | None = "best", **settings: Any
) -> Axes:
    """`place` is that of the legend."""
    ax.set(**settings)
    if place:
        legend(ax, entries_of(ax), place)
    return ax
