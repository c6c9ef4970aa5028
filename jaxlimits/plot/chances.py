"""Power and coverage."""

from typing import Any

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.limits.power import ChanceResult
from jaxlimits.plot.axes import SIGNAL, axes_or_new, finish, single


def _chance(result: ChanceResult, ax: Any, call: str) -> Any:
    found = single(result, ChanceResult, call)
    if found._quantity.lower() != call:
        raise InputError(f"this plots a result of jl.{call}. Use jl.plot.{found._quantity.lower()}.")
    ax, order = axes_or_new(ax), np.argsort(np.ravel(found.mu))
    mu, value, error = (np.ravel(column)[order] for column in (found.mu, found.value, found.error))
    (line,) = ax.plot(mu, value, marker="o" if len(mu) < 15 else None, label=found.method)
    ax.fill_between(mu, value - error, value + error, color=line.get_color(), alpha=0.3, linewidth=0)
    ax.axhline(1 - found.cl if call == "power" else found.cl, color="grey", linestyle=":", zorder=1)
    return finish(ax, xlabel=SIGNAL, ylabel=r"power $M_0(\mu)$" if call == "power" else "coverage")


def power(result: ChanceResult, ax: Any = None) -> Any:
    """The power against the signal, with a line at the size of the test. Returns the axes."""
    return _chance(result, ax, "power")


def coverage(result: ChanceResult, ax: Any = None) -> Any:
    """The coverage against the true signal, with a line at the nominal level. Returns the axes."""
    return _chance(result, ax, "coverage")
