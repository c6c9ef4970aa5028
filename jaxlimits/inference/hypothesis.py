"""The test of one signal strength."""

from typing import Any

from jaxlimits.calculators.base import Calculator
from jaxlimits.errors import InputError
from jaxlimits.inference.arguments import calculator_from, signal_from
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model, bind
from jaxlimits.likelihood.result import BAND_LABELS, Bands, Result, Row, result_class, static, text
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import statistic_named


@result_class
class HypotestResult(Result):
    """`expected` is CLs without signal. `q` is the observed statistic, and `sigma` the σ at `mu`."""

    cls: Value
    clsb: Value
    clb: Value
    expected: Bands
    mu: Value
    q: Value
    sigma: Value | None
    statistic: str = static()
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Test of a signal ({self.statistic}; {self.calculator})"

    def _rows(self) -> list[Row]:
        observed = {"mu": self.mu, "CLs": self.cls, "CLs+b": self.clsb, "CLb": self.clb}
        expected = {
            f"expected CLs {label}": value for label, value in zip(BAND_LABELS, self.expected, strict=True)
        }
        return [(label, text(value)) for label, value in (observed | expected).items()]


def hypotest(
    model: Model, data: Any, mu: Any = 1.0, *, statistic: str = "qtilde", calculator: Calculator | None = None
) -> HypotestResult:
    """CL_s+b and CL_b, the chances of a statistic as large as the observed one with and without `mu`.

    >>> print(f"{jl.hypotest(jl.models.gaussian(1.0), 0.0, mu=1.959964).cls:.4f}")
    0.0500
    """
    chosen, calculator = statistic_named(statistic), calculator_from(calculator)
    if not chosen.counts_deficit:
        raise InputError("q0 tests the absence of a signal, so it has no CLs. Use jl.significance.")
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    description = calculator._describe(problem)
    test, report = calculator._test(problem, chosen, mu)
    result = HypotestResult(
        cls=xp.exp(test.log_cls),
        clsb=xp.exp(test.log_clsb),
        clb=xp.exp(test.log_clb),
        expected=Bands(*xp.exp(test.expected_log_cls)),
        mu=mu,
        q=test.statistic,
        sigma=test.sigma,
        statistic=statistic,
        calculator=description,
        status=report.failure.status,
        _doubts=report.doubts,
    )
    return conclude(result, report.failure, problem, names)
