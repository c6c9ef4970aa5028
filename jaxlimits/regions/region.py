"""Confidence regions of several parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jaxlimits.arguments import calculator_from, with_interest
from jaxlimits.batch.executors import executor_from
from jaxlimits.calculators.asymptotic.calculator import Asymptotic
from jaxlimits.calculators.base import Calculator, Report
from jaxlimits.choosing import automatic
from jaxlimits.errors import InputError
from jaxlimits.files.text import FilePath
from jaxlimits.fitting.held import placed
from jaxlimits.intervals.choice import Made, construct
from jaxlimits.intervals.interval import ONE_SIGMA
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.methods import FeldmanCousins, Wilks, for_calculator, name_of
from jaxlimits.model.failure import Failure, conclude
from jaxlimits.model.inputs import scalar, whole_number
from jaxlimits.model.model import Model, poi_names
from jaxlimits.model.problem import Problem
from jaxlimits.numerics import tails
from jaxlimits.numerics.progress import progress
from jaxlimits.numerics.status import Status
from jaxlimits.regions.grid import Run, axes_from, checked_axes, map_of, null_point
from jaxlimits.regions.rays import Contour, directions, sampled_contour, wilks_contour
from jaxlimits.regions.refining import Map
from jaxlimits.regions.result import RegionResult, fields_at, surface_of
from jaxlimits.tracing.backend import is_eager, xp
from jaxlimits.tracing.rules import without_derivative
from jaxlimits.tracing.shortcuts import refuse_tracing
from jaxlimits.tracing.trees import Array

if TYPE_CHECKING:
    from distributed import Client

_FAILURES_OF_RAYS = Status.NOT_STAR_SHAPED, Status.DEEPER_MINIMUM, Status.SEARCH_FAILED


def _on_grid(
    made: Made, run: Run, axes: list[Array], null: Array | None, cl: Array, bounds: Array
) -> tuple[dict[str, Any], Report]:
    def mapped(construction: Any, problem: Any, *inputs: Any) -> tuple[dict[str, Any], Report]:
        return map_of(made._replace(construction=construction, problem=problem), run, *inputs)

    inputs = made.construction, made.problem, axes, null, cl
    if isinstance(made.construction, SampledConstruction):
        fields, report = without_derivative(mapped, "this region", *inputs)
    else:
        fields, report = mapped(*inputs)
    return fields | fields_at(axes, fields["p_value"], fields["t"], cl, bounds), report


def _own_grid(
    problem: Problem, interest: Array, contour: Contour, report: Report, level: Array
) -> tuple[list[np.ndarray] | None, Report]:
    """The axes of a map of the region, unless the rays reach all of it; and else their report."""
    have_failed = report.failure.status in _FAILURES_OF_RAYS
    # Rates that are linear in each parameter give no islands.
    needs_check = report.failure.status == Status.OK and problem.likelihood.has_flat_spots
    first = Map.about(problem, interest, contour.best, np.sqrt(level)) if have_failed or needs_check else None
    if first is None or (not have_failed and first.agrees_with(contour)):
        return None, report
    misshapen = Failure.when(np.True_, Status.NOT_STAR_SHAPED, placed(problem.start, interest, contour.best))
    return first.resolving_axes(), report._replace(failure=report.failure.then(misshapen))


def _on_rays(
    made: Made, run: Run, units: Array, cl: Array, level: Array, bounds: Array
) -> tuple[dict[str, Any], Report]:
    problem, interest = made.problem, made.model.poi_coordinates()
    inputs = problem, interest, units, level
    if isinstance(made.construction, SampledConstruction):
        contour, report = without_derivative(sampled_contour, "this region", made.construction, *inputs)
    else:
        contour, report = wilks_contour(*inputs)
        if is_eager() and len(interest) == 2:
            with np.errstate(all="ignore"):
                axes, report = _own_grid(problem, interest, contour, report, level)
                if axes is not None:
                    fields, report = _on_grid(made, run, list(axes), None, cl, bounds)
                    outline = surface_of(list(axes), fields["p_value"], fields["t"], cl).polygon()
                    return fields | {"contour": outline}, report
    points = contour.points
    reached = placed(problem.start, interest, xp.where(xp.isfinite(points), points, contour.best))
    fields = {"contour": points, "best_fit": contour.best, "error": contour.errors, "_star": contour.star}
    fields |= {"lower": xp.min(points, axis=0), "upper": xp.max(points, axis=0), "cl": cl}
    failure = report.failure.at(reached, held=~problem.jointly)
    return fields | {"is_open": xp.any(xp.isinf(points))}, report._replace(failure=failure)


def _method_for(method: Any, is_asymptotic: bool) -> Any:
    """With the formulae, Feldman and Cousins' ranking of points is Wilks's method."""
    is_plain = isinstance(method, FeldmanCousins) and method._is_plain
    return Wilks() if is_asymptotic and is_plain else for_calculator(method, is_asymptotic)


@automatic(method=_method_for)
def region(
    model: Model,
    data: Any,
    cl: Any = ONE_SIGMA,
    *,
    grid: Mapping[str, ArrayLike] | None = None,
    method: Wilks | FeldmanCousins | None = None,
    calculator: Calculator | None = None,
    parameters: tuple[str, ...] | None = None,
    points: int = 64,
    expected: bool | Mapping[str, ArrayLike] = False,
    output: FilePath | None = None,
    executor: "Executor | Client | None" = None,
) -> RegionResult:
    """The joint confidence region of several parameters.

    With `grid`, each of its points is tested, and the region may have any shape. Without, the boundary is
    found on rays from the best fit. If those do not reach all of it, a plain call by Wilks's method on two
    parameters takes a grid that refines itself, and any other fails. Wilks, Ann. Math. Stat. 9 (1938) 60;
    Feldman and Cousins, Phys. Rev. D 57 (1998) 3873, section V B.

    Args:
        model: The model.
        data: The observed data, in the form that the model takes.
        cl: The confidence level. The result's `at` gives other levels of a grid.
        grid: The points of each parameter, by its name: up to a million in all, spaced in any way. All other
            parameters are fitted.
        method: `jl.Wilks()`, or `jl.FeldmanCousins()` with a sum or toys. By default the calculator decides.
        calculator: `jl.Auto()` (default), `jl.Asymptotic()`, `jl.Exact()`, `jl.Toys(...)`, or an object of
            your own with the methods `tails` and `joint_tail`.
        parameters: Without a grid, their names, if they are not the parameters of interest.
        points: The number of rays.
        expected: Whether to add the sensitivity on the grid, from experiments with each of its parameters at
            zero, or at the bound nearest to that. A dict gives other true values.
        output: For a Feldman-Cousins grid, a file that gets the points as they finish. The same call resumes
            from it.
        executor: For such a grid, a `concurrent.futures.Executor` or a Dask client. By default, this process.

    Returns:
        A `RegionResult`, with its boundary as `lines`, and on a grid with `p_value` and `accepted`.

    Example:
        >>> model, data = jl.models.on_off(1.0), {"n": 50, "m": 20}
        >>> result = jl.region(model, data, 0.95, parameters=("s", "b"))
        >>> print(f"{result.threshold:.2f}", result.contour.shape, result.contains({"s": 25, "b": 22}))
        5.99 (64, 2) True
        >>> print(jl.region(model, data, 0.95, grid={"s": [0, 30, 60], "b": [20, 40]}).p_value.round(3))
        [[0.    0.001]
         [1.    0.   ]
         [0.002 0.   ]]
    """
    method = Wilks() if method is None else method
    is_sampled = not isinstance(calculator_from(calculator), Asymptotic)
    if not (
        isinstance(method, FeldmanCousins) and method._is_plain if is_sampled else isinstance(method, Wilks)
    ):
        raise InputError("a region takes jl.Wilks(), or jl.FeldmanCousins() with jl.Exact() or jl.Toys(...).")
    given = None if grid is None else axes_from(grid)
    if given is not None and parameters is not None and set(poi_names(parameters)) != set(given):
        raise InputError("parameters and grid name different parameters. Leave parameters out.")
    if given is None and expected is not False and expected is not None:
        raise InputError("an expected region needs grid={...}.")
    if output is not None or executor is not None:
        if given is None or not is_sampled:
            raise InputError(
                "output and executor are for a grid with jl.FeldmanCousins(), and toys or a sum."
            )
        refuse_tracing("a map with output or an executor cannot be traced. Leave those out.")
    model, cl = with_interest(model, parameters if given is None else tuple(given)), scalar(cl, "cl")
    size = (
        len(given) if given is not None else len(model.poi_coordinates()) if isinstance(model, Model) else 2
    )
    if size < 2:
        raise InputError(
            'a region needs several parameters. Name them with parameters=("a", "b") or in grid, or use '
            "jl.interval."
        )
    units = directions(size, whole_number(points, "points", 2 * size, 100_000))
    run = Run(model, data, output, executor_from(executor))
    made = construct(model, data, cl, method, calculator, jointly=True)
    interest = made.model.poi_coordinates()
    bounds = xp.stack([end[interest] for end in made.problem.box])
    if given is not None:
        axes, problem = checked_axes(made, list(given.values()))
        null, problem = null_point(made._replace(problem=problem), expected)
        fields, report = _on_grid(made := made._replace(problem=problem), run, axes, null, cl, bounds)
    level = tails.chi2_quantile(cl, np.float64(size))
    if given is None:
        with progress():
            fields, report = _on_rays(made, run, units, cl, level, bounds)
        contour = fields["contour"]
        fields["at_bound"] = xp.isfinite(contour) & ((contour <= bounds[0]) | (contour >= bounds[1]))
    result = RegionResult(
        **fields,
        threshold=None if is_sampled else level,
        names=tuple(made.names.layout.label(int(index)) for index in interest),
        method=name_of(method),
        calculator=made.description,
        _limits=bounds,
        **report.fields(),
    )
    return conclude(result, report.failure, made.problem, made.names)
