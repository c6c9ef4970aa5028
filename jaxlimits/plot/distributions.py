"""The distributions of a test statistic."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.calculators.asymptotic.formulae import AsymptoticDistribution
from jaxlimits.checks.goodness import GoodnessResult
from jaxlimits.errors import InputError
from jaxlimits.limits.toy_statistics import ToyStatistics
from jaxlimits.plot.axes import finish, single
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, clear_of_legend, stroke
from jaxlimits.plot.text import symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SYMBOLS = {
    "qtilde": r"$\tilde{q}_\mu$",
    "q": r"$q_\mu$",
    "q0": "$q_0$",
    "t": r"$t_\mu$",
    "ttilde": r"$\tilde{t}_\mu$",
    "lep": r"$-2\,\ln Q$",
    "lep_profiled": r"$-2\,\ln Q$ (profiled)",
    "best_fit": r"$-2\,\ln R \cdot \mathrm{sign}\,\hat\mu$",
}


def _asymptotic(result: ToyStatistics, true_mu: float, sigma: Any, edges: np.ndarray) -> np.ndarray | None:
    """The density in each bin, with the lump at zero in the first. None if it needs a σ that is not given."""
    tested = 0.0 if result.statistic == "q0" else result.mu
    if sigma is None and (true_mu != tested or result.statistic not in ("q0", "q", "t")):
        return None
    shape = AsymptoticDistribution(result.statistic, tested, true_mu, 1.0 if sigma is None else sigma)
    return -np.diff(np.where(edges > 0, shape.sf(edges), 1.0)) / np.diff(edges)


def _deviances(found: GoodnessResult, ax: Axes | None, bins: int) -> Axes:
    if found.toys is None:
        raise InputError("this goodness of fit has no toys. Give it calculator=jl.Toys(...).")
    ax, values = axes_or_new(ax), found.toys[np.isfinite(found.toys)]
    edges = np.histogram_bin_edges(np.append(values, found.deviance), bins)
    counts, beyond = (np.histogram(part, edges)[0] for part in (values, values[values >= found.deviance]))
    colour = ax.stairs(counts, edges, linewidth=stroke(), label="toys").get_edgecolor()
    ax.stairs(beyond, edges, fill=True, color=colour, alpha=0.3, label=f"$p$ = {float(found.p_value):.2g}")
    ax.vlines(
        found.deviance, 0, counts.max(), color="black", linestyle="--", linewidth=stroke(), label="observed"
    )
    finish(ax, "upper right", xlabel=r"$-2\,\ln\lambda$ against the saturated model", ylabel="toys")
    clear_of_legend(ax, 0, counts.max())
    return ax


@marks_blinding
def toys(
    result: ToyStatistics | GoodnessResult,
    ax: Axes | None = None,
    *,
    bins: int = 50,
    sigma: ArrayLike | None = None,
) -> Axes:
    """Histograms of a statistic in toys with and without signal, and a line at its observed value.

    Args:
        result: A result of `jl.toy_statistics`, `jl.toy_study` or `jl.merge_toys`; or of
            `jl.goodness_of_fit` with toys.
        ax: The axes to draw on. By default, those of a new figure.
        bins: The number of bins.
        sigma: The σ of an asymptotic `jl.hypotest`, which adds the asymptotic curves. Those that need no σ
            are always drawn.

    Returns:
        The axes.

    Example:
        >>> toys = jl.toy_statistics(jl.models.counting(3.0), 2, mu=4.0, calculator=jl.Toys(1000))
        >>> ax = jl.plot.toys(toys, bins=20)
    """
    if isinstance(result, GoodnessResult):
        return _deviances(single(result, GoodnessResult, "goodness_of_fit"), ax, bins)
    result, ax = single(result, ToyStatistics, "toy_statistics"), axes_or_new(ax)
    everything = np.concatenate([result.signal, result.background, [result.observed]])
    edges = np.histogram_bin_edges(everything[np.isfinite(everything)], bins)
    for mu, values in ((float(result.mu), result.signal), (0.0, result.background)):
        # Infinite statistics go in the end bins, and failed toys nowhere.
        kept = np.clip(values[~np.isnan(values)], edges[0], edges[-1])
        label = f"toys, {symbol(result.parameter)} = {mu:.4g}"
        colour = ax.stairs(
            np.histogram(kept, edges, density=True)[0], edges, linewidth=stroke(0.8), label=label
        ).get_edgecolor()
        if (curve := _asymptotic(result, mu, sigma, edges)) is not None:
            ax.plot(
                (edges[1:] + edges[:-1]) / 2,
                curve,
                color=colour,
                linewidth=stroke(),
                label=label.replace("toys", "asymptotic", 1),
            )
    ax.axvline(
        np.clip(result.observed, edges[0], edges[-1]),
        color="black",
        linestyle="--",
        linewidth=stroke(),
        label="observed",
    )
    bottom = 0.3 / (len(result.signal) * (edges[1] - edges[0]))
    return finish(
        ax, xlabel=_SYMBOLS[result.statistic], ylabel="probability density", yscale="log", ylim=(bottom, None)
    )
