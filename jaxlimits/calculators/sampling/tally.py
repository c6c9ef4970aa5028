"""The distribution of a statistic with and without signal, as weighted data sets, and its tails."""

import abc
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.base import Criterion
from jaxlimits.calculators.sampling.population import Weights
from jaxlimits.numerics import tails as normal
from jaxlimits.statistics.definitions import TIE
from jaxlimits.statistics.evaluation import BACKGROUND
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt


class Tails(NamedTuple):
    """The chances of a statistic at least as large as some value, with their errors."""

    signal: Value
    background: Value
    signal_error: Array
    background_error: Array
    ratio_error: Array  # relative, of signal / background


def count_at_least(keys: Array, value: Array) -> Array:
    """How many statistics reach `value`. `keys` are their negatives, sorted."""
    return xp.searchsorted(keys, TIE * (1 + 1e-3 * xp.minimum(xp.abs(value), 1e9)) - value, side="right")


def running_sums(columns: Array) -> Array:
    return xp.concatenate([xp.zeros((1, columns.shape[1])), xp.cumsum(columns, axis=0)])


class Tally(abc.ABC):
    observed: Value
    # The statistics of the data sets without signal, in an order that no tested signal changes.
    members: Value
    weights: Weights
    # A tail of at most `resolution` is beyond reach, and is reported as below `bound`.
    resolution: Value
    bound: Value
    failed: Value
    status: Value
    # How much of the probability without signal a quadrature may have put on the wrong data sets.
    misweighed: Value = 0.0
    # What a `DataSource` needs to weigh the same data sets again.
    rows: Value = None

    @abc.abstractmethod
    def tails(self, value: Value) -> Tails: ...

    @abc.abstractmethod
    def quantile(self, chance: Value, hypothesis: int = BACKGROUND) -> Array:
        """The largest statistic whose tail holds at least `chance`."""

    def exclusion(self, value: Array, criterion: Criterion) -> tuple[Array, Array]:
        """About how many standard deviations past exclusion a statistic lies, and the error of that."""
        if criterion.is_two_sided:
            return self._past_upper_edge(value, criterion.alpha)
        tails = self.tails(value)
        p = tails.signal / xp.where(criterion.ratio, tails.background, 1.0)
        depth = xp.where(tails.signal > 0, safe_sqrt(-2 * xp.log(p)), np.inf)
        relative = xp.where(criterion.ratio, tails.ratio_error, tails.signal_error / tails.signal)
        error = xp.where(relative < np.inf, relative / xp.maximum(depth, 1.0), 0.0)
        return xp.where(xp.isnan(value), np.nan, depth - criterion.depth), error

    def _past_upper_edge(self, signed: Array, alpha: Value) -> tuple[Array, Array]:
        """`exclusion` by the size of a signed statistic. No excess lies past the upper edge."""
        size = xp.maximum(signed, 0.0)
        deficit, others, total = (self.tails(v) for v in (size, 2 * TIE - size, np.float64(-np.inf)))
        p = xp.clip(deficit.signal + xp.maximum(total.signal - others.signal, 0.0), 0.0, 1.0)
        toys = self.weights.toys
        error = xp.where(
            toys < np.inf, xp.sqrt(p * (1 - p) / toys), deficit.signal_error + others.signal_error
        )
        z = -normal.quantile(p / 2)
        height = z + normal.quantile(alpha / 2) - safe_sqrt(-signed)
        error = xp.where(p > error, error / 2 * xp.exp(-normal.log_pdf(z)), 0.0)
        return xp.where(xp.isnan(signed), np.nan, height), error

    def exclusion_at_quantile(self, chance: Array, criterion: Criterion) -> tuple[Array, Array]:
        """The same for the outcome at a quantile without signal, whose place is itself uncertain."""
        height, error = self.exclusion(self.quantile(chance), criterion)
        step = xp.sqrt(chance * (1 - chance) / self.weights.toys)
        misplaced = xp.where(self.misweighed > 0, self.tails(self.quantile(chance)).background_error, 0.0)
        step += xp.minimum(misplaced, 0.9 * xp.minimum(chance, 1 - chance))
        above, below = (self.exclusion(self.quantile(chance + s), criterion)[0] for s in (-step, step))
        return height, xp.hypot(error, xp.where(xp.isfinite(above - below), (above - below) / 2, 0.0))

    def verdict(self, value: Array, criterion: Criterion) -> tuple[Array, Array]:
        """`exclusion`, but negative also where the test lacks the power that the criterion asks for."""
        surplus = partial(self.exclusion_at_quantile, criterion.threshold_power, criterion)
        return criterion.weakened(self.exclusion(value, criterion), surplus)
