"""The boundary of a region of several parameters, along rays from their best fit."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.asymptotic.validity import few_events_about
from jaxlimits.calculators.base import Report
from jaxlimits.calculators.sampling.hypotheses import failure_of
from jaxlimits.fitting.covariance import covariance_at
from jaxlimits.fitting.crossings import Found, failure_of_search
from jaxlimits.fitting.information import fitted_truth
from jaxlimits.fitting.profile import Profile, free_profile
from jaxlimits.fitting.valleys import Leads, settled
from jaxlimits.intervals.points import held_fit
from jaxlimits.intervals.sampled import Probe, SampledConstruction, rejection, sampling_report, search
from jaxlimits.model.failure import Failure
from jaxlimits.model.problem import Likelihood, Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.crossing import Effort, Outcome, Sample, find_crossing
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum
from jaxlimits.numerics.objective import Box, penalised
from jaxlimits.numerics.status import Status
from jaxlimits.regions.geometry import Star
from jaxlimits.regions.star_shape import shape_failure
from jaxlimits.tracing import backend
from jaxlimits.tracing.backend import compiled, detached, each, select, staged, with_searches, xp
from jaxlimits.tracing.trees import Array, Value, safe_sqrt


def directions(dimensions: int, points: int) -> np.ndarray:
    """Unit vectors: in order around a circle, or else the axes and then evenly spread ones."""
    if dimensions == 2:
        angles = 2 * np.pi * np.arange(points) / points
        return np.stack([np.cos(angles), np.sin(angles)], axis=1).round(15)
    spread = np.random.default_rng(0).normal(size=(points, dimensions))
    vectors = np.vstack([np.eye(dimensions), -np.eye(dimensions), spread])[:points]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Contour(NamedTuple):
    points: Value
    best: Value
    errors: Value  # of each point, relative to its distance from the best fit
    star: Star


class _Ray(NamedTuple):
    """A unit of distance is about σ. A ray that meets a bound goes on along it."""

    profile: Profile
    is_tested: Array
    step: Value

    def point(self, distance: Value) -> Value:
        return self.profile.box.clip(
            self.profile.best.x + xp.where(self.step == 0, 0.0, distance * self.step)
        )

    @property
    def end(self) -> Array:
        box, x = self.profile.box, self.profile.best.x
        return xp.max(
            xp.where(self.step == 0, 0.0, (xp.where(self.step > 0, box.upper, box.lower) - x) / self.step)
        )

    def box(self, distance: Value) -> Box:
        return self.profile.box.hold(self.is_tested, self.point(distance))

    def fit(self, distance: Value, near: Value, careful: Value) -> Minimum:
        return held_fit(self.profile, self.is_tested, self.point(distance), near, careful)

    def t(self, distance: Value, found: Minimum) -> Value:
        likelihood, box, best = self.profile.likelihood, self.profile.box, self.profile.best
        return 2 * (
            implicit.depth(likelihood, self.box(distance), found) - implicit.depth(likelihood, box, best)
        )


def _steps(profile: Profile, interest: Array, units: Array) -> tuple[Array, Array]:
    """[rays, parameters], on the ellipse of the Hessian where there is one; and the root of its matrix."""
    is_tested = interest[:, None] == np.arange(len(profile.start))
    forces = profile.best.penalty.multiplier
    covariance = covariance_at(
        profile.likelihood, profile.box, profile.best.x, forces, xp.any(is_tested, axis=0)
    )
    block = covariance.matrix[interest][:, interest]
    is_known = ~(covariance.undetermined | covariance.is_one_sided)[interest]
    block = xp.where(is_known[:, None] & is_known, xp.nan_to_num(block), np.eye(len(interest)))
    scales = xp.linalg.cholesky(block)
    return units @ scales.T @ is_tested.astype(float), scales


@compiled
def _gradient(likelihood: Likelihood, found: Minimum) -> Array:
    return jax.grad(penalised, 1)(likelihood, found.x, found.penalty)


@backend.search
def _cross(ray: _Ray, root: Array) -> Found:
    def evaluate(distance: Array, effort: Effort, memory: tuple[Minimum, Failure]) -> tuple[Sample, tuple]:
        found, (lower, upper) = ray.fit(distance, memory[0].x, effort.careful), ray.profile.box
        t = ray.t(distance, found)
        moving = (ray.step != 0) & (lower < found.x) & (found.x < upper)
        slope = xp.sum(
            xp.where(moving, _gradient(ray.profile.likelihood, found) * ray.step, 0.0)
        ) / safe_sqrt(t)
        sample = Sample(xp.where(found.ok, safe_sqrt(t) - root, np.nan), xp.nan_to_num(slope), t > 1e-6)
        failure = memory[1].or_else(found)
        deeper = Failure.when(found.ok & (t < -1e4 * SAME_DEPTH), Status.DEEPER_MINIMUM, found.x)
        return sample, (select(found.ok, found, memory[0]), deeper.then(failure))

    best = ray.profile.best
    crossing = find_crossing(evaluate, (best, Failure.of(best)), root, 1.0, ray.end, (ray.end > 0) & best.ok)
    (found, failure), outcome = crossing.memory, crossing.outcome
    failure = select(failure.status == Status.DEEPER_MINIMUM, failure, failure_of_search(outcome, failure))
    return Found(
        xp.where(outcome == Outcome.NEVER, np.inf, crossing.distance),
        outcome == Outcome.CROSSED,
        found,
        failure,
    )


@with_searches
def wilks_contour(problem: Problem, interest: Array, units: Array, level: Array) -> tuple[Contour, Report]:
    """Where t is `level`."""
    (contour, report), failure = settled(
        free_profile(problem, problem.box), partial(_contour_of, problem, interest, units, level)
    )
    return contour, report.after(failure)


def _contour_of(
    problem: Problem, interest: Array, units: Array, level: Array, profile: Profile
) -> tuple[tuple[Contour, Report], Leads]:
    is_tested = xp.isin(np.arange(len(problem.start)), interest)

    def along(step: Array) -> tuple[Array, Array, Failure]:
        ray = _Ray(profile, is_tested, step)
        found = _cross(*detached((ray, xp.sqrt(level))))
        distance = found.tied(lambda d, at: at[1].t(d, at[0]) - at[2], (ray, level), np.float64(0))
        return ray.point(distance)[interest], found.mu, found.failure.at(found.fits.x, held=is_tested)

    steps, scales = _steps(detached(profile), interest, units)
    points, distances, failures = each(along, steps)
    misshapen = shape_failure(*detached((profile, is_tested, steps, distances, xp.sqrt(level))))
    best = implicit.location(problem.likelihood, problem.box, profile.best)[interest]
    on_rays = Failure.among(failures)
    deeper = select(on_rays.status == Status.DEEPER_MINIMUM, on_rays.x, misshapen.x)
    is_deeper = (on_rays.status == Status.DEEPER_MINIMUM) | (misshapen.status == Status.DEEPER_MINIMUM)
    leads = Leads(deeper[None], np.array([np.inf]), is_deeper[None])
    contour = Contour(points, best, None, Star(scales, units, distances))
    return (
        contour,
        Report(misshapen.then(on_rays).at(profile.best.x), few_events_about(problem, profile.best, interest)),
    ), leads


@staged
def sampled_contour(
    construction: SampledConstruction, problem: Problem, interest: Array, units: Array, level: Array
) -> tuple[Contour, Report]:
    """`level` is the asymptotic t, as a first guess. Its contour also tells whether rays will do."""
    fits, test = construction.hypotheses(problem), construction.test
    profile, rough = fits.observed, wilks_contour(problem, interest, units, level)[1].failure
    misshapen = Failure.when(rough.status == Status.NOT_STAR_SHAPED, Status.NOT_STAR_SHAPED, rough.x)
    fits = fits._replace(failure=fits.failure.then(misshapen))

    def along(step: Array) -> tuple[Array, Array, Array, Array, Failure]:
        ray = _Ray(profile, fits.problem.jointly, step)

        def probe(distance: Array) -> Probe:
            found = ray.fit(distance, profile.best.x, np.True_)
            truth, failure = fitted_truth(
                problem._replace(box=ray.box(distance)), found.x[problem.poi], found
            )
            truths = xp.where(fits.averaged, problem.start, xp.stack([truth, fits.best, fits.best]))
            tally = construction.tally(fits, truths)
            return (
                *rejection(test, 1.0, tally, tally.observed),
                tally.failed,
                failure.then(failure_of(tally, truths)),
            )

        found, failed, failure = search(probe, fits, xp.sqrt(level) + 0.5, 1.0, ray.end, ray.end > 0)
        return (
            ray.point(found.distance)[interest],
            xp.where(found.distance < ray.end, found.distance, np.inf),
            xp.nan_to_num(found.error / found.distance),
            failed,
            failure,
        )

    steps, scales = _steps(profile, interest, units)
    points, distances, errors, failed, failures = each(along, steps)
    source, failure = construction.source, fits.deciding(Failure.among(failures), failures.x)
    report = sampling_report(source, test, failure, xp.sum(failed), xp.median(errors) * source.is_random, 1.0)
    return Contour(points, profile.best.x[interest], errors, Star(scales, units, distances)), report
