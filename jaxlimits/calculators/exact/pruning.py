"""Leave out the corners of a box of outcomes. With four counts, they are nine tenths of it."""

import math
from functools import reduce

import numpy as np

from jaxlimits.tracing.trees import Array

# A tail holds the observed outcome, so it stays right in relative terms if this is less unlikely than that.
_UNLIKELY = 1e-6
# Outcomes are left out by whole units of their log-probability, down to this one.
_LEAST_LOG = -2000


def _log_factorials(counts: np.ndarray) -> np.ndarray:
    return np.array([math.lgamma(n + 1) for n in counts])


def _log_chances(counts: np.ndarray, rate: float) -> np.ndarray:
    return counts * math.log(rate) - rate - _log_factorials(counts)


def outcomes_at(lowest: Array, widths: Array, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts at these places in a box, and the logarithm of the product of their factorials."""
    counts, logs = np.empty((len(places), len(widths))), np.zeros(len(places))
    for axis, (low, width) in enumerate(zip(lowest, widths, strict=True)):
        places, digits = np.divmod(places, width)
        counts[:, axis] = low + digits
        logs += _log_factorials(low + np.arange(width))[digits]
    return counts, logs


def likely_outcomes(lowest: Array, widths: Array, rates: Array, observed: Array, budget: float) -> np.ndarray:
    """Places in the box, whose first count runs fastest. The others hold less probability than `budget`."""
    axes = [
        _log_chances(low + np.arange(n), rate) for low, n, rate in zip(lowest, widths, rates, strict=True)
    ]
    logs = reduce(lambda inner, outer: np.add.outer(outer, inner).ravel(), axes)
    at_observed = sum(_log_chances(np.array([n]), rate)[0] for n, rate in zip(observed, rates, strict=True))
    budget *= math.exp(min(at_observed - math.log(_UNLIKELY), 0.0))
    levels = (np.clip(logs, _LEAST_LOG, 0) - _LEAST_LOG).astype(int)
    below = np.cumsum(np.bincount(levels, np.exp(logs)))
    return np.flatnonzero(levels >= np.searchsorted(below, budget))
