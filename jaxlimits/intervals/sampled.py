"""Intervals from toys, or from a sum over the outcomes of several counts.

Each tested value gets its own data sets, drawn with the nuisance parameters at their fit to the
observed data: the profile construction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.base import Criterion, Report, Verdicts
from jaxlimits.calculators.sampling.calculator import precision_warnings, report_of, run
from jaxlimits.calculators.sampling.hypotheses import NEAREST, Hypotheses, failure_of
from jaxlimits.calculators.sampling.judging import judge
from jaxlimits.calculators.sampling.population import Population
from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.fitting.bands import signal_scale
from jaxlimits.fitting.covariance import covariance_at
from jaxlimits.fitting.information import fitted_truth
from jaxlimits.fitting.profile import Profile, free_profile
from jaxlimits.fitting.survey import valleys_of
from jaxlimits.fitting.toy_starts import for_toys
from jaxlimits.fitting.walk import SIDES
from jaxlimits.intervals.construction import Edges, IntervalTest, Kind, bounds_of
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.model.problem import Problem, given
from jaxlimits.numerics import tails
from jaxlimits.numerics.inward import JAGGED, SMOOTH, Outermost, outermost
from jaxlimits.numerics.pieces import packed
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import RANK, SIGNED, TIE, Statistic
from jaxlimits.statistics.evaluation import SIGNAL
from jaxlimits.tracing.backend import each, select, staged, take, xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# With more data than this, single outcomes are too rare to make teeth in a p-value.
_MOST_JAGGED = 3
# The full construction tries these offsets, in σ, from the fit of each nuisance parameter.
_OFFSETS = np.array([-0.7, -0.3, 0.3, 0.7])

# A valley of the profile is tested if its √t is within this of the asymptotic edge.
_VALLEY_MARGIN = 1.5

# The height above the edge and its error, the failed toys, and a failure.
Probe = tuple[Value, Value, Value, Failure]


def rejection(test: IntervalTest, side: Value, tally: Tally, value: Array) -> tuple[Array, Array]:
    """About how many σ past rejection a statistic lies for the edge on `side`, and the error of that."""
    alpha = test.size(side)
    height, error = tally.exclusion(value, Criterion(alpha, np.False_))
    if test.kind is Kind.UNIFIED:
        return height, error
    above = tally.tails(value + 3 * TIE)
    p = xp.maximum(1 - above.signal, 1e-300)
    depth = safe_sqrt(-2 * xp.log(p))
    low = depth - xp.sqrt(-2 * xp.log(alpha)) + 0 * xp.sign(value)
    low_error = xp.where(p > above.signal_error, above.signal_error / p / xp.maximum(depth, 1.0), 0.0)
    return xp.where(alpha > 0, xp.where(side > 0, height, low), -np.inf), xp.where(side > 0, error, low_error)


def verdict(test: IntervalTest, tally: Tally, value: Array) -> tuple[Array, Array]:
    """`rejection` on either side."""
    low, high = (rejection(test, side, tally, value) for side in SIDES)
    return xp.maximum(low[0], high[0]), xp.where(low[0] > high[0], low[1], high[1])


def _weakness(test: IntervalTest, tally: Tally) -> tuple[Array, Array]:
    """About how many σ the power lies above the least one."""
    power = tally.weights.share(*verdict(test, tally, tally.members))
    z, least = tails.quantile(xp.clip(power.value, 1e-9, 1 - 1e-9)), tails.quantile(test.min_power)
    return z - least, power.error * xp.exp(-tails.log_pdf(least))


def search(
    probe: Callable[[Array], Probe], fits: Hypotheses, guess: Array, scale: Value, end: Array, wanted: Array
) -> tuple[Outermost, Array, Failure]:
    """Also the failed toys, and the first failure."""

    def evaluate(
        distance: Array, memory: tuple[Array, Failure]
    ) -> tuple[Array, Array, tuple[Array, Failure]]:
        height, error, failed, failure = probe(distance)
        is_impossible = failure.status == Status.ZERO_LIKELIHOOD
        failure = failure._replace(status=failure.status * ~is_impossible)
        height = xp.where(is_impossible, np.inf, xp.where(failure.status == Status.OK, height, np.nan))
        return height, xp.nan_to_num(error), (memory[0] + failed, memory[1].then(failure))

    pace = JAGGED if fits.problem.data_size <= _MOST_JAGGED else SMOOTH
    wanted &= fits.failure.status == Status.OK
    found = outermost(evaluate, (np.int64(0), fits.failure), guess, scale, end, pace, wanted)
    failed, failure = found.memory
    return found._replace(memory=None), failed, failure


class SampledConstruction(NamedTuple):
    test: IntervalTest
    source: Source
    # The problem whose likelihood ranks the data sets.
    ranking: Problem
    # For the full construction, the coordinates of the nuisance parameters.
    plane: Value = None

    @property
    def statistic(self) -> Statistic:
        return RANK if self.test.kind is Kind.UNIFIED else SIGNED

    def edges(self, problem: Problem) -> tuple[Edges, Report]:
        return run(_edges, self.source, self, problem)

    def threshold(self, problem: Problem) -> tuple[Array, Array, Report]:
        return run(_threshold, self.source, self, problem)

    def hypotheses(
        self, problem: Problem, with_null: bool = False, observed: Profile | None = None
    ) -> Hypotheses:
        """The "background" is the best fit, unless the power is asked for: no signal may make no sense."""
        observed = free_profile(problem, problem.box) if observed is None else observed
        x, failure = observed.best.x, Failure.of(observed.best)
        if with_null:
            x, at_null = fitted_truth(problem, problem.null, observed.walk_to(problem.null))
            failure = failure.then(at_null)
        ranking = self.ranking._replace(
            likelihood=given(self.ranking.likelihood, problem.likelihood.observation),
            data=problem.data,
            terrain=for_toys(problem, observed.best, observed.best).terrain,
        )
        failure = Failure.when(~problem.valid, Status.INVALID_INPUT, x).then(failure)
        return Hypotheses(ranking, self.source.averaged, observed, x, observed.best.x, failure)

    def tally(self, fits: Hypotheses, truths: Array, with_null: bool = False) -> Tally:
        source = self.source if with_null else self.source.for_signal_alone()
        return source.tally(fits.problem, self.statistic, truths)

    def probe(self, fits: Hypotheses, side: Array, mu: Array) -> Probe:
        truths, failure = fits.at(mu)

        def at(truth: Value) -> Probe:
            tally = self.tally(fits, xp.vstack([truth, truths[1:]]))
            status = failure.then(failure_of(tally, truths))
            return *rejection(self.test, side, tally, tally.observed), tally.failed, status

        if self.plane is None:
            return at(truths[SIGNAL])
        # A signal is in the projection if any point of the plane with that signal is accepted.
        profile, x = fits.observed, truths[SIGNAL]
        is_axis = self.plane[:, None] == np.arange(len(x))
        box = profile.box.fix(profile.poi, mu)
        no_forces = np.zeros(profile.likelihood.wall_count)
        errors = covariance_at(profile.likelihood, box, x, no_forces, xp.any(is_axis, axis=0)).errors
        axes = xp.where(is_axis, xp.nan_to_num(errors, posinf=0.0), 0.0)
        offsets = xp.vstack([0 * x, (_OFFSETS[:, None, None] * axes).reshape(-1, len(x))])
        heights, errors, failed, failures = each(at, profile.box.clip(x + offsets))
        return *take((heights, errors), xp.argmin(heights)), xp.sum(failed), Failure.among(failures)

    def verdicts(self, problem: Problem, mu: Array, population: Population) -> Verdicts:
        """Which data sets reject `mu`, each analysed as if it were observed."""
        test, constrained = self.test, self.test.min_power is not None
        fits = self.hypotheses(problem, constrained)

        def decide(tally: Tally, value: Array) -> tuple[Array, Array]:
            return test.weakened(verdict(test, tally, value), lambda: _weakness(test, tally))

        source = self.source if constrained else self.source.for_signal_alone()
        return judge(source, fits, self.statistic, decide, testable(fits, mu), population)


def testable(fits: Hypotheses, mu: Array) -> Array:
    """On a bound many outcomes tie, so the test is made just inside it."""
    (low, high), signals = bounds_of(fits.problem), fits.signals()
    margin = NEAREST * signals.scale
    return xp.clip(mu, low + xp.where(low == signals.null, signals.nearest, margin), high - margin)


def sampling_report(
    source: Source, test: IntervalTest, failure: Failure, failed: Array, error: Array, size: Value
) -> Report:
    warning_codes = precision_warnings(source.is_random, error, size)
    # With hardly a toy in the tail, the error itself is not known.
    warning_codes |= warning_if(source.is_random & (source.capacity * test.alpha < 10), WarningCode.IMPRECISE)
    return report_of(source.is_random, failure, failed, warning_codes)


def _joined(spans: Array, errors: Array, is_kept: Array) -> tuple[Array, Array, Array]:
    """The ends of the kept ones among ascending spans, their errors, and the gaps between them."""
    first, last = xp.argmax(is_kept), len(is_kept) - 1 - xp.argmax(is_kept[::-1])
    places, kept = (xp.stack([first, last]), np.arange(2)), packed(spans, is_kept)
    return spans[places], errors[places], xp.stack([kept[:-1, 1], kept[1:, 0]], axis=1)


@staged
def _edges(source: Source, construction: SampledConstruction, problem: Problem) -> tuple[Edges, Report]:
    """Each low valley of the profile is searched from its bottom, as far as the ridges."""
    test, observed = construction.test, free_profile(problem, problem.box)
    root = -tails.quantile(test.alpha / 2)
    best, valleys, walked = valleys_of(observed, bounds_of(problem), root + _VALLEY_MARGIN)
    fits = construction.hypotheses(problem, observed=observed._replace(best=best))
    centre, scale = fits.observed.best_value, signal_scale(fits.observed)
    inside = testable(fits, bounds_of(problem))

    def edge(item: tuple[Value, Value, Value]) -> tuple[Outermost, Value, Failure]:
        origin, direction, end = item
        side = xp.where(origin == centre, direction, xp.sign(origin - centre))

        def probe(distance: Array) -> Probe:
            return construction.probe(fits, side, xp.clip(origin + direction * distance, *inside))

        return search(probe, fits, scale * (0.5 + root), scale, end, (end > 0) & (test.size(side) > 0))

    origins, directions = xp.repeat(valleys.bottoms, 2), np.tile(SIDES, len(valleys.bottoms))
    walls = valleys.walls.ravel()
    rooms = directions * (walls - origins)
    found, failed, failures = each(edge, (origins, directions, rooms))
    spans = xp.where(found.distance >= rooms, walls, origins + directions * found.distance).reshape(-1, 2)
    is_main, is_nowhere = valleys.bottoms == centre, found.is_nowhere.reshape(-1, 2)
    is_kept = xp.where(is_main, ~is_nowhere.any(axis=1), xp.any(~is_nowhere & (rooms > 0).reshape(-1, 2), 1))
    empty = ~xp.any(is_kept)
    ends, errors, between = _joined(spans, found.error.reshape(-1, 2), xp.where(empty, is_main, is_kept))
    teeth = xp.sort(origins[:, None, None] + directions[:, None, None] * found.gaps, axis=-1).reshape(-1, 2)
    # What the walk did not reach may hold more.
    ends = xp.where(valleys.is_cut, bounds_of(problem), ends)
    edges = Edges(ends, centre, errors, xp.concatenate([between, teeth]), empty)
    # A sum is as exact as its edge is sharp; the teeth are no error.
    error = xp.max(errors) * source.is_random
    failure = fits.deciding(walked.then(Failure.among(failures)), failures.x)
    report = sampling_report(source, test, failure, xp.sum(failed), error, 2 * scale)
    cut = warning_if(valleys.is_cut, WarningCode.MANY_PIECES)
    return edges, report._replace(warning_codes=report.warning_codes | cut)


@staged
def _threshold(
    source: Source, construction: SampledConstruction, problem: Problem
) -> tuple[Array, Array, Report]:
    test, fits = construction.test, construction.hypotheses(problem, with_null=True)
    scale, end = signal_scale(fits.observed), bounds_of(problem)[1] - problem.null

    def probe(distance: Array) -> Probe:
        truths, failure = fits.at(testable(fits, problem.null + distance))
        tally = construction.tally(fits, truths, with_null=True)
        return *_weakness(test, tally), tally.failed, failure.then(failure_of(tally, truths))

    found, failed, failure = search(probe, fits, 1.5 * scale, scale, end, test.constrains)
    mu = problem.null + select(test.constrains, found.distance, np.float64(0))
    return mu, found.error, report_of(source.is_random, failure, failed)
