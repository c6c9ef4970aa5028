"""The test that an interval inverts, and what a construction of it gives."""

import enum
from dataclasses import dataclass, field
from typing import Protocol

import jax

from jaxlimits.calculators.base import Edges, Report
from jaxlimits.calculators.power_constraint import PowerConstraint
from jaxlimits.model.problem import Problem
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value


class Kind(enum.Enum):
    WILKS = enum.auto()  # t against its χ² quantile
    TAILS = enum.auto()  # each side has its own share of α
    UNIFIED = enum.auto()  # outcomes are ranked by a likelihood ratio


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalTest(PowerConstraint):
    kind: Kind = field(metadata={"static": True})
    alpha: Value
    # For TAILS, the shares of α that set the lower and the upper edge.
    shares: tuple[float, float] = field(default=(0.5, 0.5), metadata={"static": True})
    min_power: Value = None

    def size(self, side: Value) -> Value:
        """What a p-value for the edge on this side is compared with. With 0 there is no such edge."""
        return self.alpha * (1.0 if self.kind is Kind.UNIFIED else xp.where(side < 0, *self.shares))


class Construction(Protocol):
    """A pytree. The problem is the one that it was made for, or that with other data."""

    @property
    def test(self) -> PowerConstraint: ...

    def edges(self, problem: Problem) -> tuple[Edges, Report]: ...

    def threshold(self, problem: Problem) -> tuple[Array, Array, Report]:
        """The signal below which the power to reject it, if there is none, is too small; and its error."""


def bounds_of(problem: Problem) -> Array:
    return xp.stack([problem.box.lower[problem.poi], problem.box.upper[problem.poi]])
