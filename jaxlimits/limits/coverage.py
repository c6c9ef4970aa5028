"""How often a limit or an interval covers the true signal."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxlimits.arguments import (
    calculator_from,
    criterion_from,
    limit_statistic,
    signals_from,
)
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.asymptotic.validity import few_events_about
from jaxlimits.calculators.base import Calculator, Judge, Report
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.sampling.calculator import Sampling, few_toys, report_of
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.calculators.sampling.source import DataSource
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.reweighting import MOST_FAILED
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.information import prefit_truth
from jaxlimits.fitting.profile import free_profile
from jaxlimits.intervals.choice import construct
from jaxlimits.intervals.interval import interval_judge
from jaxlimits.limits.power import ChanceResult
from jaxlimits.methods import Bayesian, CLs, IntervalMethod, for_calculator, name_of, unconstrained
from jaxlimits.model.binding import bind
from jaxlimits.model.data import has_only_counts
from jaxlimits.model.failure import Failure, conclude, warning_if
from jaxlimits.model.inputs import scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import each, with_searches, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, known, put

_DEFAULT_TOYS = 10_000
# Analysing each toy with toys of its own costs the product of their numbers.
_NESTED_TOYS = 500


def _default_ensemble(model: Model, problem: Problem, calculator: Calculator) -> Sampling:
    """All outcomes where the data are few counts, and else toys."""
    if isinstance(calculator, Exact):
        return calculator
    toys = calculator if isinstance(calculator, Toys) else Toys(_DEFAULT_TOYS)
    is_fitted = ~np.isin(np.arange(len(problem.start)), toys._averaged(model)) & problem.is_nuisance
    if toys is calculator and (known(is_fitted) is None or is_fitted.any()):
        return Toys(min(toys.n, _NESTED_TOYS), toys.key, nuisance=toys.nuisance)
    counts = known(sum(xp.sum(leaf) for leaf in jax.tree.leaves(problem.data)))
    few = problem.data_size <= 2 and has_only_counts(model, problem) and len(toys._averaged(model)) <= 3
    if few and (problem.data_size == 1 or (problem.data_size == 2 and (counts is None or counts < 1000))):
        return Exact(tolerance=1e-9)
    return toys


def _chosen(model: Model, params: Any) -> Any:
    """The values of the parameters, and which of them are given."""
    layout = model.parameter_layout
    values, is_chosen = layout.assign(np.zeros(layout.size), {} if params is None else params, "params")
    if is_chosen[model.poi_coordinates()].any():
        raise InputError("params is for nuisance parameters. The true signal is mu.")
    return values, is_chosen


def _coverage(
    make_judge: Callable[[], Judge],
    problem: Problem,
    source: DataSource,
    world: Problem,
    mu: Array,
    chosen: Any,
) -> tuple[Share, Report]:
    """`world` is the problem that data sets are drawn from. `chosen` are parameters' values, and which."""
    judge, best, (values, is_chosen) = make_judge(), free_profile(problem, problem.box).best, chosen
    truth = xp.where(is_chosen, values, xp.where(source.averaged, problem.start, best.x))

    def at(mu: Array) -> tuple[Share, Report]:
        population = source.population(world, put(truth, problem.poi, mu))
        margins, errors, failure = judge(mu, population)
        weights = population.weights
        lost = xp.sum(xp.where(xp.isnan(margins), weights.each, 0.0))
        excluded = weights.share(margins, errors)
        failure = Failure.when(~world.valid, Status.INVALID_INPUT, truth).then(
            Failure.of(best),
            prefit_truth(problem._replace(start=truth), mu)[1],
            Failure(population.status, truth, np.int32(0)),
            failure,
            Failure.when(lost > MOST_FAILED, Status.TOO_MANY_FAILURES, truth),
        )
        share = Share(1 - excluded.value, excluded.error + (0.0 if source.is_random else lost))
        return share, report_of(source.is_random, failure, xp.sum(xp.isnan(margins)))

    shares, reports = each(at, mu)
    return shares, Report.among(reports)


@with_searches
def _few_events(problem: Problem, mu: Array) -> Array:
    best = free_profile(problem, problem.box).best
    codes = few_events_about(problem, best, xp.reshape(problem.poi, 1), put(best.x, problem.poi, mu))
    return warning_if(codes != 0, WarningCode.FEW_ANALYSED)


def _method_for(method: Any, is_asymptotic: bool) -> Any:
    return for_calculator(method, is_asymptotic or not isinstance(unconstrained(method), IntervalMethod))


@automatic(method=_method_for)
def coverage(
    model: Model,
    data: Any,
    mu: Any,
    cl: Any = 0.95,
    *,
    method: Any = None,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    ensemble: Sampling | None = None,
    params: Any = None,
) -> ChanceResult:
    """The chance that a limit or an interval holds the true signal.

    A method covers if this is at least `cl` for every signal: Neyman, Phil. Trans. R. Soc. A 236 (1937) 333.

    Args:
        model: The model.
        data: Data whose best fit gives the true nuisance parameters, unless those have a prior to be drawn
            from.
        mu: The true signals, in any shape.
        cl: The confidence level.
        method: As in `upper_limit` or `interval`. The default is `jl.CLs()`.
        statistic: As in `upper_limit`.
        calculator: What each data set is analysed with. The default, `jl.Auto()`, makes one choice for all.
        ensemble: Where the data sets come from, `jl.Exact()` or `jl.Toys(...)`. The default is the former for
            one or two counts.
        params: A dict of true values for some nuisance parameters.

    Returns:
        A `ChanceResult`, whose `value` has the shape of `mu`.

    Example:
        >>> result = jl.coverage(jl.models.counting(0.0), 0, [2.9, 3.0], calculator=jl.Exact())
        >>> print(result.value.round(4))
        [1.     0.9502]
    """
    chosen, method = limit_statistic(statistic), CLs() if method is None else method
    if not isinstance(ensemble, Sampling | None):
        raise InputError(f"ensemble must be jl.Exact() or jl.Toys(...), not {quoted(ensemble)}.")
    given: Any = _chosen(model, params) if isinstance(model, Model) else None
    if isinstance(unconstrained(method), IntervalMethod):
        made = construct(model, data, cl, method, calculator, mu)
        model, problem, names, calculator, description, construction = made
        mu, problem = signals_from(mu, problem, problem.box.lower[problem.poi])
        make_judge, statistic = Partial(interval_judge, construction, problem), "interval"
        if isinstance(unconstrained(method), Bayesian):
            calculator = Asymptotic()
    else:
        (problem, names), calculator = bind(model, data), calculator_from(calculator)
        criterion, problem = criterion_from(cl, method, problem)
        (mu, problem), description = signals_from(mu, problem), calculator._describe(model, problem)
        distribution = calculator._distribution(model, problem, chosen, searching=True)
        make_judge = Partial(type(distribution).judge, distribution, criterion)
    ensemble = ensemble or _default_ensemble(model, problem, calculator)
    drawn = ensemble._source(model, problem._replace(box=problem.box.hold(given[1], given[0])))
    description = f"{description}; data sets: {ensemble._describe(model, problem)}"
    with progress(), np.errstate(all="ignore"):
        share, report = without_derivative(
            _coverage, "coverage", make_judge, problem, *drawn, mu.ravel(), given
        )
    if isinstance(calculator, Asymptotic) and not isinstance(unconstrained(method), Bayesian):
        few = _few_events(problem, xp.min(mu) if statistic == "interval" else problem.null)
        report = report._replace(warning_codes=report.warning_codes | few)
    if isinstance(calculator, Toys):
        few = few_toys(calculator.n, 1 - scalar(cl, "cl"))
        report = report._replace(warning_codes=report.warning_codes | few)
    result = ChanceResult(
        mu=mu,
        value=share.value.reshape(mu.shape),
        error=share.error.reshape(mu.shape),
        cl=scalar(cl, "cl"),
        parameter=names.layout.label(int(model.poi_coordinates()[0])),
        method=name_of(method),
        statistic=statistic,
        calculator=description,
        _quantity="Coverage",
        **report.fields(),
    )
    return conclude(result, report.failure, problem, names)
