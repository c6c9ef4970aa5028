"""The parameter values at which toys are drawn and outcomes are weighed."""

from typing import NamedTuple

import numpy as np

from jaxlimits.calculators.sampling.source import Source
from jaxlimits.calculators.sampling.sweep import Range
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.likelihood.crossings import signal_scale
from jaxlimits.likelihood.curve import Curve, observed_curve, signal_box
from jaxlimits.likelihood.failure import Failure
from jaxlimits.likelihood.information import fitted_truth
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.backend import detached, xp
from jaxlimits.numerics.solver.minimise import minimise
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value, put
from jaxlimits.statistics.evaluation import SIGNAL


class Hypotheses(NamedTuple):
    """The fits of the observed data at which other data sets are drawn."""

    problem: Problem
    averaged: Value
    observed: Curve
    background: Value
    best: Value
    failure: Failure

    @classmethod
    def of(cls, problem: Problem, source: Source, with_best_fit: bool = False) -> "Hypotheses":
        observed, null = observed_curve(problem)
        background, failure = fitted_truth(problem, problem.null, null)
        best = detached(observed.best.x)
        if source.wants_best_fit or with_best_fit:
            box, start = signal_box(problem, bounded=False), observed.best.x[None]
            found = minimise(problem.likelihood, box, start, problem.poi)
            best = xp.where(found.ok, found.x, observed.best.x)
        invalid = Failure.when(~problem.valid, Status.INVALID_INPUT, detached(problem.start))
        failure = invalid.then(Failure.of(observed.best), failure)
        return cls(problem, source.averaged, observed, background, best, failure)

    def at(self, mu: Value) -> tuple[Value, Failure]:
        """The truths for a test of `mu`."""
        signal, failure = fitted_truth(self.problem, mu, self.observed.walk_to(mu))
        signal = xp.where(failure.status == Status.OK, signal, put(self.background, self.problem.poi, mu))
        truths = xp.stack([signal, self.background, self.best])
        return xp.where(self.averaged, self.problem.start, truths), failure

    def deciding(self, failure: Failure, *tested: Value) -> Failure:
        """`failure`, with these fits and those of the `tested` signals as the ones that decide."""
        held = self.averaged | (np.arange(len(self.best)) == self.problem.poi)
        if self.problem.jointly is not None:
            held |= self.problem.jointly
        return failure.at(self.observed.best.x, held=self.averaged).at(self.background, *tested, held=held)

    def span(self) -> Range:
        problem, observed = detached((self.problem, self.observed))
        return Range(
            problem.null, observed.best_value, signal_scale(observed), problem.box.upper[problem.poi]
        )


def failure_of(tally: Tally, truths: Value) -> Failure:
    return Failure(tally.status, detached(truths[SIGNAL]), np.int32(0))
