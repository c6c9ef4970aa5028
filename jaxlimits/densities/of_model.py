"""δ(s) and φ(s) of a model."""

from typing import Any

import numpy as np

from jaxlimits.arguments import calculator_from, checked
from jaxlimits.calculators.asymptotic.calculator import LargeSample
from jaxlimits.calculators.base import Calculator, Distribution, Report
from jaxlimits.calculators.custom import Formula
from jaxlimits.calculators.exact.one_count import OneCount
from jaxlimits.calculators.sampling.calculator import Sampled
from jaxlimits.choosing import automatic
from jaxlimits.densities.asymptotic_levels import asymptotic_levels
from jaxlimits.densities.count_levels import count_levels
from jaxlimits.densities.formula_levels import formula_levels
from jaxlimits.densities.levels import Levels
from jaxlimits.densities.result import DensityResult, columns_of, confidence_from, summary_of
from jaxlimits.densities.reweighted_levels import reweighted_levels
from jaxlimits.densities.tracing import ENOUGH_TOYS, trace
from jaxlimits.errors import InputError
from jaxlimits.model.binding import bind
from jaxlimits.model.failure import Failure, conclude, warning_if
from jaxlimits.model.inputs import floats
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import Form, statistic_named
from jaxlimits.tracing.backend import with_searches, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array


def _levels(distribution: Any) -> tuple[Levels, Report]:
    match distribution:
        case LargeSample(settings, problem, statistic):
            if statistic.form is Form.BEST_FIT and not (
                settings.sigma == "asimov" and problem.likelihood.has_expectation
            ):
                raise InputError(
                    'asymptotically, "best_fit" needs sigma="asimov", and a model with expected=...'
                )
            return asymptotic_levels(*distribution)
        case OneCount():
            return count_levels(*distribution)
        case Sampled(Formula() as source, problem, statistic):
            return formula_levels(source, problem, statistic)
    return reweighted_levels(*distribution)


def _fields(
    distribution: Distribution, problem: Problem, s: Array | None, cl: Array
) -> tuple[dict[str, Any], Report]:
    levels, report = _levels(distribution)
    found = trace(levels, None if s is None else s.ravel())
    level, defined, positive = found.level, found.defined, found.defined & (found.s >= problem.null)
    log_clsb, log_cls = xp.where(defined, level.log_clsb, np.nan), xp.where(positive, level.log_cls, 0.0)
    delta = log_clsb, xp.where(defined, -level.clsb_slope, 0.0), found.delta.log_peak
    columns = columns_of(delta, (log_cls, xp.where(positive, -level.cls_slope, 0.0), found.phi.log_peak))
    columns |= {"s": found.s, "clb": xp.where(defined, xp.exp(level.log_clsb - level.log_cls), np.nan)}
    if not isinstance(distribution, LargeSample):
        scales = [xp.where(defined, columns["clsb"], 0.0), xp.where(positive, columns["cls"], 0.0)] * 2
        for k, name in enumerate(("clsb", "cls", "delta", "phi")):
            columns[f"{name}_error"] = xp.where(scales[k] > 0, scales[k] * level.errors[:, k], 0.0)
    summary, warning_codes = summary_of(found.delta, found.phi, cl)
    if "cls_error" in columns and report.failed_toys is None:
        errors = xp.maximum(columns["cls_error"], columns["phi_error"] / xp.exp(found.phi.log_peak))
        warning_codes |= warning_if(xp.any(errors > 1e-3), WarningCode.IMPRECISE)
    if report.failed_toys is not None:
        columns["effective_toys"] = xp.where(defined, level.effective_toys, 0.0)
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


_smooth_fields = with_searches(_fields)


@automatic()
def densities(
    model: Model,
    data: Any,
    s: Any = None,
    *,
    statistic: str = "qtilde",
    calculator: Calculator | None = None,
    cl: Any = 0.95,
) -> DensityResult:
    """The densities δ = −dCL_s+b/ds and φ = −dCLs/ds of the signal.

    The profile statistics are used as a signed root, without their cap. δ reaches below zero as far as no
    rate is negative, if rates are linear in the signal. Lucio Martínez, Martínez Santos and Dettori,
    "Properties of frequentist confidence levels derivatives".

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        s: The signals at which they are given. The default is 101 that cover both.
        statistic: "qtilde", "q", "lep", "lep_profiled" or "best_fit".
        calculator: How the distribution of the statistic is found: `jl.Auto()` (default), `jl.Asymptotic()`,
            `jl.Exact()`, `jl.Toys(...)`, or an object of your own with the method `tails`.
        cl: The level of the result's `limit`.

    Returns:
        A `DensityResult`, whose `delta` and `phi` have the shape of `s`.

    Example:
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
        problem = checked(
            problem, inside, "s must be finite, and not above the bound of the parameter of interest."
        )
    source = f"{statistic}; {calculator._describe(model, problem)}"
    inputs = calculator._distribution(model, problem, chosen), problem, s, cl
    with progress(), np.errstate(all="ignore"):
        if isinstance(inputs[0], Sampled):
            fields, report = without_derivative(
                _fields, "a density from toys, several counts or your own calculator", *inputs
            )
        else:
            fields, report = _smooth_fields(*inputs)
    result = DensityResult(source=source, **fields, **report.fields())
    return conclude(result, report.failure, problem, names)
