"""How far the fit moves and narrows each constrained parameter."""

from typing import Any

import numpy as np

from jaxlimits.checks.fitted import Fitted, constrained_coordinates, labels_of, prefit
from jaxlimits.errors import InputError
from jaxlimits.likelihood.binding import bind, free_coordinates
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.trees import Array
from jaxlimits.results.display import Row, columns
from jaxlimits.results.result import Result, result_class, static


@result_class
class PullResult(Result):
    """The result of `jl.pulls`. θ₀ and Δθ are the peak and the width of a constraint or prior.

    Attributes:
        pull: (θ̂ − θ₀)/Δθ for each of `names`. NaN for a flat prior, and the θ of κ^θ for a log-normal one.
        constraint: The fitted error over Δθ.
        names: The free parameters that have a constraint or a prior, element by element.
    """

    pull: Array
    constraint: Array
    names: tuple[str, ...] = static()
    _title = "Pulls and constraints, in units of the pre-fit error"

    def _rows(self) -> list[Row]:
        return columns(
            ("parameter", "pull", "constraint"), self.names, self.pull, self.constraint, spec=".2f"
        )


def pulls(model: Model, data: Any) -> PullResult:
    """How far the fit moves and narrows each free parameter that has a prior or a constraint.

    Args:
        model: A model with priors, or a workspace.
        data: The observed data.

    Returns:
        A `PullResult`.

    Example:
        >>> model = jl.models.counting(background=100.0, background_error=10.0)
        >>> print(jl.pulls(model, 80).pull.round(2))
        [-1.06]
    """
    problem, names = bind(model, data, needs_poi=0)
    chosen = free_coordinates(model, problem)
    chosen = chosen[constrained_coordinates(model)[chosen]]
    if not len(chosen):
        raise InputError(
            "no parameter has a pull. Give the constrained ones a prior, as in jl.Parameter(prior=...)."
        )
    fitted = Fitted.of(model, problem)
    (centre, width), (covariance, warning_codes) = prefit(model, fitted), fitted.covariance()
    shift = fitted.x - centre
    if (in_log := model.parameter_priors.logarithmic(model.parameter_layout)).any():
        ratio = xp.where(in_log, fitted.x, 1.0) / xp.where(in_log, centre, 1.0)
        shift = xp.where(in_log, fitted.x * xp.log(ratio), shift)
    result = PullResult(
        pull=(shift / width)[chosen],
        constraint=(covariance.errors / width)[chosen],
        names=labels_of(model, chosen),
        status=fitted.found.status,
        _warning_codes=warning_codes,
    )
    return conclude(result, fitted.failure, problem._replace(poi=np.int32(-1)), names)
