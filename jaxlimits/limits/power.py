"""The power of a test.

Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlimits.arguments import (
    Method,
    calculator_from,
    criterion_from,
    limit_statistic,
    signals_from,
)
from jaxlimits.calculators.base import Calculator, Report
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError, quoted
from jaxlimits.methods import CLsb
from jaxlimits.model.binding import bind
from jaxlimits.model.data import expected_data
from jaxlimits.model.failure import conclude
from jaxlimits.model.inputs import floats, require
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem, asimov_at
from jaxlimits.numerics.progress import progress
from jaxlimits.results.display import Row, percent, text, with_error
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.backend import each, xp
from jaxlimits.tracing.trees import Array, put

# Points across each range of a nuisance parameter, by the number of ranges.
_RANGE_POINTS = (1, 9, 5, 3, 2, 2, 2, 2, 2)


@result_class
class ChanceResult(Result):
    """A power or a coverage.

    Attributes:
        mu: The signals.
        value: The probability at each.
        error: Its numerical error.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        cl: The confidence level.
        parameter: The name of the parameter of interest.
        method: The name of the method.
        statistic: The name of the statistic.
        calculator: A few words on how it was computed.
    """

    mu: Array
    value: Array
    error: Array
    failed_toys: Array | None
    cl: Array
    parameter: str = static()
    method: str = static()
    statistic: str = static()
    calculator: str = static()
    _quantity: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        level = percent(self.cl)
        return f"{self._quantity} at {level} CL ({self.method}; {self.statistic}; {self.calculator})"

    def _rows(self) -> list[Row]:
        if self.status.ndim or self.mu.ndim > 1:
            return [("mu", text(self.mu)), ("value", text(self.value)), ("error", text(self.error))]
        points = zip(*map(np.atleast_1d, (self.mu, self.value, self.error)), strict=True)
        return [("mu", self._quantity.lower()), *((text(mu), with_error(*rest)) for mu, *rest in points)]


def _range_points(
    model: Model, problem: Problem, ranges: Any, calculator: Calculator
) -> tuple[Array, Problem]:
    """[points, P]: a grid over the ranges with no signal, and the other parameters at their start."""
    if not isinstance(ranges, Mapping) or not 0 < len(ranges) < len(_RANGE_POINTS):
        raise InputError('nuisance_range must be a dict of one to eight ranges, such as {"b": (5.0, 15.0)}.')
    if not problem.likelihood.has_expectation:
        raise InputError("nuisance_range needs a model with expected=..., for its Asimov data.")
    averaged = calculator._averaged(model)
    axes, valid = {}, problem.valid
    for name, ends in ranges.items():
        place, ends = model.parameter_layout.locate(name), floats(ends, f"the range of {quoted(name)}")
        if place.size != 1 or ends.shape != (2,):
            raise InputError(f"nuisance_range: {quoted(name)} must be one number, with a range of two.")
        index = place.item()
        if index in averaged:
            raise InputError(
                f"nuisance_range: this calculator averages over {quoted(name)}, so it has no one value."
            )
        inside = (
            (problem.box.lower[index] <= ends) & (ends <= problem.box.upper[index]) & (abs(ends) < np.inf)
        )
        valid &= require(
            inside & problem.is_nuisance[index],
            f"nuisance_range: {quoted(name)} must be a free nuisance parameter, "
            "and the range within its bounds.",
        )
        axes[index] = xp.linspace(ends[0], ends[1], _RANGE_POINTS[len(ranges)])
    points = []
    for values in itertools.product(*axes.values()):
        x = put(problem.start, problem.poi, problem.null)
        for index, value in zip(axes, values, strict=True):
            x = put(x, index, value)
        points.append(x)
    return xp.stack(points), problem._replace(valid=valid)


@automatic()
def power(
    model: Model,
    data: Any,
    mu: Any,
    cl: Any = 0.95,
    *,
    method: Method | None = None,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    nuisance_range: Any = None,
) -> ChanceResult:
    """M₀(μ): the chance that a signal is excluded when there is none.

    An outcome that excludes every signal counts. Nuisance parameters are at their fit to `data` with no
    signal. Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", arXiv:1105.3166.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        mu: The signals, in any shape.
        cl: The confidence level.
        method: `jl.CLsb()` (default), `jl.CLs()` or `jl.PowerConstrained(...)`.
        statistic: "qtilde" or "q"; with a sum or toys also "lep", "lep_profiled" or "best_fit".
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.
        nuisance_range: A dict of (low, high) by name. The result is then the least power on a grid over those
            ranges, with the other parameters at their start, and does not depend on the data.

    Returns:
        A `ChanceResult`, whose `value` has the shape of `mu`.

    Example:
        >>> print(jl.power(jl.models.gaussian(1.0), 0.0, [0.0, 1.644854]).value.round(4))
        [0.05 0.5 ]
    """
    chosen, calculator = limit_statistic(statistic), calculator_from(calculator)
    method = CLsb() if method is None else method
    problem, names = bind(model, data)
    criterion, problem = criterion_from(cl, method, problem)
    mu, problem = signals_from(mu, problem)
    description = calculator._describe(model, problem)

    def given(problem: Problem) -> tuple[Share, Report]:
        return calculator._distribution(model, problem, chosen, xp.max(mu), True).power(criterion, mu.ravel())

    def at(x: Array) -> tuple[Share, Report]:
        return given(
            problem._replace(likelihood=asimov_at(problem.likelihood, x), data=expected_data(model, x))
        )

    if nuisance_range is None:
        share, report = given(problem)
    else:
        points, problem = _range_points(model, problem, nuisance_range, calculator)
        with progress():
            shares, reports = each(at, points)
        least = xp.argmin(shares.value, axis=0), np.arange(mu.size)
        share, report = Share(shares.value[least], shares.error[least]), Report.among(reports)
    result = ChanceResult(
        mu=mu,
        value=share.value.reshape(mu.shape),
        error=share.error.reshape(mu.shape),
        cl=1 - criterion.alpha,
        parameter=names.layout.label(int(model.poi_coordinates()[0])),
        method=type(method).__name__,
        statistic=statistic,
        calculator=description,
        _quantity="Power" if nuisance_range is None else "Least power",
        **report.fields(),
    )
    return conclude(result, report.failure, problem, names)
