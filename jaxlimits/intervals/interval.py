"""Confidence and credible intervals."""

from functools import partial
from typing import Any

import numpy as np

from jaxlimits.arguments import with_interest
from jaxlimits.calculators.base import Calculator, Judge, Report, Verdicts
from jaxlimits.choosing import automatic
from jaxlimits.intervals.asymptotic import AsymptoticConstruction
from jaxlimits.intervals.choice import construct
from jaxlimits.intervals.construction import Construction, Edges
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.methods import Wilks, for_calculator, name_of
from jaxlimits.model.failure import Failure, conclude
from jaxlimits.model.inputs import scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem, with_data
from jaxlimits.numerics.batches import map_used, remembering
from jaxlimits.numerics.pieces import TRACED_PIECES, gaps_within, padded, pieces_of
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, percent, rounded, text, with_error
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Array, Value

ONE_SIGMA = 0.6827
# With more data than this, data sets hardly ever repeat.
_MOST_REPEATING = 2


@result_class
class IntervalResult(Result):
    """A confidence or credible interval.

    Attributes:
        lower: The least accepted value.
        upper: The greatest.
        pieces: The accepted pieces in ascending order, of shape [k, 2]. Under `jit` and `vmap`, rows of NaN
            fill it to 32.
        best_fit: The best fit within the bounds, or the mode of a posterior.
        minus: Its distance from `lower`.
        plus: Its distance from `upper`.
        lower_error: The numerical error of `lower`; None for the asymptotic formulae.
        upper_error: That of `upper`.
        has_gaps: Whether some values between the edges are rejected.
        empty: Whether every allowed value is rejected.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        r_hat: The Gelman-Rubin ratio of Markov chains, near 1 if they agree; None without chains.
        unconstrained_lower: `lower` without the power constraint. This and the next three are None if there
            is none.
        unconstrained_upper: The same for `upper`.
        threshold: The least signal that the test has the power to reject.
        constrained: Whether the constraint moved an edge.
        cl: The confidence level.
        parameter: The name of the parameter.
        method: The name of the method.
        calculator: A few words on how it was computed.
    """

    lower: Value
    upper: Value
    pieces: Array
    best_fit: Array
    minus: Array
    plus: Array
    lower_error: Array | None
    upper_error: Array | None
    has_gaps: Array
    empty: Array
    failed_toys: Value | None
    r_hat: Array | None
    unconstrained_lower: Value | None = None
    unconstrained_upper: Array | None = None
    threshold: Array | None = None
    constrained: Array | None = None
    cl: Array
    parameter: str = static()
    method: str = static()
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Interval at {percent(self.cl)} CL ({self.method}; {self.calculator})"

    def _rounded_rows(self) -> list[Row]:
        """The numerical errors, if there are any, still set the digits of the edges."""
        if self.status.ndim or self.lower_error is not None or self.empty or self.has_gaps:
            return self._rows()
        best, minus, plus = rounded(self.best_fit, self.minus, self.plus)
        lower, upper = (rounded(edge, self.minus, self.plus)[0] for edge in (self.lower, self.upper))
        others = [row for row in self._rows() if row[0] not in ("parameter", "best fit", "lower", "upper")]
        return [(self.parameter, f"{best} +{plus} −{minus}"), ("lower", lower), ("upper", upper), *others]

    def _headline(self) -> str:
        return f"{text(self.lower)} to {text(self.upper)}"

    def _piece_rows(self) -> list[Row]:
        if self.status.ndim or not self.has_gaps:
            return []
        pieces = (piece for piece in np.asarray(self.pieces) if not np.isnan(piece[0]))
        return [(f"piece {i}", f"{text(low)} to {text(high)}") for i, (low, high) in enumerate(pieces, 1)]

    def _rows(self) -> list[Row]:
        others = {
            "has gaps": self.has_gaps if np.any(self.has_gaps) else None,
            "empty": self.empty if np.any(self.empty) else None,
            "unconstrained lower": self.unconstrained_lower,
            "unconstrained upper": self.unconstrained_upper,
            "threshold": self.threshold,
            "constrained": self.constrained,
            "failed toys": self.failed_toys,
            "R-hat": self.r_hat,
        }
        return [
            ("parameter", self.parameter),
            ("lower", with_error(self.lower, self.lower_error)),
            ("upper", with_error(self.upper, self.upper_error)),
            ("best fit", text(self.best_fit)),
            *self._piece_rows(),
            *((label, text(value)) for label, value in others.items() if value is not None),
        ]


def _constrained(construction: Construction, problem: Problem) -> tuple[Edges, Edges, Value, Report]:
    """The edges with and without the power constraint, and its threshold, which is None without it."""
    edges, report = construction.edges(problem)
    if construction.test.min_power is None:
        return edges, edges, None, report
    threshold, error, other = construction.threshold(problem)
    threshold = construction.test.floor(threshold)
    (lower, upper), acts = edges.ends, threshold > problem.null
    # The constraint accepts the signals from none to the threshold, which may cut a gap in two.
    gaps = gaps_within(edges.gaps, edges.ends)
    outside = xp.stack([xp.stack([upper, problem.null]), xp.stack([threshold, lower])])
    outside = xp.where(acts & ~edges.empty, outside, np.nan)
    below = xp.stack([gaps[:, 0], xp.minimum(gaps[:, 1], problem.null)], axis=1)
    above = xp.stack([xp.maximum(gaps[:, 0], threshold), gaps[:, 1]], axis=1)
    joined = edges._replace(
        ends=xp.stack([xp.where(acts, xp.minimum(lower, problem.null), lower), xp.maximum(upper, threshold)]),
        gaps=xp.concatenate([xp.where(acts, below, gaps), xp.where(acts, above, np.nan), outside]),
        empty=edges.empty & ~acts,
        errors=None
        if error is None
        else xp.where(np.array([False, True]) & (upper < threshold), error, edges.errors),
    )
    return joined, edges, threshold, report.then(other)


def interval_of(
    construction: Construction, problem: Problem, **labels: Any
) -> tuple[IntervalResult, Failure]:
    with progress(), np.errstate(all="ignore"):
        edges, plain, threshold, report = _constrained(construction, problem)
    constraint = {}
    if threshold is not None:
        constraint = {"unconstrained_lower": plain.ends[0], "unconstrained_upper": plain.ends[1]}
        constraint |= {"threshold": threshold, "constrained": xp.any(edges.ends != plain.ends)}
    (lower, upper), errors = edges.ends, (None, None) if edges.errors is None else edges.errors
    gaps = gaps_within(edges.gaps, edges.ends)
    result = IntervalResult(
        lower=lower,
        upper=upper,
        pieces=pieces_of(edges.ends, gaps, edges.empty),
        best_fit=edges.best,
        minus=edges.best - lower,
        plus=upper - edges.best,
        lower_error=errors[0],
        upper_error=errors[1],
        has_gaps=xp.any(~xp.isnan(gaps[:, 0])),
        empty=edges.empty,
        r_hat=edges.r_hat,
        **report.fields(),
        **constraint,
        **labels,
    )
    is_tested = np.arange(len(problem.start)) == problem.poi
    ends = xp.where(is_tested & xp.isfinite(edges.ends[:, None]), edges.ends[:, None], problem.start)
    return result, report.failure.at(ends, held=~is_tested)


@automatic(method=for_calculator)
def interval(
    model: Model,
    data: Any,
    cl: Any = ONE_SIGMA,
    *,
    method: Any = None,
    calculator: Calculator | None = None,
    parameter: str | None = None,
) -> IntervalResult:
    """The values of one parameter that the data do not reject.

    Neyman, Phil. Trans. R. Soc. A 236 (1937) 333; each method gives its own reference.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        cl: The confidence level. The default is that of ±1σ.
        method: `jl.Wilks()`, `jl.Central()`, `jl.OneSided()`, `jl.FeldmanCousins()` or `jl.Bayesian()`, alone
            or in `jl.PowerConstrained`. The default is Wilks's, or with few events Feldman and Cousins'.
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.
        parameter: Its name, if it is not the parameter of interest.

    Returns:
        An `IntervalResult`, with the accepted `pieces`, and the edges `lower` and `upper` that span them.

    Example:
        >>> method, model = jl.FeldmanCousins(), jl.models.counting(background=3.0)
        >>> result = jl.interval(model, 10, 0.9, method=method, calculator=jl.Exact())
        >>> print(f"{result.lower:.2f} {result.upper:.2f}")
        2.63 13.50
    """
    method = Wilks() if method is None else method
    model, problem, names, _, description, construction = construct(
        with_interest(model, parameter), data, cl, method, calculator
    )
    name = names.layout.label(int(model.poi_coordinates()[0]))
    result, failure = interval_of(
        construction,
        problem,
        cl=scalar(cl, "cl"),
        parameter=name,
        method=name_of(method),
        calculator=description,
    )
    return conclude(result, failure, problem, names)


def _accepted(shared: tuple[Construction, Problem], data: Any) -> Array:
    """The edges, the end of what the power constraint adds, and the gaps; NaN after a failure."""
    construction, problem = shared
    _, edges, threshold, report = _constrained(construction, with_data(problem, data))
    lower, upper = edges.ends
    found = xp.stack(
        [xp.where(edges.empty, np.inf, lower), upper, -np.inf if threshold is None else threshold]
    )
    # The teeth of a count are filled, as in the tables of Feldman and Cousins.
    if isinstance(construction, AsymptoticConstruction):
        found = xp.append(found, padded(gaps_within(edges.gaps, edges.ends), TRACED_PIECES - 1))
    return xp.where(report.failure.status == Status.OK, found, np.nan)


@compiled
def _accepted_rows(shared: tuple[Construction, Problem], rows: Any, used: Array) -> Array:
    return map_used(lambda data: _accepted(shared, data), rows, used, 1)


def interval_judge(construction: Construction, problem: Problem) -> Judge:
    """A data set rejects what its interval leaves out. With nested toys or sums, the test itself is made."""
    if isinstance(construction, SampledConstruction):
        return partial(construction.verdicts, problem)
    # The same few counts come up for every signal.
    repeats = problem.data_size <= _MOST_REPEATING and problem.likelihood.wall_count
    rows = remembering(_accepted, _accepted_rows) if repeats else _accepted_rows

    def judge(mu: Array, population: Any) -> Verdicts:
        found = population.map(rows, (construction, problem))
        (lower, upper, threshold), in_gap = found[:, :3].T, (found[:, 3::2] < mu) & (mu < found[:, 4::2])
        is_covered = (lower <= mu) & (mu <= upper) & ~xp.any(in_gap, axis=1)
        is_covered |= (problem.null <= mu) & (mu <= threshold)
        margins = xp.where(xp.isnan(lower), np.nan, xp.where(is_covered, -1.0, 1.0))
        return Verdicts(margins, np.float64(0), Failure.when(np.False_, Status.OK, problem.start))

    return judge
