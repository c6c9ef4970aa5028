"""How the toys of a limit are come by: so many or to a precision, here or on an executor, kept or not."""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.calculators.base import Criterion, Distribution, Limits, Report
from jaxlimits.calculators.sampling.calculator import Sampled
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.draws import Draws
from jaxlimits.calculators.toys.precision import precise_limits, with_precision_checked
from jaxlimits.calculators.toys.stock import Stock, Supplier, fitted_here
from jaxlimits.errors import InputError
from jaxlimits.methods import Bayesian, unconstrained
from jaxlimits.model.model import Model
from jaxlimits.numerics.progress import progress
from jaxlimits.tracing.backend import is_eager
from jaxlimits.tracing.shortcuts import refuse_tracing


class LimitRun(NamedTuple):
    model: Model
    data: Any
    calculator: Any
    output: Any
    executor: Any

    @property
    def is_in_batches(self) -> bool:
        return self.output is not None or self.executor is not None

    @property
    def precision(self) -> float | None:
        return self.calculator.precision if isinstance(self.calculator, Toys) else None

    def check(self, method: Any) -> None:
        if not self.is_in_batches:
            return
        if not isinstance(self.calculator, Toys) or isinstance(unconstrained(method), Bayesian):
            raise InputError(
                "output and executor are for a limit from calculator=jl.Toys(...) that is not Bayesian."
            )
        refuse_tracing("a limit with output or an executor cannot be traced. Leave those out.")

    def described(self, description: str) -> str:
        if self.precision is None or not is_eager():
            return description
        return description.replace(f"{self.calculator.n} toys", f"toys to {100 * self.precision:g}%")

    def limits(self, distribution: Distribution, criterion: Criterion) -> tuple[Limits, Report]:
        if self.precision is None and not self.is_in_batches:
            return distribution.limits(criterion)
        assert isinstance(distribution, Sampled)
        draws, problem, statistic = distribution
        assert isinstance(draws, Draws)
        if self.precision is not None and not is_eager():
            limits, report = distribution.limits(criterion)
            return limits, with_precision_checked(limits, report, problem.null, criterion, self.precision)
        with ExitStack() as stack, progress(), np.errstate(all="ignore"):
            supplier: Supplier = fitted_here
            if self.is_in_batches:
                # Files and executors lie a layer above, and few calls need them.
                from jaxlimits.batch.toy_limits import stored_toys

                supplier = stack.enter_context(stored_toys(*self, distribution))
            if self.precision is not None:
                return precise_limits(distribution, criterion, self.precision, supplier)
            source = Stock(draws, statistic, supplier).source(draws.capacity)
            return Sampled(source, problem, statistic).limits(criterion)
