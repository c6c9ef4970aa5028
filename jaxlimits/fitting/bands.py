"""The signals at which a profile reaches given significances: expected limits, and the scale of a signal."""

from typing import Any

import jax
import numpy as np

from jaxlimits.fitting.crossings import Found, Path, signed_root
from jaxlimits.fitting.edges import last_edge
from jaxlimits.fitting.profile import CAREFUL, THOROUGH, Profile
from jaxlimits.fitting.walk import Fits
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import LINEAR, Signal
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.tracing.backend import each, scan, search, select, take, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, safe_sqrt

_MOST_SWEEPS = 4
_SAME_PLACE = 1e-6


@search
def _search_roots(profile: Profile, origin: Scalar, roots: Array, signal: Signal) -> Found:
    scale, end = profile.first_scale, profile.box.upper[profile.poi]

    def next_crossing(
        previous: tuple[Scalar, Scalar, Minimum], item: tuple[Array, Found, Minimum]
    ) -> tuple[Any, Found]:
        (last_target, last_mu, near), (target, earlier, outer) = previous, item
        direction = xp.where(target < 0, -1.0, 1.0)

        def judge(mu: Array, fits: Fits) -> Sample:
            root = safe_sqrt(profile.t(mu, fits[0]))
            height = root - xp.abs(target)
            # An unfinished fit bounds t from above, which can be enough to say "not yet".
            height = xp.where(fits[0].ok | (height < -0.01), height, np.nan)
            return Sample(height, direction * fits[0].slope / root, root > 1e-3)

        onward = (last_target > 0.1) & (target > last_target) & (near.slope > 0)
        predicted = (last_mu - origin) + (target - last_target) * last_target / near.slope
        fresh = scale * xp.maximum(xp.abs(target), 1e-3)
        guess = xp.where(onward, xp.minimum(predicted, 3 * (last_mu - origin)), fresh)
        guess = xp.where(earlier.crossed, direction * (earlier.mu - origin), guess)
        wanted = ~((last_mu == np.inf) & (target >= last_target)) & (target != 0)
        wanted &= earlier.crossed | xp.isnan(earlier.mu)
        path = Path(origin, direction, xp.where(target < 0, -np.inf, end), guess, scale, wanted)
        near = select(earlier.crossed, outer, select(onward, near, profile.best))
        # The likelihood may end below zero signal for any reason, but above it only by being zero.
        # Other minima gain as the tension grows, so they are sought hardest at the furthest signal.
        draws = xp.where((target == xp.max(roots)) & xp.isnan(earlier.mu), THOROUGH, CAREFUL)
        found = last_edge(signal, profile, path, judge, near=near, may_end=direction < 0, draws=draws).last
        found = found._replace(mu=xp.where(target == 0, origin, found.mu))
        further = (
            found.crossed & earlier.crossed & (direction * (found.mu - origin) > guess * (1 + _SAME_PLACE))
        )
        found = select(xp.isnan(earlier.mu) | further, found, earlier)
        return (target, found.mu, found.fits[0]), found._replace(
            failure=found.failure.noting(earlier.failure)
        )

    def sweep(state: tuple[np.int32, Flag, Found]) -> tuple[np.int32, Flag, Found]:
        """Among several minima, each crossing is tried again from the next one's, which may be deeper."""
        rounds, _, earlier = state
        outer = take(earlier.fits[0], np.minimum(np.arange(len(roots)) + 1, len(roots) - 1))
        found = scan(next_crossing, (np.float64(0), origin, profile.best), (roots, earlier, outer))[1]
        moved = xp.any(found.crossed & (found.mu != earlier.mu))
        return rounds + 1, moved & xp.any(found.fits[0].has_second_minimum), found

    nothing = Found.not_yet(profile)
    start: Any = np.int32(0), np.True_, each(lambda _: nothing, roots)
    if len(roots) == 1:
        return sweep(start)[2]
    return while_loop(lambda state: state[1] & (state[0] < _MOST_SWEEPS), sweep, start)[2]


def _root_residual(mu: Array, inputs: tuple[Fits, Profile, Array, Array]) -> Array:
    fits, profile, origin, roots = inputs
    return signed_root(jax.vmap(profile.t)(mu, fits[0]), mu, origin) - roots


def signals_at(
    profile: Profile, origin: Scalar, roots: Array, signal: Signal = LINEAR
) -> tuple[Array, Array, Failure]:
    """The signals that lie `roots` standard deviations from `origin`, where ±√t has these values.

    Also the parameters that are fitted at each.
    """
    found = _search_roots(profile, origin, roots, signal)
    x = found.fits[0].x
    mu = found.tied(_root_residual, (profile, origin, roots), x[:, profile.poi])
    return mu, x, Failure.among(found.failure).at(x, held=profile.poi)


@search
def signal_scale(profile: Profile) -> Array:
    """The distance above the best fit at which t is 1; if it never is, a guess from the curvature."""
    found = _search_roots(profile, profile.best_value, np.ones(1), LINEAR)
    return xp.where(found.crossed[0], found.mu[0] - profile.best_value, profile.first_scale)
