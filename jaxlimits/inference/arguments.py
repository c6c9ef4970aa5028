"""Checks of the arguments that the inference functions share."""

from typing import Any

import numpy as np

from jaxlimits.calculators.asymptotic import Asymptotic
from jaxlimits.calculators.base import Calculator, Criterion
from jaxlimits.errors import InputError, quoted
from jaxlimits.inference.methods import CLs, CLsb, PowerConstrained
from jaxlimits.likelihood.inputs import floats, require, scalar
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.trees import Value
from jaxlimits.statistics.definitions import Statistic, statistic_named

Method = CLs | CLsb | PowerConstrained


def calculator_from(calculator: Any) -> Calculator:
    if calculator is None:
        return Asymptotic()
    if not isinstance(calculator, Calculator):
        raise InputError(f"calculator must be an object such as jl.Asymptotic(), not {quoted(calculator)}.")
    return calculator


def signal_from(mu: Any, problem: Problem) -> tuple[Value, Problem]:
    return signals_from(scalar(mu, "mu"), problem)


def signals_from(mu: Any, problem: Problem) -> tuple[Value, Problem]:
    mu = floats(mu, "mu")
    if not mu.size:
        raise InputError("mu is empty.")
    inside = (problem.null <= mu) & (mu <= problem.box.upper[problem.poi]) & (mu < np.inf)
    valid = require(
        inside, "mu must be finite, not negative, and within the bounds of the parameter of interest."
    )
    return mu, problem._replace(valid=problem.valid & valid)


def limit_statistic(name: Any) -> Statistic:
    statistic = statistic_named(name)
    if statistic.counts_excess:
        raise InputError(
            f'{name} counts an excess against a signal, so it gives no upper limit. Use "qtilde".'
        )
    return statistic


def criterion_from(cl: Any, method: Method, problem: Problem) -> tuple[Criterion, Problem]:
    cl = scalar(cl, "cl")
    if not isinstance(method, Method):
        raise InputError(
            f"method must be jl.CLs(), jl.CLsb() or jl.PowerConstrained(), not {quoted(method)}."
        )
    valid = require((cl >= 0.5) & (cl < 1), "cl must be at least 0.5 and below 1, such as 0.95.")
    min_power = None
    if isinstance(method, PowerConstrained):
        min_power = scalar(method.min_power, "min_power")
        valid &= require((min_power >= 0) & (min_power < 1), "min_power must be at least 0 and below 1.")
    valid &= require(
        problem.box.upper[problem.poi] > problem.null,
        "an upper limit needs a parameter of interest that can be positive.",
    )
    criterion = Criterion(1 - cl, np.bool_(isinstance(method, CLs)), min_power)
    return criterion, problem._replace(valid=problem.valid & valid)
