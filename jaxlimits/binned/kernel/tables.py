"""A workspace as the arrays that a fit reads. Only the modifiers that exist have entries.

The vector x holds the A parameters that act on whole samples, then those that act on one bin. The bins lie in
T strips of W, and the strips in P panels with L columns each: see `tiling`. S is the most samples in a
channel, K the most per-bin parameters in a bin, and E counts the entries of a table. Sizes are rounded up, so
that the signal points of one analysis share a compilation.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from jaxlimits.binned.kernel.formulas import FormulaTable
from jaxlimits.binned.laws import Kernel
from jaxlimits.numerics.matrices import Groups
from jaxlimits.tracing.trees import Array, Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """The factors or the shifts of one kernel. Padding has constants of zero."""

    # [n, E] for factors, [n, E, W] for shifts. A small table fills the grid: [n, T, S, L], [n, T, S, W, L].
    constants: Array
    parameter: Value  # [E]: among the shared parameters and the formulas. None on the grid.
    kernel: Kernel = field(metadata={"static": True})


class Shifts(NamedTuple):
    """Where the entries of all tables of shifts act, one after the other. Each covers one strip."""

    tables: tuple[Entries, ...]
    row: Value = None  # [E]: the flat place in [T, S]. None on the grid.
    column: Value = None  # [E]: in [T, L]
    cell: Value = None  # [E]: in [T, S, L]


class Morphings(NamedTuple):
    is_logarithmic: Array  # [T, S, 1]
    is_normalised: Value  # [T, S, 1], or None if no histogram is
    level: Array  # [T, S, W]: of the floor
    rounding: Array  # [T, S, W]
    channel: Array  # [T]


class Slots(NamedTuple):
    """The parameters that act on single bins. A slot that nothing uses holds the coordinate 0."""

    coordinate: Array  # [T, K, W]
    scales: Array  # [T, S, K, W]: whether it is a factor of the sample
    adds: Value  # [T, S, K, W]: the errors of the `BinShift`s
    pooled: Value  # [T, S, W]: the squared errors of the `PooledShift`s
    is_pooled: Value  # [T, K, W]
    seat: Value  # [T, K, W]: the flat place in `groups.member`, if the Hessian is an arrow
    # [G, K]: the reverse, if no two slots share a seat. One past the last slot for an empty one.
    occupant: Value
    groups: Groups | None
    units: Value = None  # [T, S, W]: the product of those of the `BinFactor`s, unless all are 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Yields:
    """What the rates are made of. A table that no modifier fills is None."""

    nominal: Array  # [T, S, W]
    factors: tuple[Entries, ...]
    # [layers, T, S, L]: the place among all entries of `factors`, or one past them. A parameter that scales a
    # sample twice needs two layers. None if the factors fill the grid.
    factor_at: Value
    shifts: Shifts | None
    formulas: tuple[FormulaTable, ...]
    morphings: Morphings | None
    slots: Slots | None
    floor: Value  # [2, bins]: the level and the rounding
    columns: Value  # [P, L], or None for one panel of all
    # Both are None if the strips hold just the bins, in order.
    bin_at: Value  # [T, W]: one past the last for padding
    place: Value  # [bins]: the flat place in [T, W]
    shared: int = field(metadata={"static": True})  # A
    # Whether each parameter of the slots acts on a single bin, and not also on one of another channel.
    has_local_slots: bool = field(metadata={"static": True})

    @property
    def is_normalised(self) -> bool:
        """Whether any shifted histogram is scaled back to its sum."""
        return self.morphings is not None and self.morphings.is_normalised is not None

    @property
    def bins(self) -> int:
        return len(self.nominal) * self.nominal.shape[2] if self.place is None else len(self.place)
