"""What all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jaxlimits.errors import InputError, printable
from jaxlimits.likelihood.inputs import floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREEN, YELLOW = "#2fbf3f", "#ffdf2b"
SIGNAL = r"signal $\mu$"
# Positive values that span more than this factor may get a logarithmic axis.
WIDE_RANGE = 30.0


def literal(text: str) -> str:
    """A user's text, which must not be typeset."""
    return printable(text if len(text) <= 60 else f"{text[:57]}...").replace("$", r"\$")


def symbol(parameter: str) -> str:
    return r"$\mu$" if parameter == "mu" else literal(parameter)


def signal_label(parameter: str) -> str:
    return SIGNAL if parameter == "mu" else literal(parameter)


def scale_for(places: Any) -> str:
    """Logarithmic for positive places that span a wide range, and lie more evenly on such an axis."""
    places = np.unique(places)
    if len(places) < 3 or not 0 < WIDE_RANGE * places[0] < places[-1] < np.inf:
        return "linear"
    linear, logarithmic = (np.std(np.diff(x)) / np.ptp(x) for x in (places, np.log(places)))
    return "log" if logarithmic < linear else "linear"


def axes_or_new(ax: Axes | None, rows: int = 0) -> Axes:
    """New axes are tall enough for this many labelled rows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    width, height = pyplot.rcParams["figure.figsize"]
    size = width, min(max(height, (rows + 8) * pyplot.rcParams["font.size"] / 55), 100)
    return pyplot.subplots(layout="constrained", figsize=size)[1]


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
    (line,) = ax.plot(x, values, **style)
    for error in errors:
        ax.fill_between(x, values - error, values + error, color=line.get_color(), alpha=0.3, linewidth=0)


def draw_bands(ax: Axes, x: np.ndarray, bands: Any) -> None:
    """An infinite edge runs off the axes."""
    bands = np.asarray(bands)
    top = np.max(bands, where=np.isfinite(bands), initial=1e-300)
    low2, low1, median, high1, high2 = np.minimum(bands, 1e3 * top)
    ax.fill_between(x, low2, high2, color=YELLOW, linewidth=0, label=r"expected $\pm2\sigma$")
    ax.fill_between(x, low1, high1, color=GREEN, linewidth=0, label=r"expected $\pm1\sigma$")
    ax.plot(x, median, "--", color="black", label="expected median")


def finish(
    ax: Axes, legend: Literal["best", "upper right", "lower right"] | None = "best", **settings: Any
) -> Axes:
    ax.set(**settings)
    if legend:
        ax.legend(frameon=False, loc=legend, fontsize="small")
    return ax
