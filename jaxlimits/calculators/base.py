"""What a calculator answers. `inference` turns the answers into results."""

import abc
from typing import NamedTuple

import numpy as np

from jaxlimits.likelihood.failure import Failure
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import Statistic

# The expected bands, in standard deviations.
BANDS = np.arange(-2.0, 3.0)


class Report(NamedTuple):
    failure: Failure
    doubts: Value


class Test(NamedTuple):
    statistic: Value
    log_cls: Value
    log_clsb: Value
    log_clb: Value
    expected_log_cls: Value  # at BANDS
    sigma: Value | None


class Criterion(NamedTuple):
    """A signal is excluded if CL_s+b, divided by CL_b where `ratio` is set, is below `alpha`."""

    alpha: Value
    ratio: Value
    # Where given, the signal at which the test has this power is found too.
    min_power: Value | None = None


class Limits(NamedTuple):
    observed: Value
    expected: Value  # at BANDS
    threshold: Value | None


class Discovery(NamedTuple):
    z: Value
    p_value: Value
    expected_z: Value


class Calculator(abc.ABC):
    @abc.abstractmethod
    def _describe(self, problem: Problem) -> str:
        """A few words for a result on how it was computed."""

    @abc.abstractmethod
    def _test(self, problem: Problem, statistic: Statistic, mu: Value) -> tuple[Test, Report]: ...

    @abc.abstractmethod
    def _limits(
        self, problem: Problem, statistic: Statistic, criterion: Criterion
    ) -> tuple[Limits, Report]: ...

    @abc.abstractmethod
    def _discovery(self, problem: Problem, mu: Value) -> tuple[Discovery, Report]:
        """The test of the null value, and its median outcome if the signal is `mu`."""
