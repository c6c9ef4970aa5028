"""Neyman's confidence belt."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.arguments import signals_from
from jaxlimits.calculators.asymptotic.validity import few_events_about
from jaxlimits.calculators.base import Calculator, Report
from jaxlimits.calculators.sampling.calculator import Sampling, report_of
from jaxlimits.calculators.sampling.hypotheses import failure_of
from jaxlimits.calculators.sampling.judging import fit_rows
from jaxlimits.calculators.sampling.source import DataSource
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.profile import free_profile
from jaxlimits.intervals import normal
from jaxlimits.intervals.asymptotic import AsymptoticConstruction
from jaxlimits.intervals.choice import construct
from jaxlimits.intervals.count import CountConstruction
from jaxlimits.intervals.interval import ONE_SIGMA, IntervalResult, interval
from jaxlimits.intervals.sampled import SampledConstruction, testable, verdict
from jaxlimits.methods import Central, FeldmanCousins, OneSided, Wilks, for_calculator, name_of
from jaxlimits.model.data import expected_data
from jaxlimits.model.failure import Failure, conclude
from jaxlimits.model.inputs import data_as_given, scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.pieces import TRACED_PIECES, fitted
from jaxlimits.numerics.progress import progress
from jaxlimits.results.display import Row, percent, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.statistics.definitions import STATISTICS
from jaxlimits.statistics.evaluation import SIGNAL, trial_of
from jaxlimits.tracing.backend import each, with_searches, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, Value, put

_TOYS = 20_000


@result_class
class Belt(Result):
    """The acceptance regions of a method.

    Attributes:
        mu: The signals.
        lower: For each, the least `observable` that accepts it.
        upper: The greatest.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        cl: The confidence level.
        observable: "datum" if the data are one number, and else "best fit", free to go below zero.
        method: The name of the method.
        calculator: A few words on how it was computed.
    """

    mu: Value
    lower: Value
    upper: Value
    failed_toys: Value | None
    cl: Array
    observable: str = static()
    method: str = static()
    calculator: str = static()
    _inputs: tuple[Model, Any, Calculator]

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Belt at {percent(self.cl)} CL ({self.method}; {self.calculator})"

    def _rows(self) -> list[Row]:
        points = zip(*(np.atleast_1d(column).T for column in (self.mu, self.lower, self.upper)), strict=True)
        return [("mu", f"{self.observable} from", "to"), *(tuple(map(text, row)) for row in points)]

    def invert(self, observations: Any) -> IntervalResult:
        """The intervals that this belt gives. Their edges are not tied to the points `mu`.

        Args:
            observations: Data sets, stacked along the first axis.

        Returns:
            An `IntervalResult` with that same first axis, and its `pieces` filled up with NaN.
        """
        (model, method, calculator), observations = self._inputs, data_as_given(observations)
        if len({leaf.shape[:1] for leaf in jax.tree.leaves(observations)} - {(), (0,)}) != 1:
            raise InputError("the observations need a first axis of the same length throughout.")

        def at(data: Any) -> IntervalResult:
            found = interval(model, data, self.cl, method=method, calculator=calculator)
            return dataclasses.replace(found, pieces=fitted(found.pieces, TRACED_PIECES))

        return jax.tree.map(jnp.asarray, each(at, observations))


def _datum(data: Any) -> Value:
    return sum(leaf.reshape(len(leaf), -1).sum(axis=1) for leaf in jax.tree.leaves(data))


def _sampled(
    construction: SampledConstruction, source: DataSource, problem: Problem, mu: Array
) -> tuple[Array, Report]:
    """The data sets of `source` that the construction accepts."""
    fits = construction.hypotheses(problem)

    def at(mu: Value) -> tuple[Value, Report]:
        truths, failure = fits.at(testable(fits, mu))
        tally, population = construction.tally(fits, truths), source.population(problem, truths[SIGNAL])
        values = population.map(
            fit_rows, trial_of(fits.problem, construction.statistic, truths, source.batching)
        )
        if problem.data_size == 1:
            estimates = population.map(lambda _, data, used: _datum(data), None)
        else:
            estimates = population.map(
                fit_rows, trial_of(problem, STATISTICS["best_fit"], truths, source.batching)
            ).best
        accepted = (verdict(construction.test, tally, values.signed)[0] < 0) & (population.weights.each > 0)
        ends = xp.min(xp.where(accepted, estimates, np.inf)), xp.max(xp.where(accepted, estimates, -np.inf))
        failure = fits.failure.then(failure, failure_of(tally, truths))
        return xp.stack(ends), report_of(source.is_random, failure, tally.failed)

    ends, reports = each(at, mu)
    return ends, Report.among(reports)


@with_searches
def _asymptotic(
    construction: AsymptoticConstruction, problem: Problem, mu: Array
) -> tuple[Array, Array, Report]:
    """Also the parameters of the Asimov data."""
    observed = free_profile(problem, problem.box)
    ruler, report = construction.ruler(problem, observed)
    least = put(observed.best.x, problem.poi, xp.min(mu))
    few = few_events_about(problem, observed.best, xp.reshape(problem.poi, 1), least)
    fits = each(ruler.profile.walk_to, mu)
    spans = normal.accepted(
        construction.test, each(lambda at: ruler.at(*at), (mu, fits)), ruler.bounds
    ).ravel()
    is_open = xp.abs(spans) > normal.FAR / 2
    ends, _, failure = signals_at(ruler.profile, ruler.origin, xp.where(is_open, 0.0, spans))
    failure = report.failure.then(Failure.among(Failure.of(fits)), failure)
    ends = xp.where(is_open, xp.where(spans > 0, np.inf, -np.inf), ends)
    return ends, ruler.profile.best.x, Report(failure, report.warning_codes | few)


@automatic(method=lambda method, is_asymptotic: for_calculator(method or Central(), is_asymptotic))
def belt(
    model: Model,
    data: Any,
    mu: Any,
    cl: Any = ONE_SIGMA,
    *,
    method: Any = None,
    calculator: Calculator | None = None,
) -> Belt:
    """Neyman's confidence belt: for each signal, the observations that accept it.

    Neyman, Phil. Trans. R. Soc. A 236 (1937) 333.

    Args:
        model: The model.
        data: Data that give the shape of the observations, and the fit of any nuisance parameters.
        mu: The signals, in any shape.
        cl: The confidence level. The default is that of ±1σ.
        method: `jl.Central()` (default), `jl.OneSided()`, `jl.Wilks()` or a plain `jl.FeldmanCousins()`.
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.

    Returns:
        A `Belt`, whose `lower` and `upper` have the shape of `mu`.

    Example:
        >>> model = jl.models.counting(3.0)
        >>> made = jl.belt(model, 0, [0.5], 0.9, method=jl.FeldmanCousins(), calculator=jl.Exact())
        >>> print(made.lower, made.upper, made.invert([0, 10]).upper.round(2))
        [0.] [6.] [ 0.95 13.5 ]
    """
    method = Central() if method is None else method
    is_projected = isinstance(method, FeldmanCousins) and (method.ordering == "full" or method.monotone)
    if is_projected or not isinstance(method, Central | OneSided | FeldmanCousins | Wilks):
        raise InputError(
            "a belt takes jl.Central(), jl.OneSided(), jl.Wilks() or a plain jl.FeldmanCousins()."
        )
    model, problem, names, calculator, description, construction = construct(
        model, data, cl, method, calculator, mu
    )
    mu, problem = signals_from(mu, problem, problem.box.lower[problem.poi])
    has_datum = problem.data_size == 1 and (
        not isinstance(construction, AsymptoticConstruction) or problem.likelihood.has_expectation
    )
    with progress(), np.errstate(all="ignore"):
        if isinstance(construction, AsymptoticConstruction):
            ends, x, report = _asymptotic(construction, problem, mu.ravel())
            if has_datum:
                finite = xp.where(xp.isinf(ends), x[problem.poi], ends)
                data = jax.vmap(lambda x: expected_data(model, x))(
                    each(lambda mu: put(x, problem.poi, mu), finite)
                )
                ends = xp.sort(xp.where(xp.isinf(ends), ends, _datum(data)).reshape(-1, 2), axis=1)
        else:
            # A calculator that has only tails cannot tell which data they belong to.
            source = (calculator if isinstance(calculator, Sampling) else Toys(_TOYS))._source(
                model, problem
            )[0]
            if isinstance(construction, CountConstruction):
                construction = SampledConstruction(construction.test, source, construction.ranking or problem)
            ends, report = without_derivative(
                _sampled, "this belt", construction, source, problem, mu.ravel()
            )
    ends = ends.reshape(*mu.shape, 2)
    result = Belt(
        mu=mu,
        lower=ends[..., 0],
        upper=ends[..., 1],
        cl=scalar(cl, "cl"),
        observable="datum" if has_datum else "best fit",
        method=name_of(method),
        calculator=description,
        _inputs=None,  # type: ignore[arg-type]
        **report.fields(),
    )
    return dataclasses.replace(
        conclude(result, report.failure, problem, names), _inputs=(model, method, calculator)
    )
