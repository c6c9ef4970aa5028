"""The channels of a workspace, and their samples. Any yield or count may be traced."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from jaxlimits.binned.modifiers import Modifier, parameters_of
from jaxlimits.numerics.trees import Array, Value


class Floor(NamedTuple):
    """Yields are raised to `level`. The corner is rounded within `rounding` of it, since a fit may end there."""

    level: Value
    rounding: Value


class Morphing(NamedTuple):
    """What becomes of a sample's histogram once it is shifted, in this order."""

    logarithmic: bool = (
        False  # the shifts act on the logarithm of each bin, and not where a histogram is empty
    )
    floor: Floor | None = None
    normalised: bool = False  # it is scaled back to the nominal sum


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    nominal: Array  # [bins]
    modifiers: tuple[Modifier, ...] = ()
    morphing: Morphing | None = None

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of those that act on it."""
        return tuple(dict.fromkeys(name for modifier in self.modifiers for name in parameters_of(modifier)))


@dataclass(frozen=True, eq=False)
class Channel:
    name: str
    samples: tuple[Sample, ...]
    observed: Array  # [bins]
    # One array for each axis of the histogram, whose bins are flattened in C order. Empty if unknown.
    edges: tuple[Array, ...] = ()
    floor: Floor | None = None  # of each bin's rate

    @property
    def bins(self) -> int:
        return len(self.observed)
