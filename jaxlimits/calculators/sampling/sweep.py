"""Limits from a tally at each of a few signal strengths.

One tally says how far from exclusion every outcome is: the observed one, those at the quantiles of
the expected bands, and each data set without signal. The first two kinds are the *targets*. The next
signal is always put where some target's crossing is expected, so the work goes where it matters.
These curves have noise and jumps, so only their signs and secants are used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.calculators.base import BANDS, Criterion, Limits
from jaxlimits.calculators.sampling.gaps import Gaps
from jaxlimits.calculators.sampling.hypotheses import Signals
from jaxlimits.calculators.sampling.mean_gradient import Evidence, Nodes
from jaxlimits.calculators.sampling.population import Weights
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.model.failure import Failure
from jaxlimits.numerics import tails
from jaxlimits.numerics.batches import rows_kept
from jaxlimits.numerics.bracket import REACH, Bracket
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import select, while_loop, xp
from jaxlimits.tracing.trees import Array, Value

# The targets: the observed outcome, the bands, +3σ for the mean, and the power threshold.
_OBSERVED, _BANDS, _MEDIAN, _FAR, _THRESHOLD = 0, slice(1, 6), 3, 6, 7
_MAX_POINTS = 600
# Discrete data can be accepted again beyond a crossing. Looked for here, in shares of its distance.
_BEYOND = np.linspace(0.2, 0.01, 20)
# A two-sided p-value of a few counts is a sawtooth. From this height on it is taken not to return to α.
_PAST_TEETH = 0.4
# A height that is neither noise nor a tooth.
_CLEARLY_EXCLUDED = 0.5


class Texture(NamedTuple):
    """How a p-value changes with the signal, if not smoothly."""

    has_gaps: bool  # small jumps, which can hide the last crossing of the observed limit
    has_teeth: bool  # large ones, which can hide that of any target


class Sighting(NamedTuple):
    """What is known at one signal."""

    tally: Tally
    fit: Any  # of the observed data
    impossible: Array  # the model gives no distribution there
    failure: Failure


class _State(NamedTuple):
    mu: Value  # the next to try; NaN at the end
    aim: Value  # the target that it is for, and how far that was from zero
    miss: Value
    sightings: Value  # points that were taken for the slope alone
    points: Value  # [K], NaN where unused
    heights: Value  # [K, T]
    errors: Value
    members: Bracket
    blur: Value  # the error of each member's height, where that was closest to zero
    nodes: Nodes | None
    weights: Weights
    failed: Value
    failure: Failure


def _precision(criterion: Criterion) -> float:
    """In units of σ. Two-sided edges mostly lie at jumps, which only halving finds."""
    return 1e-5 if criterion.is_two_sided else 1e-7


def _brackets(state: _State) -> tuple[Bracket, Array]:
    """Of the targets, with the error of the height at the end that is closer to zero."""
    points, heights = state.points[:, None], state.heights
    allowed = xp.where(heights <= 0, points, -np.inf)
    low = xp.max(allowed, axis=0)
    excluded = xp.where((heights > 0) & (points > low), points, np.inf)
    high, columns = xp.min(excluded, axis=0), np.arange(heights.shape[1])
    at_low, at_high = (xp.argmax(allowed, axis=0), columns), (xp.argmin(excluded, axis=0), columns)
    below = xp.where(low > -np.inf, heights[at_low], -np.inf)
    above = xp.where(high < np.inf, heights[at_high], np.inf)
    return Bracket(low, high, below, above), xp.where(
        -below < above, state.errors[at_low], state.errors[at_high]
    )


def _is_endless(bracket: Bracket, signals: Signals) -> Array:
    above = (bracket.low >= signals.end) | (bracket.low - signals.null > REACH * signals.scale)
    return ((bracket.high == np.inf) & above) | (
        (bracket.low == -np.inf) & (signals.null - bracket.high > REACH * signals.scale)
    )


def _outward(bracket: Bracket, signals: Signals) -> Array:
    """The next signal for a target that has been seen on one side only."""
    upward = bracket.high == np.inf
    edge, height = (
        xp.where(upward, bracket.low, bracket.high),
        xp.where(upward, bracket.low_height, bracket.high_height),
    )
    distance = xp.maximum(xp.where(upward, edge - signals.best, signals.null - edge), 0.0)
    step = xp.maximum(signals.scale, 0.4 * distance) * xp.clip(1.1 * xp.abs(height), 0.3, 3.0)
    step = xp.where(distance > 30 * signals.scale, 3 * distance, step)
    return xp.where(upward, xp.minimum(edge + step, signals.end), edge - step)


def _between_teeth(state: _State, high: Array, signals: Signals) -> Array:
    """A signal past a target's crossing at `high`, in a stretch that may hold an accepted one; or NaN."""
    order = xp.argsort(state.points)
    points, heights = state.points[order], state.heights[order]
    widths = xp.diff(xp.minimum(xp.nan_to_num(points, nan=np.inf, posinf=np.inf), signals.end))[:, None]
    lowest = xp.fmin(heights[:-1], heights[1:])
    step = signals.scale * xp.maximum(0.2 * lowest, 0.02)
    is_open = xp.any((points[:-1, None] >= high) & (lowest < _PAST_TEETH) & (widths > 1.5 * step), axis=1)
    first = xp.argmax(is_open)
    return xp.where(
        is_open[first], points[first] + xp.minimum(widths[first, 0] / 2, 0.3 * signals.scale), np.nan
    )


def _planned(state: _State, signals: Signals, criterion: Criterion, texture: Texture) -> _State:
    bracket, error = _brackets(state)
    low, high, below, above = bracket
    target, miss, error = np.arange(len(low)), xp.minimum(-below, above), xp.minimum(error, 0.1)
    closed = high - low < xp.maximum(0.3 * error, _precision(criterion)) * signals.scale
    # The secant's own error goes as the product of the two heights.
    near = (-below * above < 2 * error) & (miss < np.where(target == _OBSERVED, 2, 5) * error)
    if texture.has_teeth:
        # A jump between the two ends would put the secant's crossing anywhere.
        near = above - below < 2 * error
    bracketed = high - low < np.inf
    done = closed | (bracketed & (near | (miss < 1e-10) | (target == _FAR))) | _is_endless(bracket, signals)
    if criterion.min_power is not None:
        hidden = (target != _OBSERVED) & (high <= low[_THRESHOLD])
        done |= xp.where(criterion.constrains, hidden, target == _THRESHOLD)

    stalled = ((target == state.aim) & (miss > 0.5 * state.miss)) | texture.has_teeth
    inward = xp.where(stalled | ~(above - below < np.inf), (low + high) / 2, bracket.crossing(signals.scale))
    mu, nearest = xp.where(bracketed, inward, _outward(bracket, signals)), signals.nearest
    # The point `nearest` on the other side ends a bracket that holds the null value.
    side = xp.where(
        (mu >= signals.null) & (high > signals.null + nearest) | (low >= signals.null - nearest), 1.0, -1.0
    )
    mu = xp.where(xp.abs(mu - signals.null) < nearest, signals.null + side * nearest, mu)
    # A rate that is not linear has no continuation below the null value.
    mu = xp.where(signals.is_linear, mu, xp.maximum(mu, signals.null + nearest))
    done |= ~((low < mu) & (mu < high))
    aim = xp.argmin(done)
    chosen = xp.where(done[aim], np.nan, mu[aim])
    if texture.has_teeth:
        is_far = (target == _FAR) | ((target == _THRESHOLD) & ~criterion.constrains)
        chosen = xp.where(done[aim], _between_teeth(state, xp.where(is_far, np.inf, high), signals), chosen)
    elif texture.has_gaps:
        reach = xp.maximum(low[_OBSERVED] - signals.best, signals.scale)
        beyond = high[_OBSERVED] + _BEYOND * reach
        unseen = ~xp.any(xp.abs(state.points[:, None] - beyond) < 0.005 * reach, axis=0)
        unseen &= (beyond < signals.end) & (xp.abs(beyond - signals.null) >= nearest)
        chosen = xp.where(done[aim] & xp.any(unseen), beyond[xp.argmax(unseen)], chosen)
    else:
        # The error of the observed limit needs the slope there, and so a point at a fair distance.
        limits, size = bracket.crossing(signals.scale), xp.abs(state.heights[:, _OBSERVED])
        unseen = (
            done[aim] & bracketed[_OBSERVED] & ~xp.any((size > 0.2) & (size < 0.8)) & (state.sightings < 2)
        )
        run = runs_at(state.points, state.heights, limits, signals.scale)[_OBSERVED]
        aside = xp.minimum(limits[_OBSERVED] + 0.4 * run, signals.end)
        chosen = xp.where(unseen & (xp.abs(aside - signals.null) >= nearest), aside, chosen)
        state = state._replace(sightings=state.sightings + unseen)
    if signals.landmarks is not None:
        chosen = xp.where(xp.isnan(chosen), _gaps(state).next_signal(signals.scale), chosen)
        is_untested = ~xp.isnan(signals.landmarks) & ~xp.any(
            state.points[:, None] == signals.landmarks, axis=0
        )
        chosen = xp.where(xp.any(is_untested), signals.landmarks[xp.argmax(is_untested)], chosen)
    return state._replace(mu=chosen, aim=aim, miss=miss[aim])


def _gaps(state: _State) -> Gaps:
    return Gaps.among(state.points, state.heights[:, _OBSERVED], state.errors[:, _OBSERVED])


def runs_at(points: Array, heights: Array, limits: Array, scale: Array) -> Array:
    """For each target, the signal for a unit of height near its crossing.

    A line through the crossing is fitted to all points. The closest tell little: they are noise.
    """
    usable = xp.isfinite(heights) & xp.isfinite(limits)
    # Nor do those tell anything that lie before the lowest one of the last allowed stretch.
    is_before = usable & (points[:, None] < limits)
    ridge = xp.max(xp.where(is_before & (heights > _CLEARLY_EXCLUDED), points[:, None], -np.inf), axis=0)
    bottom = points[xp.argmin(xp.where(is_before & (points[:, None] > ridge), heights, np.inf), axis=0)]
    usable &= (ridge == -np.inf) | (points[:, None] >= bottom)
    heights = xp.where(usable, heights, 0.0)
    offsets = xp.where(usable, points[:, None] - limits, 0.0)
    weights = heights / (1 + (heights / 0.6) ** 8)
    run = xp.sum(weights * offsets, axis=0) / xp.sum(weights * heights, axis=0)
    return xp.where(run > 0, run, scale)


def _conclude(
    state: _State, signals: Signals, criterion: Criterion, texture: Texture
) -> tuple[Limits, Array]:
    """Also the limit of each member."""
    bracket, error = _brackets(state)
    endless = _is_endless(bracket, signals) | (~signals.is_linear & (bracket.low == -np.inf))
    # Below the lowest signal for which the model is defined, the limit is that signal.
    limits = xp.where(
        (bracket.low > -np.inf) & (bracket.low_height == -np.inf),
        bracket.high,
        bracket.crossing(signals.scale),
    )
    limits = xp.where(endless, xp.where(bracket.high == np.inf, np.inf, -np.inf), limits)
    runs = runs_at(state.points, state.heights, limits, signals.scale)
    errors = error * runs + _precision(criterion) * signals.scale
    if texture.has_teeth:
        # An error of the height can move an edge by a whole tooth.
        maybe, surely = (
            xp.max(
                xp.where(state.heights <= sign * state.errors, state.points[:, None], signals.null), axis=0
            )
            for sign in (1, -1)
        )
        errors = xp.maximum(errors, xp.maximum(maybe - limits, bracket.low - surely))
    errors = xp.where(endless, 0.0, errors)

    members, weights = state.members, state.weights
    threshold = None if criterion.min_power is None else limits[_THRESHOLD]
    each = members.crossing(xp.where(members.high == np.inf, runs[_FAR], runs[_MEDIAN]))
    floor, valid = criterion.floor(threshold), xp.isfinite(each)
    raised = xp.maximum(each, floor)
    mean = weights.mean(raised, valid)
    # The members share their toys, so the errors of their own limits do not average out.
    shared = weights.mean(xp.where(each < floor, errors[-1], state.blur * runs[_MEDIAN]), valid)
    if texture.has_teeth:
        shared = xp.maximum(shared, xp.mean(errors[_MEDIAN - 1 : _MEDIAN + 2]))
    mean_error = xp.sqrt(weights.mean((raised - mean) ** 2, valid) / weights.toys + shared**2)
    found = Limits(
        observed=limits[_OBSERVED],
        expected=xp.sort(limits[_BANDS]),
        threshold=threshold,
        mean=xp.where(limits[_FAR] == np.inf, np.inf, mean),
        mean_error=xp.where(limits[_FAR] == np.inf, 0.0, mean_error),
        observed_error=errors[_OBSERVED],
        expected_error=errors[_BANDS],
        threshold_error=errors[-1],
        gaps=None if signals.landmarks is None else _gaps(state).ends(signals.scale),
    )
    return found, each


def sweep(
    probe: Callable[[Array], Sighting],
    signals: Signals,
    criterion: Criterion,
    failure: Failure,
    capacity: int,
    texture: Texture,
    blank_node: Any = None,
) -> tuple[Limits, Evidence | None, Array, Failure]:
    """The limits, the number of failed fits, and the first failure. A tally has `capacity` members.

    Given a `blank_node`, it also keeps the tallies that the derivative of the mean needs.
    """
    chances = xp.exp(tails.log_cdf(np.append(BANDS, 3.0)))
    if criterion.min_power is not None:
        chances = xp.append(chances, criterion.threshold_power)

    def advance(state: _State) -> _State:
        mu = state.mu
        tally, fit, impossible, failure = probe(mu)
        pairs = zip(
            tally.exclusion(tally.observed, criterion),
            tally.exclusion_at_quantile(chances, criterion),
            strict=True,
        )
        heights, errors = (xp.append(*pair) for pair in pairs)
        members, blur = tally.exclusion(tally.members, criterion)
        heights, members = (
            xp.where(impossible, xp.where(mu > signals.null, np.inf, -np.inf), h) for h in (heights, members)
        )
        is_closest = xp.abs(members) < xp.minimum(-state.members.low_height, state.members.high_height)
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
            blur=xp.where(is_closest, blur, state.blur),
            nodes=state.nodes and state.nodes.updated(mu, heights[_BANDS.start :], (fit, tally.rows)),
            weights=tally.weights,
            failed=state.failed + xp.where(impossible, 0, tally.failed),
            failure=failure,
        )
        return _planned(state, signals, criterion, texture)

    # CLs is 1 at the null value, which serves as the first point.
    first = (np.arange(_MAX_POINTS) == 0) & criterion.ratio
    blank, zero = np.zeros(rows_kept(1, capacity)), np.float64(0)
    members = Bracket.unknown(blank)
    heights = xp.where(first[:, None], np.zeros(len(chances) + 1) - criterion.depth, np.nan)
    start = _State(
        mu=xp.minimum(signals.best + 1.8 * signals.scale, signals.end),
        aim=np.int64(-1),
        miss=zero,
        sightings=np.int64(0),
        points=xp.where(first, signals.null, np.nan),
        heights=heights,
        errors=np.zeros(heights.shape),
        members=select(criterion.ratio, members.updated(signals.null, blank - criterion.depth), members),
        blur=blank,
        nodes=None if blank_node is None else Nodes.empty(len(chances), blank_node),
        weights=Weights(blank, zero + 1, zero),
        failed=np.int64(0),
        failure=failure,
    )
    state = while_loop(
        lambda state: ~xp.isnan(state.mu) & (state.failure.status == Status.OK), advance, start
    )
    limits, each = _conclude(state, signals, criterion, texture)
    # These limits lie where the model ends, and not at a crossing.
    is_stuck = (state.members.low > -np.inf) & (state.members.low_height == -np.inf)
    evidence = state.nodes and Evidence.of(state.nodes, each, is_stuck, limits.threshold)
    return limits, evidence, state.failed, state.failure
