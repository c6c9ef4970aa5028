"""A statistic of many data sets, each from two fits.

All statistics are twice the difference of a numerator's and a denominator's minimum, and differ in
the boxes of those fits. So one compiled program serves them all.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.curve import signal_box
from jaxlimits.model.hybrid import Averaged
from jaxlimits.model.problem import Likelihood, Problem, given
from jaxlimits.numerics.batches import Batching, map_used, platform
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, no_minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.minimise import better_of, lowest_minimum
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import Form, Statistic
from jaxlimits.statistics.together import VANISHING_RATE, settle
from jaxlimits.tracing.backend import compiled, select, take, xp
from jaxlimits.tracing.trees import Array, Value, known, put

# The rows of `Trial.truths`: the fits of the observed data that data sets are drawn at.
SIGNAL, BACKGROUND, BEST = 0, 1, 2


class Trial(NamedTuple):
    """One statistic of one signal strength."""

    likelihood: Likelihood
    poi: Value
    numerator: Box
    denominator: Box
    needs_deficit: Value
    needs_excess: Value
    truths: Value
    held_fit: Value  # the numerator's fit of the observed data
    start: Value
    batching: Batching
    is_ranked: Value  # t gets no sign, and need not be zero at the best fit
    rival: Likelihood | None  # for the denominator, if it has its own
    terrain: Terrain

    def needs_numerator(self, best_signal: Value) -> Value:
        tested = self.numerator.lower[self.poi]
        side = jnp.where(best_signal > tested, self.needs_excess, self.needs_deficit)
        return (side & (best_signal != tested)) | self.is_ranked


def trial_of(problem: Problem, statistic: Statistic, truths: Value, batching: Batching) -> Trial:
    """The test of the signal in `truths[SIGNAL]`."""
    poi, null, box = problem.poi, problem.null, problem.box
    at_null = statistic.form is Form.BEST_FIT or not statistic.counts_deficit
    held_fit = truths[BACKGROUND if at_null else SIGNAL]
    numerator = box.fix(poi, held_fit[poi])
    # Below the null value a limit is continued with the statistic that has no bound.
    denominator = select(
        statistic.bounded & (held_fit[poi] >= null), signal_box(problem, True), signal_box(problem, False)
    )
    if statistic.form is Form.PROFILED_RATIO:
        denominator = box.fix(poi, null)
    elif statistic.form is Form.SIMPLE_RATIO:
        numerator, denominator = Box(held_fit, held_fit), Box(truths[BACKGROUND], truths[BACKGROUND])
    rival = None
    if statistic.form in (Form.RANK, Form.SIGNED):
        denominator = box
    if problem.jointly is not None:
        numerator = numerator.hold(problem.jointly, held_fit)
    if isinstance(problem.likelihood, Averaged):
        is_averaged = xp.isin(np.arange(len(held_fit)), problem.likelihood.rule.coordinates)
        numerator, denominator = (b.hold(is_averaged, problem.start) for b in (numerator, denominator))
        rival = problem.likelihood.rival(problem.start)
    if platform() == "cpu" and (problem.terrain.grid is not None or known(problem.terrain.rough_points)):
        # Scans fall out of step, and side by side all would wait for the slowest at every point.
        batching = replace(batching, width=1, lanes=0)
    every = statistic.form is not Form.PROFILE
    needs = np.bool_(every or statistic.counts_deficit), np.bool_(every or statistic.counts_excess)
    rest = *needs, truths, held_fit, problem.start, batching, np.bool_(statistic.form is Form.RANK), rival
    return Trial(problem.likelihood, poi, numerator, denominator, *rest, problem.terrain)


def _summary(best: Minimum) -> Array:
    """What another test needs of the denominator's fit; NaN if that failed."""
    numbers = jnp.hstack([best.value, best.curvature, best.unit, best.x, best.tangent])
    return jnp.where(best.ok, numbers, jnp.nan)


def summary_size(trial: Trial) -> int:
    return 3 + 2 * len(trial.start)


def _from_summary(summary: Array, nothing: Minimum) -> Minimum:
    (value, curvature, unit), (x, tangent) = summary[:3], summary[3:].reshape(2, -1)
    numbers = {"value": value, "relaxed": value, "curvature": curvature, "unit": unit}
    return select(
        jnp.isnan(value), nothing, Minimum.of(x, tangent, nothing.pinned, nothing.penalty, **numbers)
    )


def _fits(
    trial: Trial, data: Any, is_observed: Value, summary: Array | None = None
) -> tuple[Minimum, Minimum, Value]:
    """The denominator's fit, the numerator's, and whether the latter was needed.

    A fit that fails starts again elsewhere. The loop keeps the solver to one place in the program.
    """
    likelihood, poi = given(trial.likelihood, trial.likelihood.observe(data)), trial.poi
    # From a large signal, a fit can end with no efficiency in place of no signal. And with one start
    # for all, equal data sets have equal statistics.
    tested, truth = trial.numerator.lower[poi], trial.truths[BACKGROUND]
    nested = (trial.denominator.lower[poi] <= tested) & (tested <= trial.denominator.upper[poi])

    def needed(best: Minimum) -> Value:
        return trial.needs_numerator(best.x[poi]) | ~best.ok

    def fit(state: tuple[Value, Minimum, Minimum]) -> tuple[Value, Minimum, Minimum]:
        turn, best, held = state
        predicted = jnp.where(best.ok, best.x + best.tangent * (tested - best.x[poi]), trial.held_fit)
        first = jnp.where(turn == 0, truth, jnp.where(turn == 1, predicted, held.x))
        second, terrain = jnp.where(turn == 1, trial.held_fit, trial.truths[BEST]), trial.terrain
        starts = jnp.stack(
            [first, *select(terrain.has_valley, (terrain.valley, second), (second, trial.start))]
        )
        box = select(turn == 1, trial.numerator, trial.denominator)
        tries = jnp.where(turn > 2, 0, 1 + is_observed + (terrain.has_valley & (turn < 2)))
        own = (
            likelihood
            if trial.rival is None
            else select(turn == 1, likelihood, given(trial.rival, likelihood.observation))
        )
        found = lowest_minimum(own, box, starts, len(starts), tries, poi, terrain)
        best = select(turn == 1, best, better_of(best, found))
        held = select(turn == 1, found, held)
        undercut = nested & held.ok & ((held.value < best.value - SAME_DEPTH) | ~best.ok)
        if likelihood.has_flat_spots and terrain.grid is None:
            # An interval tests points on any island of a coupling, whose toys have their best fit there.
            undercut |= trial.is_ranked & held.ok & nested
        onward = jnp.where(turn == 0, needed(best), (turn == 1) & undercut)
        return jnp.where(onward, turn + 1, 3), best, held

    nothing = no_minimum(likelihood, trial.start)
    state: Any = np.int32(0), nothing, nothing
    if summary is not None:
        best = _from_summary(summary, nothing)
        state = jnp.where(best.ok, jnp.where(needed(best), 1, 3), 0).astype(np.int32), best, nothing
    _, best, held = jax.lax.while_loop(lambda state: state[0] < 3, fit, state)
    return best, held, needed(best)


def _signed(trial: Trial, best: Minimum, held: Minimum, needed: Array) -> Array:
    gap = trial.numerator.lower[trial.poi] - best.x[trial.poi]
    ended = [found.ok | (found.status == Status.ZERO_LIKELIHOOD) for found in (best, held)]
    t = 2 * (jnp.where(held.ok, held.value, jnp.inf) - jnp.where(best.ok, best.value, jnp.inf))
    t = jnp.where(ended[0] & ended[1], t, jnp.nan)
    # On the side that does not count, only a search for a limit looks at the order.
    t = jnp.where(needed, t, gap**2 * jnp.clip(jnp.nan_to_num(best.curvature), 0.0, best.unit**-2))
    signed = jnp.where(gap == 0, jnp.where(best.ok, 0.0, jnp.nan), jnp.sign(gap) * t)
    return jnp.where(trial.is_ranked, t, signed)


class Evaluated(NamedTuple):
    signed: Value  # t, made negative for a best fit above the tested signal; NaN after a failure
    held: Value  # the numerator's parameters
    best: Value  # the denominator's signal


def _in_lanes(trial: Trial, data: Any, wanted: Array) -> tuple[Evaluated, Array]:
    """Also tells for which rows that holds."""
    best, held, needed, is_settled, curvature = settle(trial, data, wanted, trial.truths[BACKGROUND])
    gap = trial.numerator.lower[trial.poi] - best.x[:, trial.poi]
    t = jnp.where(needed, 2 * (held.value - best.value), gap**2 * curvature)
    quick = Evaluated(
        jnp.where(trial.is_ranked, t, jnp.sign(gap) * t),
        jnp.where(
            needed[:, None], held.x, jnp.asarray(best.x).at[:, trial.poi].set(trial.held_fit[trial.poi])
        ),
        best.x[:, trial.poi],
    )
    return quick, is_settled


def _completed(quick: Any, is_open: Array, one: Callable[[Any], Any], rows: Any, width: int) -> Any:
    """`quick`, with `one` of each row that is still open."""
    order = jnp.nonzero(is_open, size=len(is_open), fill_value=len(is_open))[0]
    slow = map_used(one, take(rows, order), jnp.sum(is_open), width)
    return jax.tree.map(lambda whole, part: whole.at[order].set(part, mode="drop"), quick, slow)


@compiled
def evaluate(trial: Trial, rows: tuple[Any, Array], used: Value) -> Evaluated:
    """Each row is a data set, and whether it is the observed one, which gets more starts."""

    def one(row: tuple[Any, Array]) -> Evaluated:
        best, held, needed = _fits(trial, *row)
        return Evaluated(
            _signed(trial, best, held, needed),
            xp.where(needed, held.x, put(best.x, trial.poi, trial.held_fit[trial.poi])),
            best.x[trial.poi],
        )

    if not trial.batching.lanes or trial.terrain.grid is not None:
        return map_used(one, rows, used, trial.batching.width)
    data, is_observed = rows
    is_used = np.arange(len(is_observed)) < used
    wanted = is_used & ~is_observed & (trial.terrain.rough_points == 0)
    quick, is_settled = _in_lanes(trial, data, wanted)
    return _completed(quick, is_used & ~is_settled, one, rows, trial.batching.width)


def _at_a_point(trial: Trial, data: Any, summary: Array) -> tuple[Array, Array]:
    """The signed statistic without a fit, and whether that holds: the numerator must leave nothing free."""
    likelihood, x = given(trial.likelihood, trial.likelihood.observe(data)), trial.numerator.lower
    (value, walls), nothing = likelihood.evaluate(x), no_minimum(likelihood, x)
    best, held = _from_summary(summary, nothing), nothing.marked(value=value, status=Status.OK.value)
    is_plain = jnp.all(x == trial.numerator.upper) & jnp.all(walls.height > VANISHING_RATE) & ~trial.is_ranked
    is_plain &= best.ok & (best.value - SAME_DEPTH <= value) & (value < np.inf)
    return _signed(trial, best, held, trial.needs_numerator(best.x[trial.poi])), is_plain


@compiled
def evaluate_again(trial: Trial, rows: tuple[Any, Array, Array], used: Value) -> tuple[Array, Array]:
    """The signed statistics, and summaries of the denominator's fits.

    A row also holds such a summary, which saves that fit, or else NaN.
    """

    def one(row: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        best, held, needed = _fits(trial, *row)
        return _signed(trial, best, held, needed), _summary(best)

    data, _, summaries = rows
    quick, is_settled = jax.vmap(partial(_at_a_point, trial))(data, summaries)
    is_open = (np.arange(len(quick)) < used) & ~is_settled
    return _completed((quick, summaries), is_open, one, rows, trial.batching.width)
