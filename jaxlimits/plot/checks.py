"""The checks of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxlimits.checks.goodness import GoodnessResult
from jaxlimits.checks.impacts import ImpactResult
from jaxlimits.checks.pulls import PullResult
from jaxlimits.likelihood.fitting import FitResult
from jaxlimits.likelihood.inputs import whole_number
from jaxlimits.plot.axes import GREEN, YELLOW, axes_or_new, finish, literal, single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more data than this, their names do not fit under the axis.
_MOST_NAMED = 45


def _largest(sizes: np.ndarray, most: int) -> np.ndarray:
    return np.argsort(-np.nan_to_num(sizes), kind="stable")[: whole_number(most, "most", 1, 1000)]


def _name_rows(ax: Axes, names: tuple[str, ...], rows: np.ndarray) -> None:
    ax.set_yticks(range(len(rows)), [literal(names[row]) for row in rows], fontsize="x-small")
    ax.tick_params(axis="y", which="minor", left=False, right=False)
    ax.set_ylim(len(rows) - 0.5, -0.5)


def pulls(result: PullResult, ax: Axes | None = None, *, most: int = 30) -> Axes:
    """The pull and the fitted error of each constrained parameter, in units of its error before the fit.

    Args:
        result: A result of `jl.pulls`.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those that the fit pulls or narrows furthest.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.pulls(jl.pulls(jl.models.counting(100.0, background_error=10.0), 80))
    """
    found = single(result, PullResult, "pulls")
    rows = _largest(np.hypot(found.pull, 2 * (1 - np.minimum(found.constraint, 1))), most)
    ax = axes_or_new(ax, len(rows))
    ax.axvspan(-2, 2, color=YELLOW, linewidth=0)
    ax.axvspan(-1, 1, color=GREEN, linewidth=0)
    errors = np.minimum(found.constraint[rows], 1e3)
    ax.errorbar(found.pull[rows], range(len(rows)), xerr=errors, fmt="o", color="black", markersize=4)
    _name_rows(ax, found.names, rows)
    reach = max(3.0, np.nan_to_num(np.abs(found.pull)).max() + 1.2)
    return finish(
        ax, None, xlabel=r"$(\hat\theta - \theta_0)/\Delta\theta$", ylabel="parameter", xlim=(-reach, reach)
    )


def impacts(result: ImpactResult, ax: Axes | None = None, *, most: int = 20) -> Axes:
    """How far each parameter moves the result, for its error after the fit and before.

    Args:
        result: A result of `jl.impacts`.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those with the largest impact.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.impacts(jl.impacts(jl.models.on_off(tau=1.0), {"n": 25, "m": 16}))
    """
    found = single(result, ImpactResult, "impacts")
    rows = _largest(np.abs(found.impact), most)
    ax, places = axes_or_new(ax, len(rows) + 3), np.arange(len(rows))
    for sign, colour in ((1, "tab:blue"), (-1, "tab:cyan")):
        step = "+" if sign > 0 else "-"
        ax.barh(places, sign * found.impact[rows], color=colour, label=rf"${step}\Delta\hat\theta$, post-fit")
        ax.barh(
            places,
            sign * found.prefit_impact[rows],
            fill=False,
            edgecolor=colour,
            label=rf"${step}\Delta\theta$, pre-fit",
        )
    _name_rows(ax, found.names, rows)
    ax.legend(frameon=False, fontsize="x-small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    label = f"change of the {found.on.replace('_', ' ')} of {literal(found.parameter)}"
    return finish(ax, None, xlabel=label, ylabel="parameter")


def correlations(result: FitResult, ax: Axes | None = None, *, most: int = 20) -> Axes:
    """The correlation matrix of a fit.

    Args:
        result: A result of `jl.fit`.
        ax: The axes to draw on. By default, those of a new figure.
        most: How many parameters to show: those with the strongest correlations.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.correlations(jl.fit(jl.models.on_off(tau=1.0), {"n": 25, "m": 16}))
    """
    found = single(result, FitResult, "fit")
    matrix = np.asarray(found.correlation)
    strength = np.where(
        np.diagonal(matrix) > 0, np.nan_to_num(np.abs(matrix - np.eye(len(matrix)))).max(axis=1), -1
    )
    rows = np.sort([row for row in _largest(strength, most) if strength[row] >= 0]).astype(int)
    ax = axes_or_new(ax, 2 * len(rows))
    image = ax.imshow(matrix[rows][:, rows], cmap="RdBu_r", vmin=-1, vmax=1)
    _name_rows(ax, found.names, rows)
    ax.set_xticks(
        range(len(rows)), [literal(found.names[row]) for row in rows], fontsize="x-small", rotation=90
    )
    ax.minorticks_off()
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="correlation")
    return finish(ax, None, xlabel="parameter", ylabel="parameter")


def data(result: GoodnessResult, ax: Axes | None = None) -> Axes:
    """The data against the fitted model and its background. Counts have bars of ±√n.

    Args:
        result: A result of `jl.goodness_of_fit`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> parameters = {"m": jl.Parameter(0.0)}
        >>> model = jl.Model.from_distributions(lambda p: jl.Normal(p["m"], [1.0] * 3), parameters)
        >>> ax = jl.plot.data(jl.goodness_of_fit(model, [1.0, 2.0, 4.0]))
    """
    found, ax = single(result, GoodnessResult, "goodness_of_fit"), axes_or_new(ax)
    places, edges = np.arange(len(found.names)), np.arange(len(found.names) + 1) - 0.5
    ax.stairs(found.background, edges, fill=True, color="lightsteelblue", label="fitted background")
    ax.stairs(found.fitted, edges, baseline=None, color="tab:red", linewidth=1.5, label="fitted model")
    errors = np.sqrt(np.where(found._is_count, found.observed, 0.0))
    ax.errorbar(places, found.observed, errors, fmt="o", color="black", markersize=4, label="data")
    if len(places) <= _MOST_NAMED:
        ax.set_xticks(
            places,
            list(map(literal, found.names)),
            fontsize="xx-small" if len(places) > 20 else "x-small",
            rotation=90,
        )
        ax.tick_params(axis="x", which="minor", bottom=False, top=False)
    if found._is_count.all() and found.fitted.max() > 100 * max(found.fitted.min(), 0.1):
        ax.set(yscale="log", ylim=(max(found.fitted.min(), 0.1) / 3, 20 * found.fitted.max()))
    else:
        ax.margins(y=0.3)
    return finish(
        ax, xlabel="bin", ylabel="events" if found._is_count.all() else "value", xlim=edges[[0, -1]]
    )
