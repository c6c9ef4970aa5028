"""The parameter values at which toys are drawn and outcomes are weighed."""

from typing import NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.fitting.bands import signal_scale
from jaxlimits.fitting.information import fitted_truth
from jaxlimits.fitting.minimise import minimise
from jaxlimits.fitting.profile import Profile, profile_about, signal_box, signal_profile
from jaxlimits.fitting.survey import valleys_of
from jaxlimits.fitting.toy_starts import for_toys
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Likelihood, Problem, asimov_at
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Terrain
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.evaluation import SIGNAL
from jaxlimits.tracing.backend import compiled, detached, search, with_searches, xp
from jaxlimits.tracing.trees import Array, put

# In units of σ: how close to the null value a statistic still tells its outcomes apart.
NEAREST = 1e-3
# In √t: no band, up to that at +3σ for the mean, allows a signal in a higher valley.
_HIGHEST_VALLEY = 6.0


class Signals(NamedTuple):
    """The range in which a limit is sought."""

    null: Array
    best: Array
    scale: Array  # about σ
    end: Array
    nearest: Array  # the least distance from the null value at which outcomes do not tie
    is_linear: Array  # whether the data are so in a small signal
    landmarks: Array | None = None  # signals that a search for the last crossing must test, or NaN

    def testable(self, mu: Array) -> Array:
        """At the null value itself all outcomes tie, so the test is made just above it."""
        return xp.maximum(mu, self.null + self.nearest)


class Hypotheses(NamedTuple):
    """The fits of the observed data at which other data sets are drawn."""

    problem: Problem
    averaged: Array
    observed: Profile
    background: Array
    best: Array
    failure: Failure
    null_fit: Minimum | None = None  # that gave `background`

    @classmethod
    def of(cls, problem: Problem, source: Source, with_best_fit: bool = False) -> "Hypotheses":
        box = signal_box(problem, bounded=False) if source.wants_best_fit or with_best_fit else None
        fits = _observed_fits(problem, box)
        return cls(problem._replace(terrain=fits[0]), source.averaged, *fits[1:])

    def at(self, mu: Array, found: Minimum | None = None) -> tuple[Array, Failure]:
        """The truths for a test of `mu`. `found` is the fit there, if that has been made."""
        found = self.observed.walk_to(mu) if found is None else found
        signal, failure = fitted_truth(self.problem, mu, found)
        signal = xp.where(failure.status == Status.OK, signal, put(self.background, self.problem.poi, mu))
        truths = xp.stack([signal, self.background, self.best])
        return xp.where(self.averaged, self.problem.start, truths), failure

    def deciding(self, failure: Failure, *tested: Array) -> Failure:
        """`failure`, with these fits and those of the `tested` signals as the ones that decide."""
        held = self.averaged | (np.arange(len(self.best)) == self.problem.poi)
        if self.problem.jointly is not None:
            held |= self.problem.jointly
        return failure.at(self.observed.best.x, held=self.averaged).at(self.background, *tested, held=held)

    def landmarks(self) -> tuple[Array | None, Failure]:
        """The bottoms of the valleys in which a signal may be allowed again, and the ridges before them.

        They are those of the data, and for the bands those of the Asimov data. A linear signal has none.
        """
        if self.problem.signal.is_linear:
            return None, self.failure
        places, failure = _landmarks(*detached((self.problem, self.observed, self.background)))
        return places, self.failure.then(failure)

    def signals(self) -> Signals:
        problem, observed, background = detached((self.problem, self.observed, self.background))
        null, best, scale = problem.null, observed.best_value, signal_scale(observed)
        rise, end = xp.maximum(best - null, 0.0), problem.box.upper[problem.poi]
        power = signal_power(problem, background, rise + scale)
        # The same share of σ, measured in what the data are linear in.
        nearest = (rise + scale) * (NEAREST * (1 - (rise / (rise + scale)) ** power)) ** (1 / power)
        return Signals(null, best, scale, end, xp.where(power == 1, NEAREST * scale, nearest), power == 1)


@with_searches
def _observed_fits(
    problem: Problem, box: Box | None
) -> tuple[Terrain, Profile, Array, Array, Failure, Minimum]:
    """What the data show of other minima, their profile, their fit without signal, and their best fit.

    The last is in `box`, if that is given.
    """
    observed = signal_profile(problem)
    null = observed.null_fit
    background, failure = fitted_truth(problem, problem.null, null)
    best = observed.best.x
    if box is not None:
        found = minimise(problem.likelihood, box, best[None], problem.poi, terrain=problem.terrain)
        best = xp.where(found.ok, found.x, best)
    invalid = Failure.when(~problem.valid, Status.INVALID_INPUT, detached(problem.start))
    terrain = for_toys(problem, observed.best, null).terrain
    return terrain, observed, background, best, invalid.then(Failure.of(observed.best), failure), null


@search
def _landmarks(problem: Problem, observed: Profile, background: Array) -> tuple[Array, Failure]:
    profiles = [observed]
    if problem.likelihood.has_expectation:
        asimov = asimov_at(problem.likelihood, background)
        profiles.append(profile_about(asimov, observed.box, problem.poi, background, observed.terrain))
    bounds = xp.stack([problem.null, problem.box.upper[problem.poi]])
    places = []
    failure = Failure.of(observed.best)
    for profile in profiles:
        best, valleys, walked = valleys_of(profile, bounds, np.float64(_HIGHEST_VALLEY))
        is_beyond = valleys.bottoms > profile.best_value + NEAREST * profile.first_scale
        places += [xp.where(is_beyond, place, np.nan) for place in (valleys.bottoms, valleys.walls[:, 0])]
        failure = failure.then(walked, Failure.when(valleys.is_cut, Status.SEARCH_FAILED, best.x))
    return xp.concatenate(places), failure


def signal_power(problem: Problem, background: Array, reach: Array) -> Array:
    """p, if the data change as the p-th power of a signal well within `reach`. About 1 is 1."""
    points = [put(background, problem.poi, problem.null + share * reach) for share in (0.0, 0.05, 0.1)]
    near, far = _changes(problem.likelihood, xp.stack(points))
    power = xp.log2(far / near)
    return xp.where((xp.abs(xp.log(power)) > 0.2) & (power > 0.1) & (power < 10), power, 1.0)


@compiled
def _changes(likelihood: Likelihood, points: Array) -> Array:
    """From the first point to the others: of the rates, or if those stay, of the Asimov data in σ."""
    rates = jax.vmap(likelihood.counts)(points)[1]
    changes = xp.sum(xp.abs(rates[1:] - rates[0]), axis=1)
    if not likelihood.has_expectation:
        return changes
    values = jax.vmap(asimov_at(likelihood, points[0]).evaluate)(points)[0]
    return xp.where(changes > 0, changes, xp.sqrt(values[1:] - values[0]))


def failure_of(tally: Tally, truths: Array) -> Failure:
    return Failure(tally.status, detached(truths[SIGNAL]), np.int32(0))
