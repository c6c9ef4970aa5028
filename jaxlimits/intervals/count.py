"""Exact intervals for one count.

The counts that rank above the observed one form a run next to it, which grows as the tested signal moves
away. So the p-value is a sawtooth, and the accepted signals can have gaps and narrow islands. The run at
one end of a stretch bounds the p-value all along it, which lets a search cross it without missing any.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.calculators.base import Report
from jaxlimits.calculators.exact.count import Count, some_signal, whole
from jaxlimits.calculators.sampling.calculator import precision_warnings
from jaxlimits.fitting.walk import SIDES
from jaxlimits.intervals.construction import Edges, IntervalTest, Kind, bounds_of
from jaxlimits.model.failure import Failure
from jaxlimits.model.hybrid import Averaged
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit, poisson
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.crossing import Effort, Sample, find_crossing
from jaxlimits.numerics.poisson_tails import LEAST_RATE, log_tails, positive
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.whole_numbers import first_count
from jaxlimits.statistics.definitions import RANK
from jaxlimits.statistics.evaluation import evaluate, trial_of
from jaxlimits.tracing.backend import compiled, select, update_if
from jaxlimits.tracing.call_sites import with_one_call_site
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, Value, put

# In units of σ: the precision of an edge, the narrowest gap that is seen, and where a search gives up.
_PRECISION, _LEAST_GAP, _REACH = 1e-9, 1e-4, 1e9
_PRECISION_WITH_FITS = 1e-6
_TIE = 1e-10
# More background moves the upper edge through a tooth about once an event.
_MORE_BACKGROUND = 4.0
# On each side. There is seldom more than one.
_MOST_GAPS = 4


class _Point(NamedTuple):
    distance: Value  # from the origin
    run: Value  # how many counts rank above the observed one


class _Side(NamedTuple):
    """The test of the signals on one side of those that fit the count `n`."""

    counted: Count
    test: IntervalTest
    ranking: Problem | None  # to fit, if there are priors
    bounds: Value
    n: Value
    side: Value
    origin: Value
    scale: Value
    more: Value  # background

    @property
    def precision(self) -> Array:
        return self.scale * (_PRECISION if self.ranking is None else _PRECISION_WITH_FITS)

    def mu(self, distance: Value) -> Value:
        return self.origin + self.side * distance

    def rank(self, m: Array, mu: Array) -> Array:
        """The statistic of the count m; NaN if a fit fails."""
        count = self.counted
        if self.ranking is None:
            rate, least, most = (_rate(count, at) + self.more for at in (mu, *self.bounds))
            best = jnp.clip(m, least, most)
            return 2 * (poisson.relaxed_deviance(m, rate) - poisson.relaxed_deviance(m, best))
        x = put(count.start, count.poi, mu)
        truths = jnp.stack([x, put(x, count.poi, self.origin), x])
        data = jax.tree.map(lambda leaf: jnp.full((1, *leaf.shape), m), count.data)
        return evaluate(trial_of(self.ranking, RANK, truths, Batching(1, 1)), (data, np.zeros(1, bool)), 1)[
            0
        ][0]

    def at(self, distance: Value, least: Value, most: Value) -> _Point:
        """The run is known to lie between `least` and `most`."""
        if self.test.kind is Kind.TAILS:
            return _Point(distance, np.float64(0))

        def narrow(state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
            # The first turn ranks the observed count, so that a fit has one place in the program.
            low, high, own = state
            run = jnp.where(high < jnp.inf, jnp.ceil((low + high) / 2), 2 * low + 1)
            is_first = own == -jnp.inf
            rank = self.rank(self.n + jnp.where(is_first, 0.0, self.side * run), self.mu(distance))
            above = (rank < own - _TIE) & (run < 2.0**50)
            low = jnp.where(jnp.isnan(rank), jnp.nan, jnp.where(above, run, low))
            return low, jnp.where(above | is_first, high, run - 1), jnp.where(is_first, rank, own)

        most = jnp.where(self.side < 0, jnp.minimum(most, self.n), most)
        return _Point(distance, lax.while_loop(lambda s: s[0] < s[1], narrow, (least, most, -jnp.inf))[0])

    def tails(self, distance: Array, run: Array) -> Array:
        """The chance of the observed count or one past it, and that of the counts past the run."""
        count, mu = self.counted, self.mu(distance)
        is_upper, is_central = self.side > 0, self.test.kind is Kind.TAILS
        edges = jnp.where(is_upper, self.n + jnp.array([0.0, run]), self.n - 1 - jnp.array([0.0, run]))
        counts = jnp.maximum(jnp.nan_to_num(edges), 0.0)
        if count.has_priors:
            logs = jax.vmap(count.log_tails, (0, None))(counts, mu)
        else:
            logs = jax.vmap(log_tails, (0, None))(counts, count.mixture(mu)[0] + self.more)[..., 0]
        chances = jnp.where(edges[:, None] < 0, np.array([0.0, 1.0]), jnp.exp(logs))
        near, far = jnp.where(is_upper, jnp.diagonal(chances), jnp.diagonal(chances[:, ::-1]))
        return jnp.stack([near, 0.0 if is_central else far])

    def ranking_error(self, point: _Point) -> Value:
        """Of the log-likelihoods that end the run, if they are averaged over fixed nodes of their own."""
        if self.ranking is None or not isinstance(self.ranking.likelihood, Averaged):
            return 0.0
        counts = jnp.maximum(self.n + self.side * jnp.array([0.0, point.run, point.run + 1]), 0.0)
        own, *others = (
            self.counted._replace(rule=rule).log_chances(counts, self.mu(point.distance))
            for rule in (self.ranking.likelihood.rule, self.counted.rule, self.counted.coarse)
        )
        return jnp.minimum(jnp.max(jnp.abs(jnp.stack(others) - own)), 2.0)

    def surplus(self, distance: Value, run: Value) -> Value:
        """Positive where the signal is accepted."""
        return jnp.sum(self.tails(distance, run)) - self.test.size(self.side)


def _rate(count: Count, mu: Array) -> Array:
    return positive(count.rate(jnp.clip(mu, -1e30, 1e30)))


def _signal_for(count: Count, rate: Array) -> Array:
    """The greatest signal that gives at most this rate; the null value if the rate is least there."""
    fixed, target = lax.stop_gradient((count, rate))
    at_null = _rate(fixed, fixed.null)
    side, scale = jnp.where(target < at_null, -1.0, 1.0), fixed.distance_for(jnp.sqrt(target + at_null + 1))

    def residual(mu: Array, inputs: tuple[Count, Array]) -> Array:
        return (inputs[0].rate(mu) - inputs[1]) / jnp.sqrt(inputs[1] + 1)

    def sample(distance: Value, _: Effort, memory: None) -> tuple[Sample, None]:
        mu = fixed.null + side * distance
        value, slope = jax.jvp(lambda mu: residual(mu, (fixed, target)), (mu,), (np.float64(1),))
        return Sample(side * value, slope, np.True_), memory

    gap, falls = jnp.abs(target - at_null), fixed.rate(fixed.null - 1e-2 * scale) < fixed.rate(fixed.null)
    wanted, guess = (gap > 1e-100) & ((side > 0) | falls), fixed.distance_for(gap)
    distance = find_crossing(sample, None, guess, scale, _REACH * scale, wanted).distance
    # Where there is nothing to find, the derivative is taken at a place at which the rate has a slope.
    found = implicit.root(residual, fixed.null + jnp.where(wanted, side * distance, scale), (count, rate))
    return jnp.where(wanted, found, count.null + (found - lax.stop_gradient(found)) * falls)


def _march(
    side: _Side,
    start: _Point,
    stop: _Point,
    tolerance: Value,
    is_same: Callable[[_Point, _Point], tuple[Value, Value]],
) -> tuple[_Point, _Point]:
    """From `start` towards `stop`, as far as the verdict stays; and the nearest point known to differ.

    `is_same(here, there)` tells whether the verdict holds all the way there, and whether it holds there.
    """

    def advance(state: tuple[_Point, _Point, Value]) -> tuple[_Point, _Point, Value]:
        here, other, step = state
        step = jnp.minimum(step, jnp.abs(other.distance - here.distance) / 2)
        runs = jnp.minimum(here.run, other.run), jnp.maximum(here.run, other.run)
        there = side.at(here.distance + jnp.sign(other.distance - here.distance) * step, *runs)
        between, at_end = is_same(here, there)
        step = jnp.where(jnp.isnan(there.run), jnp.nan, jnp.where(between, 2 * step, step / 2))
        return select(between, there, here), select(at_end, other, there), step

    first = jnp.abs(stop.distance - start.distance)
    here, other, step = lax.while_loop(lambda state: state[2] > tolerance, advance, (start, stop, first))
    return here._replace(run=here.run + 0 * step), other


def _outermost(side: _Side, end: Value) -> tuple[_Point, _Point, Value]:
    """The last rejected point on the way in, the first accepted one, and whether `end` is accepted."""
    alpha, zero = side.test.size(side.side), np.float64(0)

    def outward(state: tuple[_Point, Value, Value]) -> tuple[_Point, Value, Value]:
        point = side.at(jnp.minimum(state[1], end), state[0].run, jnp.inf)
        return point, 2 * point.distance, side.surplus(*point)

    def is_near(state: tuple[_Point, Value, Value]) -> Value:
        return (state[2] > -0.9 * alpha) & (state[0].distance < end) & (alpha > 0)

    guess = side.scale * (2 + jnp.sqrt(-2 * jnp.log(alpha)))
    outer, _, surplus = lax.while_loop(is_near, outward, (_Point(zero, zero), guess, zero + 1))

    def is_rejected(here: _Point, there: _Point) -> tuple[Array, Array]:
        # With the run held, the p-value has no maximum between two signals.
        near, far = jax.vmap(side.surplus, (0, None))(jnp.stack([there[0], here[0]]), there.run) <= 0
        return near & far, near

    inner = select(surplus > 0, outer, _Point(zero, zero))
    tolerance = side.precision + 1e-14 * outer.distance
    return *_march(side, outer, inner, tolerance, is_rejected), surplus > 0


def _changes(side: _Side, edge: _Point) -> Array:
    """Rows for the changes of the verdict inside the edge: the distance, the run, and whether that jumps."""
    alpha, least = side.test.alpha, _LEAST_GAP * side.scale

    def advance(state: tuple[_Point, _Point, Value, Value, Value]) -> tuple:
        """A rough march finds a change, and a fine one its place."""
        start, stop, is_fine, count, rows = state
        is_accepted = count % 2 == 0

        def is_same(here: _Point, there: _Point) -> tuple[Array, Array]:
            distances = jnp.stack([there.distance, here.distance, there.distance])
            runs = jnp.stack([there.run, *[jnp.where(is_accepted, there.run, here.run)] * 2])
            end, near, far = jax.vmap(side.tails)(distances, runs)
            between = jnp.where(
                is_accepted, far[0] + near[1] > alpha, jnp.maximum(near.sum(), far.sum()) <= alpha
            )
            return between, (end.sum() > alpha) == is_accepted

        here, other = _march(side, start, stop, jnp.where(is_fine, side.precision, least), is_same)
        narrows = ~is_fine & (other.distance < edge.distance - least)
        row = jnp.stack([here.distance, here.run, other.run > here.run])
        rows = rows.at[jnp.where(is_fine, count, len(rows))].set(row, mode="drop")
        onward = select(is_fine, other, here)
        onward = onward._replace(distance=onward.distance + least)
        return *select(narrows, (here, other), (onward, edge)), narrows, count + is_fine, rows

    def goes_on(state: tuple[_Point, _Point, Value, Value, Value]) -> Value:
        start, _, is_fine, count, rows = state
        return (
            (is_fine | (start.distance < edge.distance - 2 * least)) & (count < len(rows)) & (start.run >= 0)
        )

    origin = _Point(np.float64(0), np.float64(0))
    first = origin, edge, np.False_, np.int32(0), np.full((2 * _MOST_GAPS, 3), np.nan)
    *_, count, rows = lax.while_loop(goes_on, advance, first)
    # The last island may be too narrow to be seen.
    last = jnp.stack([edge.distance, edge.run - 1, 1.0])
    return jnp.asarray(rows).at[jnp.where(count % 2 == 1, count, len(rows))].set(last, mode="drop")


def _gaps(side: _Side, edge: _Point) -> Array:
    if side.test.kind is Kind.TAILS:
        return np.zeros((0, 2))
    fixed = lax.stop_gradient(side)
    distance, run, is_jump = _changes(fixed, edge).T
    is_found = ~jnp.isnan(distance)
    mu = fixed.mu(jnp.where(is_found, distance, fixed.scale))
    if side.ranking is None:
        each_root = jax.vmap(lambda mu, *rest: implicit.root(_residual, mu, (side, *rest)))
        mu = each_root(mu, jnp.nan_to_num(run), is_jump == 1)
    pairs = jnp.where(is_found, mu, np.nan).reshape(-1, 2)
    return jnp.where(side.side > 0, pairs, pairs[:, ::-1])


def _residual(mu: Array, inputs: tuple[_Side, Array, Array]) -> Array:
    """An edge is where a count passes the observed one in rank, or else where the p-value is α."""
    side, run, is_jump = inputs
    surplus = side.surplus(side.side * (mu - side.origin), run)
    if side.test.kind is Kind.TAILS:
        return surplus
    return jnp.where(is_jump, side.rank(side.n + side.side * (run + 1), mu) - side.rank(side.n, mu), surplus)


class _Edge(NamedTuple):
    mu: Value
    run: Value
    error: Value
    gaps: Array
    best: Value


class CountConstruction(NamedTuple):
    test: IntervalTest
    counted: Count
    ranking: Problem | None
    # Not None if the upper edge is raised to the highest one that more background would give.
    monotone: tuple[()] | None = None

    def edges(self, problem: Problem) -> tuple[Edges, Report]:
        return self._run(_edges, problem)

    def threshold(self, problem: Problem) -> tuple[Array, Array, Report]:
        return self._run(_threshold, problem)

    def _run(self, function: Callable, problem: Problem) -> tuple:
        inputs = self, whole(self.counted._replace(data=problem.data).observed), bounds_of(problem)
        if self.ranking is None and self.monotone is None:
            return function(*inputs)
        return without_derivative(function, "this Feldman-Cousins interval", *inputs)

    def side(self, n: Value, bounds: Value, side: Value, more: Value = 0.0) -> tuple[_Side, Value, Value]:
        """Also how far the signal may go, and the signals that give no events and n."""
        least = jnp.maximum(n - more, _rate(self.counted, bounds[0]))
        count = self.counted
        extra = 0.0 if count.panels is None else count.variance(count.null) - count.mean(count.null)
        rates = jnp.stack([2 * LEAST_RATE, jnp.maximum(n - more, 0.0), least + jnp.sqrt(least + 1 + extra)])
        marks = jax.vmap(_signal_for, (None, 0))(self.counted, lax.stop_gradient(rates))
        (lowest, fitted, further), (low, high) = lax.stop_gradient((marks, bounds))
        # A classical interval is followed past the lower bound.
        origin = jnp.minimum(jnp.maximum(fitted, low) if self.test.kind is Kind.UNIFIED else fitted, high)
        scale = further - jnp.maximum(fitted, low)
        # On the bound itself all the counts below the background tie.
        room = jnp.where(side > 0, high - origin, origin - jnp.maximum(low, lowest) - _PRECISION * scale)
        made = _Side(self.counted, self.test, self.ranking, bounds, n, side, origin, scale, more)
        return made, jnp.clip(room, 0.0, _REACH * scale), marks[:2]

    def edge(
        self, n: Value, bounds: Value, direction: Value, more: Value = 0.0, with_gaps: bool = False
    ) -> _Edge:
        side, end, (lowest, fitted) = self.side(n, bounds, direction, more)
        fixed, miss = lax.stop_gradient(side), 0.0
        outer, inner, is_open = _outermost(fixed, end)
        mu = fixed.mu(outer.distance) + 0 * outer.run
        if self.counted.has_priors:
            fine, rough = fixed.counted.both(
                lambda count, _: fixed._replace(counted=count).surplus(*inner), np.zeros(1), np.zeros(1)
            )
            # A p-value changes by more than itself on the way out from the origin.
            miss = jnp.abs(rough - fine)[0] / fixed.test.size(direction)
            miss += fixed.ranking_error(inner)
            miss *= jnp.maximum(fixed.scale, inner.distance)
        if self.ranking is None:
            mu = implicit.root(_residual, mu, (side, inner.run, outer.run > inner.run))
        # Without background the rate ends on the bound, which is then the edge itself.
        lowest = jnp.where(lowest > bounds[0] + fixed.precision, lowest, bounds[0])
        mu = jnp.where(is_open, jnp.where(direction > 0, bounds[1], lowest), mu)
        if self.test.kind is Kind.TAILS:
            # Even the least rate that the model has is rejected.
            is_empty = (direction > 0) & (fitted == fixed.counted.null) & (fixed.surplus(0.0, 0.0) <= 0)
            mu = jnp.where(is_empty, -jnp.inf, mu)
        error = jnp.where(is_open, 0.0, miss + fixed.precision)
        gaps = _gaps(side, inner) if with_gaps else np.zeros((0, 2))
        return _Edge(mu, inner.run, error, gaps, jnp.clip(fitted, *bounds))

    def highest(self, n: Value, bounds: Value, plain: _Edge) -> Value:
        """The upper edge falls with the background, but jumps up when a new tooth is accepted."""

        def at_tooth(run: Array) -> Array:
            def halve(_: Value, state: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
                low, high, mu = state
                edge = self.edge(n, bounds, 1.0, middle := (low + high) / 2)
                return select(edge.run >= run, (low, middle, edge.mu), (middle, high, mu))

            return lax.fori_loop(0, 28, halve, (0.0, _MORE_BACKGROUND, plain.mu))[2]

        return jnp.maximum(plain.mu, jnp.max(lax.map(at_tooth, plain.run + np.array([1.0, 2.0]))))

    def report(self, mu: Value, bounds: Value, warning_codes: Value) -> Report:
        count = self.counted
        lost = Failure.when(jnp.any(jnp.isnan(mu)), Status.TOO_MANY_FAILURES, count.start)
        falls = _rate(count, bounds[0]) > _rate(count, count.null) * (1 + 1e-12)
        lost = Failure.when(falls, Status.FALLING_COUNT, count.start).then(lost)
        reached = jnp.max(jnp.where(jnp.isfinite(mu), mu, -jnp.inf), initial=-jnp.inf)
        return count.report(jnp.maximum(reached, some_signal(count)), warning_codes, lost)


@compiled
def _edges(construction: CountConstruction, n: Array, bounds: Array) -> tuple[Edges, Report]:
    def both_edges(construction: CountConstruction, n: Array, bounds: Array) -> _Edge:
        return lax.map(lambda side: construction.edge(n, bounds, side, with_gaps=True), SIDES)

    if construction.ranking is None:
        found = both_edges(construction, n, bounds)
    else:
        # Three searches rank counts by fits, and each would compile its own solver.
        found = with_one_call_site(evaluate.__name__, both_edges, construction, n, bounds)
    ends = jnp.maximum(found.mu, jnp.array([bounds[0], -jnp.inf]))
    if construction.monotone is not None:
        ends = ends.at[1].set(construction.highest(n, bounds, jax.tree.map(lambda leaf: leaf[1], found)))
    warning_codes = precision_warnings(False, jnp.max(found.error), jnp.abs(ends[1] - ends[0]))
    edges = Edges(ends, found.best[0], found.error, found.gaps.reshape(-1, 2), ends[1] < bounds[0])
    return edges, construction.report(ends, bounds, warning_codes)


@compiled
def _threshold(construction: CountConstruction, _: Value, bounds: Value) -> tuple[Value, Value, Report]:
    fixed, held = lax.stop_gradient((construction, bounds))
    count, test = fixed.counted, fixed.test

    def below(n: Value) -> Value:
        """P(N < n) without signal."""
        return jnp.where(n > 0, jnp.exp(count.log_tails(jnp.maximum(n - 1, 0.0), count.null)[0]), 0.0)

    def has_power(n: Value) -> Value:
        """At the upper edge of n, which the lower counts reject, and some very high ones."""
        mu = fixed.edge(n, held, 1.0).mu

        def rejects(m: Array) -> Array:
            side = fixed.side(m, held, -1.0)[0]
            point = side.at(jnp.maximum(side.origin - mu, 0.0), np.float64(0), jnp.inf)
            return ((point.distance > 0) & (side.surplus(*point) <= 0)) | (below(m) > 1 - 1e-12)

        return ~(below(n) + 1 - below(first_count(rejects)) < test.min_power)

    n = update_if(test.constrains, lambda _: first_count(has_power) - 1, np.float64(0))
    edge = construction.edge(jnp.maximum(n, 0.0), bounds, 1.0)
    warning_codes = precision_warnings(False, edge.error * test.constrains, jnp.abs(edge.mu - edge.best))
    return edge.mu, edge.error, construction.report(edge.mu, held, warning_codes)
