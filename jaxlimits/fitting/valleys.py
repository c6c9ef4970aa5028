"""The one rule for a valley that shows late: it joins the profile, and what was derived is derived again."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxlimits.fitting.minimise import minimise
from jaxlimits.fitting.profile import Profile, as_best
from jaxlimits.model.failure import Failure
from jaxlimits.numerics.minimum import Minimum, is_better
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import detached, repeated, scan, search, select, take, xp
from jaxlimits.tracing.trees import Array, Flag, Value

T = TypeVar("T")
# In −ln L: more than two fits of one flat valley differ.
_CLEARLY_DEEPER = 1e-5
_MOST_ROUNDS = 4
# The fits that a lead starts, in their order.
_FREE, _WITHOUT_SIGNAL, _FREE_AGAIN = range(3)


class Leads(NamedTuple):
    """Points whose valleys may be deeper than those of a profile's own fits. There is a row for each."""

    x: Array
    value: Value
    is_promising: Value  # even if it does not lie below the best fit

    @classmethod
    def of(cls, profile: Profile, fits: Minimum) -> "Leads":
        """From one fit along the profile, or a stack. Among several minima, any may lie in a new valley."""
        has_several = fits.has_second_minimum | profile.best.has_second_minimum
        return cls(xp.atleast_2d(fits.x), xp.atleast_1d(fits.value), xp.atleast_1d(fits.ok & has_several))


class _Fits(NamedTuple):
    best: Minimum
    without_signal: Minimum | None

    def put_in(self, profile: Profile) -> Profile:
        return profile._replace(best=self.best, without_signal=self.without_signal)


@search
def _descended(profile: Profile, leads: Leads) -> tuple[_Fits, Flag]:
    """The profile's own fits, started again from each lead. Also whether any has gained."""

    def refit(state: tuple[_Fits, Flag], item: tuple[Leads, Array]) -> tuple[tuple[_Fits, Flag], None]:
        (best, null), has_gained = state
        lead, kind = item
        is_free = kind != _WITHOUT_SIGNAL
        box = profile.box
        old = best
        if null is not None:
            has_fallen = best.value < profile.best.value - _CLEARLY_DEEPER
            lead = select(~is_free & has_fallen, Leads(best.x, best.value, np.True_), lead)
            lead = select(kind == _FREE_AGAIN, Leads(null.x, null.value, np.False_), lead)
            box = select(is_free, box, box.fix(profile.poi, null.x[profile.poi]))
            old = select(is_free, best, null)
        is_below = is_free & profile._replace(best=best).is_above(lead.x, lead.value)
        tries = xp.where(is_below | lead.is_promising, np.int32(1), np.int32(0))
        terrain = profile.terrain.without_scans
        found = minimise(profile.likelihood, box, lead.x[None], profile.poi, tries, terrain=terrain)
        is_deeper = found.ok & (found.value < old.value - _CLEARLY_DEEPER)
        # A point below the best fit proves that wrong, even if the fit from there fails.
        is_taken = is_below | is_deeper | (found.ok & ~old.ok & is_better(old, found))
        found = found.superseding(old)
        best = select(is_taken & is_free, as_best(profile.likelihood, found), best)
        if null is not None:
            null = select(is_taken & ~is_free, found, null)
        return (_Fits(best, null), has_gained | is_taken), None

    kinds = 1 if profile.without_signal is None else _FREE_AGAIN + 1
    rows, turns = np.divmod(np.arange(len(leads.x) * kinds), kinds)
    first: tuple[_Fits, Flag] = _Fits(profile.best, profile.without_signal), np.False_
    return scan(refit, first, (take(leads, rows), turns))[0]


def lowered_by(profile: Profile, leads: Leads) -> Profile:
    """The profile with any deeper valley that the leads descend into."""
    return _descended(*detached((profile, leads)))[0].put_in(profile)


def settled(profile: Profile, derive: Callable[[Profile], tuple[T, Leads]]) -> tuple[T, Failure]:
    """`derive(profile)`, and again for as long as the leads that it hands back lower the profile."""

    def improve(fits: _Fits, derived: Any) -> tuple[_Fits, Flag]:
        lower, has_gained = _descended(fits.put_in(profile), derived[1])
        return lower, has_gained & lower.best.ok

    first = _Fits(profile.best, profile.without_signal)
    derived: Any
    derived, last, is_unsettled = repeated(
        lambda fits: derive(fits.put_in(profile)), improve, first, _MOST_ROUNDS
    )
    unsettled = Failure.when(is_unsettled, Status.DEEPER_MINIMUM, last.best.x)
    return derived[0], Failure.of(last.best).then(unsettled)
