"""The data sets of one hypothesis, with their probabilities."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# Takes what all rows share, a chunk of data sets, and how many of those are used.
RowProgram = Callable[[Any, Any, Value], Any]


class Share(NamedTuple):
    value: Value
    error: Value


class Weights(NamedTuple):
    """The probabilities of the data sets of one hypothesis."""

    each: Value
    toys: Value  # how many were drawn; inf for a sum over outcomes
    slack: Value  # a bound on the probability that is left out

    def mean(self, values: Value, valid: Value) -> Value:
        kept = valid & (self.each > 0)
        return xp.sum(xp.where(kept, self.each * values, 0.0)) / xp.sum(xp.where(kept, self.each, 0.0))

    def share(self, margin: Array, error: Array) -> Share:
        """The chance that `margin`, which is known to `error`, is positive."""
        valid = ~xp.isnan(margin)
        most, value, least = (self.mean(margin > shift, valid) for shift in (-error, 0.0, error))
        # None out of n is not certainty.
        counting = xp.maximum(safe_sqrt(value * (1 - value) / self.toys), 1 / self.toys)
        return Share(value, safe_sqrt(counting**2 + (most - least) ** 2 / 4) + self.slack)


class Population(NamedTuple):
    """`map(program, shared)` gives a row for each data set."""

    map: Callable[[RowProgram, Any], Any]
    size: Value
    weights: Weights
    status: Value
