"""The p-values of exclusion and of discovery, along a signal strength or a mass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.batch.contours import scale_for
from jaxlimits.limits.hypotest import HypotestResult
from jaxlimits.limits.significance import SignificanceResult
from jaxlimits.planning import z_to_p
from jaxlimits.plot.axes import RED, draw_bands, finish, series
from jaxlimits.plot.blinding import marks_blinding
from jaxlimits.plot.layout import axes_or_new, dots, small_type, stroke
from jaxlimits.plot.text import level, signal_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@marks_blinding
def cls(
    results: HypotestResult | Sequence[HypotestResult], ax: Axes | None = None, *, cl: float = 0.95
) -> Axes:
    """CLs against the signal, with its expected bands.

    Args:
        results: Results of `jl.hypotest` at two or more signals: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        cl: The confidence level. A line is drawn at 1 − cl.

    Returns:
        The axes.

    Example:
        >>> ax = jl.plot.cls([jl.hypotest(jl.models.gaussian(1.0), 0.0, mu) for mu in (1.0, 2.0, 3.0)])
    """
    (found, mu), ax = series(results, HypotestResult, "hypotest"), axes_or_new(ax)
    draw_bands(ax, mu, found.expected, found.bands)
    ax.errorbar(
        mu, found.cls, found.cls_error, label="observed", **dots(fmt="o-", linewidth=stroke(), capsize=0)
    )
    ax.axhline(1 - cl, color=RED, linewidth=stroke(), label=level(cl))
    ax.set(xscale=scale_for(mu), xlabel=signal_label(getattr(found, "parameter", "mu")))
    return finish(ax, "upper right", ylabel=r"CL$_s$", xlim=mu[[0, -1]], ylim=(0, 1.02))


@marks_blinding
def local_p0(
    results: SignificanceResult | Sequence[SignificanceResult],
    ax: Axes | None = None,
    *,
    x: ArrayLike | Sequence[float],
) -> Axes:
    """The local p-value of no signal against a mass, observed and expected, with lines at whole σ.

    Args:
        results: Results of `jl.significance`: a list, or a batch from `jax.vmap`.
        ax: The axes to draw on. By default, those of a new figure.
        x: The place of each result.

    Returns:
        The axes.

    Example:
        >>> found = [jl.significance(jl.models.gaussian(1.0), excess) for excess in (1.0, 3.0, 0.5)]
        >>> ax = jl.plot.local_p0(found, x=[120, 125, 130])
    """
    (found, x), ax = series(results, SignificanceResult, "significance", x), axes_or_new(ax)
    expected = np.asarray(z_to_p(found.expected_z))
    ax.plot(x, expected, "--", color="black", linewidth=stroke(), label="expected with signal")
    ax.plot(x, found.p_value, color="black", linewidth=stroke(), label="observed")
    if found.is_bound is not None and found.is_bound.any():
        ax.plot(x[found.is_bound], found.p_value[found.is_bound], "v", color="black", label="upper bound")
    values = np.append(expected, found.p_value)
    bottom = min(np.min(values, where=values > 0, initial=1.0) / 10, 1e-4)
    sigmas = np.arange(1, 38)
    sigmas = sigmas[np.asarray(z_to_p(sigmas)) > bottom]
    for z in sigmas[:: 1 + len(sigmas) // 10]:
        ax.axhline(p := float(z_to_p(z)), color=RED, linestyle=":", linewidth=stroke(0.5))
        beside = ax.get_yaxis_transform()
        ax.text(1.01, p, rf"${z}\sigma$", color=RED, va="center", size=small_type(), transform=beside)
    ax.set(xscale=scale_for(x))
    return finish(ax, xlabel="mass", ylabel="local $p_0$", yscale="log", ylim=(bottom, 1), xlim=x[[0, -1]])
