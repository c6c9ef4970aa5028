"""The covariance of the parameters at a minimum, which may lie on bounds and on rates of zero."""

import jax
import numpy as np

from jaxlimits.model.problem import Likelihood, counts_at
from jaxlimits.numerics import implicit
from jaxlimits.numerics.covariance import Covariance, Curvature, curvature_of_slope, invert
from jaxlimits.numerics.matrices import Matrix
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Penalty
from jaxlimits.numerics.poisson import EMPTY
from jaxlimits.tracing.backend import compiled, detached, is_eager, staged, xp
from jaxlimits.tracing.trees import Array

# A rate that is held at zero keeps this share of its one-sided variance. Less would be lost in rounding.
_HELD_SHARE = 1e-8


def hessian_at(likelihood: Likelihood, x: Array) -> Matrix:
    """The Hessian of −ln L alone, which knows nothing of bounds and of rates at zero."""
    return implicit.derivatives(likelihood, x, Penalty.none(likelihood.wall_count)).hessian


@compiled
def _heights(likelihood: Likelihood, x: Array) -> Array:
    return likelihood.evaluate(x)[1].height


def forces_of_fit(likelihood: Likelihood, found: Minimum, x: Array) -> Array:
    """The Lagrange multiplier of each rate that the fit `found` holds at zero, and zero for the others.

    `x` is `found.x` with its derivatives, from which the multipliers get theirs.
    """
    penalty = found.penalty
    if is_eager() or not likelihood.wall_count:
        return penalty.multiplier
    heights = _heights(likelihood, x)
    change = penalty.stiffness * (detached(heights) - heights)
    return xp.where(penalty.multiplier > 0, penalty.multiplier + change, 0.0)


@compiled
def _moved_rates(likelihood: Likelihood, x: Array, direction: Array) -> Array:
    return jax.jvp(lambda at: likelihood.counts(at)[1], (x,), (direction,))[1] != 0


def forces_of_asimov(likelihood: Likelihood, box: Box, x: Array, poi: Array) -> Array:
    """The same for the Asimov data of `x`, with no fit: an empty bin pulls on its rate with a force of 1.

    A rate that only the signal and parameters on their bounds can move needs no holding.
    """
    if not likelihood.wall_count:
        return np.zeros(0)
    likelihood, box, x = detached((likelihood, box, x))
    is_bin = np.arange(likelihood.wall_count) < likelihood.wall_count - likelihood.floor_count
    is_empty = is_bin & (counts_at(likelihood, x)[1] <= EMPTY)
    if is_eager() and not is_empty.any():
        return np.zeros(likelihood.wall_count)
    is_inside = (box.lower < x) & (x < box.upper) & (np.arange(len(x)) != poi)
    # Uneven steps keep two parameters from cancelling in a rate.
    direction = is_inside * np.sqrt(np.arange(len(x)) + np.pi)
    return xp.where(is_empty & _moved_rates(likelihood, x, direction), 1.0, 0.0)


def _curvature(likelihood: Likelihood, x: Array, forces: Array) -> Curvature:
    no_walls = Penalty.none(likelihood.wall_count)
    is_touched = forces > 0
    if not likelihood.wall_count or (is_eager() and not is_touched.any()):
        local = implicit.derivatives(likelihood, x, no_walls)
        return Curvature(local.gradient, local.hessian, local.hessian)
    # With its origin at the present height, a wall has the same force at any stiffness.
    origin = xp.where(is_touched, _heights(likelihood, x), no_walls.origin)
    stiffness = xp.where(is_touched, curvature_of_slope(forces), 1.0)
    one_sided = implicit.derivatives(likelihood, x, Penalty(forces, origin, stiffness))
    stiffness = xp.where(is_touched, stiffness / _HELD_SHARE, 1.0)
    held = implicit.derivatives(likelihood, x, Penalty(forces, origin, stiffness))
    return Curvature(one_sided.gradient, one_sided.hessian, held.hessian)


@staged
def covariance_at(likelihood: Likelihood, box: Box, x: Array, forces: Array, is_signal: Array) -> Covariance:
    """The covariance at the minimum `x`, with what is pressed on a bound or on a rate of zero held there.

    `forces` come from `forces_of_fit` or `forces_of_asimov`. A coordinate that `is_signal` is not held by its
    bound, as long as the likelihood is curved along it.
    """
    movable = box.lower < box.upper
    at_bound = movable & ((x <= box.lower) | (x >= box.upper))
    return invert(_curvature(likelihood, x, forces), movable, at_bound, is_signal)
