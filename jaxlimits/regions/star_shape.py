"""Whether rays from the best fit have reached all of a region, and nothing else."""

import numpy as np

from jaxlimits.fitting.profile import Profile
from jaxlimits.intervals.points import held_fit
from jaxlimits.model.failure import Failure
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import each, search, take, xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# In √t: by how much a point on a ray, and one between two rays, may be on the wrong side.
_ON_RAY, _BETWEEN_RAYS = 0.1, 0.7
# So much further out than the line between two rays, a point must be rejected.
_PAST_CHORD = 1.1
_STARTS, _OUTWARD, _SHARES = 16, np.array([4.0, 12.0, 40.0, 120.0]), np.array([0.25, 0.5, 0.75])


def _starts(profile: Profile, is_tested: Array, steps: Array) -> Array:
    """Far out along some rays; spread over the bounds, or else with the signs of the best fit mixed."""
    best, (lower, upper), turns = profile.best.x, profile.box, np.arange(_STARTS)
    far = best + np.resize(_OUTWARD, (_STARTS, 1)) * steps[turns * len(steps) // _STARTS]
    order = np.random.default_rng(0).permuted(np.tile(turns, (len(best), 1)), axis=1).T
    shares = (order + 0.5) / _STARTS
    spread = xp.where(upper - lower < np.inf, lower + shares * (upper - lower), xp.sign(shares - 0.5) * best)
    return profile.box.clip(xp.where(is_tested, xp.vstack([far, spread]), best))


@search
def shape_failure(profile: Profile, is_tested: Array, steps: Array, distances: Array, root: Array) -> Failure:
    """The rays end at `distances` along `steps`, where √t is `root`."""
    best, is_curved = profile.best, np.bool_(profile.likelihood.has_flat_spots)

    def height(found: Minimum) -> Value:
        return xp.where(found.ok, safe_sqrt(2 * (found.value - best.value)) - root, np.inf)

    def along(shares: Value) -> Array:
        return profile.box.clip(best.x + xp.where(steps == 0, 0.0, (shares * distances)[:, None] * steps))

    def probes(points: Array, least: float, most: float, is_wanted: Value = True) -> Array:
        limits = xp.where(is_wanted & xp.isfinite(points).all(axis=1), np.array([[least], [most]]), np.nan)
        return xp.hstack([points, limits.T])

    ends, beyond = along(1.0), along(np.resize([1.4, 2.5], len(steps)))
    rows = [
        probes(along(0.5), -np.inf, _ON_RAY),
        probes(beyond, -_ON_RAY, np.inf, xp.any(beyond != ends, axis=1)),
    ]
    if len(steps) >= 8:
        # In a plane, neighbouring rays follow each other.
        middles = (ends + xp.roll(ends, -1, axis=0)) / 2
        is_plane = xp.sum(is_tested) == 2
        rows.append(probes(middles, -np.inf, _BETWEEN_RAYS, is_plane))
        # A part that lies in the shadow of another is cut off by the line between two rays.
        outside = best.x + (_PAST_CHORD + 2 * (np.pi / len(steps)) ** 2) * (middles - best.x)
        is_inside = xp.all((outside >= profile.box.lower) & (outside <= profile.box.upper), axis=1)
        is_closed = (distances < np.inf) & (xp.roll(distances, -1) < np.inf)
        rows.append(probes(outside, -_ON_RAY, np.inf, is_plane & is_inside & is_closed & is_curved))
    if is_curved:
        # Every minimum that is accepted must be in sight of the best fit.
        others = each(lambda start: profile.descend_from(start, best.ok), _starts(profile, is_tested, steps))
        is_other = (height(others) < -_ON_RAY) & xp.any(
            xp.abs(others.x - best.x) > 1e-3 * xp.abs(steps).max(0), 1
        )
        rows += [
            probes(best.x + share * (others.x - best.x), -np.inf, _ON_RAY, is_other) for share in _SHARES
        ]
        lowest = take(others, xp.argmin(xp.where(others.ok, others.value, np.inf)))
    else:
        lowest = best
    deeper = Failure.when(lowest.ok & (lowest.value < best.value - 1e-3), Status.DEEPER_MINIMUM, lowest.x)

    def is_wrong(row: Array) -> Value:
        x, least, most = row[:-2], row[-2], row[-1]
        is_wanted = best.ok & ~xp.isnan(least)
        found = held_fit(profile, is_tested, x, best.x, is_curved, is_wanted)
        is_known = found.ok | (found.status == Status.ZERO_LIKELIHOOD)
        return is_wanted & is_known & ((height(found) < least) | (height(found) > most))

    wrong = each(is_wrong, points := xp.vstack(rows))
    return deeper.then(Failure.when(xp.any(wrong), Status.NOT_STAR_SHAPED, points[xp.argmax(wrong), :-2]))
