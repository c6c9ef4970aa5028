"""Fits with some coordinates held, as rows: the points of a profile or a map, and the refits of a ranking."""

from typing import NamedTuple

import numpy as np

from jaxlimits.fitting.minimise import minimise, minimise_rows
from jaxlimits.fitting.profile import CAREFUL, LOCAL, THOROUGH, Profile
from jaxlimits.fitting.search import Task, draws_of
from jaxlimits.fitting.starts import drawn, has_run_away
from jaxlimits.fitting.valleys import Leads, lowered_by
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum, better_of, is_better, select_rows
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import detached, each, search, select, staged, take, while_loop, xp
from jaxlimits.tracing.trees import Array, Flag, Value

# So many points of a profile or a map, the ends among them, are searched thoroughly.
_THOROUGH_POINTS = 5
# The free fit starts again from so many of the lowest valleys among the points.
_RESTARTS = 6


class Rows(NamedTuple):
    """Each row holds the coordinates `is_held` at its `x`. The rest of `x` is its first start."""

    profile: Profile
    is_held: Array
    x: Array
    draws: Value  # for each row, with the mirror image

    @classmethod
    def of(cls, profile: Profile, is_held: Array, x: Array) -> "Rows":
        task = Task(profile.likelihood, profile.box, x, 1, profile.poi, profile.terrain, CAREFUL)
        least, patience = draws_of(task)
        return cls(profile, is_held, x, xp.maximum(least, profile.best.is_rugged * patience // 4))

    def fitted(
        self, starts: Array, is_wanted: Array, known: Value = np.nan, scans: Flag = np.False_
    ) -> Minimum:
        profile = self.profile
        terrain = profile.terrain.scanning(scans, profile.best.rough, profile.best.rough_points * scans)
        box = profile.box.hold(self.is_held, self.x)
        return minimise_rows(profile.likelihood, box, starts, profile.poi, is_wanted, known, terrain)

    def improved(self, fits: Minimum, starts: Array, is_wanted: Array) -> tuple[Minimum, Array]:
        """With the fits from these starts where they are lower, and where that is."""
        starts = xp.broadcast_to(starts, self.x.shape)
        found = self.fitted(starts, is_wanted, xp.where(fits.ok[:, None], fits.x, np.nan))
        is_lower = is_wanted & found.converged & is_better(fits, found)
        is_lower &= ~(fits.ok & has_run_away(self.profile.terrain, self.profile.box, fits.x, found.x))
        return select_rows(is_lower, found.in_place_of(fits), fits), is_lower

    def lowest(self, is_wanted: Array) -> Minimum:
        """From each row's own start, the best fit's second valley, the model's start, and a few draws."""
        profile = self.profile
        box = profile.box.hold(self.is_held, self.x)

        def turn(state: tuple[Value, Minimum]) -> tuple[Value, Minimum]:
            number, fits = state
            # Neighbouring rows get other draws, and hand on what they find.
            numbers = xp.where(
                number < 0, -1, number + self.draws * np.arange(len(self.x), dtype=np.int32) % 64
            )
            starts = drawn(profile.terrain, box, fits, profile.poi, numbers, np.False_)
            starts = xp.where(number == -3, profile.best.rival, xp.where(number == -2, profile.start, starts))
            is_due = xp.where(number == -3, profile.best.has_second_minimum, (self.draws > 0) | ~fits.ok)
            return number + 1, self.improved(fits, starts, is_wanted & is_due)[0]

        first = np.int32(-3), self.fitted(self.x, is_wanted, scans=np.True_)
        return while_loop(lambda state: state[0] + 1 < self.draws, turn, first)[1]

    def searched(self, fits: Minimum, is_wanted: Array, is_thorough: Array) -> Minimum:
        """With a search as for the best fit in some rows, and a last attempt in those that have failed."""
        profile = self.profile

        def again(row: tuple[Array, Array, Minimum, Flag, Flag]) -> Minimum:
            is_held, x, found, is_wanted, is_thorough = row
            has_failed = ~found.ok & (found.status != Status.ZERO_LIKELIHOOD.value)
            is_due = is_wanted & (is_thorough | has_failed)
            new = minimise(
                profile.likelihood,
                profile.box.hold(is_held, x),
                xp.stack([select(found.value < np.inf, found.x, x), profile.best.x, profile.start]),
                profile.poi,
                xp.where(is_due, np.int32(1), np.int32(0)),
                terrain=profile.terrain.beside(profile.best),
                effort=xp.where(is_thorough, THOROUGH, LOCAL),
            )
            return select(is_due, better_of(new, found), found)

        return each(
            again, (xp.broadcast_to(self.is_held, self.x.shape), self.x, fits, is_wanted, is_thorough)
        )


def placed(x: Array, interest: Array, points: Array) -> Array:
    """`x` with the coordinates `interest` at each of the points."""
    is_taken = interest[:, None] == np.arange(len(x))
    return xp.where(is_taken.any(axis=0), points[..., xp.argmax(is_taken, axis=0)], x)


def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    """[directions, points]: the flat place of the next point. At an edge it is the point's own."""
    places = np.arange(np.prod(shape)).reshape(shape)
    steps = [
        (axis, np.clip(np.arange(n) + step, 0, n - 1)) for axis, n in enumerate(shape) for step in (-1, 1)
    ]
    return np.array([places.take(shifted, axis).ravel() for axis, shifted in steps])


def _spread(rows: Rows, fits: Minimum, thorough: np.ndarray, neighbours: np.ndarray) -> Minimum:
    """Each valley is followed from point to point, for as long as it is the lower one."""
    seconds = take(fits, thorough)
    is_doubtful = (rows.draws > 0) | rows.profile.best.has_second_minimum | seconds.has_second_minimum.any()
    is_other = neighbours != np.arange(len(rows.x))

    def turn(state: tuple[Value, Minimum, Array]) -> tuple[Value, Minimum, Array]:
        """First from the second valleys of the `thorough` points, and then from each side in turn."""
        number, fits, is_due = state
        is_early = number < 0
        direction = number % len(neighbours)
        second = take(seconds, xp.minimum(number, 0))
        beside = take(fits, xp.asarray(neighbours)[direction])
        is_wanted = is_due[direction] & beside.ok & (is_doubtful | ~fits.ok)
        starts = xp.where(is_early, second.rival, beside.x)
        fits, is_lower = rows.improved(fits, starts, xp.where(is_early, second.has_second_minimum, is_wanted))
        is_done = ~is_early & (np.arange(len(neighbours)) == direction)[:, None]
        return number + 1, fits, is_other & ((is_due & ~is_done) | is_lower[neighbours])

    most = 2 * neighbours.size
    first = np.int32(-len(thorough)), fits, is_other
    return while_loop(lambda state: state[2].any() & (state[0] < most), turn, first)[1]


def lowest_points(x: Array, values: Array) -> Leads:
    """The bottoms of the lowest valleys among the flat points `x`, whose `values` have the grid's shape."""
    flat = values.ravel()
    neighbours = _neighbours(values.shape)
    # Of a level stretch, the first point counts.
    is_above = (flat[neighbours] > flat) | ((flat[neighbours] == flat) & (neighbours >= np.arange(len(flat))))
    lows = xp.where(is_above.all(axis=0), flat, np.inf)
    order = xp.argsort(lows)[:_RESTARTS]
    return Leads(x[order], lows[order], lows[order] < np.inf)


@search
def _fits_along(profile: Profile, is_held: Array, points: Array) -> Minimum:
    rows = Rows.of(profile, is_held, points.reshape(-1, points.shape[-1]))
    every = np.ones(len(rows.x), bool)
    thorough = np.unique(np.linspace(0, len(every) - 1, _THOROUGH_POINTS).round().astype(int))
    fits = rows.searched(rows.lowest(every), every, np.isin(np.arange(len(every)), thorough))
    return _spread(rows, fits, thorough, _neighbours(points.shape[:-1]))


@staged
def _ratios(profile: Profile, is_held: Array, x: Array, fits: Minimum) -> tuple[Array, Array]:
    lowest = implicit.depth(profile.likelihood, profile.box, profile.best)

    def at(row: tuple[Array, Minimum]) -> tuple[Array, Array]:
        point, own = row
        # Where the likelihood is zero, the free fit stands in, to keep the derivatives finite.
        box, found = select(own.ok, (profile.box.hold(is_held, point), own), (profile.box, profile.best))
        t = 2 * (implicit.depth(profile.likelihood, box, found) - lowest)
        t = xp.where((t < 0) & (t > -4 * SAME_DEPTH), t - detached(t), t)
        return xp.where(own.ok, t, np.inf), xp.where(
            own.ok, implicit.location(profile.likelihood, box, found), own.x
        )

    return each(at, (x, fits))


def profiled(profile: Profile, is_held: Array, points: Array) -> tuple[Profile, Minimum, Array, Array]:
    """The fits at `points` [..., n], whose neighbours lie next to each other. All results are flat.

    Gives the profile with the best fit that they show, and the fits. Also t and the parameters, which have
    derivatives.
    """
    fits = _fits_along(*detached((profile, is_held, points)))
    values = xp.where(fits.ok, fits.value, np.inf).reshape(points.shape[:-1])
    profile = lowered_by(profile, lowest_points(fits.x, values))
    return profile, fits, *_ratios(profile, is_held, points.reshape(-1, points.shape[-1]), fits)
