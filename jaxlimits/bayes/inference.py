"""Posteriors and credible limits."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.arguments import (
    calculator_from,
    checked,
    level_from,
    min_power_from,
    with_interest,
    with_room_for_signal,
)
from jaxlimits.bayes.chains import CHAINS, Sampler
from jaxlimits.bayes.credible import BayesianConstruction, Request, Shape, credible
from jaxlimits.bayes.integration import Integration
from jaxlimits.bayes.nuisance import MOST_FOR_QUADRATURE
from jaxlimits.bayes.posterior import Posterior
from jaxlimits.bayes.priors import Prior, given_prior
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import BANDS, Calculator, Criterion, Limits, Report
from jaxlimits.calculators.exact.calculator import Exact
from jaxlimits.calculators.exact.count import Count
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.densities.result import DensityResult
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.profile import signal_box
from jaxlimits.methods import Bayesian, name_of, unconstrained
from jaxlimits.model.binding import bind, nuisance_coordinates
from jaxlimits.model.data import has_only_counts
from jaxlimits.model.failure import conclude
from jaxlimits.model.inputs import floats
from jaxlimits.model.model import Model
from jaxlimits.model.priors import drawn_coordinates
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.numerics.progress import progress
from jaxlimits.results.display import Row, text, with_error
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.backend import compiled, xp
from jaxlimits.tracing.trees import Value, known

_DRAWS, _LEAST_DRAWS = 12_000, 400


def _count(model: Model, problem: Problem, nuisance: np.ndarray) -> Count | None:
    """The data, if they are one Poisson count whose nuisance parameters all have a prior."""
    is_count = (
        problem.data_size == 1 and model.own_capabilities().is_generative and has_only_counts(model, problem)
    )
    if (
        not is_count
        or len(nuisance) > MOST_FOR_QUADRATURE
        or not np.isin(nuisance, drawn_coordinates(model)).all()
    ):
        return None
    return Exact()._count(model, problem)


def _prior(prior: Any, problem: Problem, count: Count | None) -> Prior:
    if not isinstance(prior, str):
        return given_prior(prior.distribution() if isinstance(prior, DensityResult) else prior)
    if prior == "jeffreys" and not problem.likelihood.has_expectation:
        raise InputError("Jeffreys's prior needs a model with expected=..., for its Fisher matrix.")
    if prior == "reference" and count is None:
        raise InputError('the reference prior is for one count, with priors on its errors. Use "jeffreys".')
    return Prior(count=count if prior == "reference" else None, is_jeffreys=prior == "jeffreys")


def bayesian_construction(
    model: Model, problem: Problem, method: Bayesian, cl: Value, shape: Shape, calculator: Calculator
) -> tuple[BayesianConstruction, str]:
    """Also a few words on it. Exact asks for quadrature and Toys for chains; else the model decides."""
    layout = model.parameter_layout
    is_fixed = problem.box.lower == problem.box.upper
    for name, _ in layout.choices:
        if (seen := known(is_fixed[layout.places[name]])) is None or not seen.all():
            raise InputError(
                f"a posterior cannot average over the choices of {quoted(name)}. Fix it, or use jl.CLs()."
            )
    nuisance, sampler = nuisance_coordinates(model, problem), None
    if len(nuisance) > MOST_FOR_QUADRATURE and isinstance(calculator, Exact):
        raise InputError(
            f"{len(nuisance)} nuisance parameters are too many for quadrature. Use jl.Toys(...)."
        )
    if len(nuisance) > MOST_FOR_QUADRATURE or (isinstance(calculator, Toys) and len(nuisance)):
        toys = calculator if isinstance(calculator, Toys) else Toys(_DRAWS)
        draws = 2 * -(-max(toys.n, _LEAST_DRAWS) // (2 * CHAINS))
        sampler = Sampler(jax.random.fold_in(toys.key, toys.first), np.int64(draws))
    count = _count(model, problem, nuisance)
    prior, in_log = (
        _prior(method.prior, problem, count),
        model.parameter_priors.logarithmic(model.parameter_layout),
    )
    integration = Integration(
        replace(prior, is_logarithmic=in_log if in_log.any() else None), nuisance, sampler
    )
    settings = calculator if isinstance(calculator, Asymptotic) else Asymptotic()
    description = "quadrature" if sampler is None else f"{CHAINS} chains of {sampler.draws} draws"
    return BayesianConstruction(Request(cl, shape), integration, count, settings), description


def bayesian_limits(
    model: Model, problem: Problem, cl: Any, method: Any, calculator: Calculator
) -> tuple[Limits, Report, Criterion, Problem, str]:
    cl, problem = level_from(cl, with_room_for_signal(problem))
    min_power, problem = min_power_from(method, problem)
    construction, description = bayesian_construction(
        model, problem, unconstrained(method), cl, Shape.UPPER, calculator
    )
    shifts = BANDS if min_power is None else xp.append(BANDS, tails.quantile(xp.maximum(min_power, 1e-9)))
    positive = problem._replace(box=signal_box(problem, bounded=True))
    with progress(), np.errstate(all="ignore"):
        edges, report = construction.edges(positive)
        values, errors, other = construction.expected(positive, shifts)
    threshold = None if min_power is None else values[-1]
    limits = Limits(
        edges.ends[1], values[:5], threshold, None, edges.errors[1], errors[:5], errors[-1], edges.r_hat
    )
    description += "; exact bands" if construction.counted else "; asymptotic bands"
    return limits, report.then(other), construction._replace(min_power=min_power).test, problem, description


@result_class
class PosteriorResult(Result):
    """A posterior.

    Attributes:
        s: The points.
        density: The density at each.
        cdf: The probability below each.
        mode: The place of the peak.
        mean: The mean; inf if a tail falls too slowly.
        median: The median.
        median_error: Its numerical error.
        r_hat: The Gelman-Rubin ratio of Markov chains, near 1 if they agree; None without chains.
        failed_toys: Always None.
        parameter: The name of the parameter.
        method: The name of the method.
        calculator: A few words on how it was computed.
    """

    s: Value
    density: Value
    cdf: Value
    mode: Value
    mean: Value
    median: Value
    median_error: Value
    r_hat: Value | None
    failed_toys: None
    parameter: str = static()
    method: str = static()
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Posterior ({self.method}; {self.calculator})"

    def _rows(self) -> list[Row]:
        rows: list[Row] = [
            ("parameter", self.parameter),
            ("mode", text(self.mode)),
            ("mean", text(self.mean)),
        ]
        rows.append(("median", with_error(self.median, self.median_error)))
        return rows + [("R-hat", text(self.r_hat))] * (self.r_hat is not None)


@compiled
def _on_points(found: Posterior, s: Value | None) -> dict[str, Value]:
    low, high = found.axis.bounds
    if s is None:
        first, last = jax.lax.stop_gradient(jax.vmap(found.quantile)(np.array([1e-4, 1 - 1e-4])))
        s = jnp.linspace(jnp.where(first - low < 0.05 * (last - first), low, first), last, 101)
    v = jnp.vectorize(found.axis.place)(s)
    reached = found.axis.at(found.edges[np.array([0, -1])]) + np.array([-1e-4, 1e-4]) * found.axis.scale
    inside = (jnp.maximum(low, reached[0]) <= s) & (s <= jnp.minimum(high, reached[1]))
    # A tail that falls no faster than 1/s² leaves no mean.
    mean = jnp.where(
        jnp.any((found.tails[1] < 1.05) & (found.tails[0] > 1e-13) & ~jnp.isfinite(found.axis.bounds)),
        jnp.inf,
        found.mean,
    )
    density = jnp.where(inside, jnp.vectorize(found.density)(v), 0.0)
    return {
        "s": s,
        "density": density,
        "cdf": jnp.clip(jnp.vectorize(found.below)(v), 0.0, 1.0),
        "mean": mean,
    }


def posterior(
    model: Model,
    data: Any,
    s: Any = None,
    *,
    prior: Any = "flat",
    calculator: Calculator | None = None,
    parameter: str | None = None,
) -> PosteriorResult:
    """The posterior of one parameter, p(s | data) ∝ π(s) ∫ L(s, θ) π(θ) dθ.

    Up to three nuisance parameters are integrated by quadrature, and more by Markov chains.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        s: The points at which it is given. The default is 101 that cover it.
        prior: "flat", "jeffreys", "reference" (for one count), a function that gives the density of a signal,
            a distribution, or a result of `densities`.
        calculator: `jl.Exact()` asks for quadrature, and `jl.Toys(n, key)` for chains with that many draws.
            With `jl.Auto()`, as by default, the model decides.
        parameter: Its name, if it is not the parameter of interest.

    Returns:
        A `PosteriorResult`, whose `density` and `cdf` have the shape of `s`.

    Example:
        >>> print(jl.posterior(jl.models.counting(background=3.0), 0, [0.0, 1.0]).density.round(4))
        [1.     0.3679]
    """
    method, model = Bayesian(prior), with_interest(model, parameter)
    problem, names = bind(model, data)
    if s is not None:
        s = floats(s, "s")
        problem = checked(problem, abs(s) < np.inf, "s must be finite.")
    construction, description = bayesian_construction(
        model, problem, method, np.float64(0.5), Shape.UPPER, calculator_from(calculator)
    )
    with progress(), np.errstate(all="ignore"):
        estimate, report = construction.estimate(problem)
        edges, warning_codes = credible(estimate, construction.request)
    result = PosteriorResult(
        **_on_points(estimate.posterior, s),
        mode=edges.best,
        median=edges.ends[1],
        median_error=edges.errors[1],
        r_hat=estimate.r_hat,
        parameter=names.layout.label(int(model.poi_coordinates()[0])),
        method=name_of(method),
        calculator=description,
        **report._replace(warning_codes=report.warning_codes | warning_codes).fields(),
    )
    return conclude(result, report.failure, problem, names)
