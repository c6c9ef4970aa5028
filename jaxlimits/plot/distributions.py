"""The distributions of a test statistic."""

from typing import Any

import numpy as np

from jaxlimits.inference.toy_statistics import ToyStatistics
from jaxlimits.plot.axes import axes_for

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


def toys(result: ToyStatistics, ax: Any = None, *, bins: int = 50) -> Any:
    """Histograms of the toys with and without signal, and a line at the observed value. Returns the axes."""
    ax = axes_for(result, ToyStatistics, "toy_statistics", ax)
    pools = {rf"signal $\mu = {float(result.mu):.4g}$": result.signal, "no signal": result.background}
    everything = np.concatenate([*pools.values(), [result.observed]])
    edges = np.histogram_bin_edges(everything[np.isfinite(everything)], bins)
    for label, values in pools.items():
        # Infinite statistics go in the end bins, and failed toys nowhere.
        kept = np.clip(np.asarray(values)[~np.isnan(values)], edges[0], edges[-1])
        ax.stairs(np.histogram(kept, edges, density=True)[0], edges, label=label)
    ax.axvline(
        float(np.clip(result.observed, edges[0], edges[-1])), color="black", linestyle="--", label="observed"
    )
    ax.set(xlabel=_SYMBOLS[result.statistic], ylabel="probability density", yscale="log")
    ax.legend(frameon=False)
    return ax
