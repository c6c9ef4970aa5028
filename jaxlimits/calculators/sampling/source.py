"""What toys and exact sums have in common: both are a source of the tails of a statistic."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

from jaxlimits.calculators.sampling.population import Population
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.statistics.definitions import Statistic
from jaxlimits.tracing.trees import Array


class Reweightable(Protocol):
    """A pytree of fixed data sets that can be weighted for any parameters. Member 0 is the observed one."""

    def weights(self, truth: Array) -> Array: ...

    def errors(self, influence: Array) -> Array:
        """Of the sums over the members of each row."""

    def effective_size(self, weights: Array) -> Array: ...

    def losses(self, is_lost: Array, weights: Array) -> tuple[Array, Array]:
        """How many members' fits failed, and whether that is too many."""


class Weighed(NamedTuple):
    """The data sets of a tally, with chances that have derivatives by the model."""

    values: Array  # the statistics
    chances: Array  # [rows, 2]: with signal and without, each up to a factor
    slopes: Array  # of the chances with signal, by the signal
    members: Array  # the chances of the tally's members, up to a factor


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

    def tallies(self, problem: Problem, statistic: Statistic) -> Callable[[Array], Tally]:
        """`tally` as a function of the truths, for a search in which only the signal changes."""
        return lambda truths: self.tally(problem, statistic, truths)

    def retally(
        self, problem: Problem, statistic: Statistic, truths: Array, others: Array, used: Array
    ) -> Callable[[Problem, Array, Array], Tally]:
        """A function of (problem, truths, statistic's value) for the tallies of other observed data.

        `others` are all the truths that will be asked for, of which those marked `used` matter.
        """
        return lambda other, truths, _: self.tally(other, statistic, truths)


class DataSource(Source):
    """One that has data sets: toys, or all the outcomes of a few counts."""

    @property
    def member_rows(self) -> slice:
        """Where the members of a tally lie among its rows."""
        return slice(None)

    @abc.abstractmethod
    def blank_rows(self) -> Any:
        """Zeros in the form of `Tally.rows`. Rows of zeros have no weight."""

    @abc.abstractmethod
    def weighed(self, problem: Problem, truths: Array, direction: Array, rows: Any) -> Weighed:
        """The `rows` of the tally at `truths`. The signal moves `truths[SIGNAL]` in `direction`."""

    @abc.abstractmethod
    def population(self, problem: Problem, truth: Array) -> Population: ...

    @abc.abstractmethod
    def reweightable(
        self, problem: Problem, statistic: Statistic, truths: Array
    ) -> tuple[Reweightable, Callable[[Array], Array], Array]:
        """Data sets that cover `truths`; their statistics as a function of a test's truths; and a status."""
