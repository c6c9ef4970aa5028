"""A limit from as many toys as a wanted precision needs. For plain calls only.

A sweep with few toys finds each target roughly, and the slope of its height. Further toys go to one signal
for each target that is still too rough, and a step along that slope leads from there to the crossing. Where
the heights jump, as with a few counts, a slope means little, and the whole sweep is repeated with more toys.
A file holds only the toys: on resuming, the search runs again and finds them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxlimits.calculators.base import BANDS, Criterion, Limits, Report
from jaxlimits.calculators.sampling.calculator import Sampled, texture_of
from jaxlimits.calculators.sampling.hypotheses import Hypotheses, Signals, failure_of
from jaxlimits.calculators.sampling.sweep import runs_at
from jaxlimits.calculators.toys.draws import Draws, ToyTally
from jaxlimits.calculators.toys.stock import Stock, Stocked, Supplier
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.numerics import tails
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

# For reweighted toys and for plain ones, which are slow to fill the tail of the −2σ band: the toys of the
# first sweep times α, and the most toys at one signal times the square of the precision.
_FIRST, _MOST = {True: 40, False: 200}, {True: 25, False: 200}
# From this precision on, half of the first sweep of reweighted toys is enough.
_COARSE = 0.02
_LARGEST_FIRST, _LARGEST = 100_000, 30_000_000
# The relative error that a slope from the first sweep is taken to have.
_SLOPE_ERROR = 0.2
# In errors of a quantile: a jump of a band that is this near may yet be on its other side.
_NEAR_JUMP = 2.5
_GROWTH, _MOST_ROUNDS = 4, 16


def _whole(size: float) -> int:
    """The pool at the best fit is an eighth of the others."""
    return 8 * int(np.ceil(size / 8))


def _allowed(values: Array, null: Value, criterion: Criterion, precision: float) -> Array:
    """The error that each target may have. It is infinite for a limit that is empty or infinite."""
    sizes = values - null
    # Only CLs keeps its limits away from the null value.
    least = xp.where(criterion.ratio | ~xp.isfinite(sizes[3]), 0.0, sizes[3] / 2)
    return xp.where(sizes > 0, precision * xp.maximum(sizes, least), np.inf)


def with_precision_checked(
    limits: Limits, report: Report, null: Value, criterion: Criterion, precision: float
) -> Report:
    values, errors = limits.constrained(criterion)
    is_missed = xp.any(errors > _allowed(values, null, criterion, precision))
    codes = report.warning_codes & ~np.int32(WarningCode.IMPRECISE)
    return report._replace(warning_codes=codes | warning_if(is_missed, WarningCode.PRECISION_MISSED))


def _heights(tally: ToyTally, chances: np.ndarray, criterion: Criterion) -> np.ndarray:
    """[3, targets]: their heights, the errors, and larger errors that allow for a jump nearby."""
    own, bands = tally.exclusion(tally.observed, criterion), tally.exclusion_at_quantile(chances, criterion)
    step = _NEAR_JUMP * np.sqrt(chances * (1 - chances) / tally.weights.toys)
    (above, _), (_, error), (below, _) = (
        tally.exclusion(tally.quantile(chances + shift), criterion) for shift in (-step, 0.0, step)
    )
    wide = np.hypot(error, np.nan_to_num((above - below) / (2 * _NEAR_JUMP), posinf=0.0, neginf=0.0))
    return np.column_stack([[*own, own[1]], [*bands, np.maximum(bands[1], wide)]])


@dataclass
class _Targets:
    """The observed limit, the bands, and the power threshold if there is one."""

    criterion: Criterion
    precision: float
    signals: Signals
    chances: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    runs: Any = None  # the signal for a unit of height
    needs: Any = None  # the toys that each would need

    @classmethod
    def of(cls, limits: Limits, criterion: Criterion, precision: float, signals: Signals) -> "_Targets":
        chances = np.exp(tails.log_cdf(BANDS))
        values, errors = [limits.observed, *limits.expected], [limits.observed_error, *limits.expected_error]
        if limits.threshold is not None:
            chances = np.append(chances, criterion.threshold_power)
            values, errors = [*values, limits.threshold], [*errors, limits.threshold_error]
        return cls(criterion, precision, signals, chances, np.array(values), np.array(errors))

    @property
    def is_hidden(self) -> np.ndarray:
        """The bands that the power constraint replaces, or a threshold that does not act."""
        is_hidden = np.zeros(len(self.values), bool)
        if self.criterion.min_power is not None:
            is_hidden[1:6] = self.criterion.constrains & (self.chances[:5] <= self.chances[5] * (1 + 1e-9))
            is_hidden[6] = not self.criterion.constrains
        return is_hidden

    @property
    def allowed(self) -> np.ndarray:
        allowed = _allowed(self.values, self.signals.null, self.criterion, self.precision)
        return np.where(self.is_hidden, np.inf, allowed)

    def learn_from(self, source: Stocked) -> bool:
        """Sets the slopes and the needs after a sweep. Tells whether most of its toys tie with others."""
        points, size = np.array(source.tested), source.capacity
        found = np.array(
            [_heights(source.stock.tally(mu, size), self.chances, self.criterion) for mu in points]
        )
        self.runs = runs_at(points, found[:, 0], self.values, self.signals.scale)
        nearest = np.argmin(np.nan_to_num(np.abs(points[:, None] - self.values)), axis=0)
        errors = np.maximum(self.errors, found[nearest, 2, np.arange(len(nearest))] * self.runs)
        self.needs = size * np.nan_to_num(errors / self.allowed) ** 2
        members = source.stock.tally(points[0], size).members[:1000]
        return 2 * len(np.unique(members.round(5))) < len(members)

    def put_in(self, limits: Limits) -> Limits:
        values, errors = np.where(self.values > self.signals.end, np.inf, self.values), self.errors
        errors = np.where(np.isfinite(values), errors, 0.0)
        if limits.threshold is not None:
            limits = limits._replace(threshold=values[6], threshold_error=errors[6])
            values[1:6] = np.where(self.is_hidden[1:6], np.minimum(values[1:6], values[6]), values[1:6])
        order = 1 + np.argsort(values[1:6], kind="stable")
        return limits._replace(
            observed=values[0], observed_error=errors[0], expected=values[order], expected_error=errors[order]
        )


def _refine(targets: _Targets, stock: Stock, fits: Hypotheses, first: int) -> Failure:
    """Improves `targets` in place. The toys of all are asked for at once, which keeps a cluster busy."""
    signals, most = targets.signals, stock.draws.sizes[0]
    failure, truths = fits.failure, dict[float, Array]()
    # For each target that is too rough: where its toys are wanted, and how many.
    plans = {
        index: (targets.values[index], min(1.15 * need, _GROWTH * first))
        for index, need in enumerate(targets.needs)
        if need > first
    }
    for _ in range(_MOST_ROUNDS):
        sizes, places = stock.sizes, {}
        for index, (mu, size) in plans.items():
            mu = float(min(signals.testable(mu), signals.end))
            near = [other for other in sizes if abs(other - mu) < 1.5 * targets.allowed[index]]
            places[index] = mu = max(near, key=sizes.__getitem__, default=mu)
            sizes[mu] = max(sizes.get(mu, 0), min(_whole(size), most))
            if mu not in truths:
                truths[mu], own = fits.at(np.array(mu))
                failure = failure.then(own)
        if not plans or failure.status != Status.OK:
            break
        stock.grow(fits.problem, {mu: (truths[mu], sizes[mu]) for mu in places.values()})
        plans = {}
        for index, mu in places.items():
            tally = stock.tally(mu, size := sizes[mu])
            failure = failure.then(failure_of(tally, truths[mu]))
            found = _heights(tally, targets.chances, targets.criterion)[:, index]
            step, error, noise = np.clip(found, -1.5, 1.5) * targets.runs[index]
            bias = _SLOPE_ERROR * abs(step)
            targets.values[index], targets.errors[index] = mu - step, np.hypot(error, bias)
            allowed = targets.allowed[index]
            is_outside = (mu >= signals.end and step < 0) or (size >= most and bias < noise)
            if not np.hypot(noise, bias) > allowed or is_outside:
                continue
            # Toys that are there count only if the target stays; but it then needs more, for its bias.
            anew = size * (noise / allowed) ** 2
            staying = anew / (1 - (bias / allowed) ** 2) if bias < allowed else np.inf
            if staying - size < max(anew, size) and size < most:
                plans[index] = mu, np.clip(1.15 * staying, 1.2 * size, _GROWTH * size)
            else:
                plans[index] = mu - step, np.clip(1.15 * anew, size, _GROWTH * size)
    return failure


def precise_limits(
    sampled: Sampled, criterion: Criterion, precision: float, supplier: Supplier
) -> tuple[Limits, Report]:
    draws, problem, statistic = sampled
    assert isinstance(draws, Draws)
    share = 0.5 if draws.wants_best_fit and precision >= _COARSE else 1.0
    size = _whole(min(share * _FIRST[draws.wants_best_fit] / min(criterion.alpha, 0.1), _LARGEST_FIRST))
    most = _whole(np.clip(_MOST[draws.wants_best_fit] / precision**2, _GROWTH**2 * size, _LARGEST))
    sizes = tuple(most if own == draws.sizes[0] else most // 8 for own in draws.sizes)
    stock = Stock(replace(draws, sizes=sizes), statistic, supplier)
    fits = Hypotheses.of(problem, draws)
    while True:
        source = stock.source(size)
        limits, report = Sampled(source, problem, statistic).limits(criterion)
        if report.failure.status == Status.BEYOND_REACH and size < most:
            size = min(_GROWTH * size, most)
            continue
        if report.failure.status != Status.OK:
            return limits, report
        targets = _Targets.of(limits, criterion, precision, fits.signals())
        has_jumps = targets.learn_from(source) or texture_of(draws, problem, criterion).has_teeth
        if not has_jumps or targets.needs.max() <= size or size == most:
            break
        size = min(_whole(np.clip(1.3 * targets.needs.max(), 2 * size, _GROWTH * size)), most)
    if not has_jumps:
        before = stock.failed
        failure = report.failure.then(_refine(targets, stock, fits, size))
        failed = np.add(report.failed_toys or 0, stock.failed - before)
        codes = report.warning_codes | warning_if(failed > 0, WarningCode.FAILED_TOYS)
        limits, report = targets.put_in(limits), Report(failure, codes, failed)
    return limits, with_precision_checked(limits, report, problem.null, criterion, precision)
