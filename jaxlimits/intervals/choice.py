"""Choose the construction of an interval for a method and a calculator, or say why there is none."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.arguments import calculator_from, checked, level_from, min_power_from, signals_from
from jaxlimits.bayes.credible import Shape
from jaxlimits.bayes.inference import bayesian_construction
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.exact.one_count import OneCount
from jaxlimits.calculators.sampling.calculator import Sampling
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.errors import InputError, NoFormulaError, quoted
from jaxlimits.intervals.asymptotic import AsymptoticConstruction
from jaxlimits.intervals.construction import Construction, IntervalTest, Kind
from jaxlimits.intervals.count import CountConstruction
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.methods import (
    Bayesian,
    CLs,
    CLsb,
    FeldmanCousins,
    IntervalMethod,
    OneSided,
    Wilks,
    unconstrained,
)
from jaxlimits.model.binding import bind, nuisance_coordinates, with_signal_checked
from jaxlimits.model.hybrid import Averaged, with_measured_priors
from jaxlimits.model.inputs import require
from jaxlimits.model.model import Model
from jaxlimits.model.priors import drawn_coordinates
from jaxlimits.model.problem import Names, Problem
from jaxlimits.numerics import tails
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value

_MOST_IN_PLANE = 3
# Quadrature nodes in each coordinate for the ranking, by the number of coordinates with a prior.
_RANKING_NODES = {1: 64, 2: 32, 3: 20}


class Made(NamedTuple):
    model: Model
    problem: Problem
    names: Names
    calculator: Calculator
    description: str
    construction: Construction


def _test(method: Any, cl: Array, min_power: Array) -> IntervalTest:
    if isinstance(method, OneSided):
        return IntervalTest(
            Kind.TAILS, 1 - cl, (0.0, 1.0) if method.side == "upper" else (1.0, 0.0), min_power
        )
    if isinstance(method, FeldmanCousins):
        return IntervalTest(Kind.UNIFIED, 1 - cl, min_power=min_power)
    return IntervalTest(Kind.WILKS if isinstance(method, Wilks) else Kind.TAILS, 1 - cl, min_power=min_power)


def _asymptotic(problem: Problem, method: Any, test: IntervalTest, settings: Asymptotic) -> Construction:
    if isinstance(method, FeldmanCousins):
        if method.ordering in ("hill", "conrad") or method.monotone or not method.normalise:
            raise NoFormulaError(f"{method} has no asymptotic form. Use jl.Exact() or jl.Toys(...).")
        if method.ordering == "full":
            level = tails.chi2_quantile(1 - test.alpha, 1.0 + xp.sum(problem.is_nuisance))
            test = IntervalTest(
                Kind.WILKS, 2 * xp.exp(tails.log_cdf(-xp.sqrt(level))), min_power=test.min_power
            )
    return AsymptoticConstruction(test, settings)


def _ranking(
    model: Model, problem: Problem, method: FeldmanCousins, test: IntervalTest, calculator: Any
) -> tuple[Problem, IntervalTest, Value]:
    """The problem whose likelihood ranks the outcomes, the test, and whether that is valid."""
    priors, likelihood, valid = len(drawn_coordinates(model)), problem.likelihood, np.True_
    is_hybrid = method.ordering in ("hill", "conrad")
    if not priors or (method.normalise and not is_hybrid):
        return problem, test, valid
    if priors not in _RANKING_NODES:
        raise InputError(f'{priors} parameters with a prior are too many to average. Use ordering="profile".')
    rule = Exact(nodes=getattr(calculator, "nodes", None) or _RANKING_NODES[priors])._rules(model, problem)[0]
    if is_hybrid:
        likelihood = Averaged(likelihood.observation, likelihood, rule, np.bool_(method.ordering == "hill"))
    if not method.normalise:
        test = replace(test, alpha=1 - (1 - test.alpha) * xp.exp(-rule.log_mass))
        valid = require(test.alpha > 0, "the bounds leave less than cl of the priors. Use normalise=True.")
    return problem._replace(likelihood=likelihood), test, valid


def _neyman(
    model: Model, problem: Problem, method: Any, test: IntervalTest, calculator: Calculator
) -> tuple[Construction, Problem]:
    """From the tails of the statistic, or for one count from its teeth."""
    if isinstance(method, Wilks):
        raise InputError("Wilks's theorem is asymptotic. With toys or a sum, use method=jl.FeldmanCousins().")
    options = method if isinstance(method, FeldmanCousins) else FeldmanCousins()
    priors, nuisance = (
        len(drawn_coordinates(model)),
        nuisance_coordinates(model, problem) if options.ordering == "full" else (),
    )
    if options.monotone and (priors or problem.data_size != 1 or not isinstance(calculator, Exact)):
        raise InputError("monotone=True is for one count with a known background, and jl.Exact().")
    if not options._is_plain and not isinstance(calculator, Sampling):
        raise InputError(f"{method} ranks data sets, and so needs them. Use jl.Exact() or jl.Toys(...).")
    if len(nuisance) > _MOST_IN_PLANE:
        raise InputError(
            f'ordering="full" takes up to {_MOST_IN_PLANE} nuisance parameters, not {len(nuisance)}.'
        )
    ranking, test, valid = _ranking(model, problem, options, test, calculator)
    if len(nuisance):
        ranking = problem._replace(jointly=problem.is_nuisance)
    if problem.jointly is None and problem.data_size == 1:
        # The sums for one count must check that a curved mean rises.
        problem = with_signal_checked(model, problem)
    distribution: Any = calculator._distribution(model, problem._replace(valid=problem.valid & valid))
    if isinstance(distribution, OneCount):
        fitted, monotone = (
            ranking if priors and test.kind is Kind.UNIFIED else None,
            () if options.monotone else None,
        )
        return CountConstruction(test, distribution.counted, fitted, monotone), distribution.problem
    plane = nuisance if len(nuisance) else None
    return SampledConstruction(test, distribution.source, ranking, plane), distribution.problem


def construct(
    model: Model, data: Any, cl: Any, method: Any, calculator: Any, mu: Any = None, jointly: bool = False
) -> Made:
    """With `jointly`, all the parameters of interest are tested at once.

    Signals `mu` that are to be tested later are checked before anything is compiled.
    """
    inner = unconstrained(method) or Wilks()
    if isinstance(inner, CLs | CLsb):
        raise InputError(f"{inner} is a method for jl.upper_limit. For an interval use jl.OneSided().")
    if not isinstance(inner, IntervalMethod):
        raise InputError(f"method must be an object such as jl.FeldmanCousins(), not {quoted(method)}.")
    if isinstance(inner, FeldmanCousins) and isinstance(model, Model):
        if calculator is None and not inner._is_plain:
            calculator = Toys() if inner.ordering == "full" else Exact()
        if (jointly or inner.ordering == "full") and isinstance(calculator, Sampling):
            model, data = with_measured_priors(model, data, model.poi_coordinates() if jointly else None)
    calculator = calculator_from(calculator)
    problem, names = bind(model, data, None if jointly else 1, is_signal=False)
    if jointly:
        problem = problem._replace(jointly=np.isin(np.arange(len(problem.start)), model.poi_coordinates()))
    if mu is not None:
        signals_from(mu, problem, problem.box.lower[problem.poi])
    cl, problem = level_from(cl, problem)
    min_power, problem = min_power_from(method, problem)
    if isinstance(inner, Bayesian):
        construction, description = bayesian_construction(
            model, problem, inner, cl, Shape(inner.interval), calculator
        )
        return Made(
            model, problem, names, calculator, description, construction._replace(min_power=min_power)
        )
    if isinstance(inner, OneSided):
        problem = checked(problem, cl >= 0.5, "a one-sided interval needs a cl of at least 0.5.")
    test = _test(inner, cl, min_power)
    if min_power is not None and getattr(inner, "ordering", None) == "full":
        raise InputError('the power constraint does not go with ordering="full".')
    if isinstance(calculator, Asymptotic):
        description = calculator._describe(model, problem) if test.kind is Kind.UNIFIED else "asymptotic"
        made = _asymptotic(problem, inner, test, calculator)
    else:
        description = calculator._describe(model, problem)
        made, problem = _neyman(model, problem, inner, test, calculator)
    return Made(model, problem, names, calculator, description, made)
