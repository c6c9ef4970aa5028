"""A walk along a profile likelihood, from the best fit to a bound, that steps over no island.

The height is a significance, which is linear in the parameter for a normal estimate. A step is taken again,
shorter, if it bends too much for its distance from zero. So a plain profile takes about ten steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlimits.fitting.profile import Profile
from jaxlimits.numerics.crossing import Sample
from jaxlimits.numerics.minimum import Minimum, no_minimum
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import select, xp
from jaxlimits.tracing.trees import Array, Flag, Scalar, Value

# The least number of steps between two bounds, since a flat profile gives no notice of a dip.
_STEPS_BETWEEN_BOUNDS = 48
# The most that the points of a scan can ask for.
_STEPS_IN_SCAN = 1000
# Where a walk ends: at this multiple of the last edge's distance, or at this height.
_REACH, HIGHEST = 1e5, 1e4
# In units of σ: where a walk ends that stays below zero.
_OPEN = 1e6
# The height for rates that are linear in each parameter, whose profile does not come back.
_HIGHEST_IF_LINEAR = 3.0
# On a plateau, the height changes by less than this share of itself.
_LEVEL = 0.1
_MOST_STEPS, _MOST_LOST = 4000, 10

# The direction in which each edge lies from the best fit: the lower one, then the upper.
SIDES = np.array([-1.0, 1.0])
# At one μ: the fit of the profile that is followed, and that of the Asimov data if they take part.
Fits = tuple[Minimum, Minimum | None]
Judge = Callable[[Value, Fits], Sample]


class Node(NamedTuple):
    distance: Scalar
    height: Scalar  # inf where there is no fit
    slope: Scalar
    fits: Fits  # the last good ones

    @property
    def is_below(self) -> Flag:
        return self.height < 0


class Position(NamedTuple):
    before: Node
    here: Node
    stride: Scalar
    unit: Scalar  # the distance at which the height was last below zero, but at least σ
    steps: Value
    lost: Value  # grows with each failed fit in a row
    deepest: Minimum  # the lowest fit below the free one that has shown

    @property
    def is_exhausted(self) -> Flag:
        return self.steps >= _MOST_STEPS


class Walk(NamedTuple):
    """`judge` gives the height of the fits at μ. Below zero, bends of `blur` or `share` of it go unseen."""

    profile: Profile
    asimov: Profile | None
    judge: Judge
    side: Value
    bound: Value
    blur: float = 0.02
    share: float = 0.6
    highest: float = HIGHEST
    has_valley_by_choice: bool = False  # and no others

    @property
    def length(self) -> Scalar:
        return self.side * (self.bound - self.profile.best_value)

    def mu(self, distance: Scalar) -> Array:
        return xp.where(distance >= self.length, self.bound, self.profile.best_value + self.side * distance)

    def start(self, depth: Scalar) -> Position:
        """At the best fit, whose height is about −`depth`."""
        profile, zero, none = self.profile, np.float64(0), np.int32(0)
        scale = profile.first_scale
        node = Node(zero, -depth, 1 / scale, (profile.best, self.asimov and self.asimov.best))
        nothing = no_minimum(profile.likelihood, profile.start)
        return Position(node, node, scale * (depth + 0.3), scale, none, none, nothing)

    def start_within(self, mu: Scalar) -> Position:
        """At a place of which it is only known that it is accepted. The first step is always taken."""
        first = self.start(np.float64(1))
        distance = self.side * (mu - self.profile.best_value)
        node = first.here._replace(distance=distance, slope=np.float64(np.nan))
        return first._replace(before=node, here=node, stride=0.5 * first.unit)

    def start_at(self, mu: Scalar, fits: Fits) -> Position:
        """Just beyond an edge, where the height is zero."""
        distance = self.side * (mu - self.profile.best_value)
        node = Node(distance, np.float64(1e-9), xp.nan_to_num(self.judge(mu, fits).slope), fits)
        first = self.start(np.float64(1))
        unit = xp.maximum(first.unit, distance)
        return first._replace(before=node, here=node, stride=0.5 * unit, unit=unit)

    def goes_on(self, at: Position) -> Flag:
        before, here = at.before, at.here
        highest = self.highest if self.profile.likelihood.has_flat_spots else _HIGHEST_IF_LINEAR
        is_far = (here.distance > _REACH * at.unit) | ((here.height > highest) & (here.slope > 0))
        is_far |= here.is_below & (here.distance > _OPEN * self.profile.first_scale)
        # Far out on a plateau the parameter has no effect, and fits grow ever harder.
        changes = here.height - before.height, here.slope * here.distance, before.slope * before.distance
        is_level = (xp.max(xp.abs(xp.array(changes))) < _LEVEL * here.height) & (here.height < np.inf)
        is_level &= self._longest(here.distance) == np.inf
        is_far |= is_level & (here.distance > 1.5 * before.distance) & (before.distance > 3 * at.unit)
        is_far &= self._spacing(here.distance) == np.inf
        return (here.distance < self.length) & ~is_far & (at.lost < _MOST_LOST) & ~at.is_exhausted

    def _spacing(self, distance: Scalar) -> Scalar:
        """That of the parameter's scan at this place; inf if none of its points lies ahead."""
        if (grid := self.profile.terrain.grid) is None:
            return np.float64(np.inf)
        is_own = (grid.coordinates == self.profile.poi)[:, None]
        is_own &= np.arange(grid.points.shape[1]) < grid.sizes[:, None]
        places = self.side * (xp.asarray(grid.points) - self.profile.best_value)
        ahead = xp.min(xp.where(is_own & (places > distance), places, np.inf))
        behind = xp.max(xp.where(is_own & (places <= distance), places, 0.0))
        return xp.maximum(ahead - behind, xp.max(xp.where(is_own, places, 0.0)) / _STEPS_IN_SCAN)

    def _longest(self, distance: Scalar) -> Scalar:
        lower, upper = (end[self.profile.poi] for end in self.profile.box)
        steps = _STEPS_BETWEEN_BOUNDS if self.profile.likelihood.has_flat_spots else 4
        return xp.minimum((upper - lower) / steps, self._spacing(distance))

    def _node(self, near: Node, distance: Scalar) -> tuple[Node, Value]:
        """Also the status of its fit."""
        mu, (first, second) = self.mu(distance), near.fits
        if self.asimov is not None and second is not None:
            second = self.asimov.fit_at(mu, second, np.False_, np.True_)
        found = self.profile.fit_at(mu, first, np.bool_(self.profile.likelihood.has_flat_spots), np.True_)
        height, slope, _ = self.judge(mu, (found, second))
        # Only a finished fit opens an island.
        ok = ~xp.isnan(height) & (found.ok | near.is_below)
        slope = xp.where(ok & xp.isfinite(slope), slope, 0.0)
        fits = select(ok, (found, second), near.fits)
        return Node(distance, xp.where(ok, height, np.inf), slope, fits), found.status

    def _bend(self, here: Node, there: Node) -> Scalar:
        """How far a step is from straight, as a share of what is allowed."""
        step, rise = there.distance - here.distance, there.height - here.height
        miss = xp.maximum(xp.abs(rise - here.slope * step), xp.abs(rise - there.slope * step))
        low, high = xp.minimum(here.height, there.height), xp.maximum(here.height, there.height)
        allowed = xp.maximum(xp.maximum(0.6 * low, -self.share * high), 0.3 * xp.abs(rise)) + self.blur
        # Coming out of a stretch without fits, a rising height has passed a minimum.
        has_skipped = (there.height >= 0) & (there.height < np.inf) & (there.slope > 0)
        return xp.where(high < np.inf, miss / allowed, xp.where(has_skipped, 2.5, 0.16))

    def advance(self, at: Position) -> Position:
        """One more fit. If its step bends too much, `before` and `here` are both the old place."""
        here, profile, longest = at.here, self.profile, self._longest(at.here.distance)
        # A falling height is met just past where it is heading for zero.
        landing = xp.where((here.height > 0) & (here.slope < 0), -(here.height + 0.3) / here.slope, np.inf)
        distance = xp.minimum(
            here.distance + xp.minimum(xp.minimum(at.stride, longest), landing), self.length
        )
        there, status = self._node(here, distance)
        step = distance - here.distance
        bend = xp.where(xp.isnan(here.slope), 0.16, self._bend(here, there))
        # The profile may jump, where a fit changes its valley.
        is_taken = (bend <= 1) | (step < 1e-4 * (here.distance + at.unit))
        factor = xp.clip(0.8 / xp.sqrt(bend + 1e-9), xp.where(is_taken, 1.0, 0.2), 6.0)

        lowest = select(here.height < there.height, here, there)
        is_valley = is_taken & (here.slope < 0) & (there.slope > 0) & (lowest.height < 0.5)
        bottom = profile.descend_from(lowest.fits[0].x, is_valley)
        deepest = profile.deepest_undercut(at.deepest, select(bottom.ok, bottom, there.fits[0]))

        failed = xp.where(longest < np.inf, 4, _MOST_LOST)
        # Islands may lie on both sides of a stretch in which the likelihood is zero.
        loss = xp.where(status == Status.ZERO_LIKELIHOOD.value, at.stride < longest, failed)
        return Position(
            before=here,
            here=select(is_taken, there, here),
            stride=step * factor,
            unit=xp.where(is_taken & there.is_below, xp.maximum(at.unit, distance), at.unit),
            steps=at.steps + 1,
            lost=xp.where(there.height < np.inf, 0, at.lost + loss).astype(np.int32),
            deepest=deepest,
        )
