"""The significance of an excess."""

from typing import Any

import numpy as np

from jaxlimits.arguments import calculator_from, signal_from
from jaxlimits.calculators.base import Calculator
from jaxlimits.likelihood.binding import bind
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model
from jaxlimits.numerics.trees import Array, Value
from jaxlimits.results.display import Row, text, with_error
from jaxlimits.results.result import Result, result_class, static


@result_class
class SignificanceResult(Result):
    """The test of the absence of a signal.

    Attributes:
        z: The significance in standard deviations.
        p_value: One-sided.
        expected_z: The median significance if the signal is `mu`.
        p_value_error: The numerical error of `p_value`; None for the asymptotic formulae.
        is_bound: Whether the p-value was too small to measure. It is then an upper bound, and `z` a lower
            one.
        expected_is_bound: The same for `expected_z`.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        mu: The signal of `expected_z`.
        calculator: A few words on how it was computed.
    """

    z: Value
    p_value: Value
    expected_z: Array
    p_value_error: Array | None
    is_bound: Value | None
    expected_is_bound: Array | None
    failed_toys: Value | None
    mu: Value
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Significance (q0; {self.calculator})"

    def _rows(self) -> list[Row]:
        def z(value: Value, is_bound: Value) -> str:
            return f"> {float(value):.3g}" if np.ndim(value) == 0 and is_bound else text(value)

        rows: list[Row] = [
            ("Z", z(self.z, self.is_bound)),
            ("p-value", with_error(self.p_value, self.p_value_error, self.is_bound)),
            (f"expected Z for a signal of {text(self.mu)}", z(self.expected_z, self.expected_is_bound)),
        ]
        return rows if self.failed_toys is None else [*rows, ("failed toys", text(self.failed_toys))]


def significance(
    model: Model, data: Any, *, mu: Any = 1.0, calculator: Calculator | None = None
) -> SignificanceResult:
    """How strongly the data reject the absence of a signal. A deficit gives Z = 0.

    Z = Φ⁻¹(1 − p), with p from the statistic q0: Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011)
    1554.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        mu: The signal for which the expected significance is given.
        calculator: How the distribution of the statistic is found: `jl.Asymptotic()` (default), `jl.Exact()`,
            `jl.Toys(...)`, or an object of your own with the method `tails`.

    Returns:
        A `SignificanceResult`, with `z`, `p_value` and `expected_z`.

    Example:
        >>> print(f"{jl.significance(jl.models.on_off(tau=1.0), {'n': 20, 'm': 10}).z:.6f}")
        1.843361
    """
    calculator = calculator_from(calculator)
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    description = calculator._describe(model, problem)
    discovery, report = calculator._distribution(model, problem, mu=mu).discovery(mu)
    result = SignificanceResult(
        **discovery._asdict(),
        mu=mu,
        calculator=description,
        **report.fields(),
    )
    return conclude(result, report.failure, problem, names)
