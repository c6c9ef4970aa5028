"""The profile likelihood ratio on given values of the parameters of interest."""

from typing import Any

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.fitting.curve import CAREFUL, THOROUGH, lowest_fit
from jaxlimits.model.binding import bind, starts_from
from jaxlimits.model.failure import Failure, conclude
from jaxlimits.model.inputs import floats, require
from jaxlimits.model.model import Model, Poi
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import implicit
from jaxlimits.numerics.minimum import SAME_DEPTH, Minimum
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.search.minimise import minimise
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.backend import detached, each, scan, search, select, staged, take, xp
from jaxlimits.tracing.trees import Array, Value

_THOROUGH_POINTS = 5


@result_class
class ProfileResult(Result):
    """What `profile` gives.

    Attributes:
        values: The points, as they were given.
        t: −2 ln λ at each, and inf where the likelihood is zero.
        params: The fit at each, in the structure of the model's parameters.
        names: The parameters of interest.
    """

    values: Value
    t: Value
    params: Any
    names: tuple[str, ...] = static()
    _title = "Profile likelihood"

    def _rows(self) -> list[Row]:
        if self.status.ndim or self.t.ndim != 1:
            return [("values", text(self.values)), ("t", text(self.t))]
        pairs = zip(np.asarray(self.values), np.asarray(self.t), strict=True)
        return [("value", "t"), *((text(value), text(t)) for value, t in pairs)]


def _fixed_at(box: Box, interest: Array, point: Array) -> Box:
    for i in range(len(interest)):
        box = box.fix(interest[i], point[i])
    return box


@search
def _search(problem: Problem, interest: Array, points: Array, starts: Array) -> tuple[Minimum, Minimum]:
    likelihood, box, start, poi = problem[:4]
    best = lowest_fit(problem, box, starts)

    def fit_next(previous: Minimum, item: tuple[Array, Array]) -> tuple[Minimum, Minimum]:
        held, starts = _fixed_at(box, interest, item[0]), xp.stack([previous.x, start])
        terrain = problem.terrain.beside(previous)
        found = minimise(likelihood, held, starts, poi, terrain=terrain, effort=item[1])
        return select(found.ok, found, best), found

    def fit_back(following: Minimum, item: tuple[Array, Minimum]) -> tuple[Minimum, Minimum]:
        """A valley that showed late may be the deeper one at earlier points too."""
        held, tries = _fixed_at(box, interest, item[0]), xp.where(following.has_second_minimum, 2, 0)
        starts = xp.stack([following.x, following.rival])
        again = minimise(likelihood, held, starts, poi, tries, terrain=problem.terrain)
        found = select(again.ok & (again.value < item[1].value - SAME_DEPTH), again, item[1])
        seen = select(found.has_second_minimum, found, following)
        return select(found.ok, found.in_place_of(seen), following), found

    # A few points, the ends among them, are searched thoroughly.
    efforts = np.full(len(points), CAREFUL)
    efforts[np.linspace(0, len(points) - 1, _THOROUGH_POINTS).round().astype(int)] = THOROUGH
    last, fits = scan(fit_next, best, (points, efforts))
    if len(points) > 1:
        backwards = np.arange(len(points))[::-1]
        fits = take(scan(fit_back, last, take((points, fits), backwards))[1], backwards)
    inside = xp.all((box.lower[interest] <= points) & (points <= box.upper[interest]), axis=1)
    values = xp.where(inside, fits.value, np.inf)
    undercut = xp.min(values) < best.value - SAME_DEPTH
    again = lowest_fit(problem, box, fits.x[xp.argmin(values)][None], xp.where(undercut, 1, 0))
    return select(undercut, again, best), fits


@staged
def _ratios(
    problem: Problem, interest: Array, points: Array, best: Minimum, fits: Minimum
) -> tuple[Array, Array]:
    likelihood, box = problem[:2]
    lowest = implicit.depth(likelihood, box, best)

    def at(item: tuple[Value, Minimum]) -> tuple[Value, Value]:
        point, found = item
        # Where the likelihood is zero, the free fit stands in, to keep the derivatives finite.
        ok, (held, found) = found.ok, select(found.ok, (_fixed_at(box, interest, point), found), (box, best))
        t = 2 * (implicit.depth(likelihood, held, found) - lowest)
        t = xp.where((t < 0) & (t > -4 * SAME_DEPTH), t - detached(t), t)
        return xp.where(ok, t, np.inf), xp.where(ok, implicit.location(likelihood, held, found), np.nan)

    return each(at, (points, fits))


def profile(model: Model, data: Any, values: Any, *, parameter: Poi = None) -> ProfileResult:
    """t = −2 ln λ with the parameter of interest fixed at each of `values`, and the rest fitted.

    Args:
        model: A model with one or more parameters of interest.
        data: The observed data.
        values: An array of any shape. For several parameters of interest, its last axis runs over them.
            A value outside the bounds is used as it is, so t can be negative there.
        parameter: The name to profile in place of the parameter of interest, or several.

    Returns:
        t and the fitted parameters, in the shape of the points.

    Example:
        >>> print(jl.profile(jl.models.gaussian(1.0), 1.0, [0.0, 1.0, 3.0]).t.round(6))
        [1. 0. 4.]
    """
    if parameter is not None and isinstance(model, Model):
        model = model.with_poi(parameter)
    problem, names = bind(model, data, needs_poi=None)
    interest, values = model.poi_coordinates(), floats(values, "values")
    if len(interest) > 1 and values.shape[-1:] != interest.shape:
        raise InputError(f"the last axis of values must hold the {len(interest)} parameters of interest.")
    if not values.size:
        raise InputError("values is empty.")
    problem = problem._replace(valid=problem.valid & require(abs(values) < np.inf, "values must be finite."))
    shape, points = (
        values.shape[:-1] if len(interest) > 1 else values.shape,
        values.reshape(-1, len(interest)),
    )

    best, fits = _search(
        *detached((problem, interest, points, starts_from(model, problem.start, problem.box)))
    )
    t, x = _ratios(problem, interest, points, best, fits)
    failure = Failure.of(best).then(Failure.among(Failure.of(fits, fits.status == Status.ZERO_LIKELIHOOD)))
    failure = failure.at(best.x).at(x, held=np.isin(np.arange(len(best.x)), interest))
    params = names.layout.unpack(x.reshape(*shape, -1))
    result = ProfileResult(
        values=values,
        t=t.reshape(shape),
        params=params,
        names=tuple(names.layout.label(int(index)) for index in interest),
        status=best.status,
        _warning_codes=np.int32(0),
    )
    return conclude(result, failure, problem, names)
