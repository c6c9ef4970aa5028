"""What ROOT's HistFactory does, whether its model comes as XML or as HS3."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxlimits.binned.channels import Floor, Morphing, Sample
from jaxlimits.binned.laws import PARABOLIC_SHIFT
from jaxlimits.binned.modifiers import Modifier, Shift
from jaxlimits.tracing.trees import Array

SYSTEMATIC_BOUND, SHAPE_FACTOR_BOUND = 5.0, 1000.0
# The corner of a floor is rounded over this share of the bin's largest variation.
_ROUNDING = 1e-4


def bin_parameters(stem: str, shape: Sequence[int]) -> list[str]:
    """A name for each bin, with the last axis running fastest."""
    return [f"gamma_{stem}_bin_{'_'.join(map(str, index))}" for index in np.ndindex(*shape)]


def relative_errors(yields: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Of the sum of some samples, which are in the rows. Zero where that sum is not positive."""
    total = yields.sum(axis=0)
    return np.where(total > 0, np.hypot.reduce(abs(errors), axis=0) / np.where(total > 0, total, 1.0), 0.0)


def interest_among(stated: Sequence[str], is_held: Callable[[str], bool]) -> tuple[str, ...]:
    """Those that are free. If all are held, the first, since RooStats scans it all the same."""
    return tuple(name for name in stated if not is_held(name)) or tuple(stated[:1])


def is_clipped(sample: Sample) -> bool:
    """Whether its morphing is that of `clipping`: no more than a floor at zero."""
    morphing = sample.morphing
    if morphing is None or morphing.floor is None or morphing.logarithmic or morphing.normalised:
        return False
    return not np.any(morphing.floor.level)


def turns_negative_early(sample: Sample) -> bool:
    """Whether its shifts can take a bin below zero, with each parameter within about ±1."""
    return clipping(sample.nominal, sample.modifiers, lambda _: 1.0) is not None


def clipping(
    nominal: Array,
    modifiers: Sequence[Modifier],
    reach: Callable[[str], float] = lambda _: SYSTEMATIC_BOUND,
) -> Morphing | None:
    """ROOT raises a shifted histogram to zero. None if no parameter within its `reach` takes it below."""
    lowest, largest = nominal, np.zeros(len(nominal))
    shifts = [modifier for modifier in modifiers if isinstance(modifier, Shift)]
    for shift in shifts:
        up, down, far = shift.up - nominal, shift.down - nominal, min(reach(shift.parameter), 1e6)
        # A parabola goes on steeper than its variations. Where a law is rounded, it dips below them.
        bend = np.minimum(up + down, 0.0) / 2 if shift.law is PARABOLIC_SHIFT else 0.0
        slope, dip = np.minimum(up, down) + bend, abs(up - down) / 4
        lowest = lowest + np.minimum(max(far, 1.0) * slope, -dip)
        largest = np.maximum(largest, np.maximum(np.abs(up), np.abs(down)))
    return Morphing(floor=Floor(0.0, _ROUNDING * largest)) if shifts and (lowest < 0).any() else None
