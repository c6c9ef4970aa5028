"""The parameters of a fit, row by row: their pulls, and what they do to the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlimits.checks.breakdown import BreakdownResult
from jaxlimits.checks.impacts import ImpactResult
from jaxlimits.checks.pulls import PullResult
from jaxlimits.errors import InputError
from jaxlimits.model.inputs import whole_number
from jaxlimits.plot.axes import GREEN, RED, YELLOW, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, clear_of_legend, dots, legend, name_rows, small_type, stroke
from jaxlimits.plot.text import labels_for, literal, named, symbol
from jaxlimits.results.display import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Sequence[str] | None
_PULL = r"$(\hat\theta - \theta_0)/\Delta\theta$"
_UP, _DOWN = "#3f78d0", "#8fdbe3"
_FITS = (("black", "o"), (RED, "s"), ("#1f4fb0", "^"), ("#832db6", "v"))


def chosen_rows(
    names: Sequence[str], order: Any, parameters: Names, exclude: Names, most: int | None
) -> np.ndarray:
    """The first of `order` that pass the filters."""
    kept = set(names if parameters is None else named(parameters, names, "parameter"))
    kept -= set(() if exclude is None else named(exclude, names, "parameter"))
    if not (rows := [row for row in order if names[row] in kept]):
        raise InputError("no parameter is left to draw.")
    return np.array(rows if most is None else rows[: whole_number(most, "most", 1, 1000)])


def _name(ax: Axes, names: Sequence[str], rows: np.ndarray, labels: Any, **options: Any) -> None:
    texts = labels_for(names, labels, "parameter")
    name_rows(ax, [texts[names[row]] for row in rows], **options)
    ax.set_ylabel(
        "parameter" if len(rows) == len(names) else f"{len(rows)} of {len(names)} parameters", size="small"
    )


def _stripe(ax: Axes, rows: int) -> None:
    for row in range(0, rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)


@marks_blinding
def pulls(
    result: PullResult | Mapping[str, PullResult],
    ax: Axes | None = None,
    *,
    most: int = 30,
    parameters: Names = None,
    exclude: Names = None,
    sort: bool = True,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """The pull and the fitted error of each constrained parameter, in units of its error before the fit.

    Args:
        result: A result of `jl.pulls`, or a dict with up to four by the name of their fit.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those that a fit pulls or narrows furthest.
        parameters: The names of those to choose from, or wildcards. By default all.
        exclude: Those to leave out, such as "stat*".
        sort: Whether the furthest come first. Otherwise they keep the order of the result.
        labels: Labels by parameter, which are typeset.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.pulls(jl.pulls(jl.models.counting(100.0, background_error=10.0), 80))
    """
    given = result if isinstance(result, Mapping) else {"": result}
    if not 1 <= len(given) <= len(_FITS):
        raise InputError(f"this compares from 1 to {len(_FITS)} fits, not {len(given)}.")
    fits = {name: single(part, PullResult, "pulls") for name, part in given.items()}
    places = {
        name: i for i, name in enumerate(dict.fromkeys(n for found in fits.values() for n in found.names))
    }
    names, (pull, error) = list(places), np.full((2, len(fits), len(places)), np.nan)
    for index, found in enumerate(fits.values()):
        at = [places[name] for name in found.names]
        pull[index, at], error[index, at] = found.pull, np.minimum(found.constraint, 1e3)
    sizes = np.nan_to_num(np.hypot(pull, 2 * (1 - np.minimum(error, 1)))).max(axis=0)
    rows = chosen_rows(names, np.argsort(-sizes, kind="stable"), parameters, exclude, most)
    ax, rows, entries = axes_or_new(ax), rows if sort else np.sort(rows), []
    span = (-0.6, len(rows) - 0.4)
    for z, colour in ((2, YELLOW), (1, GREEN)):
        ax.fill_betweenx(span, -z, z, color=colour, linewidth=0, zorder=0.5)
    ax.plot((0, 0), span, ":", color="black", linewidth=stroke(0.5))
    for index, (name, (colour, marker)) in enumerate(zip(fits, _FITS, strict=False)):
        heights = np.arange(len(rows)) + 0.7 * (index - (len(fits) - 1) / 2) / len(fits)
        style = dots(color=colour, fmt=marker, capsize=0)
        entries.append(
            (ax.errorbar(pull[index, rows], heights, xerr=error[index, rows], **style), literal(str(name)))
        )
    reach = max(3.0, np.nan_to_num(np.abs(pull[:, rows])).max() + 1.2)
    ax.set(xlabel=_PULL, xlim=(-reach, reach))
    _name(ax, names, rows, labels, pitch=1.1 + 0.45 * len(fits))
    if isinstance(result, Mapping):
        legend(ax, entries, "upper center", len(entries))
        clear_of_legend(ax, *span[::-1])
    return ax


def _draw_impacts(ax: Axes, found: Any, rows: np.ndarray) -> list[tuple[Any, str]]:
    from matplotlib.patches import Patch

    if found.up is None:
        after, before = (
            np.array([1, -1])[:, None] * column for column in (found.impact, found.prefit_impact)
        )
    else:
        after, before = np.array([found.up, found.down]), np.array([found.prefit_up, found.prefit_down])
    entries, colours, thickness = [], np.array([_UP, _DOWN]), min(0.72, 0.12 * len(rows))
    for changes, is_filled in ((before[:, rows], False), (after[:, rows], True)):
        if not np.isfinite(changes).any():
            continue
        changes = np.nan_to_num(changes, posinf=0.0, neginf=0.0)
        # Where both go the same way, the shorter bar lies on top.
        for side in np.argsort(-np.abs(changes), axis=0, kind="stable"):
            style = (
                {"color": colours[side], "linewidth": 0}
                if is_filled
                else {"fill": False, "edgecolor": colours[side], "linewidth": stroke(0.8)}
            )
            ax.barh(
                range(len(rows)),
                changes[side, range(len(rows))],
                thickness,
                zorder=2 - is_filled / 2,
                **style,
            )
        step, fit = (r"\Delta\hat\theta", "post-fit") if is_filled else (r"\Delta\theta", "pre-fit")
        for sign, colour in zip("+-", colours, strict=True):
            entries.append(
                (
                    Patch(fill=is_filled, color=colour, linewidth=stroke(0.8)),
                    rf"$\hat\theta {sign} {step}$, {fit}",
                )
            )
    sizes = np.abs([after[:, rows], before[:, rows]])
    reach = 1.12 * np.max(sizes, where=np.isfinite(sizes), initial=0.0) or 1.0
    ax.set_xlim(-reach, reach)
    return entries


def _draw_pulls_over(ax: Axes, found: Any, rows: np.ndarray) -> list[tuple[Any, str]]:
    """On axes of their own. A free factor has no pull, and shows its value."""
    over, places, entries = ax.twiny(), np.arange(len(rows)), []
    pull, is_free = found.pull[rows], np.isnan(found.pull[rows])
    reach = max(2.4, np.nan_to_num(np.abs(pull)).max() + 1.1)
    over.vlines([-1, 1], -0.5, len(rows) - 0.5, color="black", linestyle="--", linewidth=stroke(0.5))
    over.vlines(0, -0.5, len(rows) - 0.5, color="black", linewidth=stroke(0.3))
    if not is_free.all():
        bars = np.minimum(found.constraint[rows], 1e3)
        entries.append((over.errorbar(pull, places, xerr=bars, **dots(capsize=0)), "pull"))
    value, error = found.fitted[rows], found.error[rows]
    if (fits := is_free & (np.abs(value) < 0.95 * reach)).any():
        style = dots(color=RED, fmt="s", markerfacecolor="white", capsize=0)
        entries.append(
            (
                over.errorbar(value[fits], places[fits], xerr=np.minimum(error[fits], 1e3), **style),
                "free factor",
            )
        )
    for row in places[is_free & ~fits]:
        text = r" $\pm$ ".join(rounded(value[row], error[row]))
        over.text(0.97 * reach, row, text, ha="right", va="center", color=RED, size="x-small")
    over.set(xlim=(-reach, reach), xlabel=_PULL)
    over.xaxis.set(ticks_position="bottom", label_position="bottom")
    ax.xaxis.set(ticks_position="top", label_position="top")
    return entries


@marks_blinding
def impacts(
    result: ImpactResult,
    ax: Axes | None = None,
    *,
    most: int = 20,
    parameters: Names = None,
    exclude: Names = None,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """The ranking: how far each parameter moves the result, with its pull drawn over the bars.

    Filled bars are for its error after the fit, and open ones for that before. They take the upper scale.
    Refits give each side its own length; linear impacts are mirrored.

    Args:
        result: A result of `jl.impacts`.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those with the largest impact.
        parameters: The names of those to choose from, or wildcards. By default all.
        exclude: Those to leave out, such as "stat*".
        labels: Labels by parameter, which are typeset.

    Returns:
        The axes of the bars. Those of the pulls are the last of the figure's axes.

    Example:
        >>> ax = jl.plot.impacts(jl.impacts(jl.models.on_off(tau=1.0), {"n": 25, "m": 16}))
    """
    found = single(result, ImpactResult, "impacts")
    rows, ax = chosen_rows(found.names, found._ranking(), parameters, exclude, most), axes_or_new(ax)
    _stripe(ax, len(rows))
    entries = _draw_impacts(ax, found, rows) + _draw_pulls_over(ax, found, rows)
    ax.locator_params(axis="x", nbins=6)
    kind = "change" if found.up is not None else "linear change"
    ax.set_xlabel(f"{kind} of the {found.on.replace('_', ' ')} of {symbol(found.parameter)}", size="medium")
    _name(ax, found.names, rows, labels, spare=5)
    legend(ax, entries, "upper center", (len(entries) + 1) // 2)
    clear_of_legend(ax, len(rows) - 0.5, -0.5)
    return ax


@marks_blinding
def breakdown(
    result: BreakdownResult, ax: Axes | None = None, *, labels: Mapping[str, str] | None = None
) -> Axes:
    """The error of the parameter of interest by group, with the systematic, statistical and total errors.

    Args:
        result: A result of `jl.breakdown`.
        ax: The axes to draw on. By default, those of a new figure.
        labels: Labels by group, which are typeset.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.breakdown(jl.breakdown(jl.models.counting(100.0, background_error=10.0), 130))
    """
    found, ax = single(result, BreakdownResult, "breakdown"), axes_or_new(ax)
    order, texts = np.argsort(-np.nan_to_num(found.up + found.down)), labels_for(found.names, labels, "group")
    sums = {name: getattr(found, name) for name in ("systematic", "statistical", "total")}
    up, down = (
        np.append(getattr(found, side)[order], [getattr(part, side) for part in sums.values()])
        for side in ("up", "down")
    )
    reach = 1.1 * np.max([up, down], where=np.isfinite([up, down]), initial=0.0) or 1.0
    _stripe(ax, len(up))
    colours = [_DOWN] * len(order) + [_UP, _UP, "0.35"]
    left, right = -np.minimum(down, reach), np.minimum(up, reach)
    ax.barh(range(len(up)), right - left, 0.65, left=left, color=colours, zorder=2)
    for row, pair in enumerate(zip(up, down, strict=True)):
        text = "$+${:#.2g} / $-${:#.2g}".format(*pair).replace(". ", " ").removesuffix(".")
        ax.text(1.02, row, text, va="center", size=small_type(), transform=ax.get_yaxis_transform())
    ax.axvline(0, color="black", linewidth=stroke(0.5))
    ax.axhline(len(order) - 0.5, color="black", linewidth=stroke(0.5))
    name_rows(
        ax,
        [texts[found.names[row]] for row in order] + ["all systematics", "data statistics", "total"],
    )
    ax.set(xlim=(-reach, reach), xlabel=f"error of {symbol(found.parameter)}", ylabel="source")
    return ax
