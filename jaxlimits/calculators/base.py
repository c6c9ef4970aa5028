"""A calculator gives the distribution of a statistic. These are the answers that follow from one."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxlimits.calculators.power_constraint import PowerConstraint
from jaxlimits.calculators.sampling.population import Population, Share
from jaxlimits.model.failure import Failure
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.statistics.definitions import QTILDE, Statistic
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

# The expected bands, in standard deviations.
BANDS = np.arange(-2.0, 3.0)


class Report(NamedTuple):
    failure: Failure
    warning_codes: Value
    failed_toys: Value | None = None

    @classmethod
    def among(cls, stacked: "Report") -> "Report":
        failed = None if stacked.failed_toys is None else xp.sum(stacked.failed_toys)
        return cls(Failure.among(stacked.failure), xp.bitwise_or.reduce(stacked.warning_codes), failed)

    def then(self, later: "Report") -> "Report":
        failed = None if self.failed_toys is None else self.failed_toys + later.failed_toys
        return Report(self.failure.then(later.failure), self.warning_codes | later.warning_codes, failed)

    def after(self, failure: Failure) -> "Report":
        """With a failure that takes precedence."""
        return self._replace(failure=failure.then(self.failure))

    def fields(self) -> dict[str, Any]:
        """As a result takes them."""
        return {
            "status": self.failure.status,
            "_warning_codes": self.warning_codes,
            "failed_toys": self.failed_toys,
        }


class PValues(NamedTuple):
    statistic: Value
    log_cls: Array
    log_clsb: Array
    log_clb: Array
    expected_log_cls: Array  # at BANDS
    sigma: Value = None
    cls_error: Value = None
    clsb_error: Value = None
    clb_error: Value = None
    is_bound: Value = None
    expected_is_bound: Value = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Criterion(PowerConstraint):
    """A signal is excluded if CL_s+b, divided by CL_b where `ratio` is set, is below `alpha`."""

    alpha: Value
    ratio: Value
    min_power: Value = None
    # For a signed statistic: an excess as large as the deficit counts towards CL_s+b too.
    is_two_sided: bool = field(default=False, metadata={"static": True})

    @property
    def depth(self) -> Array:
        """√(−2 ln α). On this scale p-values are about linear in the signal."""
        return xp.sqrt(-2 * xp.log(self.alpha))


class Limits(NamedTuple):
    """`observed` and `expected` are without the power constraint, `mean` is with it."""

    observed: Value
    expected: Value  # at BANDS
    threshold: Value
    mean: Value = None
    observed_error: Value = None
    expected_error: Value = None
    threshold_error: Value = None
    r_hat: Value = None
    mean_error: Value = None
    # Zeros. The squares of their derivatives add up to the variance of the mean's derivative.
    mean_scatter: Value = None
    # [k, 2]: the excluded stretches below `observed`, in any order among rows of NaN.
    gaps: Value = None

    def constrained(self, constraint: PowerConstraint) -> tuple[Value, Value]:
        """The observed limit and the bands, raised to the threshold; and their errors, if there are any."""
        values, floor = xp.append(self.observed, self.expected), constraint.floor(self.threshold)
        if self.observed_error is None:
            return xp.maximum(values, floor), None
        errors = xp.append(self.observed_error, self.expected_error)
        return xp.maximum(values, floor), xp.where(values < floor, self.threshold_error, errors)


class Edges(NamedTuple):
    ends: Value  # the lower and the upper one
    best: Value
    errors: Value = None
    gaps: Value = None  # [k, 2]: the rejected stretches between the ends, in any order among rows of NaN
    empty: Value = np.False_
    r_hat: Value = None


class Discovery(NamedTuple):
    z: Value
    p_value: Value
    expected_z: Array
    p_value_error: Value = None
    is_bound: Value = None
    expected_is_bound: Value = None


class Verdicts(NamedTuple):
    """For each data set a margin that is positive if it excludes the signal, and NaN if its fit failed."""

    margins: Array
    errors: Value
    failure: Failure


Judge = Callable[[Value, Population], Verdicts]


class Distribution(Protocol):
    """That of one statistic for one problem, as a pytree.

    `sampling.calculator.Sampled` derives all of this from the tails. The others are short cuts.
    """

    def test(self, mu: Value) -> tuple[PValues, Report]: ...

    def discovery(self, mu: Array) -> tuple[Discovery, Report]:
        """The test of the null value by q0, and its median outcome if the signal is `mu`."""

    def limits(self, criterion: Criterion) -> tuple[Limits, Report]: ...

    def power(self, criterion: Criterion, mu: Array) -> tuple[Share, Report]:
        """The chance to exclude each signal in the vector `mu`, if there is none."""

    def judge(self, criterion: Criterion) -> Judge:
        """A function that tests a signal on each data set of a population, as if that were observed."""


class Calculator(abc.ABC):
    @abc.abstractmethod
    def _describe(self, model: Model, problem: Problem) -> str:
        """A few words for a result on how it was computed."""

    @abc.abstractmethod
    def _distribution(
        self,
        model: Model,
        problem: Problem,
        statistic: Statistic = QTILDE,
        mu: Value = None,
        searching: bool = False,
    ) -> Distribution:
        """`mu` is the highest signal to be tested, if that is known. `searching` is for limits and power."""

    def _averaged(self, model: Model) -> np.ndarray:
        """The coordinates that are averaged over, unless they are fixed."""
        return np.zeros(0, int)
