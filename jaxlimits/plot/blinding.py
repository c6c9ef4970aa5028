"""The mark that keeps the figure of a blinded analysis from passing for one of data."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec

from jaxlimits.checks.yields_result import YieldResult
from jaxlimits.model.model import Model
from jaxlimits.model.provenance import is_blinded
from jaxlimits.plot.layout import type_size
from jaxlimits.results.display import PSEUDO_DATA

if TYPE_CHECKING:
    from matplotlib.axes import Axes

P = ParamSpec("P")
_OF_DATA = re.compile(r"^(data$|observed(?=$| crossing| \$))")


def _is_blinded(drawn: object) -> bool:
    if isinstance(drawn, Mapping):
        return any(map(_is_blinded, drawn.values()))
    if isinstance(drawn, list | tuple):
        return any(map(_is_blinded, drawn))
    if isinstance(drawn, Model):
        return is_blinded(drawn)
    # The figure of yields shows no counts in a blinded channel, and marks that channel itself.
    return getattr(drawn, "blinded", False) and not isinstance(drawn, YieldResult)


def _mark(ax: Axes) -> None:
    artists: list[Any] = [*ax.get_children(), *ax.containers]
    for artist in artists:
        if isinstance(label := artist.get_label(), str):
            artist.set_label(_OF_DATA.sub(PSEUDO_DATA, label))
    for text in legend.get_texts() if (legend := ax.get_legend()) else ():
        text.set_text(_OF_DATA.sub(PSEUDO_DATA, text.get_text()))
    # Across the axes, where no cropping removes it and no experiment's label is in its way.
    if not any(text.get_gid() == "blinded" for text in ax.texts):
        style: dict[str, Any] = {
            "size": 3 * type_size(),
            "rotation": 25,
            "alpha": 0.25,
            "zorder": 10,
            "in_layout": False,
        }
        ax.text(0.5, 0.5, "blinded", ha="center", va="center", transform=ax.transAxes, gid="blinded", **style)


def marks_blinding(plot: Callable[P, Axes]) -> Callable[P, Axes]:
    """For a function that draws its first argument: a model, a result, or several results."""
    first = next(iter(inspect.signature(plot).parameters))

    @functools.wraps(plot)
    def marked(*args: P.args, **kwargs: P.kwargs) -> Axes:
        ax = plot(*args, **kwargs)
        if _is_blinded(args[0] if args else kwargs[first]):
            _mark(ax)
        return ax

    return marked
