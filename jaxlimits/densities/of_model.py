"""δ(s) and φ(s) of a model."""

from typing import Any

import numpy as np

from jaxlimits.arguments import calculator_from
from jaxlimits.calculators.base import Calculator, Report
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.sampling.calculator import Sampling, few_toys, report_of
from jaxlimits.densities.asymptotic_levels import asymptotic_levels
from jaxlimits.densities.count_levels import count_levels
from jaxlimits.densities.levels import Levels
from jaxlimits.densities.result import DensityResult, columns_of, confidence_from, summary_of
from jaxlimits.densities.reweighted_levels import reweighted_levels
from jaxlimits.densities.tracing import ENOUGH_TOYS, trace
from jaxlimits.errors import InputError
from jaxlimits.likelihood.binding import bind
from jaxlimits.likelihood.failure import Failure, conclude, warning_if
from jaxlimits.likelihood.inputs import floats, require
from jaxlimits.likelihood.model import Model
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.rules import without_derivative
from jaxlimits.numerics.status import Status
from jaxlimits.numerics.trees import Value
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import Form, Statistic, statistic_named


def _levels(model: Model, problem: Problem, statistic: Statistic, calculator: Any) -> tuple[Levels, Report]:
    if not isinstance(calculator, Sampling):
        if statistic.form is Form.BEST_FIT and (
            calculator.sigma != "asimov" or not problem.likelihood.has_expectation
        ):
            raise InputError('asymptotically, "best_fit" needs sigma="asimov", and a model with expected=...')
        return asymptotic_levels(calculator, problem, statistic)
    if isinstance(calculator, Exact) and (count := calculator._single(model, problem, statistic)):
        return count_levels(count, problem)
    source, problem = calculator._source(model, problem)
    levels, failed, failure = reweighted_levels(source, problem, statistic)
    return levels, report_of(source.is_random, failure, failed, few_toys(source))


def _fields(
    model: Model, problem: Problem, statistic: Statistic, calculator: Calculator, s: Value | None, cl: Value
) -> tuple[dict[str, Any], Report]:
    levels, report = _levels(model, problem, statistic, calculator)
    found = trace(levels, None if s is None else s.ravel())
    level, defined, positive = found.level, found.defined, found.defined & (found.s >= problem.null)
    log_clsb, log_cls = xp.where(defined, level.log_clsb, np.nan), xp.where(positive, level.log_cls, 0.0)
    delta = log_clsb, xp.where(defined, -level.clsb_slope, 0.0), found.delta.log_peak
    columns = columns_of(delta, (log_cls, xp.where(positive, -level.cls_slope, 0.0), found.phi.log_peak))
    columns |= {"s": found.s, "clb": xp.where(defined, xp.exp(level.log_clsb - level.log_cls), np.nan)}
    if isinstance(calculator, Sampling):
        scales = [xp.where(defined, columns["clsb"], 0.0), xp.where(positive, columns["cls"], 0.0)] * 2
        for k, name in enumerate(("clsb", "cls", "delta", "phi")):
            columns[f"{name}_error"] = xp.where(scales[k] > 0, scales[k] * level.errors[:, k], 0.0)
    if report.failed_toys is not None:
        columns["effective_toys"] = xp.where(defined, level.effective_toys, 0.0)
    summary, warning_codes = summary_of(found.delta, found.phi, cl)
    warning_codes |= warning_if(
        xp.any(defined & (level.effective_toys < ENOUGH_TOYS)), WarningCode.FEW_EFFECTIVE_TOYS
    )
    warning_codes |= warning_if(
        xp.any(columns["phi"] < -0.02 * xp.exp(found.phi.log_peak)), WarningCode.NOT_MONOTONE
    )

    # A level that never falls to α, however far it is followed, has no limit.
    domain = levels.domain
    endless = (found.phi.stop - domain.best > 1e3 * domain.scale) | (found.phi.stop >= domain.highest)
    summary["limit"] = xp.where(endless & xp.isnan(summary["limit"]), np.inf, summary["limit"])
    flat = Failure.when(
        xp.isnan(found.phi.log_peak + found.delta.log_peak), Status.NO_DENSITY, report.failure.x
    )
    shaped = {name: value.reshape(value.shape if s is None else s.shape) for name, value in columns.items()}
    report = report._replace(
        failure=report.failure.then(found.failure, flat), warning_codes=report.warning_codes | warning_codes
    )
    return shaped | summary | {"p_value": found.rest_at_null}, report


def densities(
    model: Model,
    data: Any,
    s: Any = None,
    *,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    cl: Any = 0.95,
) -> DensityResult:
    """δ = −dCL_s+b/ds and φ = −dCLs/ds on the signals `s`, or on points that cover both.

    The profile statistics are used as a signed root, without their cap. δ reaches below zero as
    far as no rate is negative.

    >>> result = jl.densities(jl.models.counting(0.5), 1, [0.0, 1.0], calculator=jl.Exact())
    >>> print(result.delta.round(6), result.phi.round(6))
    [0.303265 0.334695] [0.333333 0.367879]
    """
    chosen, calculator, cl = statistic_named(statistic), calculator_from(calculator), confidence_from(cl)
    if chosen.counts_excess:
        raise InputError(
            f"{statistic} gives a level that does not fall with the signal. "
            'Use "qtilde", "lep" or "best_fit".'
        )
    problem, names = bind(model, data)
    if s is not None:
        s = floats(s, "s")
        if not s.size:
            raise InputError("s is empty.")
        inside = (abs(s) < np.inf) & (s <= problem.box.upper[problem.poi])
        valid = require(inside, "s must be finite, and not above the bound of the parameter of interest.")
        problem = problem._replace(valid=problem.valid & valid)
    inputs = model, problem, chosen, calculator, s, cl
    with progress(), np.errstate(all="ignore"):
        if not isinstance(calculator, Sampling) or (isinstance(calculator, Exact) and problem.data_size == 1):
            fields, report = _fields(*inputs)
        else:
            fields, report = without_derivative(
                _fields, "a density from toys or from several counts", *inputs
            )
    result = DensityResult(
        source=f"{statistic}; {calculator._describe(model, problem)}", **fields, **report.fields()
    )
    return conclude(result, report.failure, problem, names)
