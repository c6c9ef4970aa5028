"""The test of one signal strength, or of one point in several parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlimits.arguments import calculator_from, signal_from, with_interest
from jaxlimits.calculators.asymptotic.calculator import Asymptotic, bands_of
from jaxlimits.calculators.base import Calculator, PValues
from jaxlimits.calculators.sampling.calculator import run
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError
from jaxlimits.intervals.choice import construct
from jaxlimits.intervals.points import sampled_test, wilks_test, within_bounds
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.methods import FeldmanCousins, Wilks
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import conclude
from jaxlimits.model.inputs import scalar
from jaxlimits.model.model import Model
from jaxlimits.results.display import Row, text, with_error
from jaxlimits.results.result import Bands, Result, band_labels, result_class, static
from jaxlimits.statistics.definitions import statistic_named
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Value, known


@result_class
class HypotestResult(Result):
    """The test of one signal strength, or of one point.

    Attributes:
        cls: CL_s+b / CL_b.
        clsb: The chance of a statistic at least as large as the observed one, with the signal.
        clb: The same without signal.
        expected: CLs without signal, from −2σ to +2σ.
        mu: The tested signal; for a point, its values in the order of their names in `parameter`.
        q: The observed statistic.
        sigma: The asymptotic σ at `mu`; None for sums and toys, and for a point.
        cls_error: The numerical error of `cls`; None for the asymptotic formulae.
        clsb_error: That of `clsb`.
        clb_error: That of `clb`.
        is_bound: Whether a value was too small to measure, and so is an upper bound.
        expected_is_bound: The same for each band.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        parameter: The name of the tested parameter, or those of a point with commas between.
        statistic: The name of the statistic.
        calculator: A few words on how it was computed.
        bands: Whether `expected` is at whole "sigma", or at the quantiles of "combine".
    """

    cls: Value
    clsb: Value
    clb: Value
    expected: Bands
    mu: Value
    q: Value
    sigma: Value | None
    cls_error: Value | None
    clsb_error: Value | None
    clb_error: Value | None
    is_bound: Value | None
    expected_is_bound: Bands | None
    failed_toys: Value | None
    parameter: str = static(default="mu")
    statistic: str = static()
    calculator: str = static()
    bands: str = static(default="sigma")

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Test of a signal ({self.statistic}; {self.calculator})"

    def _headline(self) -> str:
        return f"CLs = {text(self.cls)}, and CLs+b = {text(self.clsb)}"

    def _rows(self) -> list[Row]:
        observed = [
            ("CLs", self.cls, self.cls_error),
            ("CLs+b", self.clsb, self.clsb_error),
            ("CLb", self.clb, self.clb_error),
        ]
        rows: list[Row] = [(self.parameter if self.mu.ndim > self.status.ndim else "mu", text(self.mu))]
        # A bound is its own error.
        rows += [
            (
                label,
                with_error(p, error, self.is_bound is not None and self.is_bound & (error > 0.999999 * p)),
            )
            for label, p, error in observed
        ]
        bands = zip(band_labels(self.bands), self.expected, self.expected_is_bound or [None] * 5, strict=True)
        rows += [
            (f"expected CLs {label}", with_error(value, None, is_bound)) for label, value, is_bound in bands
        ]
        return rows if self.failed_toys is None else [*rows, ("failed toys", text(self.failed_toys))]


def hypotest_result(
    test: PValues, mu: Value, statistic: str, calculator: str, fields: dict[str, Any]
) -> HypotestResult:
    return HypotestResult(
        cls=xp.exp(test.log_cls),
        clsb=xp.exp(test.log_clsb),
        clb=xp.exp(test.log_clb),
        expected=Bands(*xp.exp(test.expected_log_cls)),
        mu=mu,
        q=test.statistic,
        sigma=test.sigma,
        cls_error=test.cls_error,
        clsb_error=test.clsb_error,
        clb_error=test.clb_error,
        is_bound=test.is_bound,
        expected_is_bound=None if test.expected_is_bound is None else Bands(*test.expected_is_bound),
        statistic=statistic,
        calculator=calculator,
        **fields,
    )


def with_pyhf_keys(result: HypotestResult) -> dict[str, Any]:
    fields = result.to_dict()
    return fields | {"CLs_obs": fields["cls"], "CLs_exp": fields["expected"]}


def _is_signed(model: Model) -> bool:
    """Whether the parameter of interest can be tested below zero, as a coupling can."""
    lower = known(model.parameter_roles.lower) if isinstance(model, Model) else None
    return lower is not None and bool(lower[model.poi_coordinates()[0]] < 0)


def _test_point(
    model: Model, data: Any, values: Mapping[str, Any], statistic: str, calculator: Calculator
) -> HypotestResult:
    if statistic not in ("t", "ttilde"):
        raise InputError(
            f'"{statistic}" tells a deficit from an excess, which a point in several parameters does not '
            'have. Use statistic="t".'
        )
    bands_of(calculator, is_offered=False)
    method = Wilks() if isinstance(calculator, Asymptotic) else FeldmanCousins()
    model, problem, names, _, description, construction = construct(
        model, data, 0.5, method, calculator, jointly=True
    )
    interest, point = model.poi_coordinates(), []
    for index, (name, value) in zip(interest.tolist(), values.items(), strict=True):
        value, problem = within_bounds(scalar(value, name), index, problem, names)
        point.append(value)
    inputs = problem, interest, xp.stack(point), model.parameter_roles.null[interest]
    if isinstance(construction, SampledConstruction):
        test, report = run(
            lambda _, *inputs: sampled_test(*inputs), construction.source, construction, *inputs
        )
    else:
        test, report = wilks_test(*inputs)
    fields = report.fields() | {"parameter": ", ".join(values)}
    result = hypotest_result(test, inputs[2] if len(point) > 1 else point[0], statistic, description, fields)
    return conclude(result, report.failure, problem, names)


@automatic(tail=lambda rough: np.fmin(rough.clsb, rough.clb))
def hypotest(
    model: Model, data: Any, mu: Any = 1.0, *, statistic: str = "qtilde", calculator: Calculator | None = None
) -> HypotestResult:
    """The p-values of one signal strength, or of one point in several parameters.

    CL_s+b and CL_b are the chances of a statistic as large as the observed one, with that signal and without.
    Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554.

    A point takes `statistic="t"`, measured from the best fit within the bounds, and `clsb` is its p-value.
    No signal then means each of its parameters at zero, or at the bound nearest to that. Where the model
    cannot give such data, `clb`, `cls` and `expected` are NaN.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        mu: The signal to test, or a dict with the values of parameters by name. All others are fitted.
        statistic: "qtilde", "q", "t" or "ttilde"; with a sum or toys also "lep", "lep_profiled" or
            "best_fit".
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.

    Returns:
        A `HypotestResult`, with the observed `cls`, `clsb` and `clb`, and the `expected` CLs.

    Example:
        >>> print(f"{jl.hypotest(jl.models.gaussian(1.0), 0.0, mu=1.959964).cls:.4f}")
        0.0500
        >>> model, data = jl.models.on_off(1.0), {"n": 50, "m": 20}
        >>> print(f"{jl.hypotest(model, data, {'s': 20, 'b': 25}, statistic='t').clsb:.3f}")
        0.447
    """
    chosen, calculator = statistic_named(statistic), calculator_from(calculator)
    if not chosen.counts_deficit:
        raise InputError("q0 tests the absence of a signal, so it has no CLs. Use jl.significance.")
    if isinstance(mu, Mapping):
        if not mu:
            raise InputError('mu is empty. Give values by name, such as {"a": 1.0, "b": 0.0}.')
        model = with_interest(model, tuple(mu) if len(mu) > 1 else next(iter(mu)))
        if len(mu) > 1 or (statistic == "t" and _is_signed(model)):
            return _test_point(model, data, mu, statistic, calculator)
        (mu,) = mu.values()
    problem, names = bind(model, data)
    mu, problem = signal_from(mu, problem)
    description = calculator._describe(model, problem)
    test, report = calculator._distribution(model, problem, chosen, mu).test(mu)
    parameter = names.layout.label(int(model.poi_coordinates()[0]))
    fields = report.fields() | {"parameter": parameter, "bands": bands_of(calculator)}
    return conclude(hypotest_result(test, mu, statistic, description, fields), report.failure, problem, names)
