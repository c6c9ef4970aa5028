"""Asimov data and the Fisher matrix.

Cowan, Cranmer, Gross and Vitells, "Asymptotic formulae for likelihood-based tests of new
physics", Eur. Phys. J. C 71 (2011) 1554, section 3.2.
"""

from typing import Any

import numpy as np

from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.choices import box_of_errors
from jaxlimits.fitting.covariance import covariance_at, forces_of_asimov, hessian_at
from jaxlimits.fitting.profile import lowest_fit
from jaxlimits.model.binding import bind
from jaxlimits.model.data import expected_data
from jaxlimits.model.failure import Failure, conclude, guarded, warning_if
from jaxlimits.model.inputs import require, scalar
from jaxlimits.model.model import Model, is_of_interest
from jaxlimits.model.problem import Names, Problem, asimov_at, counts_at
from jaxlimits.numerics import implicit
from jaxlimits.numerics.covariance import Covariance
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.tracing.backend import detached, staged, with_searches, xp
from jaxlimits.tracing.trees import Array, Value, put

NUISANCE_CHOICES = ("fitted", "prefit")


@result_class
class FisherResult(Result):
    """What `fisher` gives.

    Attributes:
        matrix: The Fisher matrix, in the order of `names`. Fixed parameters have zeros.
        covariance: Its inverse, with each rate of zero held there, as in `jl.fit`.
        sigma: The standard deviation of the parameter of interest.
        names: The parameters, with one name for each element of an array.
    """

    matrix: Value
    covariance: Array
    sigma: Value
    names: tuple[str, ...] = static()
    _title = "Fisher information"

    def _rows(self) -> list[Row]:
        return [("sigma", text(self.sigma)), ("parameters", str(len(self.names)))]


def check_nuisance(choice: Any) -> None:
    if not isinstance(choice, str) or choice not in NUISANCE_CHOICES:
        raise InputError(f'nuisance must be "fitted" or "prefit", not {quoted(choice)}.')


def fitted_truth(problem: Problem, mu: Array, found: Minimum) -> tuple[Array, Failure]:
    """The parameters of the fit `found` at `mu`, from which Asimov data and toys are made.

    Events in a bin that only the signal fills make that fit's likelihood zero at μ = 0. Its
    parameters still describe a possible experiment, as long as no rate is negative.
    """
    likelihood = problem.likelihood
    possible = xp.min(counts_at(detached(likelihood), found.x)[1], initial=0.0) > -1e-8
    failure = Failure.of(found, excused=(found.status == Status.ZERO_LIKELIHOOD) & possible)
    return implicit.location(likelihood, problem.box.fix(problem.poi, mu), found), failure


def prefit_truth(problem: Problem, mu: Array) -> tuple[Array, Failure]:
    x = put(problem.start, problem.poi, mu)
    rates = counts_at(*detached((problem.likelihood, x)))[1]
    return x, Failure.when(xp.min(rates, initial=0.0) < -1e-8, Status.ZERO_LIKELIHOOD, detached(x))


def _truth(model: Model, data: Any, mu: Any, nuisance: str) -> tuple[Array, Failure, Problem, Names]:
    check_nuisance(nuisance)
    problem, names = bind(model, data)
    if not problem.likelihood.has_expectation:
        raise InputError(
            "Asimov data need a model with expected=..., or one made by Model.from_distributions."
        )
    mu = scalar(mu, "mu")
    problem = problem._replace(valid=problem.valid & require(abs(mu) < np.inf, "mu must be finite."))
    if nuisance == "prefit":
        x, failure = prefit_truth(problem, mu)
        return x, failure.at(x, held=np.ones(len(x), bool)), problem, names
    return *_fitted_at(problem, mu), problem, names


@with_searches
def _fitted_at(problem: Problem, mu: Array) -> tuple[Array, Failure]:
    found = lowest_fit(problem, problem.box.fix(problem.poi, mu), problem.start[None])
    x, failure = fitted_truth(problem, mu, found)
    return x, failure.at(x, held=problem.poi)


@staged
def _information(problem: Problem, x: Array, is_signal: Array) -> tuple[Array, Covariance]:
    likelihood = asimov_at(problem.likelihood, x)
    forces = forces_of_asimov(likelihood, problem.box, x, problem.poi)
    return hessian_at(likelihood, x).dense(), covariance_at(
        likelihood, box_of_errors(problem, x), x, forces, is_signal
    )


def asimov(model: Model, data: Any, mu: Any = 0.0, *, nuisance: str = "fitted") -> Any:
    """The Asimov data of a signal: the data set in which every datum equals its mean.

    Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, section 3.2.

    Args:
        model: A model that knows its expected data.
        data: The observed data, to which the nuisance parameters are fitted.
        mu: The value of the parameter of interest.
        nuisance: "fitted" to `data` at that signal, or "prefit" to leave them at their start.

    Returns:
        The expected data, in the structure of `data`.

    Example:
        >>> expected = jl.asimov(jl.models.on_off(tau=1.0), {"n": 18, "m": 10})
        >>> print(f"{expected['n']:.1f} {expected['m']:.1f}")
        14.0 14.0
    """
    x, failure, problem, names = _truth(model, data, mu, nuisance)
    return guarded(expected_data(model, x), failure, problem, names)


def fisher(model: Model, data: Any, mu: Any = 0.0, *, nuisance: str = "fitted") -> FisherResult:
    """The Fisher matrix, which is the Hessian of −ln L for Asimov data, and the σ that follows from it.

    Args:
        model: A model that knows its expected data.
        data: The observed data, to which the nuisance parameters are fitted.
        mu: The signal of the Asimov data.
        nuisance: "fitted" to `data` at that signal, or "prefit" to leave them at their start.

    Returns:
        The matrix, its inverse, and the σ of the parameter of interest.

    Example:
        >>> print(f"{jl.fisher(jl.models.counting(background=100.0, signal=5.0), 100).sigma:.3f}")
        2.000
    """
    x, failure, problem, names = _truth(model, data, mu, nuisance)
    box, order = problem.box, names.layout.order
    matrix, covariance = _information(problem, x, is_of_interest(model))
    movable = box.lower < box.upper
    result = FisherResult(
        matrix=xp.where(movable[:, None] & movable, matrix, 0.0)[order][:, order],
        covariance=covariance.matrix[order][:, order],
        sigma=covariance.errors[problem.poi],
        names=names.layout.labels,
        status=failure.status,
        _warning_codes=warning_if(xp.any(covariance.undetermined), WarningCode.UNDETERMINED),
    )
    return conclude(result, failure, problem, names)
