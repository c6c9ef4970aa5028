"""Where toys are fitted from. A toy's fit does not search, so it is told of the valleys that others show."""

from dataclasses import replace

import numpy as np

from jaxlimits.fitting.minimise import minimise_rows
from jaxlimits.fitting.starts import drawn, has_run_away
from jaxlimits.model.problem import Problem, asimov_at
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.tracing.backend import detached, search, take, xp
from jaxlimits.tracing.trees import Array

# In −ln L. A valley that lies d higher is the lower one in a share Φ(−√(d/2)) of the toys: here 0.7%.
_NEAR = 12.0
# The draws that look for valleys, and the most valleys that are kept.
_DRAWS, _MOST_VALLEYS = 28, 8
# Where draws have found minima that no other start did, a toy may have valleys of its own.
_OWN_DRAWS = 2


def _are_apart(x: Array, others: Array, units: Array) -> Array:
    """Whether two points lie in different valleys. Coordinates without an effect have the unit 1."""
    return xp.any((units != 1) & (xp.abs(x - others) > units), axis=-1)


@search
def _starts(problem: Problem, best: Minimum, truth: Minimum) -> Array:
    terrain = problem.terrain.without_scans
    likelihood = problem.likelihood
    if likelihood.has_expectation:
        likelihood = asimov_at(likelihood, truth.x)
    # A scan, which each toy repeats, reaches the valleys along its coordinates.
    has_scans = problem.terrain.scanning(np.True_, best.rough, best.rough_points).has_scans
    is_rugged = (best.is_rugged | truth.is_rugged) & ~has_scans
    has_valley = [fit.ok & fit.has_second_minimum & (fit.rival_height < _NEAR) for fit in (best, truth)]
    draws = drawn(
        terrain, problem.box, best, problem.poi, np.arange(-1, _DRAWS - 1, dtype=np.int32), np.False_
    )
    is_searched = truth.ok & (terrain.width.max() >= 0) & (is_rugged | likelihood.has_flat_spots) & ~has_scans

    # The valleys of the data, and the draws, are followed down on the Asimov data.
    starts = xp.vstack([truth.x, best.rival, truth.rival, best.x, draws])
    is_of_data = xp.hstack([False, *has_valley, has_valley[0], np.zeros(_DRAWS, bool)])
    is_wanted = is_of_data | is_searched | ((np.arange(len(starts)) == 0) & is_of_data.any())
    fits = minimise_rows(likelihood, problem.box, starts, problem.poi, is_wanted, np.nan, terrain)
    main = take(fits, 0)
    is_new = is_wanted & fits.ok & _are_apart(fits.x, main.x, main.units)
    is_new &= (fits.value < main.value + _NEAR) & ~has_run_away(terrain, problem.box, main.x, fits.x)
    valleys = xp.where(is_new[:, None], fits.x, starts)
    is_kept = is_new | is_of_data
    is_earlier = np.tri(len(starts), k=-1, dtype=bool) & is_kept
    is_kept &= ~xp.any(is_earlier & ~_are_apart(valleys[:, None], valleys, fits.units[:, None]), axis=1)
    lowest = xp.argsort(xp.where(is_kept, xp.where(is_of_data, -np.inf, fits.value), np.inf))[:_MOST_VALLEYS]

    given = np.zeros((0, len(problem.start))) if terrain.starts is None else terrain.starts
    # Every fourth draw leaves the signal near its fit.
    starts = xp.vstack([valleys[lowest], given, draws[1::4][:_OWN_DRAWS]])
    is_wanted = xp.hstack([is_kept[lowest], np.ones(len(given), bool), xp.repeat(is_rugged, _OWN_DRAWS)])
    order = xp.argsort(~is_wanted, stable=True)
    return xp.where(is_wanted[order, None], starts[order], np.nan)


def for_toys(problem: Problem, best: Minimum, truth: Minimum) -> Problem:
    """With the valleys of the data's fits, and of the Asimov data of the fit `truth`, and with their scan."""
    starts = _starts(*detached((problem, best, truth)))
    terrain = replace(problem.terrain, toy_starts=starts, rough=best.rough, rough_points=best.rough_points)
    return problem._replace(terrain=terrain)
