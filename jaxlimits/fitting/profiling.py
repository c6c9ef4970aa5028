"""The profile likelihood ratio on given values of the parameters of interest."""

from typing import Any

import numpy as np

from jaxlimits.errors import InputError
from jaxlimits.fitting.held import placed, profiled
from jaxlimits.fitting.profile import Profile, lowest_fit
from jaxlimits.model.binding import bind, starts_from
from jaxlimits.model.failure import Failure, conclude
from jaxlimits.model.inputs import floats, require
from jaxlimits.model.model import Model, Poi
from jaxlimits.model.problem import Problem
from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.status import Status
from jaxlimits.results.display import Row, text
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.backend import with_searches, xp
from jaxlimits.tracing.trees import Array, Value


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


@with_searches
def _profile(
    problem: Problem, interest: Array, points: Array, starts: Array
) -> tuple[Minimum, Minimum, Array, Array]:
    best = lowest_fit(problem, problem.box, starts)
    profile = Profile.about(problem, best)
    is_held = xp.any(interest[:, None] == np.arange(len(problem.start)), axis=0)
    profile, fits, t, x = profiled(profile, is_held, placed(best.x, interest, points))
    return profile.best, fits, t, xp.where(fits.ok[:, None], x, np.nan)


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
    shape = values.shape[:-1] if len(interest) > 1 else values.shape
    points = values.reshape(*(shape or (1,)), len(interest))
    best, fits, t, x = _profile(problem, interest, points, starts_from(model, problem.start, problem.box))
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
