"""How far the fit moves and narrows each constrained parameter."""

from typing import Any

import numpy as np

from jaxlimits.checks.fitted import Fitted, constrained_coordinates, labels_of, prefit
from jaxlimits.errors import InputError
from jaxlimits.likelihood.binding import bind, free_coordinates
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.model import Model
from jaxlimits.numerics.trees import Value
from jaxlimits.results.display import Row, columns
from jaxlimits.results.result import Result, result_class, static


@result_class
class PullResult(Result):
    """For each of `names`, `pull` is (fitted − prefit)/σ and `constraint` is the fitted error over σ.

    The pre-fit value and σ are the peak and the width of the constraint or prior. A flat prior gives NaN.
    """

    pull: Value
    constraint: Value
    names: tuple[str, ...] = static()
    _title = "Pulls and constraints, in units of the pre-fit error"

    def _rows(self) -> list[Row]:
        return columns(
            ("parameter", "pull", "constraint"), self.names, self.pull, self.constraint, spec=".2f"
        )


def pulls(model: Model, data: Any) -> PullResult:
    """The pulls of the free parameters that have a prior, or a constraint in a workspace.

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
    result = PullResult(
        pull=((fitted.x - centre) / width)[chosen],
        constraint=(covariance.errors / width)[chosen],
        names=labels_of(model, chosen),
        status=fitted.found.status,
        _warning_codes=warning_codes,
    )
    return conclude(result, fitted.failure, problem._replace(poi=np.int32(-1)), names)
