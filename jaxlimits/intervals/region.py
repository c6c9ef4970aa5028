"""Confidence regions of several parameters."""

from typing import Any

import numpy as np

from jaxlimits.arguments import calculator_from, with_interest
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator
from jaxlimits.errors import InputError
from jaxlimits.intervals.choice import construct
from jaxlimits.intervals.contours import directions, sampled_contour, wilks_contour
from jaxlimits.intervals.interval import ONE_SIGMA
from jaxlimits.likelihood.failure import conclude
from jaxlimits.likelihood.inputs import scalar, whole_number
from jaxlimits.likelihood.model import Model
from jaxlimits.methods import FeldmanCousins, Wilks, name_of
from jaxlimits.numerics import tails
from jaxlimits.numerics.backend import xp
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.rules import without_derivative
from jaxlimits.numerics.trees import Array
from jaxlimits.results.display import Row, percent, text
from jaxlimits.results.result import Result, result_class, static


@result_class
class RegionResult(Result):
    """A confidence region.

    Attributes:
        contour: A row for each point of the boundary, and a column for each of `names`. For two parameters
            the points go round the best fit in order.
        at_bound: Which entries of `contour` are a parameter's bound, and not where the test rejects.
        best_fit: That of each parameter.
        lower: The least value of each on the boundary.
        upper: The greatest.
        threshold: The χ² quantile; None for sums and toys.
        error: The relative error of each point's distance from the best fit; None for Wilks's method.
        failed_toys: How many toys were left out because a fit failed; None without toys.
        cl: The confidence level.
        names: Those of the parameters.
        method: The name of the method.
        calculator: A few words on how it was computed.
    """

    contour: Array
    at_bound: Array
    best_fit: Array
    lower: Array
    upper: Array
    threshold: Array | None
    error: Array | None
    failed_toys: Array | None
    cl: Array
    names: tuple[str, ...] = static()
    method: str = static()
    calculator: str = static()

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"Region at {percent(self.cl)} CL ({self.method}; {self.calculator})"

    def _rows(self) -> list[Row]:
        columns = (np.asarray(column).T for column in (self.best_fit, self.lower, self.upper))
        rows = [(name, *map(text, values)) for name, *values in zip(self.names, *columns, strict=True)]
        return [("parameter", "best fit", "from", "to"), *rows]


def region(
    model: Model,
    data: Any,
    cl: Any = ONE_SIGMA,
    *,
    method: Wilks | FeldmanCousins | None = None,
    calculator: Calculator | None = None,
    parameters: tuple[str, ...] | None = None,
    points: int = 64,
) -> RegionResult:
    """The boundary of the joint confidence region of several parameters.

    It is found on rays from the best fit, so a part that they cannot reach directly is missed. Wilks, Ann.
    Math. Stat. 9 (1938) 60; Feldman and Cousins, Phys. Rev. D 57 (1998) 3873.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        cl: The confidence level.
        method: `jl.Wilks()` (default), or `jl.FeldmanCousins()` with a sum or toys.
        calculator: `jl.Asymptotic()` (default), `jl.Exact()`, `jl.Toys(...)`, or an object of your own with
            the methods `tails` and `joint_tail`.
        parameters: Their names, if they are not the parameters of interest.
        points: The number of rays.

    Returns:
        A `RegionResult`, with the boundary as `contour`.

    Example:
        >>> result = jl.region(jl.models.on_off(1.0), {"n": 50, "m": 20}, 0.95, parameters=("s", "b"))
        >>> print(f"{result.threshold:.2f}", result.contour.shape)
        5.99 (64, 2)
    """
    method, is_sampled = (
        Wilks() if method is None else method,
        not isinstance(calculator_from(calculator), Asymptotic),
    )
    if not (
        isinstance(method, FeldmanCousins) and method._is_plain if is_sampled else isinstance(method, Wilks)
    ):
        raise InputError("a region takes jl.Wilks(), or jl.FeldmanCousins() with jl.Exact() or jl.Toys(...).")
    model, cl = with_interest(model, parameters), scalar(cl, "cl")
    size = len(model.poi_coordinates()) if isinstance(model, Model) else 2
    if size < 2:
        raise InputError(
            'a region needs several parameters. Name them with parameters=("a", "b"), or use jl.interval.'
        )
    units = directions(size, whole_number(points, "points", 2 * size, 100_000))
    model, problem, names, _, description, construction = construct(
        model, data, cl, method, calculator, jointly=True
    )
    interest = model.poi_coordinates()
    inputs = problem, interest, units, tails.chi2_quantile(cl, np.float64(len(interest)))
    with progress():
        if is_sampled:
            contour, report = without_derivative(sampled_contour, "this region", construction, *inputs)
        else:
            contour, report = wilks_contour(*inputs)
    lower, upper = (end[interest] for end in problem.box)
    is_tested = np.isin(np.arange(len(problem.start)), interest)
    column = np.argmax(interest[:, None] == np.arange(len(is_tested)), axis=0)
    reached = xp.where(
        is_tested & xp.isfinite(contour.points[:, column]), contour.points[:, column], problem.start
    )
    result = RegionResult(
        contour=contour.points,
        at_bound=xp.isfinite(contour.points) & ((contour.points <= lower) | (contour.points >= upper)),
        best_fit=contour.best,
        lower=xp.min(contour.points, axis=0),
        upper=xp.max(contour.points, axis=0),
        threshold=None if is_sampled else inputs[-1],
        error=contour.errors,
        cl=cl,
        names=tuple(names.layout.label(int(index)) for index in interest),
        method=name_of(method),
        calculator=description,
        **report.fields(),
    )
    return conclude(result, report.failure.at(reached, held=~is_tested), problem, names)
