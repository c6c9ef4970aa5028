"""Where a profile likelihood reaches a level: the search behind every asymptotic limit and edge.

Each search takes Newton steps on a significance, whose slope comes free with every fit. It runs
cut off from differentiation, and the implicit function theorem ties its answer to the inputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.fitting.profile import CAREFUL, Profile
from jaxlimits.fitting.walk import Fits
from jaxlimits.model.failure import Failure
from jaxlimits.numerics import implicit
from jaxlimits.numerics.crossing import LEVEL_REACH, Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.minimum import Minimum, no_minimum
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import select, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value, safe_sqrt

# A positive bound up to this stands for zero, and only keeps a logarithm finite.
_GUARD = 1e-9


class Found(NamedTuple):
    mu: Array  # ±inf if there is no crossing
    crossed: Array
    fits: Any  # the last fits, which lie at `mu` if it was crossed
    failure: Failure

    @classmethod
    def not_yet(cls, profile: Profile, asimov: Profile | None = None) -> "Found":
        fits = profile.best, None if asimov is None else asimov.best
        return cls(np.array(np.nan), np.array(False), fits, Failure.of(profile.best))

    def tied(self, residual: Callable[[Array, Any], Array], inputs: Any, stand_in: Scalar) -> Array:
        """`mu`, with the derivatives of a zero of `residual(·, (fits, *inputs))`. No crossing has none."""
        mu = implicit.root(residual, xp.where(self.crossed, self.mu, stand_in), (self.fits, *inputs))
        return xp.where(self.crossed, mu, self.mu)


class _Trail(NamedTuple):
    """The last good fit on a profile, the last one short of the crossing, and the last bad one."""

    near: Minimum
    inner: Minimum
    failure: Failure
    was_careful: Flag = np.False_

    @classmethod
    def at(cls, found: Minimum) -> "_Trail":
        return cls(found, found, Failure.of(found))

    def fit(
        self,
        profile: Profile,
        mu: Array,
        effort: Effort,
        wanted: Flag,
        hint: Minimum | None,
        draws: Value = CAREFUL,
    ) -> Minimum:
        near = select(effort.troubled, self.inner, self.near)
        # Once the thorough search has been made, the fits beside it go on from what it found.
        draws = xp.where(self.was_careful, CAREFUL, draws)
        return profile.fit_at(mu, near, effort.careful, wanted, hint, draws)

    def after(self, found: Minimum, height: Array, careful: Value) -> "_Trail":
        ok = found.ok
        near, inner = select(ok, found, self.near), select(ok & (height < 0), found, self.inner)
        return _Trail(near, inner, self.failure.or_else(found), self.was_careful | careful)


class Path(NamedTuple):
    """The values of μ from `origin` to `end`. `guess`, `scale` and `least` are as for `find_crossing`."""

    origin: Scalar
    direction: Array
    end: Array
    guess: Scalar
    scale: Array
    wanted: Flag
    least: Scalar = np.float64(0)


def failure_of_search(outcome: Array, last: Failure, excused: Flag = np.False_) -> Failure:
    """The `last` failure of a fit counts only if it ended the search, and the likelihood goes on there."""
    ends = (last.status == Status.ZERO_LIKELIHOOD.value) | excused
    lost = Failure.when(outcome == Outcome.LOST.value, Status.SEARCH_FAILED, last.x)
    return select((outcome == Outcome.EDGE.value) & ~ends, last, lost.noting(last))


def follow(
    profile: Profile,
    path: Path,
    judge: Callable[[Array, Fits], Sample],
    asimov: Profile | None = None,
    *,
    needs_asimov: Flag = np.True_,
    may_end: Flag = np.False_,
    near: Minimum | None = None,
    draws: Value = CAREFUL,
) -> tuple[Found, Minimum]:
    """Where `judge` of the fits at μ rises through zero; and the fit likeliest to lead below the free one.

    With `may_end`, a likelihood that is not finite further on ends the path, and is no failure.
    `draws` is the `Search` of the first careful fit.
    """
    origin, direction, end = path[:3]
    length = direction * (end - origin)

    def evaluate(distance: Array, effort: Effort, memory: Any) -> tuple[Sample, Any]:
        (trail, other, deepest), mu = memory, xp.where(distance >= length, end, origin + direction * distance)
        second = None
        if asimov is not None:
            second = select(
                needs_asimov, other.fit(asimov, mu, effort, needs_asimov, trail.near), asimov.best
            )
        found = trail.fit(profile, mu, effort, np.True_, second, draws)
        sample, ok = judge(mu, (found, second)), found.ok if second is None else found.ok & second.ok
        seen = sample.height, effort.careful
        trails = trail.after(found, *seen), other and other.after(second, *seen)
        # Far out, only such a bound keeps a factor from making the signal vanish.
        is_guarded = xp.any(found.pinned & (profile.box.lower > 0) & (found.x <= _GUARD))
        is_level = is_guarded & (distance > LEVEL_REACH * path.scale)
        slope = xp.where(ok & xp.isfinite(sample.slope) & ~is_level, sample.slope, 0.0)
        return sample._replace(slope=slope), (*trails, profile.deepest_undercut(deepest, found))

    trails = _Trail.at(profile.best if near is None else near), asimov and _Trail.at(asimov.best)
    memory = *trails, no_minimum(profile.likelihood, profile.start)
    distance, outcome, (trail, other, deepest) = find_crossing(
        evaluate, memory, path.guess, path.scale, length, path.wanted & (length > 0), path.least
    )
    failure = trail.failure.then(other.failure) if other else trail.failure
    failure = failure_of_search(outcome, failure, may_end & (failure.status == Status.NOT_FINITE.value))
    distance = xp.where(
        outcome == Outcome.NEVER.value, np.inf, xp.where(outcome == Outcome.ALWAYS.value, -np.inf, distance)
    )
    found = Found(
        origin + direction * distance,
        outcome == Outcome.CROSSED.value,
        (trail.near, other and other.near),
        failure,
    )
    return found, select(deepest.value < np.inf, deepest, trail.near)


def signed_root(t: Array, mu: Array, origin: Scalar) -> Array:
    """(μ − origin)/σ."""
    return xp.where(mu < origin, -1.0, 1.0) * safe_sqrt(t)
