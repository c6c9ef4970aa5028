"""What a minimisation gives.

It is one array. Searches choose between whole fits all the time, and XLA compiles each array of a choice
by itself. In a plain call, each array that a program returns costs as much as a small fit.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxlimits.numerics.objective import Objective, Penalty
from jaxlimits.numerics.status import Status
from jaxlimits.tracing.backend import select, xp
from jaxlimits.tracing.trees import Array, Value, put

# Two values closer than this belong to one minimum.
SAME_DEPTH = 1e-7
# A minimum that lies this much lower is worth the name of a deeper one.
DEEPER = 1e-2
# A fit from the start values that ends this much higher has found another minimum.
ELSEWHERE = 1e-3


class _Number:
    """A field of `Minimum`. Its place in the array is its place in the class."""

    names: list[str] = []  # noqa: RUF012

    def __init__(self, kind: type = np.float64) -> None:
        self.kind = kind

    def __set_name__(self, _: type, name: str) -> None:
        self.index = len(self.names)
        self.names.append(name)

    def __get__(self, found: "Minimum", _: type) -> Array:
        numbers = found.numbers
        value = numbers[self.index] if numbers.ndim == 1 else numbers[..., self.index]
        if self.kind is np.float64:
            return value
        return value != 0 if self.kind is bool else value.astype(self.kind)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minimum:
    """The end of a minimisation, and how it moves with the coordinate `probe`. Leading axes are batches."""

    numbers: Value
    size: int = field(metadata={"static": True})

    value = _Number()  # after a failure, an upper bound on the minimum
    status = _Number(np.int32)
    slope = _Number()  # d(value)/d(x[probe]) along the profile
    curvature = _Number()
    unit = _Number()  # of x[probe], with all other coordinates held fixed
    power = _Number()  # of the profile's rise in `unit`s, if `slope` and `curvature` say nothing; else 0
    culprit = _Number(np.int32)  # the coordinate furthest from convergence
    breaches = _Number()  # of open walls, each of which makes the value infinite
    relaxed = _Number()  # the value without those infinities, if the steps converged; else inf
    stiffness = _Number()
    has_second_minimum = _Number(bool)  # at `rival`, which lies `rival_height` higher
    rival_height = _Number()
    is_rugged = _Number(bool)  # draws have found minima that no other start did
    draws = _Number(np.int32)  # made for this fit and those that led to it
    is_doubtful = _Number(bool)  # it was found late, or a start that failed went lower
    rough = _Number(np.int32)  # a coordinate that needs a scan, if that has any `rough_points`
    rough_points = _Number(np.int32)
    unresolved = _Number(np.int32)  # one more than a coordinate whose valleys were too many to search, or 0
    is_elsewhere = _Number(bool)  # a fit from the start values ends in a higher minimum
    is_poor = _Number(bool)  # as the best fit, it lies too high for the model to be right

    @classmethod
    def of(
        cls, x: Value, tangent: Value, pinned: Value, penalty: Penalty, units: Value = None, **numbers: Value
    ) -> "Minimum":
        numbers["stiffness"] = penalty.stiffness
        head = xp.array([numbers.get(name, 0.0) for name in _Number.names], float)
        vectors = x, tangent, pinned, np.ones(len(x)) if units is None else units, np.zeros(len(x))
        return cls(xp.concatenate([head, *vectors, penalty.multiplier, penalty.origin]), len(x))

    def _vector(self, index: int) -> Array:
        start = len(_Number.names) + index * self.size
        return self.numbers[..., start : start + self.size]

    @property
    def x(self) -> Value:
        return self._vector(0)

    @property
    def tangent(self) -> Array:
        """dx/d(x[probe]) along the profile."""
        return self._vector(1)

    @property
    def pinned(self) -> Array:
        """Which coordinates are fixed, or held by a bound."""
        return self._vector(2) != 0

    @property
    def units(self) -> Array:
        """About the error of each coordinate, with all others held fixed."""
        return self._vector(3)

    @property
    def rival(self) -> Array:
        return self._vector(4)

    def _with_vector(self, index: int, vector: Array) -> "Minimum":
        start = len(_Number.names) + index * self.size
        parts = self.numbers[..., :start], vector, self.numbers[..., start + self.size :]
        return Minimum(xp.concatenate(parts, axis=-1), self.size)

    def with_x(self, x: Array) -> "Minimum":
        return self._with_vector(0, x)

    def with_pinned(self, pinned: Array) -> "Minimum":
        return self._with_vector(2, pinned)

    def with_rival(self, x: Array) -> "Minimum":
        return self._with_vector(4, x)

    @property
    def penalty(self) -> Penalty:
        """Holds the walls that are touched, for derivatives."""
        walls = self.numbers[..., len(_Number.names) + 5 * self.size :]
        count = walls.shape[-1] // 2
        return Penalty(walls[..., :count], walls[..., count:], self.stiffness)

    @property
    def ok(self) -> Value:
        return self.status == Status.OK.value

    @property
    def converged(self) -> Array:
        return self.relaxed < np.inf

    def in_place_of(self, old: "Minimum") -> "Minimum":
        """With what the search behind `old` has seen of other minima."""
        places = np.arange(self.numbers.shape[-1])
        is_kept = (places >= _Number.names.index("has_second_minimum")) & (places < len(_Number.names))
        is_kept |= (places - len(_Number.names)) // self.size == 4
        return Minimum(xp.where(is_kept, old.numbers, self.numbers), self.size)

    def superseding(self, old: "Minimum") -> "Minimum":
        """In place of a profile's own fit `old`. If clearly deeper, it is one that other programs miss."""
        is_deeper = old.ok & (self.value < old.value - ELSEWHERE)
        return self.in_place_of(old).marked(is_elsewhere=old.is_elsewhere | is_deeper)

    def marked(self, **flags: Any) -> "Minimum":
        numbers = self.numbers
        for name, flag in flags.items():
            numbers = put(numbers, _Number.names.index(name), flag)
        return Minimum(numbers, self.size)


def is_better(old: Minimum, new: Minimum) -> Array:
    """A failed attempt that went clearly lower wins: it shows that the other is not the minimum."""
    margin = xp.where(new.ok == old.ok, SAME_DEPTH, xp.where(new.ok, -1e-4, 1e-4))
    uninformed = (old.status == Status.NOT_FINITE.value) & ~(old.value < np.inf)
    # A fit with no signal may be impossible, and still be needed for its nuisance parameters.
    deeper = (new.breaches == old.breaches) & (new.relaxed < old.relaxed - SAME_DEPTH)
    less_impossible = old.converged & ~old.ok & new.converged & ((new.breaches < old.breaches) | deeper)
    return (new.value < old.value - margin) | uninformed | less_impossible


def better_of(old: Minimum, new: Minimum) -> Minimum:
    return select(is_better(old, new), new, old)


def select_rows(is_new: Array, new: Minimum, old: Minimum) -> Minimum:
    return Minimum(xp.where(is_new[:, None], new.numbers, old.numbers), old.size)


def no_minimum(objective: Objective, x: Value) -> Minimum:
    """A placeholder for the carry of a loop. Any real attempt is better."""
    zeros, walls, failed = np.zeros(len(x)), np.zeros(objective.wall_count), Status.NOT_FINITE.value
    return Minimum.of(
        x, zeros, zeros, Penalty(walls, walls, 1.0), value=np.inf, relaxed=np.inf, status=failed, unit=1.0
    )


def no_minima(objective: Objective, x: Value, count: int) -> Minimum:
    """The same for so many rows."""
    return jax.tree.map(lambda leaf: xp.tile(leaf, (count, 1)), no_minimum(objective, x))
