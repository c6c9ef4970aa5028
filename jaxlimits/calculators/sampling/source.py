"""What toys and exact sums have in common: both are a source of the tails of a statistic."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

from jaxlimits.calculators.sampling.population import Population
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.trees import Array
from jaxlimits.statistics.definitions import Statistic


class Reweightable(Protocol):
    """A pytree of fixed data sets that can be weighted for any parameters. Member 0 is the observed one."""

    def weights(self, truth: Array) -> Array: ...

    def errors(self, influence: Array) -> Array:
        """Of the sums over the members of each row."""

    def effective_size(self, weights: Array) -> Array: ...

    def losses(self, is_lost: Array, weights: Array) -> tuple[Array, Array]:
        """How many members' fits failed, and whether that is too many."""


# Marks a field of a source that is part of a compiled program.
STATIC = {"static": True}


@dataclass(frozen=True)
class Source(abc.ABC):
    """A pytree that gives the tails of a statistic."""

    averaged: Array  # which coordinates are averaged over, and not held at a fit
    capacity: int = field(metadata=STATIC)  # the members of a tally, under a transformation
    batching: Batching = field(metadata=STATIC)

    is_random: ClassVar[bool] = False
    # Whether tails have derivatives, and what to call a result that has none.
    is_smooth: ClassVar[bool] = False
    what: ClassVar[str]

    @property
    def wants_best_fit(self) -> bool:
        """Whether data sets are drawn at the best fit too."""
        return False

    def for_signal_alone(self) -> "Source":
        """One that spends nothing on the background, whose tails are then of no use."""
        return self

    @abc.abstractmethod
    def tally(self, problem: Problem, statistic: Statistic, truths: Array) -> Tally:
        """For the signal in `truths[SIGNAL]`."""

    def retally(
        self, problem: Problem, statistic: Statistic, truths: Array, others: Array, used: Array
    ) -> Callable[[Problem, Array, Array], Tally]:
        """A function of (problem, truths, statistic's value) for the tallies of other observed data.

        `others` are all the truths that will be asked for, of which those marked `used` matter.
        """
        return lambda other, truths, _: self.tally(other, statistic, truths)


class DataSource(Source):
    """One that has data sets: toys, or all the outcomes of a few counts."""

    @abc.abstractmethod
    def population(self, problem: Problem, truth: Array) -> Population: ...

    @abc.abstractmethod
    def reweightable(
        self, problem: Problem, statistic: Statistic, truths: Array
    ) -> tuple[Reweightable, Callable[[Array], Array], Array]:
        """Data sets that cover `truths`; their statistics as a function of a test's truths; and a status."""
