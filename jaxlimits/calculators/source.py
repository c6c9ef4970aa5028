"""What toys and exact sums have in common: both are a source of weighted data sets."""

from collections.abc import Callable
from typing import Protocol

from jaxlimits.calculators.population import Population
from jaxlimits.calculators.tally import Tally
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.batches import Batching
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import Statistic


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

    def tally(self, problem: Problem, statistic: Statistic, truths: Value) -> Tally:
        """For the signal in `truths[SIGNAL]`."""

    def population(self, problem: Problem, truth: Value) -> Population: ...

    def retally(
        self, problem: Problem, statistic: Statistic, truths: Value, others: Value, used: Value
    ) -> Callable[[Problem, Value, Value], Tally]:
        """A function of (problem, truths, statistic's value) for the tallies of other observed data.

        `others` are all the truths that will be asked for, of which those marked `used` matter.
        """
