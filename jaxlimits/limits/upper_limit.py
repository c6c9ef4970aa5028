"""Upper limits."""

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlimits.arguments import Method, calculator_from, criterion_from, limit_statistic
from jaxlimits.bayes.inference import bayesian_limits
from jaxlimits.calculators.asymptotic.calculator import bands_of
from jaxlimits.calculators.base import Calculator, Limits, Report
from jaxlimits.calculators.power_constraint import PowerConstraint
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError, quoted
from jaxlimits.files.text import FilePath
from jaxlimits.limits.toy_limits import LimitRun
from jaxlimits.limits.unified import unified_limits
from jaxlimits.methods import Bayesian, CLs, FeldmanCousins, name_of, unconstrained
from jaxlimits.model.binding import bind, with_signal_checked
from jaxlimits.model.failure import conclude, warning_if
from jaxlimits.model.inputs import scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.pieces import TRACED_PIECES, fitted, gaps_within, packed, padded, pieces_of
from jaxlimits.results.display import Row, percent, text, with_error
from jaxlimits.results.result import Bands, Result, band_labels, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import plainly, xp
from jaxlimits.tracing.trees import Array, Value, put

if TYPE_CHECKING:
    from distributed import Client


@result_class
class LimitResult(Result):
    """An upper limit. One that does not exist is inf.

    Attributes:
        observed: The limit from the data: the largest signal that is not excluded.
        expected: The limits without signal, from −2σ to +2σ.
        expected_mean: Their mean; None unless from a sum or toys. With several counts or toys it is the only
            number here that has a derivative.
        expected_mean_error: Its statistical error; None without toys.
        observed_error: The numerical error of `observed`; None for the asymptotic formulae.
        expected_error: That of each band.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        r_hat: The Gelman-Rubin ratio of Markov chains, near 1 if they agree; None without chains.
        empty: Whether the limit lies below the physical boundary.
        unconstrained: The observed limit without the power constraint. This and the next two are None if
            there is none.
        threshold: The least signal that the test has the power to exclude.
        constrained: Whether `observed` is the threshold.
        cl: The confidence level.
        parameter: The name of the parameter of interest.
        method: The name of the method.
        statistic: The name of the statistic.
        calculator: A few words on how it was computed.
        bands: Whether `expected` is at whole "sigma", or at the quantiles of "combine".
    """

    observed: Value
    expected: Bands
    _pieces: Array
    expected_mean: Value | None
    expected_mean_error: Value | None = None
    _mean_scatter: Value | None = None
    observed_error: Value | None
    expected_error: Bands | None
    failed_toys: Value | None
    r_hat: Value | None
    empty: Value
    unconstrained: Value | None = None
    threshold: Value | None = None
    constrained: Value | None = None
    cl: Value
    parameter: str = static(default="mu")
    method: str = static()
    statistic: str = static()
    calculator: str = static()
    bands: str = static(default="sigma")

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Upper limit at {percent(self.cl)} CL ({self.method}; {self.statistic}; {self.calculator})"

    @property
    def pieces(self) -> Array:
        """The signals that are not excluded, as rows of a lower and an upper end. The last is `observed`.

        There are several if a signal that interferes is allowed again. Under `jit` and in a batch, rows of
        NaN fill it to 32.
        """
        if not self._is_plain() or self.status.ndim:
            return self._pieces
        return self._pieces[: np.sum(~np.isnan(np.asarray(self._pieces)[:, 1]))]

    def to_dict(self) -> dict[str, Any]:
        """As for any result, with `pieces`.

        Returns:
            The fields as plain Python values.
        """
        return super().to_dict() | {"pieces": np.asarray(self.pieces).tolist()}

    def _headline(self) -> str:
        return f"a limit of {text(self.observed)}, and a median of {text(self.expected.median)}"

    def _rows(self) -> list[Row]:
        rows: list[Row] = [(self._observed_label, with_error(self.observed, self.observed_error))]
        if self.pieces.ndim == 2 and len(self.pieces) > 1:
            rows += [("allowed", f"{text(low)} to {text(high)}") for low, high in np.asarray(self.pieces)]
        bands = zip(band_labels(self.bands), self.expected, self.expected_error or [None] * 5, strict=True)
        rows += [(f"expected {label}", with_error(value, error)) for label, value, error in bands]
        if self.expected_mean is not None:
            rows.append(("expected mean", with_error(self.expected_mean, self.expected_mean_error)))
        others = {
            "unconstrained": self.unconstrained,
            "threshold": self.threshold,
            "constrained": self.constrained,
            "empty": self.empty if np.any(self.empty) else None,
            "failed toys": self.failed_toys,
            "R-hat": self.r_hat,
        }
        return rows + [(label, text(value)) for label, value in others.items() if value is not None]


def _checked(
    limits: Limits, constraint: PowerConstraint, problem: Problem, report: Report
) -> tuple[Array, Array, Report]:
    """The errors, whether the limit is empty, and the report with the bound that leaves a limit infinite."""
    (values, errors), upper = limits.constrained(constraint), problem.box.upper[problem.poi]
    is_cut = (upper < np.inf) & xp.any(values == np.inf)
    end = put(problem.start, problem.poi, xp.where(is_cut, upper, problem.null))
    failure = report.failure.at(end, held=np.arange(len(end)) != problem.poi)
    codes = report.warning_codes | warning_if(is_cut, WarningCode.UPPER_BOUND)
    return errors, values[0] < problem.null, report._replace(failure=failure, warning_codes=codes)


def _pieces(limits: Limits, floor: Value, null: Value) -> Array:
    """The power constraint allows all signals up to its `floor`, and so closes the gaps below that."""
    ends = xp.stack([null, xp.maximum(limits.observed, floor)])
    if (gaps := limits.gaps) is None:
        return padded(xp.where(ends[1] < null, np.nan, ends)[None], TRACED_PIECES)
    # A gap from no signal to an edge that was not sought leaves the lower end unknown.
    is_unknown = xp.any((gaps[:, 0] == null) & xp.isnan(gaps[:, 1]))
    gaps = gaps_within(xp.stack([xp.maximum(gaps[:, 0], xp.maximum(floor, null)), gaps[:, 1]], axis=1), ends)
    # A gap that begins at no signal moves the lower end.
    is_first = gaps[:, 0] == null
    ends = put(ends, 0, xp.where(is_first[0], gaps[0, 1], xp.where(is_unknown, np.nan, null)))
    gaps = packed(gaps, ~is_first & ~xp.isnan(gaps[:, 0]))
    return fitted(pieces_of(ends, gaps, ends[1] < null), TRACED_PIECES)


def check_statistic(statistic: Any, method: Any) -> None:
    if not isinstance(unconstrained(method), FeldmanCousins):
        limit_statistic(statistic)
    elif not isinstance(statistic, str) or statistic not in ("qtilde", "ttilde"):
        raise InputError(f'Feldman and Cousins rank by "ttilde". Leave out statistic={quoted(statistic)}.')


@automatic()
def upper_limit(
    model: Model,
    data: Any,
    cl: Any = 0.95,
    *,
    method: Method | FeldmanCousins | Bayesian | None = None,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    output: FilePath | None = None,
    executor: "Executor | Client | None" = None,
) -> LimitResult:
    """The signal above which the data exclude, and the limits expected without signal.

    Read, J. Phys. G 28 (2002) 2693; Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        cl: The confidence level.
        method: `jl.CLs()` (default), `jl.CLsb()`, `jl.FeldmanCousins()`, `jl.Bayesian(...)`, or
            `jl.PowerConstrained(...)` around any but the first.
        statistic: "qtilde" or "q"; with a sum or toys also "lep", "lep_profiled" or "best_fit".
            Feldman and Cousins' method always uses the two-sided "ttilde".
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.
        output: With toys, a file that gets them as they are fitted. The same call resumes from it, and one
            with a finer precision adds to it. A file of another seed is refused.
        executor: With toys, a `concurrent.futures.Executor` or a Dask client. By default, this process.

    Returns:
        A `LimitResult`, with the `observed` limit and the `expected` bands.

    Example:
        >>> print(f"{jl.upper_limit(jl.models.gaussian(1.0), 0.0).observed:.5f}")
        1.95996
    """
    method = CLs() if method is None else method
    check_statistic(statistic, method)
    run = LimitRun(model, data, calculator, output, executor)
    run.check(method)
    bands = bands_of(calculator, not isinstance(unconstrained(method), FeldmanCousins | Bayesian))
    if isinstance(unconstrained(method), FeldmanCousins):
        limits, report, criterion, made = unified_limits(run, cl, method)
        problem, names, description, statistic = made.problem, made.names, made.description, "ttilde"
    elif isinstance(unconstrained(method), Bayesian):
        calculator, (problem, names) = calculator_from(calculator), bind(model, data)
        limits, report, criterion, problem, description = bayesian_limits(
            model, problem, cl, method, calculator
        )
        statistic = "posterior"
    else:
        chosen, calculator = limit_statistic(statistic), calculator_from(calculator)
        problem, names = bind(model, data)
        criterion, problem = criterion_from(cl, method, problem)
        problem = with_signal_checked(model, problem)
        description = calculator._describe(model, problem)
        limits, report = run.limits(
            calculator._distribution(model, problem, chosen, searching=True), criterion
        )

    errors, is_empty, report = plainly(_checked, limits, criterion, problem, report)
    # These are kept apart, so that the gradient of one does not compile that of the other.
    observed, expected, constraint = limits.observed, limits.expected, {}
    if limits.threshold is not None:
        floor = criterion.floor(limits.threshold)
        constraint = {"unconstrained": observed, "threshold": floor, "constrained": observed < floor}
        observed, expected = xp.maximum(observed, floor), xp.maximum(expected, floor)
    result = LimitResult(
        observed=observed,
        expected=Bands(*expected),
        _pieces=_pieces(limits, criterion.floor(limits.threshold), problem.null),
        expected_mean=limits.mean,
        expected_mean_error=limits.mean_error,
        _mean_scatter=limits.mean_scatter,
        observed_error=None if errors is None else errors[0],
        expected_error=None if errors is None else Bands(*errors[1:]),
        empty=is_empty,
        cl=scalar(cl, "cl"),
        r_hat=limits.r_hat,
        parameter=names.layout.label(int(model.poi_coordinates()[0])),
        method=name_of(method),
        statistic=statistic,
        calculator=run.described(description),
        bands=bands,
        **report.fields(),
        **constraint,
    )
    return conclude(result, report.failure, problem, names)
