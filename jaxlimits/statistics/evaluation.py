"""A statistic of many data sets, each from two fits.

All statistics are twice the difference of a numerator's and a denominator's minimum, and differ in
the boxes of those fits. So one compiled program serves them all.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.fitting.many import Plan, Requests, fit_many
from jaxlimits.fitting.profile import signal_box
from jaxlimits.model.hybrid import Averaged
from jaxlimits.model.problem import Likelihood, Problem, given
from jaxlimits.numerics.batches import Batching, platform
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, better_of, no_minima, no_minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.poisson import VANISHING_RATE
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import Form, Statistic
from jaxlimits.tracing.backend import compiled, select, xp
from jaxlimits.tracing.trees import Array, Value, known, put

# The rows of `Trial.truths`: the fits of the observed data that data sets are drawn at.
SIGNAL, BACKGROUND, BEST = 0, 1, 2
# The fits of a data set, in their order.
_FREE, _HELD, _FREE_AGAIN = range(3)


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


def _first_starts(trial: Trial, turn: Value, best: Minimum, held: Minimum) -> Array:
    """For one data set."""
    tested = trial.numerator.lower[trial.poi]
    predicted = jnp.where(best.ok, best.x + best.tangent * (tested - best.x[trial.poi]), trial.held_fit)
    # From a large signal, a fit can end with no efficiency in place of no signal. And with one start
    # for all, equal data sets have equal statistics.
    first = jnp.where(turn == _FREE, trial.truths[BACKGROUND], jnp.where(turn == _HELD, predicted, held.x))
    second = jnp.where(turn == _HELD, trial.held_fit, trial.truths[BEST])
    return jnp.stack([first, second, trial.start])


def _is_needed(trial: Trial, best: Minimum) -> Array:
    """Whether the numerator must be fitted."""
    return trial.needs_numerator(best.x[..., trial.poi]) | ~best.ok


def _is_undercut(trial: Trial, best: Minimum, held: Minimum) -> Array:
    """Whether the denominator must be fitted again, from where the numerator ended."""
    tested = trial.numerator.lower[trial.poi]
    is_nested = (trial.denominator.lower[trial.poi] <= tested) & (
        tested <= trial.denominator.upper[trial.poi]
    )
    may_gain = (held.value < best.value - SAME_DEPTH) | ~best.ok
    if trial.likelihood.has_flat_spots and trial.terrain.grid is None:
        # An interval tests points on any island of a coupling, whose toys have their best fit there.
        may_gain |= trial.is_ranked
    return is_nested & held.ok & may_gain


def _fits(
    trial: Trial, data: Any, is_observed: Array, wanted: Array, best: Minimum
) -> tuple[Minimum, Minimum]:
    """The denominator's and the numerator's fit of each `wanted` data set. `best` has those that are known.

    The loop keeps the solver to one place in the program.
    """
    size = len(wanted)
    observations = jax.vmap(trial.likelihood.observe)(data)
    typical = trial.truths[:2].mean(axis=0)

    def fit(turn: Value, now: Array, best: Minimum, held: Minimum) -> tuple[Minimum, Minimum]:
        is_held = turn == _HELD
        requests = Requests.of(
            observation=observations,
            box=select(is_held, trial.numerator, trial.denominator),
            starts=jax.vmap(partial(_first_starts, trial, turn))(best, held),
            tries=now * (1 + is_observed),
            is_exact=is_observed,
        )
        likelihood = trial.likelihood
        if trial.rival is not None:
            likelihood = select(is_held, likelihood, given(trial.rival, likelihood.observation))
        terrain = trial.terrain
        if terrain.toy_starts is not None:
            terrain = replace(terrain, toy_starts=jnp.where(turn == _FREE_AGAIN, np.nan, terrain.toy_starts))
        found = fit_many(likelihood, requests, Plan(trial.poi, terrain, trial.batching, typical))
        improved = jax.vmap(select)(now & ~is_held, jax.vmap(better_of)(best, found), best)
        return improved, select(is_held, found, held)

    def fit_if_due(turn: Value, fits: tuple[Minimum, Minimum]) -> tuple[Minimum, Minimum]:
        is_due = jnp.where(turn == _HELD, _is_needed(trial, fits[0]), _is_undercut(trial, *fits))
        now = wanted & jnp.where(turn == _FREE, ~fits[0].ok, is_due)
        return jax.lax.cond(jnp.any(now), partial(fit, turn, now), lambda *fits: fits, *fits)

    nothing = no_minima(trial.likelihood, trial.start, size)
    return jax.lax.fori_loop(_FREE, _FREE_AGAIN + 1, fit_if_due, (best, nothing))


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


@compiled
def evaluate(trial: Trial, rows: tuple[Any, Array], used: Value) -> Evaluated:
    """Each row is a data set, and whether it is the observed one, which gets more starts."""

    def evaluated(best: Minimum, held: Minimum) -> Evaluated:
        needed = _is_needed(trial, best)
        at_tested = put(best.x, trial.poi, trial.held_fit[trial.poi])
        return Evaluated(
            _signed(trial, best, held, needed), xp.where(needed, held.x, at_tested), best.x[trial.poi]
        )

    data, is_observed = rows
    size = len(is_observed)
    return jax.vmap(evaluated)(
        *_fits(
            trial, data, is_observed, np.arange(size) < used, no_minima(trial.likelihood, trial.start, size)
        )
    )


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

    data, is_observed, summaries = rows
    quick, is_settled = jax.vmap(partial(_at_a_point, trial))(data, summaries)
    is_open = (np.arange(len(quick)) < used) & ~is_settled

    def fitted() -> tuple[Array, Array]:
        known_fits = jax.vmap(_from_summary, (0, None))(summaries, no_minimum(trial.likelihood, trial.start))
        best, held = _fits(trial, data, is_observed, is_open, known_fits)
        signed = jax.vmap(partial(_signed, trial))(best, held, _is_needed(trial, best))
        return jnp.where(is_open, signed, quick), jax.vmap(_summary)(best)

    return jax.lax.cond(jnp.any(is_open), fitted, lambda: (quick, summaries))
