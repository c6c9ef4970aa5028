"""Checks of the arguments that the inference functions share."""

from typing import Any

import numpy as np

from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator, Criterion
from jaxlimits.calculators.custom import TAILS, Custom
from jaxlimits.errors import InputError, quoted
from jaxlimits.methods import CLs, CLsb, IntervalMethod, PowerConstrained, name_of, unconstrained
from jaxlimits.model.inputs import floats, require, scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.statistics.definitions import Statistic, statistic_named
from jaxlimits.tracing.trees import Array, Value

Method = CLs | CLsb | PowerConstrained


def calculator_from(calculator: Any) -> Calculator:
    if calculator is None:
        return Asymptotic()
    if isinstance(calculator, Calculator):
        return calculator
    if isinstance(calculator, type) or not callable(getattr(calculator, "tails", None)):
        raise InputError(
            f"calculator must be an object such as jl.Asymptotic(), not {quoted(calculator)}. "
            f"One of your own needs the method {TAILS}."
        )
    return Custom(calculator)


def checked(problem: Problem, holds: Array, message: str) -> Problem:
    """Raises unless it `holds`. Under `jit` the problem is marked invalid instead."""
    return problem._replace(valid=problem.valid & require(holds, message))


def signal_from(mu: Any, problem: Problem) -> tuple[Array, Problem]:
    return signals_from(scalar(mu, "mu"), problem)


def signals_from(mu: Any, problem: Problem, least: Value = None) -> tuple[Array, Problem]:
    mu = floats(mu, "mu")
    if not mu.size:
        raise InputError("mu is empty.")
    least = problem.null if least is None else least
    inside = (least <= mu) & (mu <= problem.box.upper[problem.poi]) & (abs(mu) < np.inf)
    return mu, checked(
        problem,
        inside,
        "mu must be finite, not negative, and within the bounds of the parameter of interest.",
    )


def limit_statistic(name: Any) -> Statistic:
    statistic = statistic_named(name)
    if statistic.counts_excess:
        raise InputError(
            f'{name} counts an excess against a signal, so it gives no upper limit. Use "qtilde".'
        )
    return statistic


def min_power_from(method: Any, problem: Problem) -> tuple[Value, Problem]:
    if not isinstance(method, PowerConstrained):
        return None, problem
    min_power = scalar(method.min_power, "min_power")
    return min_power, checked(
        problem, (min_power >= 0) & (min_power < 1), "min_power must be at least 0 and below 1."
    )


def level_from(cl: Any, problem: Problem) -> tuple[Array, Problem]:
    cl = scalar(cl, "cl")
    return cl, checked(problem, (cl > 0) & (cl < 1), "cl must lie between 0 and 1, such as 0.9.")


def with_interest(model: Any, names: Any) -> Any:
    """The model, with `names` as its parameters of interest if they are given."""
    if names is None or not isinstance(model, Model):
        return model
    return model.with_poi(names)


def criterion_from(cl: Any, method: Any, problem: Problem) -> tuple[Criterion, Problem]:
    cl = scalar(cl, "cl")
    if isinstance(unconstrained(method), IntervalMethod):
        raise InputError(f"{name_of(method)} is a method for jl.interval, not for this call.")
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as jl.CLs(), not {quoted(method)}.")
    problem = checked(problem, (cl >= 0.5) & (cl < 1), "cl must be at least 0.5 and below 1, such as 0.95.")
    min_power, problem = min_power_from(method, problem)
    return Criterion(1 - cl, np.bool_(isinstance(method, CLs)), min_power), with_room_for_signal(problem)


def with_room_for_signal(problem: Problem) -> Problem:
    has_room = problem.box.upper[problem.poi] > problem.null
    return checked(problem, has_room, "an upper limit needs a parameter of interest that can be positive.")
