"""All the outcomes of a few counts as a source of data sets, and their tally.

A hypothesis gets a box of outcomes that leaves out less than the tolerance. The box also reaches
as far around the observed counts, so that a small tail is right in relative terms too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlimits.calculators.exact.pruning import likely_outcomes, outcomes_at
from jaxlimits.calculators.exact.recall import Recall, keys_of
from jaxlimits.calculators.sampling.population import Population, RowProgram, Weights
from jaxlimits.calculators.sampling.source import STATIC, DataSource, Weighed
from jaxlimits.calculators.sampling.tally import Tails, Tally, count_at_least, running_sums
from jaxlimits.errors import InputError
from jaxlimits.model.priors import Rule
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.batches import in_chunks, rows_kept
from jaxlimits.numerics.poisson_tails import positive, window
from jaxlimits.numerics.status import Status, code
from jaxlimits.statistics.definitions import Form, Statistic
from jaxlimits.statistics.evaluation import (
    BACKGROUND,
    SIGNAL,
    Trial,
    evaluate,
    evaluate_again,
    summary_size,
    trial_of,
)
from jaxlimits.tracing.backend import compiled, detached, is_eager, scan, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value, known

# The most probability that failed fits may hold.
_MOST_FAILED = 1e-3
# Quadrature nodes are summed in blocks of this size, which divides the size of every rule.
NODE_BLOCK = 4
# The origin of the observed data, and of the rows past the end.
_NEITHER = -1


class Mixture(NamedTuple):
    """Q sets of rates for the D counts, with their weights."""

    rates: Value
    log_weights: Value


@compiled
def mixture_at(rates: Program, rule: Rule, x: Array, data: Any) -> Mixture:
    return Mixture(positive(jax.vmap(lambda x: rates(x, data)[0])(rule.points(x))), rule.log_weights)


def require_few_outcomes(total: Value, most: int) -> None:
    if (total := known(total)) is not None and total >= most:
        raise InputError(
            f"an exact sum needs at least {total:.3g} outcomes here, more than max_outcomes={most}. "
            "Use calculator=jl.Toys(...)."
        )


class _Grids(NamedTuple):
    """Row 0 is the observed data, and then come two boxes of outcomes: without signal, and with."""

    data: Any
    varies: Array  # [D]
    lowest: Value  # [2, D]
    widths: Array
    sizes: Value  # [2]


class _Table(NamedTuple):
    values: Array
    counts: Value  # zero where a datum does not vary
    log_factorials: Array
    origin: Value  # the hypothesis whose box holds the row


@compiled
def _enumerate(grids: _Grids, indices: Array) -> tuple[Any, Array, Array, Array]:
    observed, unravel = ravel_pytree(grids.data)

    def row(index: Array) -> tuple[Any, Array, Array, Array]:
        box = (index > grids.sizes[0]).astype(int)
        widths = grids.widths[box]
        digits = (index - 1 - box * grids.sizes[0]) // (jnp.cumprod(widths) // widths) % widths
        is_outcome = (index > 0) & (index <= jnp.sum(grids.sizes))
        counts = jnp.where(grids.varies & is_outcome, grids.lowest[box] + digits, 0.0)
        origin = jnp.where(is_outcome, jnp.where(box == 0, BACKGROUND, SIGNAL), _NEITHER)
        data = unravel(jnp.where(grids.varies & is_outcome, counts, observed))
        return data, counts, jnp.sum(jax.scipy.special.gammaln(counts + 1)), origin

    return jax.vmap(row)(indices)


def _table_rows(shared: tuple[_Grids, Trial | None], indices: Array, used: Array) -> _Table:
    grids, trial = shared
    data, counts, log_factorials, origin = _enumerate(grids, indices)
    signed = log_factorials if trial is None else evaluate(trial, (data, indices == 0), used).signed
    return _Table(signed, counts, log_factorials, origin)


@compiled
def _as_data(data: Any, numbers: Value) -> Any:
    return jax.vmap(ravel_pytree(data)[1])(numbers)


def _fitted_rows(shared: tuple[Any, Trial, Array, Array], indices: Array, used: Array) -> Any:
    """Row 0 is the observed data."""
    numbers, summaries = (np.asarray(rows).take(indices, axis=0, mode="clip") for rows in shared[2:])
    return evaluate_again(shared[1], (_as_data(shared[0], numbers), indices == 0, summaries), used)


def _probabilities(table: _Table, mixture: Mixture, varies: Array) -> Array:
    logs = xp.log(xp.where(varies, mixture.rates, 1.0))
    offsets = mixture.log_weights - xp.sum(xp.where(varies, mixture.rates, 0.0), axis=1)
    block = min(NODE_BLOCK, len(logs))

    def add(total: Value, nodes: tuple[Value, Value]) -> tuple[Value, None]:
        return total + xp.sum(
            xp.exp(nodes[0] @ table.counts.T + nodes[1] - table.log_factorials), axis=0
        ), None

    blocks = logs.reshape(-1, block, len(varies)), offsets.reshape(-1, block, 1)
    return scan(add, xp.zeros(len(table.counts)), blocks)[0]


class _ExactTally(Tally):
    def __init__(self, table: _Table, order: Value, chances: Value, tolerance: float, status: Value) -> None:
        """`chances` has a column for each hypothesis, and two more from a coarser quadrature."""
        # Outcome by outcome, since the sums of two rules that are both too coarse can agree by chance.
        misses = xp.abs(detached(chances[:, :2] - chances[:, -2:]))
        self._keys, self._sums = (
            -table.values[order],
            running_sums(xp.hstack([chances[:, :2], misses])[order]),
        )
        self.misweighed = self._sums[-1, 2 + BACKGROUND]
        lost = xp.max(xp.sum(xp.where(xp.isnan(table.values)[:, None], detached(chances), 0.0), axis=0))
        end = rows_kept(xp.sum(table.origin == BACKGROUND) + 1, len(order))
        self.observed, self.members = table.values[0], table.values[:end]
        self.rows = table._replace(origin=table.origin[:, None] == np.array([SIGNAL, BACKGROUND]))
        self.weights = Weights(chances[:end, BACKGROUND], np.float64(np.inf), tolerance + lost)
        self.resolution, self.bound, self.failed = self.weights.slack, 2 * self.weights.slack, np.int64(0)
        failed = xp.isnan(self.observed) | (lost > _MOST_FAILED)
        self.status = code(
            (status != Status.OK, Status.TOO_MANY_OUTCOMES), (failed, Status.TOO_MANY_FAILURES)
        )

    def tails(self, value: Array) -> Tails:
        sums = self._sums[count_at_least(self._keys, value)]
        chance, error = sums[..., :2], detached(sums[..., 2:]) + self.weights.slack
        relative = xp.sum(error / detached(chance), axis=-1)
        return Tails(
            chance[..., SIGNAL], chance[..., BACKGROUND], error[..., SIGNAL], error[..., BACKGROUND], relative
        )

    def quantile(self, chance: Value, hypothesis: int = BACKGROUND) -> Array:
        return -self._keys[
            xp.minimum(xp.searchsorted(detached(self._sums[1:, hypothesis]), chance), len(self._keys) - 1)
        ]


class _ReweightableOutcomes(NamedTuple):
    source: "Outcomes"
    table: _Table
    data: Any

    def weights(self, truth: Value) -> Value:
        mixture = mixture_at(self.source.rates, self.source.rules[0], truth, self.data)
        return xp.where(
            self.table.origin == BACKGROUND, _probabilities(self.table, mixture, self.source.varies), 0.0
        )

    def errors(self, influence: Value) -> Value:
        return xp.zeros(len(influence))

    def effective_size(self, weights: Array) -> Array:
        """Beyond the box, the sum cannot tell."""
        return xp.where(xp.sum(weights) > 1e3 * self.source.tolerance, np.inf, 0.0)

    def losses(self, is_lost: Array, weights: Array) -> tuple[Value, Value]:
        return np.int64(0), xp.sum(xp.where(is_lost, weights, 0.0)) > 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Outcomes(DataSource):
    rates: Program  # (x, data) -> the mean of each datum, and its kind
    varies: Array
    rules: tuple[Rule, ...]  # with priors, a coarser one follows
    tolerance: float = field(metadata=STATIC)
    most: int = field(metadata=STATIC)  # outcomes in a plain call

    is_smooth = True
    what = "this sum over several counts"

    def _window(self, data: Any, truth: Array) -> tuple[Array, Array]:
        """Half of the tolerance goes to the tails of the counts, and half to corners or light nodes."""
        rates, log_weights = detached(mixture_at(self.rates, self.rules[0], truth, data))
        tolerance, observed = self.tolerance, xp.concatenate([xp.ravel(d) for d in jax.tree.leaves(data)])
        matters = xp.append(log_weights > np.log(0.5 * tolerance / len(rates)), True)[:, None]
        low, high = window(xp.vstack([rates, detached(observed)]), 0.25 * tolerance / len(observed))
        return xp.min(xp.where(matters, low, np.inf), axis=0), xp.max(xp.where(matters, high, 0.0), axis=0)

    def _hull(self, problem: Problem, others: Array, used: Array) -> tuple[Array, Array]:
        ends = scan(lambda _, truth: (None, self._window(problem.data, truth)), None, others)[1]
        return (
            xp.min(xp.where(used[:, None], ends[0], np.inf), 0),
            xp.max(xp.where(used[:, None], ends[1], 0.0), 0),
        )

    def _likely_table(self, grids: _Grids, trial: Trial, recall: Recall) -> _Table:
        """For a plain call. An outcome that is in both boxes is fitted once."""
        varies = np.asarray(self.varies)
        observed = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(grids.data)])
        parts = [(np.zeros((1, len(varies))), np.zeros(1), np.array([_NEITHER]))]
        for box, hypothesis in enumerate((BACKGROUND, SIGNAL)):
            rates = mixture_at(self.rates, self.rules[0], trial.truths[hypothesis], grids.data).rates
            lowest, widths, kept = grids.lowest[box] * varies, grids.widths[box], np.arange(grids.sizes[box])
            if len(rates) == 1:
                own = lowest[varies], widths[varies], rates[0][varies]
                kept = likely_outcomes(*own, observed[varies], 0.5 * self.tolerance)
            parts.append((*outcomes_at(lowest, widths, kept), np.full(len(kept), hypothesis)))
        counts, *rest = map(np.concatenate, zip(*parts, strict=True))
        _, first, copies = np.unique(keys_of(counts[1:]), return_index=True, return_inverse=True)
        distinct = counts[1:].take(first, axis=0)
        summaries = recall.fits(trial.denominator, distinct, summary_size(trial))
        # Side by side, all rows wait for one that needs both fits.
        order = np.argsort(~np.isnan(summaries[:, 0]), kind="stable")
        numbers = np.vstack([observed, np.where(varies, distinct.take(order, axis=0), observed)])
        shared = grids.data, trial, numbers, np.vstack([np.nan * summaries[0], summaries.take(order, axis=0)])
        signed, found = in_chunks(_fitted_rows, shared, len(numbers), self.capacity, self.batching)
        back = 1 + np.argsort(order, kind="stable")
        recall.keep(trial.denominator, distinct, found.take(back, axis=0))
        return _Table(signed[np.append(0, back[copies])], counts, *rest)

    def _table(
        self, data: Any, windows: list[tuple[Array, Array]], trial: Trial | None, recall: Recall | None = None
    ) -> tuple[_Table, _Grids, Array]:
        lowest, highest = (xp.stack([w[end] for w in (windows[0], windows[-1])]) for end in (0, 1))
        widths = xp.where(self.varies, highest - lowest + 1, 1.0)
        sizes = xp.prod(widths, axis=1) * np.array([1, len(windows) - 1])
        require_few_outcomes(xp.sum(sizes), self.most)
        fits = xp.sum(sizes) < rows_kept(self.most, self.capacity)
        widths, sizes = xp.where(fits, widths, 1).astype(int), xp.where(fits, sizes, 0).astype(int)
        grids = _Grids(detached(data), self.varies, lowest, widths, sizes)
        if trial is not None and len(windows) == 2 and is_eager() and fits and self.varies.any():
            return self._likely_table(grids, trial, recall or Recall()), grids, code()
        table = in_chunks(
            _table_rows, (grids, detached(trial)), 1 + xp.sum(sizes), self.capacity, self.batching
        )
        return table, grids, code((~fits, Status.TOO_MANY_OUTCOMES))

    def _chances(self, table: _Table, data: Any, truths: Array, homes: tuple[int, int]) -> Array:
        """`homes` are the boxes of the two hypotheses."""
        columns = [
            xp.where(
                table.origin == home,
                _probabilities(table, mixture_at(self.rates, rule, truth, data), self.varies),
                0.0,
            )
            for rule in self.rules
            for truth, home in zip((truths[SIGNAL], truths[BACKGROUND]), homes, strict=True)
        ]
        return xp.stack(columns, axis=1)

    def _sorted(
        self,
        problem: Problem,
        statistic: Statistic,
        truths: Array,
        windows: list[tuple[Array, Array]],
        recall: Recall | None = None,
    ) -> tuple[_Table, Array, Array]:
        table, _, status = self._table(
            problem.data, windows, trial_of(problem, statistic, truths, self.batching), recall
        )
        is_row = (table.origin != _NEITHER) | (np.arange(len(table.origin)) == 0)
        table = table._replace(values=xp.where(is_row, statistic.of_signed(table.values), np.nan))
        return table, xp.argsort(-table.values), status

    def tally(
        self, problem: Problem, statistic: Statistic, truths: Array, recall: Recall | None = None
    ) -> Tally:
        windows = [self._window(problem.data, truths[h]) for h in (BACKGROUND, SIGNAL)]
        table, order, status = self._sorted(problem, statistic, truths, windows, recall)
        chances = self._chances(table, problem.data, truths, (SIGNAL, BACKGROUND))
        return _ExactTally(table, order, chances, self.tolerance, status)

    def tallies(self, problem: Problem, statistic: Statistic) -> Callable[[Array], Tally]:
        return partial(self.tally, problem, statistic, recall=Recall())

    def blank_rows(self) -> _Table:
        zeros = np.zeros(size := rows_kept(1, self.capacity))
        return _Table(zeros, np.zeros((size, len(self.varies))), zeros, np.zeros((size, 2), bool))

    def weighed(self, problem: Problem, truths: Array, direction: Array, rows: _Table) -> Weighed:
        def chances(source: Outcomes, truth: Array) -> Array:
            mixture = mixture_at(source.rates, source.rules[0], truth, detached(problem.data))
            return _probabilities(rows, mixture, source.varies)

        both = jnp.where(rows.origin, jax.vmap(partial(chances, self), out_axes=1)(truths[:2]), 0.0)
        slopes = jax.jvp(partial(chances, detached(self)), (detached(truths[SIGNAL]),), (direction,))[1]
        return Weighed(rows.values, both, jnp.where(rows.origin[:, SIGNAL], slopes, 0.0), both[:, BACKGROUND])

    def population(self, problem: Problem, truth: Array) -> Population:
        data = problem.data
        table, grids, status = self._table(data, [self._window(data, truth)], None)
        chances = self._chances(table, data, xp.stack([truth, truth]), (BACKGROUND, BACKGROUND))
        slack, count = self.tolerance + xp.sum(xp.abs(chances[:, 0] - chances[:, -1])), 1 + grids.sizes[0]

        def map_rows(program: RowProgram, shared: Any) -> Any:
            def rows(inputs: Any, indices: Array, used: Array) -> Any:
                return program(inputs[1], _enumerate(inputs[0], indices)[0], used)

            return in_chunks(rows, (grids, shared), count, self.capacity, self.batching)

        return Population(map_rows, count, Weights(chances[:, 0], np.float64(np.inf), slack), status)

    def retally(
        self, problem: Problem, statistic: Statistic, truths: Array, others: Array, used: Array
    ) -> Callable[[Problem, Array, Array], Tally]:
        if statistic.form is Form.SIMPLE_RATIO:
            return super().retally(problem, statistic, truths, others, used)
        # The other statistics do not depend on the observed data, so one table serves all.
        hull = self._hull(problem, others, used)
        table, order, status = self._sorted(problem, statistic, truths, [hull])

        def tally(other: Problem, truths: Array, value: Array) -> Tally:
            chances = self._chances(table, problem.data, truths, (BACKGROUND, BACKGROUND))
            made = _ExactTally(table, order, chances, self.tolerance, status)
            made.observed = value
            return made

        return tally

    def reweightable(
        self, problem: Problem, statistic: Statistic, truths: Array
    ) -> tuple[_ReweightableOutcomes, Callable[[Array], Array], Array]:
        hull = self._hull(problem, truths, np.ones(len(truths), bool))
        table, _, status = self._table(problem.data, [hull], None)
        return (
            _ReweightableOutcomes(self, table, problem.data),
            lambda at: self._sorted(problem, statistic, at, [hull])[0].values,
            status,
        )
