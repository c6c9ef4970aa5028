"""The best fit or the limit again, with nuisance parameters held."""

import copy
import math
from contextlib import suppress
from typing import Any

import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.checks.fitted import Fitted
from jaxlimits.errors import ComputationError
from jaxlimits.fitting.held import Rows
from jaxlimits.fitting.profile import Profile
from jaxlimits.limits.upper_limit import upper_limit
from jaxlimits.model.failure import warning_if, without_warnings
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.progress import counted
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, each, search, select, staged, xp
from jaxlimits.tracing.trees import Array, Value, known, namespace

# The level at which −2 ln λ is exactly 1.
ONE_SIGMA = math.erf(math.sqrt(0.5))
_LEADING = 40


def holding(model: Model, mask: np.ndarray, x: Value) -> Model:
    """As `Model.fix`, by coordinate."""
    other, roles = copy.copy(model), model.parameter_roles
    init = namespace(x, roles.init).where(mask, x, roles.init)
    other.parameter_roles = roles._replace(init=init, fixed=roles.fixed | mask)
    return other


@search
def _search(problem: Problem, best: Minimum, covariance: Array, coordinates: Array, values: Array) -> Minimum:
    is_wanted = ~xp.isnan(values)
    shifts = xp.where(is_wanted, values - best.x[coordinates], 0.0)
    # Each fit starts where the covariance says that all others follow to.
    follows = xp.nan_to_num(covariance[coordinates] / xp.diagonal(covariance)[coordinates, None], posinf=0.0)
    starts = best.x + xp.where(best.pinned, 0.0, follows) * shifts[:, None]
    is_held = coordinates[:, None] == np.arange(len(best.x))
    profile = Profile.about(problem, best)
    rows = Rows.of(profile, is_held, xp.where(is_held & is_wanted[:, None], values[:, None], starts))
    fits = rows.lowest(is_wanted)

    # Among several minima, what leads the ranking is searched as `fit` would.
    changes = xp.where(fits.ok, xp.abs(fits.x[:, problem.poi] - best.x[problem.poi]), -1.0)
    leads = fits.ok & (xp.argsort(xp.argsort(-changes)) < _LEADING)
    return rows.searched(fits, is_wanted, leads & (best.has_second_minimum | best.is_rugged))


@staged
def _located(problem: Problem, best: Minimum, coordinates: Array, values: Array, fits: Minimum) -> Array:
    def signal(item: tuple[Array, Array, Minimum]) -> Array:
        at, value, found = item
        # For a fit that failed the best one stands in, to keep the derivatives finite.
        box, own = select(found.ok, (problem.box.fix(at, value), found), (problem.box, best))
        return xp.where(found.ok, implicit.location(problem.likelihood, box, own)[problem.poi], np.nan)

    return each(signal, (coordinates, values, fits))


def refitted_signals(
    fitted: Fitted, covariance: Array, coordinates: np.ndarray, values: Array
) -> tuple[Array, Array]:
    """The parameter of interest with each coordinate held at its value in turn, and the warning codes.

    It is NaN where the value is, and where the fit fails.
    """
    problem, best = fitted.problem, fitted.found
    fits = _search(*detached((problem, best, covariance, coordinates, values)))
    codes = warning_if(xp.any(fits.ok & fits.is_doubtful), WarningCode.SEVERAL_MINIMA)
    return _located(problem, best, coordinates, values, fits), codes


def refitted_limits(model: Model, data: Any, cl: Any, coordinates: np.ndarray, values: Array) -> Array:
    """The same for the observed limit."""
    limits: list[Value] = [np.nan] * len(coordinates)
    for index in counted(range(len(coordinates)), len(coordinates), "limits"):
        if (seen := known(values[index])) is None or not np.isnan(seen):
            held = holding(model, model.parameter_layout.mask([coordinates[index]]), values[index])
            with without_warnings(), suppress(ComputationError):
                limits[index] = upper_limit(held, data, cl, calculator=Asymptotic()).observed
    return xp.array(limits)
