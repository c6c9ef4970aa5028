"""Limits from a tally at each of a few signal strengths.

One tally says how far from exclusion every outcome is: the observed one, those at the quantiles of
the expected bands, and each data set without signal. The first two kinds are the *targets*. The next
signal is always put where some target's crossing is expected, so the work goes where it matters.
These curves have noise and jumps, so only their signs and secants are used.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.base import BANDS, Criterion, Limits
from jaxlimits.calculators.sampling.population import Weights
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.likelihood.failure import Failure
from jaxlimits.numerics import tails
from jaxlimits.numerics.backend import is_eager, select, while_loop, xp
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value

# The targets: the observed outcome, the bands, +3σ for the mean, and the power threshold.
_OBSERVED, _BANDS, _MEDIAN, _FAR, _THRESHOLD = 0, slice(1, 6), 3, 6, 7
_MAX_POINTS = 400
# In units of the scale: where a limit counts as infinite, and how close to the null value a
# statistic still tells its outcomes apart.
_REACH, NEAREST = 1e6, 1e-3
# Discrete data can be accepted again beyond a crossing. Looked for here, in shares of its distance.
_BEYOND = np.linspace(0.2, 0.01, 20)


class Range(NamedTuple):
    null: Value
    best: Value
    scale: Value  # about σ
    end: Value


class Probe(NamedTuple):
    """What is known at one signal."""

    tally: Tally
    impossible: Value  # the model gives no distribution there
    failure: Failure


class _Bracket(NamedTuple):
    """The largest signal known not to be excluded, the next one known to be, and the heights there."""

    low: Value
    high: Value
    low_height: Value
    high_height: Value

    def updated(self, mu: Value, height: Value) -> "_Bracket":
        raises, lowers = (height <= 0) & (mu > self.low), (height > 0) & (self.low < mu) & (mu < self.high)
        return _Bracket(
            xp.where(raises, mu, self.low),
            xp.where(lowers, mu, xp.where(raises & (mu >= self.high), np.inf, self.high)),
            xp.where(raises, height, self.low_height),
            xp.where(lowers, height, xp.where(raises & (mu >= self.high), np.inf, self.high_height)),
        )

    def crossing(self, run: Value) -> Value:
        """By the secant, or with one usable end by `run`, the signal for a unit of height."""
        low, high, below, above = self
        has_low, has_high = xp.isfinite(below), xp.isfinite(above)
        secant = low - below * (high - low) / (above - below)
        single = xp.clip(xp.where(has_low, low - below * run, high - above * run), low, high)
        return xp.where(has_low & has_high, secant, xp.where(has_low | has_high, single, (low + high) / 2))


class _State(NamedTuple):
    mu: Value  # the next to try; NaN at the end
    aim: Value  # the target that it is for, and how far that was from zero
    miss: Value
    sightings: Value  # points that were taken for the slope alone
    points: Value  # [K], NaN where unused
    heights: Value  # [K, T]
    errors: Value
    members: _Bracket
    weights: Weights
    failed: Value
    failure: Failure


def _brackets(state: _State) -> tuple[_Bracket, Value]:
    """Of the targets, with the error of the height at the end that is closer to zero."""
    points, heights = state.points[:, None], state.heights
    allowed = xp.where(heights <= 0, points, -np.inf)
    low = xp.max(allowed, axis=0)
    excluded = xp.where((heights > 0) & (points > low), points, np.inf)
    high, columns = xp.min(excluded, axis=0), np.arange(heights.shape[1])
    at_low, at_high = (xp.argmax(allowed, axis=0), columns), (xp.argmin(excluded, axis=0), columns)
    below = xp.where(low > -np.inf, heights[at_low], -np.inf)
    above = xp.where(high < np.inf, heights[at_high], np.inf)
    return _Bracket(low, high, below, above), xp.where(
        -below < above, state.errors[at_low], state.errors[at_high]
    )


def _is_endless(bracket: _Bracket, span: Range) -> Value:
    above = (bracket.low >= span.end) | (bracket.low - span.null > _REACH * span.scale)
    return ((bracket.high == np.inf) & above) | (
        (bracket.low == -np.inf) & (span.null - bracket.high > _REACH * span.scale)
    )


def _outward(bracket: _Bracket, span: Range) -> Value:
    """The next signal for a target that has been seen on one side only."""
    upward = bracket.high == np.inf
    edge, height = (
        xp.where(upward, bracket.low, bracket.high),
        xp.where(upward, bracket.low_height, bracket.high_height),
    )
    distance = xp.maximum(xp.where(upward, edge - span.best, span.null - edge), 0.0)
    step = xp.maximum(span.scale, 0.4 * distance) * xp.clip(1.1 * xp.abs(height), 0.3, 3.0)
    step = xp.where(distance > 30 * span.scale, 3 * distance, step)
    return xp.where(upward, xp.minimum(edge + step, span.end), edge - step)


def _planned(state: _State, span: Range, criterion: Criterion, has_gaps: bool) -> _State:
    bracket, error = _brackets(state)
    low, high, below, above = bracket
    target, miss, error = np.arange(len(low)), xp.minimum(-below, above), xp.minimum(error, 0.1)
    closed = high - low < xp.maximum(0.3 * error, 1e-7) * span.scale
    # The secant's own error goes as the product of the two heights.
    near = (-below * above < 2 * error) & (miss < np.where(target == _OBSERVED, 2, 5) * error)
    bracketed = high - low < np.inf
    done = closed | (bracketed & (near | (miss < 1e-10) | (target == _FAR))) | _is_endless(bracket, span)
    if criterion.min_power is not None:
        hidden = (target != _OBSERVED) & (high <= low[_THRESHOLD])
        done |= xp.where(criterion.constrains, hidden, target == _THRESHOLD)

    stalled = (target == state.aim) & (miss > 0.5 * state.miss)
    inward = xp.where(stalled | ~(above - below < np.inf), (low + high) / 2, bracket.crossing(span.scale))
    mu, nearest = xp.where(bracketed, inward, _outward(bracket, span)), NEAREST * span.scale
    # The point `nearest` on the other side ends a bracket that holds the null value.
    side = xp.where(
        (mu >= span.null) & (high > span.null + nearest) | (low >= span.null - nearest), 1.0, -1.0
    )
    mu = xp.where(xp.abs(mu - span.null) < nearest, span.null + side * nearest, mu)
    done |= ~((low < mu) & (mu < high))
    aim = xp.argmin(done)
    chosen = xp.where(done[aim], np.nan, mu[aim])
    if has_gaps:
        reach = xp.maximum(low[_OBSERVED] - span.best, span.scale)
        beyond = high[_OBSERVED] + _BEYOND * reach
        unseen = ~xp.any(xp.abs(state.points[:, None] - beyond) < 0.005 * reach, axis=0)
        unseen &= (beyond < span.end) & (xp.abs(beyond - span.null) >= nearest)
        chosen = xp.where(done[aim] & xp.any(unseen), beyond[xp.argmax(unseen)], chosen)
    else:
        # The error of the observed limit needs the slope there, and so a point at a fair distance.
        limits, size = bracket.crossing(span.scale), xp.abs(state.heights[:, _OBSERVED])
        unseen = (
            done[aim] & bracketed[_OBSERVED] & ~xp.any((size > 0.2) & (size < 0.8)) & (state.sightings < 2)
        )
        aside = xp.minimum(limits[_OBSERVED] + 0.4 * _runs(state, limits, span.scale)[_OBSERVED], span.end)
        chosen = xp.where(unseen & (xp.abs(aside - span.null) >= nearest), aside, chosen)
        state = state._replace(sightings=state.sightings + unseen)
    return state._replace(mu=chosen, aim=aim, miss=miss[aim])


def _runs(state: _State, limits: Value, scale: Value) -> Value:
    """For each target, the signal for a unit of height near its crossing.

    A line through the crossing is fitted to all points. The closest tell little: they are noise.
    """
    usable = xp.isfinite(state.heights) & xp.isfinite(limits)
    heights = xp.where(usable, state.heights, 0.0)
    offsets = xp.where(usable, state.points[:, None] - limits, 0.0)
    weights = heights / (1 + (heights / 0.6) ** 8)
    run = xp.sum(weights * offsets, axis=0) / xp.sum(weights * heights, axis=0)
    return xp.where(run > 0, run, scale)


def _conclude(state: _State, span: Range, criterion: Criterion) -> Limits:
    bracket, error = _brackets(state)
    endless = _is_endless(bracket, span)
    # Below the lowest signal for which the model is defined, the limit is that signal.
    limits = xp.where(
        (bracket.low > -np.inf) & (bracket.low_height == -np.inf), bracket.high, bracket.crossing(span.scale)
    )
    limits = xp.where(endless, xp.where(bracket.high == np.inf, np.inf, -np.inf), limits)
    runs = _runs(state, limits, span.scale)
    errors = xp.where(endless, 0.0, error * runs + 1e-7 * span.scale)

    members, weights, threshold = state.members, state.weights, None
    each = members.crossing(xp.where(members.high == np.inf, runs[_FAR], runs[_MEDIAN]))
    floor = -np.inf
    if criterion.min_power is not None:
        threshold = limits[_THRESHOLD]
        floor = xp.where(criterion.constrains, threshold, -np.inf)
    each, valid = xp.maximum(each, floor), xp.isfinite(each)
    mean = xp.where(limits[_FAR] == np.inf, np.inf, weights.mean(each, valid))
    return Limits(
        observed=limits[_OBSERVED],
        expected=xp.sort(limits[_BANDS]),
        threshold=threshold,
        mean=mean,
        observed_error=errors[_OBSERVED],
        expected_error=errors[_BANDS],
        threshold_error=errors[-1],
    )


def sweep(
    probe: Callable[[Value], Probe],
    span: Range,
    criterion: Criterion,
    failure: Failure,
    capacity: int,
    has_gaps: bool,
) -> tuple[Limits, Value, Failure]:
    """The limits, the number of failed fits, and the first failure. A tally has `capacity` members."""
    chances = xp.exp(tails.log_cdf(np.append(BANDS, 3.0)))
    if criterion.min_power is not None:
        chances = xp.append(chances, xp.maximum(criterion.min_power, criterion.alpha))

    def advance(state: _State) -> _State:
        mu = state.mu
        tally, impossible, failure = probe(mu)
        pairs = zip(
            tally.exclusion(tally.observed, criterion),
            tally.exclusion_at_quantile(chances, criterion),
            strict=True,
        )
        heights, errors = (xp.append(*pair) for pair in pairs)
        heights, members = (
            xp.where(impossible, xp.where(mu > span.null, np.inf, -np.inf), h)
            for h in (heights, tally.exclusion(tally.members, criterion)[0])
        )
        unseen = criterion.ratio & ~impossible & ~(tally.tails(tally.observed).background > 0)
        is_new = np.arange(_MAX_POINTS) == xp.sum(~xp.isnan(state.points))
        failure = failure.then(
            Failure.when(unseen, Status.BEYOND_REACH, failure.x),
            Failure.when(is_new[-1], Status.SEARCH_FAILED, failure.x),
        )
        state = state._replace(
            points=xp.where(is_new, mu, state.points),
            heights=xp.where(is_new[:, None], heights, state.heights),
            errors=xp.where(is_new[:, None], errors, state.errors),
            members=state.members.updated(mu, members),
            weights=tally.weights,
            failed=state.failed + xp.where(impossible, 0, tally.failed),
            failure=failure,
        )
        return _planned(state, span, criterion, has_gaps)

    # CLs is 1 at the null value, which serves as the first point.
    first = (np.arange(_MAX_POINTS) == 0) & criterion.ratio
    blank, zero = np.zeros(() if is_eager() else capacity), np.float64(0)
    members = _Bracket(blank - np.inf, blank + np.inf, blank - np.inf, blank + np.inf)
    heights = xp.where(first[:, None], np.zeros(len(chances) + 1) - criterion.depth, np.nan)
    start = _State(
        mu=xp.minimum(span.best + 1.8 * span.scale, span.end),
        aim=np.int64(-1),
        miss=zero,
        sightings=np.int64(0),
        points=xp.where(first, span.null, np.nan),
        heights=heights,
        errors=np.zeros(heights.shape),
        members=select(criterion.ratio, members.updated(span.null, blank - criterion.depth), members),
        weights=Weights(blank, zero + 1, zero),
        failed=np.int64(0),
        failure=failure,
    )
    state = while_loop(
        lambda state: ~xp.isnan(state.mu) & (state.failure.status == Status.OK), advance, start
    )
    return _conclude(state, span, criterion), state.failed, state.failure
