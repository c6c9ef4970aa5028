"""Toy maps of Poisson counts with no nuisance parameter, where a matrix product stands for most fits.

A p-value only asks whether a toy's t reaches a threshold. The perfect fit bounds t from above and the table's
best row from below. A sample of fits tells the chance that a toy just short of a threshold would reach it.
The likeliest such toys are fitted, until the others add up to less than the statistical error. Those
count by their chances.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.base import BANDS
from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.toys.draws import Draws, Generator
from jaxlimits.fitting.many import Plan, Requests, fit_many
from jaxlimits.intervals.points import Fitted, has_nuisance
from jaxlimits.model.data import has_only_counts
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem, counts_at, given, with_data
from jaxlimits.numerics import tails
from jaxlimits.numerics.batches import Batching
from jaxlimits.regions.table import Table, log_likelihoods, rates_at
from jaxlimits.statistics.definitions import TIE
from jaxlimits.statistics.evaluation import BACKGROUND, SIGNAL
from jaxlimits.tracing.backend import compiled, take
from jaxlimits.tracing.trees import Array, Value

_DRAWN_AT_ONCE, _FITTED_AT_ONCE = 1024, 256
# The table is finest around the points with a threshold below this.
_FOCUS = 20.0
# In units of a p-value's error: what the toys that count by their chances may add to it.
_UNFITTED = 0.75
# So many fits, at so many points, measure how far the table falls short.
_PILOT_TOYS, _PILOT_POINTS = 16, 32


@compiled
def _draw(problem: Problem, generator: Generator, x: Array, pool: Value, numbers: Array) -> tuple[Any, Array]:
    """The same toys as those of a test of this point, and their counts. The rates are computed once."""

    def one(number: Array) -> tuple[Any, Array]:
        key = jax.random.fold_in(jax.random.fold_in(generator.key, pool), generator.first + number)
        data = generator.data(jax.random.split(key)[1], x, problem.data)
        return data, with_data(problem, data).likelihood.counts(x)[0]

    return jax.lax.map(one, numbers, batch_size=128)


@compiled
def _fit(problem: Problem, rows: tuple[Any, Array], used: Value) -> Array:
    """By how much a fit from each start lowers −2 ln L."""
    data, starts = rows
    likelihood = problem.likelihood
    observations = jax.vmap(likelihood.observe)(data)
    tries = 1 * (np.arange(len(starts)) < used)
    requests = Requests.of(observations, problem.box, starts[:, None], tries, is_exact=True)
    # The table has already chosen the valley.
    terrain = replace(problem.terrain, grid=None, probed=None, toy_starts=None)
    plan = Plan(problem.poi, terrain, Batching(len(starts), 1), starts[0])
    at_start = jax.vmap(lambda own, x: given(likelihood, own).evaluate(x)[0])(observations, starts)
    # An unfinished fit still bounds the minimum.
    return jnp.fmax(2 * (at_start - fit_many(likelihood, requests, plan).value), 0.0)


def _gains(problem: Problem, data: Any, starts: np.ndarray) -> np.ndarray:
    gains = np.zeros(len(starts))
    for first in range(0, len(starts), _FITTED_AT_ONCE):
        rows = np.arange(first, min(first + _FITTED_AT_ONCE, len(starts)))
        padded = take((data, starts), np.resize(rows, _FITTED_AT_ONCE))
        gains[rows] = _fit(problem, padded, np.int64(len(rows)))[: len(rows)]
    return gains


def _toys(problem: Problem, source: Draws, x: np.ndarray, pool: int, size: int) -> Any:
    """In batches, each of data sets and their counts."""
    for first in range(0, size, _DRAWN_AT_ONCE):
        drawn = _draw(problem, source.generator, x, np.int64(pool), first + np.arange(_DRAWN_AT_ONCE))
        yield take(drawn, slice(size - first))


def _best_fits(problem: Problem, near: Table, data: Any, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of the table's best row, and twice what a fit adds to it."""
    rows = near.best_rows(counts)
    return log_likelihoods(counts, near.rates[rows]), _gains(problem, data, near.x[rows])


def suits(model: Model, problem: Problem, source: Source) -> bool:
    is_plain = isinstance(source, Draws) and not source.wants_best_fit and not model.parameter_priors.names
    return (
        is_plain
        and np.sum(problem.jointly) == 2
        and not has_nuisance(problem)
        and has_only_counts(model, problem)
    )


class TableToys(NamedTuple):
    """Arrays alone, which any worker can take."""

    table: Table
    x: np.ndarray  # of each point of the map
    rates: np.ndarray
    thresholds: np.ndarray  # [points, 1 or 6]: t of the data, and its quantiles without signal
    gains: np.ndarray  # ascending: a sample of what a fit adds to the table's t

    @classmethod
    def of(
        cls, problem: Problem, source: Draws, interest: Array, axes: list[Array], fitted: Fitted, null: Any
    ) -> "TableToys | None":
        """None if the likelihood is more than its Poisson terms, or the table would be too large."""
        x, t = np.asarray(fitted.x), np.asarray(fitted.t)
        rates, (observed, at_best) = (
            rates_at(problem, x),
            counts_at(problem.likelihood, fitted.profile.best.x),
        )
        own = 2 * (log_likelihoods(observed, at_best) - log_likelihoods(observed, rates))
        if not np.allclose(own[t < np.inf], t[t < np.inf], rtol=1e-7, atol=1e-6 + 1e-14 * np.sum(observed)):
            return None
        focus, size = np.vstack([at_best, rates[t < _FOCUS]]), source.sizes[SIGNAL]
        if null is not None:
            at_null = counts_at(problem.likelihood, null)[1]
            is_near = 2 * (log_likelihoods(at_null, at_null) - log_likelihoods(at_null, rates)) < _FOCUS
            focus = np.vstack([focus, at_null, rates[is_near]])
        if (table := Table.of(problem, interest, axes, focus)) is None:
            return None
        thresholds = t[:, None]
        if null is not None:
            near, batches = table.near(null, at_null), list(_toys(problem, source, null, BACKGROUND, size))
            best = np.concatenate([np.dot([2, 1], _best_fits(problem, near, *batch)) for batch in batches])
            counts = np.concatenate([batch[1] for batch in batches])
            ranks = size - np.ceil(np.exp(tails.log_cdf(BANDS)) * size).astype(int)
            bands = [np.partition(best - 2 * log_likelihoods(counts, row), ranks)[ranks] for row in rates]
            thresholds = np.column_stack([t, np.where(np.all(rates >= 0, axis=1)[:, None], bands, np.inf)])
        low, gains = np.flatnonzero(thresholds.min(axis=1) < _FOCUS), [np.zeros(1)]
        for turn, i in enumerate(low[:: len(low) // _PILOT_POINTS + 1]):
            pilot = take(next(_toys(problem, source, x[i], SIGNAL, _DRAWN_AT_ONCE)), _pilot_rows(turn))
            gains.append(_best_fits(problem, table.near(x[i], rates[i]), *pilot)[1])
        return cls(table, x, rates, thresholds, np.sort(np.concatenate(gains)))

    def p_values(self, problem: Problem, source: Draws, index: int) -> np.ndarray:
        """The share of the toys of one point that reach each of its thresholds."""
        x, rates, size = self.x[index], self.rates[index], source.sizes[SIGNAL]
        thresholds, reached = self.thresholds[index] - TIE, np.zeros(self.thresholds.shape[1])
        # Even the perfect fit gets a toy this far less than once in 10⁹.
        if thresholds.min() > 2 * len(rates) + 50:
            return reached
        near, observed = self.table.near(x, rates), counts_at(problem.likelihood, x)[0]
        for data, counts in _toys(problem, source, x, SIGNAL, size):
            own = log_likelihoods(counts, rates)
            most = 2 * (log_likelihoods(counts, counts) - own)
            t, starts = np.zeros(len(counts)), np.zeros(len(counts), int)
            if (may_reach := most >= thresholds.min()).any():
                starts[may_reach] = near.best_rows(counts[may_reach])
                t = 2 * (log_likelihoods(counts, near.rates[starts]) - own)
            t[np.all(counts == observed, axis=1)] = self.thresholds[index, 0]
            shortfall = np.where(thresholds <= most[:, None], thresholds - t[:, None], np.inf)
            rows, copies, chances = self._to_fit(counts, shortfall, size)
            t[rows] += _gains(problem, take(data, rows), near.x[starts[rows]])
            chances[copies >= 0] = t[rows[copies[copies >= 0]], None] >= thresholds
            reached += np.sum(chances, axis=0)
        return np.round(reached) / size

    def _to_fit(self, counts: np.ndarray, shortfall: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
        """The toys to fit; for each toy which of those it equals, or −1; and its chance at each threshold."""
        chances = np.where(shortfall <= 0, 1.0, 1 - np.searchsorted(self.gains, shortfall) / len(self.gains))
        is_open = (shortfall > 0) & (shortfall < 2 * self.gains[-1] + 0.01)
        doubtful, copies = np.flatnonzero(is_open.any(axis=1)), np.full(len(counts), -1)
        open_chances, p = (chances * is_open)[doubtful], np.mean(chances, axis=0)
        order = np.argsort(open_chances, axis=0)
        left = np.take_along_axis(
            np.cumsum(np.sort(open_chances, axis=0), axis=0), np.argsort(order, axis=0), 0
        )
        is_fitted = np.any(left > _UNFITTED * len(counts) * np.sqrt(p * (1 - p) / size), axis=1)
        # With few events many toys are the same, and would all err together.
        _, first, kinds, repeats = np.unique(counts[doubtful], True, True, True, axis=0)
        is_chosen = (repeats > 1) | is_fitted[first]
        copies[doubtful] = np.where(is_chosen, np.cumsum(is_chosen) - 1, -1)[kinds.ravel()]
        return doubtful[first[is_chosen]], copies, chances


def _pilot_rows(turn: int) -> slice:
    """All points share their random numbers, so each takes other toys."""
    return slice(turn * _PILOT_TOYS, (turn + 1) * _PILOT_TOYS)
