"""Tests of points in several parameters at once, by t = −2 ln λ against the best fit within the bounds."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.asymptotic.validity import few_events_about
from jaxlimits.calculators.base import BANDS, PValues, Report
from jaxlimits.calculators.sampling.calculator import few_toys, report_of, test_from, test_warnings
from jaxlimits.calculators.sampling.hypotheses import failure_of
from jaxlimits.calculators.sampling.source import DataSource
from jaxlimits.calculators.sampling.tally import Tally
from jaxlimits.errors import InputError, quoted
from jaxlimits.fitting.held import lowest_points, placed, profiled
from jaxlimits.fitting.information import fitted_truth
from jaxlimits.fitting.minimise import minimise
from jaxlimits.fitting.profile import Profile, free_profile
from jaxlimits.fitting.valleys import lowered_by
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.model.failure import Failure
from jaxlimits.model.inputs import require
from jaxlimits.model.problem import Likelihood, Names, Problem, asimov_at
from jaxlimits.numerics import chi2, implicit, tails
from jaxlimits.numerics.batches import Batching, in_chunks, rows_kept
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.search.terrain import Search
from jaxlimits.numerics.status import Status
from jaxlimits.statistics.definitions import RANK
from jaxlimits.tracing.backend import (
    compiled,
    detached,
    select,
    staged,
    with_searches,
    xp,
)
from jaxlimits.tracing.trees import Array, Value, known


class Fitted(NamedTuple):
    """The fits at points, which are flat here."""

    profile: Profile
    x: Array
    t: Array  # inf where the likelihood is zero
    failure: Failure


def within_bounds(values: Array, index: int, problem: Problem, names: Names) -> tuple[Array, Problem]:
    """The values of one coordinate. Those that miss a bound by rounding are put on it."""
    lower, upper = (end[index] for end in problem.box)
    ends = known(lower), known(upper)
    span = "" if any(end is None for end in ends) else f", {ends[0]:g} to {ends[1]:g}"
    is_inside = (values >= lower - 1e-12 * abs(lower)) & (values <= upper + 1e-12 * abs(upper))
    valid = require(
        is_inside & (xp.abs(values) < np.inf),
        f"the values of {quoted(names.layout.label(index))} must be finite and within its bounds{span}.",
    )
    values = xp.where(values < lower, lower, xp.where(values > upper, upper, values))
    return values, problem._replace(valid=problem.valid & valid)


def held_fit(
    profile: Profile,
    is_tested: Array,
    x: Array,
    near: Array,
    careful: Value = np.True_,
    wanted: Value = np.True_,
) -> Minimum:
    """The fit with the tested coordinates as in `x`."""
    box, starts = profile.box.hold(is_tested, x), xp.stack([near, profile.start])
    effort = xp.where(careful, np.int32(Search.CAREFUL), np.int32(Search.LOCAL))
    tries, terrain = wanted * (np.int32(1) + careful), profile.terrain.beside(profile.best)
    return minimise(profile.likelihood, box, starts, profile.poi, tries, terrain=terrain, effort=effort)


@with_searches
def _fitted(problem: Problem, interest: Array, points: Array) -> Fitted:
    profile = free_profile(problem, problem.box)
    profile, fits, t, x = profiled(profile, problem.jointly, placed(profile.best.x, interest, points))
    failures = Failure.of(fits, fits.status == Status.ZERO_LIKELIHOOD)
    return Fitted(profile, x, xp.where(t < 0, 0.0, t), Failure.of(profile.best).then(Failure.among(failures)))


@compiled
def _values(likelihood: Likelihood, x: Array) -> Array:
    values, walls = jax.vmap(likelihood.evaluate)(x)
    return jnp.where(jnp.any(walls.breached | (walls.height < -1e-8), axis=1), np.inf, values)


def map_points(program: Any, shared: Any, x: Array, data_size: int) -> Any:
    """`program(shared, rows of x)`, in chunks of one size whatever the number of points."""

    def rows(inputs: tuple[Any, Array], indices: Array, _: Array) -> Any:
        return program(inputs[0], xp.asarray(inputs[1])[xp.minimum(indices, len(x) - 1)])

    chunk = int(np.clip(2**19 // max(data_size, 1), 2, 256))
    chunk = max(min(rows_kept(chunk, len(x)), chunk), 2)
    return in_chunks(rows, (shared, x), len(x), len(x), Batching(chunk, chunk - 1))


@with_searches
def _evaluated(problem: Problem, interest: Array, points: Array) -> Fitted:
    profile, x = free_profile(problem, problem.box), placed(problem.start, interest, points)
    values = map_points(_values, problem.likelihood, x := x.reshape(-1, x.shape[-1]), problem.data_size)
    profile = lowered_by(profile, lowest_points(x, values.reshape(points.shape[:-1])))
    undefined = Failure.when(
        xp.any(xp.isnan(values)), Status.NOT_FINITE, detached(x[xp.argmax(xp.isnan(values))])
    )
    t = 2 * (values - implicit.depth(profile.likelihood, profile.box, profile.best))
    return Fitted(profile, x, xp.where(t < 0, 0.0, t), Failure.of(profile.best).then(undefined))


def has_nuisance(problem: Problem) -> bool:
    """True also if a transformation hides the answer."""
    is_free = known((problem.box.lower < problem.box.upper) & ~problem.jointly)
    return is_free is None or bool(is_free.any())


def fit_points(problem: Problem, interest: Array, points: Array) -> Fitted:
    """`points` is [..., len(interest)], with neighbours next to each other."""
    return (_fitted if has_nuisance(problem) else _evaluated)(problem, interest, points)


def truth_at(problem: Problem, profile: Profile, x: Array) -> tuple[Array, Failure]:
    """The parameters from which to make data sets, with the tested ones as in `x`."""
    found = held_fit(*detached((profile, problem.jointly, x, profile.best.x)))
    return fitted_truth(problem._replace(box=problem.box.hold(problem.jointly, x)), x[problem.poi], found)


def asimov_problem(problem: Problem, truth: Array) -> Problem:
    terrain = replace(problem.terrain, centre=detached(truth))
    return problem._replace(likelihood=asimov_at(problem.likelihood, truth), terrain=terrain)


def require_expectation(problem: Problem) -> None:
    if not problem.likelihood.has_expectation:
        raise InputError(
            "Asimov data need a model with expected=..., or one made by Model.from_distributions."
        )


@with_searches
def wilks_test(problem: Problem, interest: Array, point: Array, null: Array) -> tuple[PValues, Report]:
    """t follows χ², non-central without signal: Cowan et al., Eur. Phys. J. C 71 (2011) 1554, 3.1."""
    profile, x, t, failure = _fitted(problem, interest, point[None])
    dof, has_null = np.array(len(interest), float), np.False_
    centre: Array = np.zeros(())
    if problem.likelihood.has_expectation:
        truth, at_null = truth_at(problem, profile, placed(profile.best.x, interest, null))
        has_null = at_null.status == Status.OK
        asimov = _fitted(
            asimov_problem(problem, xp.where(has_null, truth, profile.best.x)), interest, point[None]
        )
        centre, has_null = asimov.t[0], has_null & (asimov.failure.status == Status.OK)
    log_clsb, log_clb, expected = _from_chi2(t[0], centre, dof)
    log_clb, expected = (xp.where(has_null, value, np.nan) for value in (log_clb, expected))
    test = PValues(t[0], log_clsb - log_clb, log_clsb, log_clb, expected)
    return test, Report(
        failure.at(profile.best.x).at(x, held=problem.jointly),
        few_events_about(problem, profile.best, interest),
    )


@compiled
def _from_chi2(t: Array, centre: Array, dof: Array) -> tuple[Array, Array, Array]:
    """ln CL_s+b, ln CL_b, and the bands of ln CLs."""
    t, centre, log_chances = jnp.minimum(t, 1e12), jnp.minimum(centre, 1e12), tails.log_cdf(BANDS)
    quantiles = jax.vmap(chi2.with_log_tail, (0, None, None))(log_chances, dof, centre)
    central = chi2.log_tail(jnp.append(quantiles, t), dof)
    return central[-1], chi2.log_noncentral_tail(t, dof, centre), central[:-1] - log_chances


def tally_at(
    construction: SampledConstruction, problem: Problem, profile: Profile, x: Array, null: Array | None
) -> tuple[Tally, Failure]:
    """For the truth `x`, and with data sets at `null` too if that is given."""
    fits = construction.hypotheses(problem, observed=profile)
    truths = xp.stack([x, fits.best if null is None else null, fits.best])
    truths = xp.where(fits.averaged, problem.start, truths)
    tally = construction.tally(fits, truths, with_null=null is not None)
    return tally, fits.failure.then(failure_of(tally, truths))


@staged
def sampled_test(
    construction: SampledConstruction, problem: Problem, interest: Array, point: Array, null: Array
) -> tuple[PValues, Report]:
    profile, x, _, failure = _fitted(problem, interest, point[None])
    source, (truth, at_null) = construction.source, truth_at(problem, profile, placed(x[0], interest, null))
    # A formula for the tail at the tested point says nothing of data from elsewhere.
    has_null = (at_null.status == Status.OK) & isinstance(source, DataSource)
    tally, lost = tally_at(construction, problem, profile, x[0], xp.where(has_null, truth, x[0]))
    test = test_from(tally, RANK)
    without_null = test._replace(log_clb=np.array(np.nan), log_cls=np.array(np.nan))
    without_null = without_null._replace(expected_log_cls=np.full(len(BANDS), np.nan))
    codes = test_warnings(source.is_random, test) | few_toys(source)
    failure = failure.then(lost).at(profile.best.x, held=source.averaged).at(x, held=problem.jointly)
    return select(has_null, test, without_null), report_of(source.is_random, failure, tally.failed, codes)
