"""Checks of the arguments that the inference functions share."""

from typing import Any

import numpy as np

from jaxlimits.calculators.asymptotic import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.errors import InputError, quoted
from jaxlimits.likelihood.inputs import require, scalar
from jaxlimits.likelihood.problem import Problem
from jaxlimits.numerics.trees import Value


def calculator_from(calculator: Any) -> Calculator:
    if calculator is None:
        return Asymptotic()
    if not isinstance(calculator, Calculator):
        raise InputError(f"calculator must be an object such as jl.Asymptotic(), not {quoted(calculator)}.")
    return calculator


def signal_from(mu: Any, problem: Problem) -> tuple[Value, Problem]:
    mu = scalar(mu, "mu")
    inside = (problem.null <= mu) & (mu <= problem.box.upper[problem.poi]) & (mu < np.inf)
    valid = require(
        inside, "mu must be finite, not negative, and within the bounds of the parameter of interest."
    )
    return mu, problem._replace(valid=problem.valid & valid)
