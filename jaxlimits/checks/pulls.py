"""How far the fit moves and narrows each constrained parameter."""

from typing import Any

import numpy as np

from jaxlimits.checks.estimates import estimate
from jaxlimits.checks.fitted import constrained_coordinates, labels_of, prefit, pulls_at
from jaxlimits.errors import InputError
from jaxlimits.fitting.fit import FitResult
from jaxlimits.model.binding import bind, free_coordinates
from jaxlimits.model.failure import conclude
from jaxlimits.model.model import Model
from jaxlimits.results.display import Row, columns
from jaxlimits.results.result import Result, result_class, static
from jaxlimits.tracing.trees import Array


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


def pulls(model: Model, data: Any, *, fit: FitResult | None = None) -> PullResult:
    """How far the fit moves and narrows each free parameter that has a prior or a constraint.

    Args:
        model: A model with priors, or a workspace.
        data: The observed data.
        fit: A result of `jl.fit`, such as one without signal, or of the control regions alone. By default
            the best fit.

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
    found = estimate(model, problem, fit)
    if not len(chosen := chosen[found.is_fitted[chosen]]):
        raise InputError("the fit has none of the constrained parameters of the model, so there is no pull.")
    pull, constraint = pulls_at(model, found.x, found.errors, prefit(model, found.x, problem.data))
    result = PullResult(
        pull=pull[chosen],
        constraint=constraint[chosen],
        names=labels_of(model, chosen),
        status=found.failure.status,
        _warning_codes=found.warning_codes,
    )
    return conclude(result, found.failure, problem._replace(poi=np.int32(-1)), names)
