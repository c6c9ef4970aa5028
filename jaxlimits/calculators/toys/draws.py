"""Toys as a source of data sets, and their tally.

Where the model's sampler is known to match its density, a toy counts for both hypotheses, with the
weight p(x) / Σₖ nₖ pₖ(x) over the pools k (the balance heuristic of multiple importance sampling).
No weight then exceeds that of a plain toy, and a tail that one pool never reaches is filled by another.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.sampling.population import Population, RowProgram, Weights
from jaxlimits.calculators.sampling.source import STATIC, DataSource, Weighed
from jaxlimits.calculators.sampling.tally import Tails, Tally, count_at_least, running_sums
from jaxlimits.calculators.toys.reweighting import (
    MOST_FAILED,
    ReweightableToys,
    log_density,
    relative_densities,
)
from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.numerics.batches import Batching, in_chunks, map_used, once_each, platform
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.status import Status, code
from jaxlimits.statistics.definitions import Statistic
from jaxlimits.statistics.evaluation import BACKGROUND, SIGNAL, Trial, evaluate, trial_of
from jaxlimits.tracing.backend import compiled, detached, select, xp
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# No toy in a tail: its chance is below 3/n at 95% confidence.
_UNSEEN = 3.0
# The random stream of a population is apart from those of the pools that judge it.
_POPULATION_STREAM, _FAMILY_STREAM = 4, 8


class _Pool(NamedTuple):
    keys: Array  # minus the statistics, sorted, with the failed ones last
    size: Value  # without the failed ones
    sums: Array | None  # running sums of `_moments`, unless the toys are plain
    hypothesis: int

    def moments(self, value: Array) -> Array:
        reached = count_at_least(self.keys, value)
        if self.sums is not None:
            return self.sums[reached]
        return reached[..., None] * _moments(np.eye(2)[self.hypothesis] / self.size)


def _moments(weights: Array) -> Array:
    signal, background = weights[..., SIGNAL], weights[..., BACKGROUND]
    return xp.stack([signal, background, signal**2, background**2, signal * background], axis=-1)


def _pool(values: Array, weights: Value | None, hypothesis: int) -> _Pool:
    size = xp.sum(~xp.isnan(values))
    if weights is None:
        return _Pool(xp.sort(-values), size, None, hypothesis)
    order = xp.argsort(-values)
    return _Pool(
        -values[order], size, running_sums(_moments(weights[order] * len(values) / size)), hypothesis
    )


class ToyTally(Tally):
    def __init__(self, observed: Value, values: list[Value], weights: list[Value] | None = None) -> None:
        self._pools = [_pool(v, weights and weights[k], k) for k, v in enumerate(values)]
        self.values, self.observed, self.members = values, observed, values[BACKGROUND]
        size, total = self._pools[BACKGROUND].size, sum(map(len, values))
        self.weights = Weights(xp.broadcast_to(1 / size, self.members.shape), size * 1.0, np.float64(0))
        self.resolution, self.bound = 0.0, xp.minimum(_UNSEEN / size, 1.0)
        self.failed = total - sum(pool.size for pool in self._pools)
        self.status = code(
            (xp.isnan(observed) | (self.failed > MOST_FAILED * total), Status.TOO_MANY_FAILURES)
        )

    def tails(self, value: Array) -> Tails:
        signal = background = by_signal = by_background = shared = 0.0
        for pool in self._pools:
            s, b, ss, bb, sb = xp.moveaxis(pool.moments(value), -1, 0)
            signal, background, shared = signal + s, background + b, shared + sb - s * b / pool.size
            by_signal, by_background = (
                by_signal + ss - s**2 / pool.size,
                by_background + bb - b**2 / pool.size,
            )
        relative = by_signal / signal**2 + by_background / background**2 - 2 * shared / (signal * background)
        return Tails(signal, background, safe_sqrt(by_signal), safe_sqrt(by_background), safe_sqrt(relative))

    def quantile(self, chance: Value, hypothesis: int = BACKGROUND) -> Array:
        keys, size = self._pools[hypothesis][:2]
        return -keys[
            xp.clip(xp.ceil(xp.nan_to_num(chance) * size) - 1, 0, xp.maximum(size - 1, 0)).astype(int)
        ]


class Generator(NamedTuple):
    key: Value
    first: Value
    parameters: Program  # (key, box, data) -> draws from the priors
    data: Program  # (key, x, data) -> a data set
    averaged: Array


class _Order(NamedTuple):
    """Row 0 is the observed data, and the pools follow."""

    generator: Generator
    box: Box
    data: Any
    truths: Value
    sizes: Value
    stream: Value
    likelihood: Likelihood | None  # to reweight with


class _Toy(NamedTuple):
    data: Any
    is_observed: Array
    draws: Value  # from the priors
    weights: Value | None


def _draw_one(order: _Order, index: Array) -> _Toy:
    generator, ends = order.generator, jnp.cumsum(order.sizes)
    pool = jnp.minimum(jnp.sum(index > ends), len(ends) - 1)
    number = generator.first + index - 1 - (ends - order.sizes)[pool]
    key = jax.random.fold_in(jax.random.fold_in(generator.key, order.stream + pool), number)
    parameter_key, data_key = jax.random.split(key)
    draws = generator.parameters(parameter_key, order.box, order.data)
    truths = jnp.where(generator.averaged, draws, order.truths)
    data = select(index == 0, order.data, generator.data(data_key, truths[pool], order.data))
    if order.likelihood is None:
        return _Toy(data, index == 0, draws, None)
    logs = jax.vmap(partial(log_density, order.likelihood, data))(truths)
    return _Toy(data, index == 0, draws, jnp.exp(logs - jax.nn.logsumexp(logs, b=order.sizes))[:2])


@compiled
def _draw(order: _Order, indices: Array, used: Array) -> _Toy:
    # Side by side, all draws wait for the last one to be accepted.
    width = len(indices) if platform() != "cpu" else min(len(indices), 128)
    return map_used(partial(_draw_one, order), indices, used, width)


def _signed_rows(trial: Trial, rows: tuple[Any, Array], used: Array) -> Array:
    return once_each(lambda rows, used: evaluate(trial, rows, used).signed, rows, used)


def _toy_rows(shared: tuple[_Order, Trial], indices: Array, used: Array) -> tuple[Array, Array | None]:
    order, trial = shared
    data, is_observed, _, weights = _draw(order, indices, used)
    return _signed_rows(trial, (data, is_observed), used), weights


def _statistic_rows(shared: tuple[Trial, Any], indices: Array, used: Array) -> Array:
    trial, data = shared
    taken = xp.minimum(indices, len(jax.tree.leaves(data)[0]) - 1)
    rows = jax.tree.map(lambda leaf: xp.asarray(leaf)[taken], data), indices == 0
    return _signed_rows(trial, rows, used)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draws(DataSource):
    generator: Generator
    # The toys of each pool: with signal, without, and if they are reweighted at the best fit.
    sizes: tuple[int, ...] = field(metadata=STATIC)
    holds_auxiliary: bool = field(metadata=STATIC)  # whether toys keep the observed auxiliary data

    is_random = True
    what = "a result from toys"

    @property
    def wants_best_fit(self) -> bool:
        return len(self.sizes) > 2

    def for_signal_alone(self) -> "Draws":
        return replace(self, capacity=1, sizes=(self.sizes[SIGNAL], 1, *self.sizes[2:]))

    def rows(
        self, problem: Problem, statistic: Statistic, truths: Array, wanted: np.ndarray | None = None
    ) -> tuple[Array, Array | None]:
        """The statistics and weights of the observed data and of all toys, or of the rows that are `wanted`.

        Those begin with row 0, and are for a plain call.
        """
        sizes, batching = self.sizes, self.batching
        likelihood = problem.likelihood if self.wants_best_fit else None
        order = _Order(
            self.generator, problem.box, problem.data, truths, np.array(sizes), np.int64(0), likelihood
        )
        shared = order, trial_of(problem, statistic, truths, batching)
        count = 1 + sum(sizes) if wanted is None else len(wanted)

        def chunk(shared: tuple[_Order, Trial], indices: Array, used: Array) -> tuple[Array, Array | None]:
            return _toy_rows(shared, indices if wanted is None else wanted.take(indices, mode="clip"), used)

        signed, weights = in_chunks(chunk, shared, count, count, batching)
        values = statistic.of_signed(signed)
        if weights is not None:
            values = xp.where(xp.isnan(weights[:, 0]) & (np.arange(count) > 0), np.nan, values)
        return values, weights

    def tally(self, problem: Problem, statistic: Statistic, truths: Array) -> ToyTally:
        (values, weights), cuts = self.rows(problem, statistic, truths), np.cumsum(self.sizes)[:-1]
        weights = None if weights is None else weights[1:]
        by_pool = None if weights is None else xp.split(weights, cuts)
        tally = ToyTally(values[0], xp.split(values[1:], cuts), by_pool)
        tally.rows = values[1:], weights
        return tally

    @property
    def member_rows(self) -> slice:
        return slice(self.sizes[SIGNAL], self.sizes[SIGNAL] + self.sizes[BACKGROUND])

    def blank_rows(self) -> tuple[Array, Array | None]:
        return np.zeros(sum(self.sizes)), np.zeros((sum(self.sizes), 2)) if self.wants_best_fit else None

    def weighed(self, problem: Problem, truths: Array, direction: Array, rows: Any) -> Weighed:
        """The toys are drawn again, since only their statistics were kept."""
        (values, weights), sizes, count = rows, np.array(self.sizes), sum(self.sizes)
        order = detached(_Order(self.generator, problem.box, problem.data, truths, sizes, np.int64(0), None))
        # The auxiliary data that toys keep may depend on the model, as those of a Poisson constraint do.
        held = None
        if self.holds_auxiliary:
            held = order.generator.data(order.generator.key, order.truths[SIGNAL], problem.data)

        def chunk(_: None, indices: Array, used: Array) -> tuple[Array, Array]:
            toys = _draw(order, jnp.minimum(indices + 1, count), np.array(len(indices)))
            at = jnp.where(self.averaged, toys.draws[:, None], truths[:2])
            return relative_densities(problem.likelihood, toys.data, held, at, direction)

        ratios, scores = in_chunks(chunk, None, count, count, Batching(*[min(self.batching.chunk, 512)] * 2))
        if weights is None:
            weights = (np.arange(count)[:, None] < sizes[SIGNAL]) == np.array([True, False])
        weights = jnp.where(jnp.isnan(values)[:, None], 0.0, weights)
        members = jnp.where(jnp.isnan(values), 0.0, ratios[:, BACKGROUND])[self.member_rows]
        return Weighed(values, weights * ratios, weights[:, SIGNAL] * scores, members)

    def population(self, problem: Problem, truth: Array) -> Population:
        size, stream = self.sizes[SIGNAL], np.int64(_POPULATION_STREAM)
        order = _Order(self.generator, problem.box, problem.data, truth[None], np.array([size]), stream, None)

        def map_rows(program: RowProgram, shared: Any) -> Any:
            def rows(inputs: Any, indices: Array, used: Array) -> Any:
                return once_each(partial(program, inputs[1]), _draw(inputs[0], indices + 1, used)[0], used)

            return in_chunks(rows, (order, shared), size, size, self.batching)

        weights = Weights(np.broadcast_to(1 / size, (size,)), np.float64(size), np.float64(0))
        return Population(map_rows, size, weights, code())

    def reweightable(
        self, problem: Problem, statistic: Statistic, truths: Array
    ) -> tuple[ReweightableToys, Callable[[Array], Array], Array]:
        total, batching = self.sizes[SIGNAL], self.batching
        sizes = np.diff(np.linspace(0, total, len(truths) + 1).round()).astype(int)
        order = _Order(
            self.generator, problem.box, problem.data, truths, sizes, np.int64(_FAMILY_STREAM), None
        )
        toys = in_chunks(_draw, order, total + 1, total + 1, batching)
        members = ReweightableToys(problem.likelihood, toys.data, toys.draws, self.averaged, None, None)

        def statistics(truths: Array) -> Array:
            shared = trial_of(problem, statistic, truths, batching), toys.data
            return statistic.of_signed(in_chunks(_statistic_rows, shared, total + 1, total + 1, batching))

        return _calibrated(members, truths, sizes), statistics, code()


_calibrated = compiled(ReweightableToys.calibrated)
