"""What toys and exact sums have in common: both are a source of weighted data sets."""

from collections.abc import Callable
from typing import Protocol

from jaxlimits.calculators.sampling.population import Population
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import Statistic


class Family(Protocol):
    """A pytree of fixed data sets that can be weighted for any parameters. Member 0 is the observed one."""

    def weights(self, truth: Value) -> Value: ...

    def errors(self, influence: Value) -> Value:
        """Of the sums over the members of each row."""

    def effective_size(self, weights: Value) -> Value: ...

    def losses(self, is_lost: Value, weights: Value) -> tuple[Value, Value]:
        """How many members' fits failed, and whether that is too many."""


class Source(Protocol):
    """A pytree."""

    @property
    def averaged(self) -> Value:
        """Which coordinates are averaged over, and not held at a fit."""

    @property
    def capacity(self) -> int:
        """The members of a tally, under a transformation."""

    @property
    def wants_best_fit(self) -> bool:
        """Whether data sets are drawn at the best fit too."""

    @property
    def batching(self) -> Batching: ...

    @property
    def is_random(self) -> bool: ...

    def for_signal_alone(self) -> "Source":
        """One that spends nothing on the background, whose tails are then of no use."""

    def tally(self, problem: Problem, statistic: Statistic, truths: Value) -> Tally:
        """For the signal in `truths[SIGNAL]`."""

    def population(self, problem: Problem, truth: Value) -> Population: ...

    def retally(
        self, problem: Problem, statistic: Statistic, truths: Value, others: Value, used: Value
    ) -> Callable[[Problem, Value, Value], Tally]:
        """A function of (problem, truths, statistic's value) for the tallies of other observed data.

        `others` are all the truths that will be asked for, of which those marked `used` matter.
        """

    def family(
        self, problem: Problem, statistic: Statistic, truths: Value
    ) -> tuple[Family, Callable[[Value], Value], Value]:
        """Data sets that cover `truths`; their statistics as a function of a test's truths; and a status."""
