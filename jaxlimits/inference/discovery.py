"""The significance of an excess."""

from typing import Any

from jaxlimits.calculators.base import Calculator
from jaxlimits.inference.arguments import calculator_from, signal_from
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model, bind
from jaxlimits.likelihood.result import Result, Row, result_class, static, text
from jaxlimits.numerics.trees import Value


@result_class
class SignificanceResult(Result):
    """`p_value` is one-sided. `expected_z` is the median significance if the signal is `mu`."""

    z: Value
    p_value: Value
    expected_z: Value
    mu: Value
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Significance (q0; {self.calculator})"

    def _rows(self) -> list[Row]:
        expected = f"expected Z for a signal of {text(self.mu)}"
        return [("Z", text(self.z)), ("p-value", text(self.p_value)), (expected, text(self.expected_z))]


def significance(
    model: Model, data: Any, *, mu: Any = 1.0, calculator: Calculator | None = None
) -> SignificanceResult:
    """How strongly the data reject the absence of a signal, by q0. A deficit gives Z = 0.

    >>> print(f"{jl.significance(jl.models.on_off(tau=1.0), {'n': 20, 'm': 10}).z:.6f}")
    1.843361
    """
    calculator = calculator_from(calculator)
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    description = calculator._describe(problem)
    discovery, report = calculator._discovery(problem, mu)
    result = SignificanceResult(
        **discovery._asdict(),
        mu=mu,
        calculator=description,
        status=report.failure.status,
        _doubts=report.doubts,
    )
    return conclude(result, report.failure, problem, names)
