"""The profile likelihood along the parameter of interest, and the best fit that it is measured from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxlimits.fitting.minimise import minimise
from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, better_of, no_minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.terrain import Search, Terrain
from jaxlimits.tracing.backend import detached, scan, search, select, xp
from jaxlimits.tracing.repeats import shared
from jaxlimits.tracing.trees import Array, Value, put

# Below this, a difference of two minima is mostly rounding.
_TINY_T = 1e-7
LOCAL, CAREFUL, THOROUGH = map(np.int32, Search)


class Profile(NamedTuple):
    """t(μ) = −2 ln λ(μ), measured from the fit `best` within `box`.

    Every result reads one. What a reader finds of deeper valleys goes back through `valleys.settled`.
    """

    likelihood: Likelihood
    box: Box
    poi: Value
    start: Value
    best: Minimum
    terrain: Terrain
    without_signal: Minimum | None = None  # the fit at the null value, if Asimov data or toys rest on it

    @classmethod
    def about(cls, problem: Problem, best: Minimum) -> "Profile":
        return cls(problem.likelihood, problem.box, problem.poi, problem.start, best, problem.terrain)

    @property
    def best_value(self) -> Array:
        return self.best.x[self.poi]

    @property
    def null_fit(self) -> Minimum:
        assert self.without_signal is not None
        return self.without_signal

    def fit_at(
        self,
        mu: Array,
        near: Minimum,
        careful: Value,
        wanted: Value,
        hint: Minimum | None = None,
        effort: Value = CAREFUL,
    ) -> Minimum:
        """The fit with μ fixed, predicted from the one `near` it.

        A careful one also starts afresh, from the `hint`, which is the same fit to other data, and from the
        second valley that was last seen. It looks for others with this `effort`.
        """
        mu, old = detached(mu), near.x[self.poi]
        # Far out, nuisance parameters follow ln μ more closely than μ.
        far = (mu > old) & (old > 0.09 * mu)
        predicted = near.x + near.tangent * xp.where(
            far, old * xp.log(xp.where(far, mu / old, 1.0)), mu - old
        )
        hinted, last = (
            (False, self.best.x) if hint is None else (hint.ok, select(hint.ok, hint.x, self.best.x))
        )
        # Draws from constraints are fresh starts too.
        has_draws = self.terrain.width.max() > 0
        starts = xp.array([predicted, *select(has_draws, (last, self.start), (self.start, last))])
        box, tries = (
            self.box.fix(self.poi, mu),
            wanted * (1 + careful * (1 + hinted - has_draws.astype(np.int32))),
        )
        terrain, effort = self.terrain.beside(near), xp.where(careful, effort, LOCAL)
        terrain = terrain if hint is None else replace(terrain, is_rugged=terrain.is_rugged | hint.is_rugged)
        return minimise(self.likelihood, box, starts, self.poi, tries, terrain=terrain, effort=effort)

    def walk_to(self, mu: Value, hint: Minimum | None = None) -> Minimum:
        """The fit with μ fixed, reached in stages, which keeps to the valley of the best fit."""
        return _walk(*detached((self, mu, hint)))

    def descend_from(self, x: Array, wanted: Value) -> Minimum:
        """The free fit in the valley of `x`, which leaves out the scans."""
        tries = xp.where(wanted, np.int32(1), np.int32(0))
        return minimise(
            self.likelihood, self.box, x[None], self.poi, tries, terrain=self.terrain.without_scans
        )

    def rises_beyond(self, mu: Value, found: Minimum, wanted: Value) -> Value:
        """Whether no larger signal fits better than `found` does at `mu`, if each choice has one valley."""
        box = Box(put(self.box.lower, self.poi, xp.where(wanted, mu, found.x[self.poi])), self.box.upper)
        tries = xp.where(wanted, np.int32(1), np.int32(0))
        lowest = minimise(
            self.likelihood, box, box.clip(found.x)[None], self.poi, tries, terrain=self.terrain
        )
        return wanted & lowest.ok & (lowest.x[self.poi] <= mu)

    def t(self, mu: Value, found: Minimum) -> Value:
        """The statistic from the fit `found` at `mu`. It is differentiable."""
        likelihood, best = self.likelihood, self.best
        t = 2 * (
            implicit.depth(likelihood, self.box.fix(self.poi, mu), found)
            - implicit.depth(likelihood, self.box, best)
        )
        step, rough = detached(mu) - self.best_value, detached(t)
        from_slopes = step * (found.slope + best.slope)
        precise = (xp.abs(rough) < _TINY_T) & (xp.abs(from_slopes - rough) < 1e-11) & found.ok
        return t + xp.where(precise, from_slopes - rough, 0.0)

    def reach(self, t: Value) -> Value:
        """How far from the best fit its expansion puts the value `t`; NaN or inf if it is flat."""
        slope, curvature = xp.abs(self.best.slope), xp.maximum(self.best.curvature, 0.0)
        return t / (slope + xp.sqrt(slope**2 + xp.nan_to_num(curvature) * t))

    @property
    def first_scale(self) -> Array:
        """About σ, but modest where other parameters absorb a small signal whole."""
        reach, unit = self.reach(1.0), self.best.unit
        return xp.where((reach > 0) & (reach < 1e4 * unit), reach, unit)

    @property
    def resolution(self) -> Value:
        """The least distance from the best fit at which t stands out of the rounding."""
        unit, power = self.best.unit, self.best.power
        # Slopes give a parabola's t more precisely than a difference of values does.
        regular = 1e-7 * xp.nan_to_num(self.reach(1.0), posinf=0.0)
        return xp.where(power > 0, unit * 1e-8 ** (1 / xp.maximum(power, 0.1)), regular)

    def is_above(self, x: Array, value: Value) -> Array:
        """Whether the best fit lies above a point of the box with this `value`, and so is not the best."""
        mu = x[self.poi]
        inside = (self.box.lower[self.poi] <= mu) & (mu <= self.box.upper[self.poi])
        # A fit may pass a wall by 10⁻⁸, and gains that times the wall's force.
        slack = 2e-8 * xp.sum(self.best.penalty.multiplier)
        return inside & (value < self.best.value - SAME_DEPTH - slack)

    def deepest_undercut(self, so_far: Minimum, found: Minimum) -> Minimum:
        return select(self.is_above(found.x, found.value) & (found.value < so_far.value), found, so_far)


def as_best(likelihood: Likelihood, found: Minimum) -> Minimum:
    return found.marked(is_poor=found.ok & (found.value > likelihood.poor_value))


@search
def _walk(profile: Profile, mu: Array, hint: Minimum | None) -> Minimum:
    def stage(near: Minimum, share: Array) -> tuple[Minimum, None]:
        last, distance = share == 1, share * (mu - profile.best_value)
        wanted = last | (xp.abs(distance) > profile.best.unit)
        at = xp.where(last, mu, profile.best_value + distance)
        found = profile.fit_at(at, near, last, wanted, hint, THOROUGH)
        return select(last | found.ok, found, near), None

    return scan(stage, profile.best, np.array([1 / 27, 1 / 9, 1 / 3, 1]))[0]


def signal_box(problem: Problem, bounded: bool) -> Box:
    """The box with μ from its null value up, or else below that too, as far as the model allows."""
    lower, upper = problem.box
    own = lower[problem.poi]
    return Box(put(lower, problem.poi, problem.null if bounded else xp.where(own < 0, own, -np.inf)), upper)


def lowest_fit(
    problem: Problem, box: Box, starts: Array, tries: Value = None, effort: Value = THOROUGH
) -> Minimum:
    """A fit that decides a result, and so looks for other minima too."""
    return minimise(
        problem.likelihood, box, starts, problem.poi, tries, terrain=problem.terrain, effort=effort
    )


@shared
@search
def _null_and_free(problem: Problem, box: Box) -> tuple[Minimum, Minimum]:
    null_box = box.fix(problem.poi, problem.null)

    def improve(fits: tuple[Minimum, Minimum], turn: Array) -> tuple[tuple[Minimum, Minimum], None]:
        """Each fit also starts where the other ended."""
        own, other = fits
        is_free = turn % 2 == 1
        useful = xp.where(is_free, other.value < own.value - SAME_DEPTH, other.x[problem.poi] != problem.null)
        # Data that are far from the model outweigh the constraints, so minima may lie anywhere.
        is_poor = (turn == 3) & own.ok & (own.value > problem.likelihood.poor_value)
        tries = xp.where(turn < 2, turn + 1, xp.where(useful | is_poor, 1, 0))
        starts = xp.array([other.x, problem.start])
        is_several = own.has_second_minimum | other.has_second_minimum
        effort = xp.where(turn < 2, THOROUGH, xp.where(is_several, CAREFUL, LOCAL))
        terrain, effort = problem.terrain.beside(other), xp.where(is_poor, THOROUGH, effort)
        beside = problem._replace(terrain=replace(terrain, is_rugged=terrain.is_rugged | is_poor))
        found = lowest_fit(beside, select(is_free, box, null_box), starts, tries, effort)
        is_rugged = own.is_rugged | (found.is_rugged & found.has_second_minimum)
        improved = better_of(own, found.superseding(own)).marked(is_rugged=is_rugged)
        found = select(turn < 2, found, improved)
        return (other, select(tries > 0, found, own)), None

    nothing = no_minimum(problem.likelihood, problem.start)
    return scan(improve, (nothing, nothing), np.arange(4))[0]


def signal_profile(problem: Problem, bounded: bool = True) -> Profile:
    """The profile of the observed data, with their fit without signal."""
    box = signal_box(problem, bounded)
    null, best = _null_and_free(*detached((problem, box)))
    profile = Profile.about(problem._replace(box=box), as_best(problem.likelihood, best))
    return profile._replace(without_signal=null)


def free_profile(problem: Problem, box: Box) -> Profile:
    """The profile of the observed data for a parameter that need not be a signal, fitted as `fit` does."""
    starts = xp.stack([problem.start, put(problem.start, problem.poi, problem.null)])
    best = as_best(problem.likelihood, lowest_fit(problem, box, starts))
    return Profile.about(problem._replace(box=box), best)


def profile_about(likelihood: Likelihood, box: Box, poi: Array, truth: Array, terrain: Terrain) -> Profile:
    """For a likelihood that was made to have its best fit at `truth`."""
    return Profile(
        likelihood, box, poi, truth, minimise(likelihood, box, truth[None], poi, terrain=terrain), terrain
    )
