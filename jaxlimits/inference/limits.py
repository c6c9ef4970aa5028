"""Upper limits."""

from typing import Any

import numpy as np

from jaxlimits.calculators.base import Calculator, Criterion
from jaxlimits.errors import InputError, quoted
from jaxlimits.inference.arguments import calculator_from
from jaxlimits.inference.methods import CLs, CLsb, PowerConstrained
from jaxlimits.likelihood.failure import conclude, doubt_if
from jaxlimits.likelihood.inputs import require, scalar
from jaxlimits.likelihood.model import Model, bind
from jaxlimits.likelihood.result import BAND_LABELS, Bands, Doubt, Result, Row, result_class, static, text
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import statistic_named

Method = CLs | CLsb | PowerConstrained


@result_class
class LimitResult(Result):
    """A limit that does not exist is inf. One below the physical boundary is marked `empty`.

    `unconstrained`, `threshold` and `constrained` are None except for a power-constrained limit.
    """

    observed: Value
    expected: Bands
    empty: Value
    unconstrained: Value | None = None
    threshold: Value | None = None
    constrained: Value | None = None
    cl: Value
    method: str = static()
    statistic: str = static()
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        level = text(100 * np.asarray(self.cl))
        return f"Upper limit at {level}% CL ({self.method}; {self.statistic}; {self.calculator})"

    def _rows(self) -> list[Row]:
        values = {"observed": self.observed}
        values |= {
            f"expected {label}": value for label, value in zip(BAND_LABELS, self.expected, strict=True)
        }
        if self.threshold is not None:
            values |= {
                "unconstrained": self.unconstrained,
                "threshold": self.threshold,
                "constrained": self.constrained,
            }
        if np.any(self.empty):
            values["empty"] = self.empty
        return [(label, text(value)) for label, value in values.items()]


def _criterion(cl: Value, method: Method) -> tuple[Criterion, Value]:
    if not isinstance(method, Method):
        raise InputError(
            f"method must be jl.CLs(), jl.CLsb() or jl.PowerConstrained(), not {quoted(method)}."
        )
    valid = require((cl >= 0.5) & (cl < 1), "cl must be at least 0.5 and below 1, such as 0.95.")
    min_power = None
    if isinstance(method, PowerConstrained):
        min_power = scalar(method.min_power, "min_power")
        valid &= require((min_power >= 0) & (min_power < 1), "min_power must be at least 0 and below 1.")
    return Criterion(1 - cl, np.bool_(isinstance(method, CLs)), min_power), valid


def upper_limit(
    model: Model,
    data: Any,
    cl: Any = 0.95,
    *,
    method: Method | None = None,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
) -> LimitResult:
    """The signal above which `method` (default: CLs) excludes, and the limits expected without signal.

    >>> print(f"{jl.upper_limit(jl.models.gaussian(1.0), 0.0).observed:.5f}")
    1.95996
    """
    chosen, calculator = statistic_named(statistic), calculator_from(calculator)
    if chosen.counts_excess:
        raise InputError(
            f'{statistic} counts an excess against a signal, so it gives no upper limit. Use "qtilde".'
        )
    method, cl = CLs() if method is None else method, scalar(cl, "cl")
    criterion, valid = _criterion(cl, method)
    problem, names = bind(model, data)
    upper = problem.box.upper[problem.poi]
    valid &= require(
        upper > problem.null, "an upper limit needs a parameter of interest that can be positive."
    )
    problem = problem._replace(valid=problem.valid & valid)
    description = calculator._describe(problem)
    (observed, expected, threshold), report = calculator._limits(problem, chosen, criterion)

    constraint = {}
    if threshold is not None:
        # Every test has the power α at least. 1 − cl is α only up to rounding.
        threshold = xp.where(criterion.min_power <= criterion.alpha * (1 + 1e-9), -np.inf, threshold)
        constraint = {"unconstrained": observed, "threshold": threshold, "constrained": observed < threshold}
        observed, expected = xp.maximum(observed, threshold), xp.maximum(expected, threshold)
    cut_short = (upper < np.inf) & ((observed == np.inf) | xp.any(expected == np.inf))
    result = LimitResult(
        observed=observed,
        expected=Bands(*expected),
        empty=observed < problem.null,
        cl=cl,
        method=type(method).__name__,
        statistic=statistic,
        calculator=description,
        status=report.failure.status,
        _doubts=report.doubts | doubt_if(cut_short, Doubt.UPPER_BOUND),
        **constraint,
    )
    return conclude(result, report.failure, problem, names)
