"""p-values and limits from the large-sample distributions of the statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.calculators.asymptotic import formulae
from jaxlimits.calculators.asymptotic.asimov import (
    AsimovProfile,
    from_asimov_data,
    from_fisher_matrix,
    from_observed_hessian,
    parabola_report,
)
from jaxlimits.calculators.asymptotic.exclusion import observed_limit
from jaxlimits.calculators.asymptotic.validity import few_events, few_events_at, few_events_to_median
from jaxlimits.calculators.base import (
    BANDS,
    Calculator,
    Criterion,
    Discovery,
    Judge,
    Limits,
    PValues,
    Report,
    Verdicts,
)
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.bands import signals_at
from jaxlimits.fitting.information import check_nuisance, fitted_truth, prefit_truth
from jaxlimits.fitting.profile import Profile, free_profile, signal_box, signal_profile
from jaxlimits.fitting.valleys import Leads, settled
from jaxlimits.model.failure import Failure
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem, given
from jaxlimits.numerics import tails
from jaxlimits.numerics.batches import Batching, map_used
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import QTILDE, Statistic
from jaxlimits.tracing.backend import compiled, detached, each, select, with_searches, xp
from jaxlimits.tracing.pytrees import Static
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

_FAR_T = 16.0
_BANDS = {"sigma": BANDS, "combine": np.vectorize(NormalDist().inv_cdf)([0.025, 0.16, 0.5, 0.84, 0.975])}


@dataclass(frozen=True, kw_only=True)
class Asymptotic(Calculator, Static):
    """The formulae of Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554.

    They need many events in the bins that carry the signal. By default they are taken only where they hold.
    This calculator takes them anyway, as pyhf and Combine do, and warns if there are few.

    Args:
        sigma: "asimov", from the statistic of the Asimov data at each tested signal, or "fisher", from
            the Fisher matrix (Wald's approximation).
        nuisance: Whether expected results use nuisance parameters "fitted" to the data, or their
            "prefit" values. That does not hide the observed result, as `Workspace.blind` does.
        bands: Where the expected limits and CLs lie: at whole "sigma", or at the quantiles 2.5%, 16%, 50%,
            84% and 97.5% that CMS "combine" prints.

    Example:
        >>> limit = jl.upper_limit(jl.models.gaussian(1.0), 0.0, calculator=jl.Asymptotic(sigma="fisher"))
        >>> print(f"{limit.observed:.4f}")
        1.9600
    """

    sigma: str = "asimov"
    nuisance: str = "fitted"
    bands: str = "sigma"

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, str) or self.sigma not in ("asimov", "fisher"):
            raise InputError(f'sigma must be "asimov" or "fisher", not {quoted(self.sigma)}.')
        check_nuisance(self.nuisance)
        if not isinstance(self.bands, str) or self.bands not in _BANDS:
            raise InputError(f'bands must be "sigma" or "combine", not {quoted(self.bands)}.')

    def _describe(self, model: Model, problem: Problem) -> str:
        if not problem.likelihood.has_expectation:
            if self.nuisance == "prefit":
                raise InputError('nuisance="prefit" needs a model with expected=..., for its Asimov data.')
            return "asymptotic, sigma from the Hessian on the observed data"
        source = "Asimov data" if self.sigma == "asimov" else "the Fisher matrix"
        return f"asymptotic, sigma from {source}" + ", pre-fit expectation" * (self.nuisance == "prefit")

    def _distribution(
        self,
        model: Model,
        problem: Problem,
        statistic: Statistic = QTILDE,
        mu: Value = None,
        searching: bool = False,
    ) -> "LargeSample":
        return LargeSample(self, problem, statistic)


def bands_of(calculator: Any, is_offered: bool = True) -> str:
    """Those that a result of this calculator has."""
    bands = calculator.bands if isinstance(calculator, Asymptotic) else "sigma"
    if bands != "sigma" and not is_offered:
        raise InputError("Combine's bands go with CLs and CLs+b of one signal strength. Leave them out here.")
    return bands


class LargeSample(NamedTuple):
    """The asymptotic distribution of a statistic."""

    settings: Asymptotic
    problem: Problem
    statistic: Statistic

    @property
    def _inputs(self) -> tuple[Asymptotic, Problem, Statistic]:
        return self.settings, self.problem, formulae.with_formulae(self.statistic)

    def test(self, mu: Value) -> tuple[PValues, Report]:
        return _test(*self._inputs, mu)

    def discovery(self, mu: Array) -> tuple[Discovery, Report]:
        return _discovery(self.settings, self.problem, mu)

    def limits(self, criterion: Criterion) -> tuple[Limits, Report]:
        return _limits(*self._inputs, criterion)

    def power(self, criterion: Criterion, mu: Array) -> tuple[Share, Report]:
        return _power(*self._inputs, criterion, mu)

    def judge(self, criterion: Criterion) -> Judge:
        shared = *self._inputs, criterion, Batching.for_fits(len(self.problem.start), self.problem.data_size)
        sound = Failure.when(np.False_, Status.OK, self.problem.start)
        return lambda mu, population: Verdicts(population.map(_margins, (*shared, mu)), np.float64(0), sound)


def asimov_profile(settings: Asymptotic, problem: Problem, x: Array, failure: Failure) -> AsimovProfile:
    profile, report = (from_asimov_data if settings.sigma == "asimov" else from_fisher_matrix)(problem, x)
    return AsimovProfile(profile, report._replace(failure=failure.then(report.failure)))


def observed_profile(problem: Problem, statistic: Statistic) -> Profile:
    if problem.likelihood.has_expectation:
        return signal_profile(problem, statistic.bounded)
    return free_profile(problem, signal_box(problem, statistic.bounded))


def asimov_profiles(
    settings: Asymptotic, problem: Problem, observed: Profile
) -> tuple[AsimovProfile, AsimovProfile]:
    """Those without signal: for observed results, and for expected ones."""
    if not problem.likelihood.has_expectation:
        asimov = from_observed_hessian(problem, observed, problem.null)
        return asimov, asimov
    null = observed.null_fit
    problem = problem._replace(terrain=problem.terrain.beside(observed.best).beside(null))
    asimov = asimov_profile(settings, problem, *fitted_truth(problem, problem.null, null))
    if settings.nuisance == "fitted":
        return asimov, asimov
    return asimov, asimov_profile(settings, problem, *prefit_truth(problem, problem.null))


def _read(observed: Profile, reader: Callable[..., Any], *inputs: Any) -> tuple[Any, Report]:
    """What `reader(profile, *inputs)` makes of the profile, once that has settled."""
    (answer, report), failure = settled(observed, lambda profile: reader(profile, *inputs))
    return answer, report.after(failure)


def _t_at(profile: Profile, mu: Array, found: Minimum) -> tuple[Array, Array, Failure]:
    """t, whether the likelihood is zero so that t is really infinite, and any other failure."""
    zero = found.status == Status.ZERO_LIKELIHOOD
    t = profile.t(*select(zero, (profile.best_value, profile.best), (mu, found)))
    return t, zero, Failure.of(found, excused=zero)


def _sqrt_q_at(asimov: AsimovProfile, mu: Array, found: Minimum | None = None) -> tuple[Array, Failure]:
    found = asimov.profile.walk_to(mu) if found is None else found
    t, zero, failure = _t_at(asimov.profile, mu, found)
    failure = failure.at(found.x, held=asimov.profile.poi)
    return xp.where(zero, np.inf, safe_sqrt(t)), asimov.report.failure.then(failure)


def _expected_log_cls(sqrt_q: Array, statistic: Statistic, bands: np.ndarray) -> Array:
    log_clb = tails.log_cdf(bands)
    if not statistic.counts_excess:
        return tails.log_cdf(bands - sqrt_q) - log_clb
    t = formulae.quantile(-xp.expm1(log_clb), sqrt_q, sqrt_q, statistic)
    return xp.sort(formulae.log_tail(t, sqrt_q, 0.0, statistic) - log_clb)


@with_searches
def _test(settings: Asymptotic, problem: Problem, statistic: Statistic, mu: Array) -> tuple[PValues, Report]:
    return _read(observed_profile(problem, statistic), _test_of, settings, problem, statistic, mu)


def _test_of(
    observed: Profile, settings: Asymptotic, problem: Problem, statistic: Statistic, mu: Array
) -> tuple[tuple[PValues, Report], Leads]:
    asimov, blind = asimov_profiles(settings, problem, observed)
    # At the null value the tilde forms are 0/0, so they are taken just above it.
    at = mu + detached(xp.maximum(problem.null + asimov.profile.resolution - mu, 0.0))
    asimov_fit = asimov.profile.walk_to(at)
    found = observed.walk_to(at, hint=asimov_fit)
    t, impossible, failure = _t_at(observed, at, found)
    t = statistic.value(t, at, observed.best_value)
    sqrt_q, sqrt_q_failure = _sqrt_q_at(asimov, at, asimov_fit)
    blind_sqrt_q, blind_failure = (sqrt_q, sqrt_q_failure) if blind is asimov else _sqrt_q_at(blind, at)

    # With no sensitivity at all, both hypotheses give the same tail.
    finite_sqrt_q = xp.clip(sqrt_q, 1e-100, 1e100)
    log_clsb, log_clb = (
        formulae.log_tail(t, finite_sqrt_q, shift, statistic) for shift in (0.0, finite_sqrt_q)
    )
    log_cls = log_clsb - log_clb
    if not statistic.counts_excess:
        log_cls = formulae.log_levels(formulae.deficit_root(t, finite_sqrt_q, statistic), finite_sqrt_q)[2]
    is_null = mu == problem.null
    test = PValues(
        statistic=xp.where(impossible, np.inf, xp.where(is_null & (not statistic.counts_excess), 0.0, t)),
        log_cls=xp.where(impossible, -np.inf, log_cls - detached(xp.where(is_null, log_cls, 0.0))),
        log_clsb=xp.where(impossible, -np.inf, log_clsb),
        log_clb=xp.where(impossible, 0.0, log_clb),
        expected_log_cls=_expected_log_cls(
            xp.where(is_null, 0.0, xp.minimum(blind_sqrt_q, 1e100)), statistic, _BANDS[settings.bands]
        ),
        sigma=(at - problem.null) / sqrt_q,
    )
    # With no signal to test, CLs is 1 for any number of events.
    few = xp.where(
        is_null & (not statistic.counts_excess),
        0,
        few_events(problem, asimov.profile.best.x, asimov_fit.x, sqrt_q),
    )
    warning_codes = asimov.report.warning_codes | blind.report.warning_codes | few.astype(np.int32)
    failure = failure.then(sqrt_q_failure, blind_failure)
    failure = failure.at(observed.best.x).at(found.x, asimov.profile.best.x, held=problem.poi)
    report = Report(failure, warning_codes)
    if not problem.likelihood.has_expectation:
        # Far beyond any limit, σ no longer matters.
        near = select(t < _FAR_T, found, observed.best)
        report = report.then(parabola_report(observed, asimov.profile, near))
    return (test, report), Leads.of(observed, found)


@with_searches
def _limits(
    settings: Asymptotic, problem: Problem, statistic: Statistic, criterion: Criterion
) -> tuple[Limits, Report]:
    return _read(observed_profile(problem, statistic), _limits_of, settings, problem, statistic, criterion)


def _limits_of(
    observed: Profile, settings: Asymptotic, problem: Problem, statistic: Statistic, criterion: Criterion
) -> tuple[tuple[Limits, Report], Leads]:
    asimov, blind = asimov_profiles(settings, problem, observed)
    alpha, ratio, min_power = criterion.alpha, criterion.ratio, criterion.min_power
    bands = _BANDS[settings.bands]
    roots = bands - tails.quantile(alpha * xp.where(ratio, xp.exp(tails.log_cdf(bands)), 1.0))
    if min_power is not None:
        # Cowan, Cranmer, Gross and Vitells, "Power-Constrained Limits", eq. 14.
        threshold = tails.quantile(criterion.threshold_power) - tails.quantile(alpha)
        roots = xp.append(roots, threshold)
    failure = Failure.of(observed.best).then(asimov.report.failure, blind.report.failure)
    # After a failure there is nothing to search for.
    crossings, fitted, expected_failure = signals_at(
        blind.profile, problem.null, roots * (failure.status == Status.OK), problem.signal
    )
    exclusion = observed_limit(
        statistic, criterion, observed, asimov.profile, problem.null, crossings[2], problem.signal
    )

    few = few_events_to_median(problem, blind.profile, crossings[2], fitted[2])
    warning_codes = asimov.report.warning_codes | blind.report.warning_codes | few
    floor = None if min_power is None else crossings[-1]
    limits = Limits(exclusion.limit, crossings[: len(BANDS)], floor, gaps=exclusion.gaps)
    failure = failure.then(expected_failure, exclusion.failure).at(asimov.profile.best.x, held=problem.poi)
    report = Report(failure, warning_codes)
    if not problem.likelihood.has_expectation:
        report = report.then(parabola_report(observed, asimov.profile, exclusion.fit))
    return (limits, report), exclusion.leads


@with_searches
def _discovery(settings: Asymptotic, problem: Problem, mu: Array) -> tuple[Discovery, Report]:
    return _read(signal_profile(problem), _discovery_of, settings, problem, mu)


def _discovery_of(
    observed: Profile, settings: Asymptotic, problem: Problem, mu: Array
) -> tuple[tuple[Discovery, Report], Leads]:
    null = with_signal = observed.null_fit
    t, impossible, failure = _t_at(observed, problem.null, null)
    z = xp.where(observed.best_value > problem.null, safe_sqrt(t), 0.0)
    p_value = xp.where(impossible, 0.0, xp.exp(tails.log_cdf(-z)))

    if not problem.likelihood.has_expectation:
        asimov = from_observed_hessian(problem, observed, mu)
    elif settings.nuisance == "prefit":
        asimov = asimov_profile(settings, problem, *prefit_truth(problem, mu))
    else:
        with_signal = observed.walk_to(mu)
        asimov = asimov_profile(settings, problem, *fitted_truth(problem, mu, with_signal))
    expected_z, expected_failure = _sqrt_q_at(asimov, problem.null)
    # The excess decides if there is one, and else the signal that is expected.
    reach = xp.clip(mu - problem.null, 0.0, 2 * observed.first_scale)
    signal = observed.box.clip(null.x + reach * null.tangent)
    few = few_events(problem, null.x, *select(z > 1, (observed.best.x, z), (signal, np.float64(0))))
    warning_codes = asimov.report.warning_codes | few
    discovery = Discovery(xp.where(impossible, np.inf, z), p_value, expected_z)
    failure = failure.then(expected_failure).at(observed.best.x)
    report = Report(failure.at(null.x, asimov.profile.best.x, held=problem.poi), warning_codes)
    return (discovery, report), Leads.of(observed, with_signal)


@with_searches
def _power(
    settings: Asymptotic, problem: Problem, statistic: Statistic, criterion: Criterion, mu: Array
) -> tuple[Share, Report]:
    observed = observed_profile(problem, statistic)
    asimov = asimov_profiles(settings, problem, observed)[1]
    roots, failures = each(lambda mu: _sqrt_q_at(asimov, mu), mu)
    value = formulae.power(roots, criterion.alpha, criterion.ratio)
    if criterion.min_power is not None:
        value = xp.where(criterion.constrains & (value < criterion.min_power), 0.0, value)
    warning_codes = asimov.report.warning_codes | few_events_at(problem, asimov.profile, xp.max(mu))
    return Share(value, np.zeros(len(mu))), Report(
        Failure.of(observed.best).then(Failure.among(failures)), warning_codes
    )


@compiled
def _margins(
    shared: tuple[Asymptotic, Problem, Statistic, Criterion, Batching, Array], rows: Any, used: Array
) -> Array:
    settings, problem, statistic, criterion, batching, mu = shared

    def margin(data: Any) -> Array:
        likelihood = given(problem.likelihood, problem.likelihood.observe(data))
        test, report = _test(settings, problem._replace(likelihood=likelihood), statistic, mu)
        margin = xp.log(criterion.alpha) - xp.where(criterion.ratio, test.log_cls, test.log_clsb)
        if criterion.min_power is not None:
            sqrt_q = -tails.quantile(0.5 * xp.exp(test.expected_log_cls[2]))
            is_weak = formulae.power(sqrt_q, criterion.alpha, np.False_) < criterion.min_power
            margin = xp.where(criterion.constrains & is_weak, -1.0, margin)
        return xp.where(report.failure.status == Status.OK, margin, np.nan)

    return map_used(margin, rows, used, batching.width)
