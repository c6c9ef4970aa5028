"""Tests, limits and power from the tails of a statistic."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.custom_batching import sequential_vmap

from jaxlimits.calculators.base import (
    BANDS,
    Calculator,
    Criterion,
    Discovery,
    Distribution,
    Judge,
    Limits,
    PValues,
    Report,
)
from jaxlimits.calculators.sampling.hypotheses import Hypotheses, failure_of
from jaxlimits.calculators.sampling.judging import judge
from jaxlimits.calculators.sampling.mean_gradient import Evidence, with_mean_gradient
from jaxlimits.calculators.sampling.population import Share
from jaxlimits.calculators.sampling.source import DataSource, Source
from jaxlimits.calculators.sampling.sweep import Sighting, Texture, sweep
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.errors import InputError
from jaxlimits.model.failure import Failure, warning_if
from jaxlimits.model.model import Model
from jaxlimits.model.priors import drawn_coordinates
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.results.warning_codes import WarningCode
from jaxlimits.statistics.definitions import QTILDE, STATISTICS, Statistic
from jaxlimits.statistics.evaluation import SIGNAL
from jaxlimits.tracing.backend import each, plainly, search, staged, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.trees import Array, Value, flatten, is_traced, known

# With fewer toys than this in a tail, its error is itself not known.
_LEAST_IN_TAIL = 5
# Fewer toys often miss quite ordinary data, so their failure says nothing about the data.
_ENOUGH_TOYS = 100
# With more counts than this, single outcomes are too rare to make teeth in a two-sided p-value.
_MOST_WITH_TEETH = 3


def report_of(is_random: bool, failure: Failure, failed: Array, warning_codes: Value = 0) -> Report:
    """An exact sum has its failed fits in its error instead."""
    if not is_random:
        return Report(failure, np.int32(0) | warning_codes)
    return Report(failure, warning_if(failed > 0, WarningCode.FAILED_TOYS) | warning_codes, failed)


def tally_at(source: Source, statistic: Statistic, fits: Hypotheses, mu: Array) -> tuple[Tally, Failure]:
    truths, failure = fits.at(mu)
    tally = source.tally(fits.problem, statistic, truths)
    return tally, fits.deciding(fits.failure.then(failure, failure_of(tally, truths)), truths[SIGNAL])


def _reached(tally: Tally, chance: Array) -> tuple[Array, Array]:
    """The chance or its bound, and whether it is the latter."""
    is_bound = chance <= tally.resolution
    return xp.where(is_bound, tally.bound, xp.minimum(chance, 1.0)), is_bound


def test_from(tally: Tally, statistic: Statistic) -> PValues:
    values = xp.append(tally.observed, tally.quantile(xp.exp(tails.log_cdf(BANDS))))
    found = tally.tails(statistic.threshold(values))
    (clsb, clsb_bound), (clb, clb_bound) = _reached(tally, found.signal), _reached(tally, found.background)
    log_cls, is_bound = xp.log(clsb) - xp.log(clb), clsb_bound | clb_bound
    log_cls = xp.where(clb_bound | (clsb_bound & (log_cls > 0)), 0.0, log_cls)
    # CLs rises along the bands, so each is also a bound on those below it.
    ceiling = xp.min(xp.where(np.triu(np.ones((5, 5), bool)), log_cls[1:], 0.0), axis=1)
    return PValues(
        statistic=statistic.reported(tally.observed),
        log_cls=log_cls[0],
        log_clsb=xp.log(clsb[0]),
        log_clb=xp.log(clb[0]),
        expected_log_cls=xp.sort(xp.where(is_bound[1:], ceiling, log_cls[1:])),
        cls_error=xp.exp(log_cls[0]) * xp.where(is_bound[0], 1.0, found.ratio_error[0]),
        clsb_error=xp.where(clsb_bound[0], clsb[0], found.signal_error[0]),
        clb_error=xp.where(clb_bound[0], clb[0], found.background_error[0]),
        is_bound=is_bound[0],
        expected_is_bound=is_bound[1:],
    )


def precision_warnings(is_random: bool, error: Value, value: Value, is_bound: Value = np.False_) -> Value:
    """Toys state their error, and are doubted only if it is large. A sum should have next to none."""
    imprecise = ~is_bound & xp.any(error > (0.3 if is_random else 1e-3) * value)
    return warning_if(is_bound, WarningCode.BEYOND_REACH) | warning_if(imprecise, WarningCode.IMPRECISE)


def few_toys(source: Source | int, alpha: Value = 0.25) -> Array:
    """A warning if a tail of the size `alpha` holds hardly one of a source's toys, or of so many."""
    toys = source if isinstance(source, int) else source.capacity if source.is_random else np.inf
    return warning_if(np.float64(toys) * alpha < _LEAST_IN_TAIL, WarningCode.IMPRECISE)


def test_warnings(is_random: bool, test: PValues) -> Array:
    return precision_warnings(is_random, test.cls_error, xp.exp(test.log_cls), test.is_bound)


@staged
def _test(source: Source, problem: Problem, statistic: Statistic, mu: Array) -> tuple[PValues, Report]:
    tally, failure = tally_at(source, statistic, Hypotheses.of(problem, source), mu)
    test = test_from(tally, statistic)
    warning_codes = test_warnings(source.is_random, test) | few_toys(source)
    if not source.is_random:
        bands = tally.tails(tally.quantile(xp.exp(tails.log_cdf(BANDS))))
        warning_codes |= precision_warnings(False, xp.where(bands.signal > 1e-6, bands.ratio_error, 0.0), 1.0)
    return test, report_of(source.is_random, failure, tally.failed, warning_codes)


@staged
def _discovery(source: Source, problem: Problem, mu: Array) -> tuple[Discovery, Report]:
    statistic = STATISTICS["q0"]
    tally, failure = tally_at(source, statistic, Hypotheses.of(problem, source), mu)
    found = tally.tails(statistic.threshold(xp.append(tally.observed, tally.quantile(0.5, SIGNAL))))
    p, is_bound = _reached(tally, found.background)
    z = xp.where(p < 0.5, -tails.quantile(xp.minimum(p, 0.5)), 0.0)
    error = xp.where(is_bound[0], p[0], found.background_error[0])
    discovery = Discovery(z[0], p[0], z[1], error, is_bound[0], is_bound[1])
    warning_codes = precision_warnings(source.is_random, error, p[0], is_bound[0]) | few_toys(source)
    if not source.is_random:
        relative = xp.where(p[1] > 1e-6, found.background_error[1] / p[1], 0.0)
        warning_codes |= precision_warnings(False, relative, 1 + z[1] ** 2)
    return discovery, report_of(source.is_random, failure, tally.failed, warning_codes)


def texture_of(source: Source, problem: Problem, criterion: Criterion) -> Texture:
    is_few_counts = problem.likelihood.wall_count > 0 and problem.data_size <= _MOST_WITH_TEETH
    return Texture(not source.is_random, criterion.is_two_sided and is_few_counts)


@staged
def _limits(
    source: Source,
    problem: Problem,
    statistic: Statistic,
    criterion: Criterion,
    keeps: tuple[()] | None = None,
) -> tuple[Limits, Report, Evidence | None]:
    """Unless `keeps` is None, also what the derivative of the mean needs."""
    fits = Hypotheses.of(problem, source)
    signals, tally_of = fits.signals(), source.tallies(fits.problem, statistic)
    landmarks, failure = fits.landmarks()
    signals = signals._replace(landmarks=landmarks)
    if criterion.is_two_sided:
        # This test has no continuation below the null value.
        signals = signals._replace(is_linear=np.array(False))

    def probe(mu: Array) -> Sighting:
        found = fits.observed.walk_to(mu)
        truths, failure = fits.at(mu, found)
        # Below zero signal the likelihood may end for any reason, above it only by being zero.
        impossible = xp.where(
            mu > signals.null, failure.status == Status.ZERO_LIKELIHOOD, failure.status != Status.OK
        )
        tally = tally_of(truths)
        failure = failure.then(failure_of(tally, truths))
        return Sighting(tally, found, impossible, failure._replace(status=failure.status * ~impossible))

    texture = texture_of(source, problem, criterion)
    blank = (
        (fits.null_fit, source.blank_rows()) if keeps is not None and isinstance(source, DataSource) else None
    )
    limits, evidence, failed, failure = sweep(
        probe, signals, criterion, failure, source.capacity, texture, blank
    )
    if not source.is_random:
        limits = limits._replace(mean_error=None)
    values, errors = xp.append(limits.observed, limits.expected), limits.constrained(criterion)[1]
    warning_codes = precision_warnings(
        source.is_random, errors, xp.maximum(xp.abs(values - signals.null), signals.scale)
    )
    warning_codes |= few_toys(source, criterion.alpha)
    report = report_of(source.is_random, fits.deciding(failure, failure.x), failed, warning_codes)
    return limits, report, evidence and evidence._replace(null_fit=fits.null_fit, best=fits.best)


_searched_limits = search(_limits)


def _limits_with_evidence(*inputs: Any) -> tuple[Limits, Report, Evidence | None]:
    """The fits of the observed data share one call site of the solver.

    Side by side, the heavy tallies would then run at each of its calls, so `vmap` takes its members in turn.
    """
    inputs = *inputs, ()
    if not is_traced(inputs):
        return _limits(*inputs)
    leaves, structure = flatten(inputs)
    return sequential_vmap(lambda *leaves: _searched_limits(*structure.unflatten(leaves)))(*leaves)


@staged
def _power(
    source: Source, problem: Problem, statistic: Statistic, criterion: Criterion, mu: Array
) -> tuple[Share, Report]:
    fits = Hypotheses.of(problem, source)
    signals = fits.signals()

    def at(mu: Value) -> tuple[Share, Value, Failure]:
        tally, failure = tally_at(source, statistic, fits, signals.testable(mu))
        value, error = tally.weights.share(*tally.verdict(tally.members, criterion))
        return Share(value, error + tally.misweighed), tally.failed, failure

    share, failed, failures = each(at, mu)
    warning_codes = few_toys(source, criterion.alpha) | precision_warnings(source.is_random, share.error, 1.0)
    return share, report_of(source.is_random, Failure.among(failures), xp.sum(failed), warning_codes)


def run(function: Callable[..., Any], source: Source, *inputs: Any, is_smooth: bool = False) -> Any:
    """`function(source, *inputs)` with a progress bar. It has derivatives if it and its source are smooth."""
    with progress():
        if is_smooth and source.is_smooth:
            return function(source, *inputs)
        return without_derivative(function, source.what, source, *inputs)


class Sampled(NamedTuple):
    """The distribution of a statistic, from a source of its tails."""

    source: Source
    problem: Problem
    statistic: Statistic

    def test(self, mu: Value) -> tuple[PValues, Report]:
        return run(_test, *self, mu, is_smooth=True)

    def discovery(self, mu: Array) -> tuple[Discovery, Report]:
        return run(_discovery, self.source, self.problem, mu, is_smooth=True)

    def limits(self, criterion: Criterion) -> tuple[Limits, Report]:
        source, toys = self.source, self.source.capacity
        if isinstance(source, DataSource) and not criterion.is_two_sided and is_traced(self, criterion):
            with progress():
                limits, report, evidence = plainly(_limits_with_evidence, *self, criterion)
            assert evidence is not None
            limits = with_mean_gradient(limits, evidence, source, self.problem, criterion)
        else:
            limits, report, _ = run(_limits, *self, criterion)
        is_lost = known(report.failure.status) in (Status.BEYOND_REACH, Status.SEARCH_FAILED)
        if is_lost and self.source.is_random and toys < _ENOUGH_TOYS:
            raise InputError(
                f"the number of toys, {toys}, is too small to find a limit. Use more toys, "
                "such as jl.Toys(1000)."
            )
        return limits, report

    def power(self, criterion: Criterion, mu: Array) -> tuple[Share, Report]:
        return run(_power, *self, criterion, mu)

    def judge(self, criterion: Criterion) -> Judge:
        fits = Hypotheses.of(self.problem, self.source)
        signals, decide = fits.signals(), partial(Tally.verdict, criterion=criterion)
        return lambda mu, among: judge(self.source, fits, self.statistic, decide, signals.testable(mu), among)


class Sampling(Calculator):
    @abc.abstractmethod
    def _source(self, model: Model, problem: Problem, searching: bool = False) -> tuple[DataSource, Problem]:
        """Also the problem, marked invalid if it does not suit."""

    def _distribution(
        self,
        model: Model,
        problem: Problem,
        statistic: Statistic = QTILDE,
        mu: Value = None,
        searching: bool = False,
    ) -> Distribution:
        return Sampled(*self._source(model, problem, searching), statistic)

    def _averaged(self, model: Model) -> np.ndarray:
        return drawn_coordinates(model)

    def _is_averaged(self, model: Model, problem: Problem) -> Array:
        lower, upper = problem.box
        return np.isin(np.arange(len(lower)), self._averaged(model)) & (lower < upper)
