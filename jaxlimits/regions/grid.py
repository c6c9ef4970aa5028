"""A region as a map on a grid."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from jaxlimits.batch.fingerprints import described, fingerprint
from jaxlimits.calculators.asymptotic.validity import few_events_about
from jaxlimits.calculators.base import Report
from jaxlimits.calculators.sampling.calculator import few_toys, precision_warnings, report_of
from jaxlimits.calculators.sampling.source import DataSource
from jaxlimits.errors import InputError, quoted, suggestion
from jaxlimits.fitting.held import placed
from jaxlimits.intervals.choice import Made
from jaxlimits.intervals.points import Fitted, fit_points, require_expectation, within_bounds
from jaxlimits.intervals.sampled import SampledConstruction
from jaxlimits.model.failure import Failure
from jaxlimits.model.inputs import floats, require, scalar
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Problem
from jaxlimits.model.provenance import provenance
from jaxlimits.numerics import implicit
from jaxlimits.numerics.status import Status
from jaxlimits.regions import table_toys
from jaxlimits.regions.maps import Chances, MapJob, null_truth, sampled_chances, wilks_chances
from jaxlimits.regions.stored import run_map
from jaxlimits.results.result import Bands
from jaxlimits.tracing.backend import is_eager, xp
from jaxlimits.tracing.trees import Array, namespace

MOST_POINTS = 1_000_000


class Run(NamedTuple):
    """The model and the data as they were given, and where the work is done and kept."""

    model: Model
    data: Any
    output: Any = None
    executor: Executor | None = None


def axes_from(grid: Any) -> dict[str, Array]:
    if not isinstance(grid, Mapping):
        raise InputError(
            'grid must be a dict of points by name, such as {"a": [0, 1, 2], "b": [1, 10, 100]}.'
        )
    axes = {name: floats(points, f"the grid of {quoted(name)}") for name, points in grid.items()}
    for name, axis in axes.items():
        if axis.ndim != 1 or len(axis) < 2:
            raise InputError(
                f"the grid of {quoted(name)} must list two or more points, such as np.linspace(0, 1, 40)."
            )
    if (size := np.prod([len(axis) for axis in axes.values()], dtype=float)) > MOST_POINTS:
        raise InputError(f"the grid has {size:,.0f} points, and the most is {MOST_POINTS:,}. Take fewer.")
    return axes


def checked_axes(made: Made, axes: list[Array]) -> tuple[list[Array], Problem]:
    problem, checked = made.problem, []
    for index, axis in zip(made.model.poi_coordinates().tolist(), axes, strict=True):
        axis, problem = within_bounds(axis, index, problem, made.names)
        ordered, name = namespace(axis).sort(axis), quoted(made.names.layout.label(index))
        valid = require(ordered[1:] > ordered[:-1], f"the grid of {name} holds a point twice.")
        problem = problem._replace(valid=problem.valid & valid)
        checked.append(axis)
    return checked, problem


def null_point(made: Made, expected: Any) -> tuple[Array | None, Problem]:
    """The tested parameters of the experiments that `expected` asks for."""
    problem, interest = made.problem, made.model.poi_coordinates().tolist()
    if expected is None or expected is False:
        return None, problem
    if expected is not True and not isinstance(expected, Mapping):
        raise InputError(f"expected must be True, or a dict of the true values, not {quoted(expected)}.")
    given, names, values = (
        {} if expected is True else expected,
        list(map(made.names.layout.label, interest)),
        [],
    )
    for name in set(given) - set(names):
        raise InputError(
            f"expected names {quoted(name)}, which is not on the grid. {suggestion(name, names)}"
        )
    if not isinstance(made.construction, SampledConstruction):
        require_expectation(problem)
    elif not isinstance(made.construction.source, DataSource):
        raise InputError("an expected region needs data sets. Use jl.Exact() or jl.Toys(...).")
    for name, index in zip(names, interest, strict=True):
        value = scalar(given[name], name) if name in given else made.model.parameter_roles.null[index]
        value, problem = within_bounds(value, index, problem, made.names)
        values.append(value)
    return xp.stack(values), problem


def _in_blocks(made: Made, run: Run, axes: list[Array], fitted: Fitted, null: Array | None) -> Chances:
    interest, source = made.model.poi_coordinates(), made.construction.source  # type: ignore[attr-defined]
    names, x, t = (
        [made.names.layout.label(int(i)) for i in interest],
        np.asarray(fitted.x),
        np.asarray(fitted.t),
    )

    def make_job() -> MapJob:
        tabled = None
        if table_toys.suits(made.model, made.problem, source):
            with np.errstate(all="ignore"):
                tabled = table_toys.TableToys.of(made.problem, source, interest, axes, fitted, null)
        return MapJob(run.model, run.data, made.calculator, fitted.profile.best, x, t, null, tabled)

    head: dict[str, Any] = {"settings": {"expected": None if null is None else null[interest].tolist()}}
    if run.output is not None:
        head["settings"] |= {
            "names": names,
            "shape": list(map(len, axes)),
            "calculator": described(made.calculator),
        }
        head["inputs"] = fingerprint(run.model.with_poi(names[0]), run.data)
        head |= provenance(run.model)
    return run_map(make_job, head, x[:, interest], t, run.output, run.executor)


def _sampled(
    made: Made, run: Run, axes: list[Array], fitted: Fitted, null: Array | None, cl: Array
) -> tuple[Array, Array, Report]:
    assert isinstance(made.construction, SampledConstruction)
    source = made.construction.source
    if is_eager():
        chances = _in_blocks(made, run, axes, fitted, null)
    else:
        chances = sampled_chances(made.construction, made.problem, fitted.profile, fitted.x, fitted.t, null)
    first = xp.argmax(chances.status != Status.OK)
    lost = Failure(chances.status[first], fitted.x[first], np.int32(0))
    # None out of n is not certainty.
    is_plain = source.is_random and not source.wants_best_fit
    error = xp.maximum(chances.error, 1 / source.capacity) if is_plain else chances.error
    worst = xp.max(xp.where(chances.p[:, 0] < 10 * (1 - cl), error, 0.0))
    codes = few_toys(source, 1 - cl) if source.is_random else precision_warnings(False, worst, 1 - cl)
    return chances.p, error, report_of(source.is_random, lost, xp.sum(chances.failed), codes)


def map_of(
    made: Made, run: Run, axes: list[Array], null: Array | None, cl: Array
) -> tuple[dict[str, Any], Report]:
    """The fields of the result that no level changes."""
    problem, interest = made.problem, made.model.poi_coordinates()
    points, is_sampled = (
        xp.stack(xp.meshgrid(*axes, indexing="ij"), -1),
        isinstance(made.construction, SampledConstruction),
    )
    fitted = fit_points(problem, interest, points)
    profile, shape, error = fitted.profile, points.shape[:-1], None
    if null is not None:
        null, failure = null_truth(problem, profile, placed(profile.best.x, interest, null))
        fitted = fitted._replace(failure=fitted.failure.then(failure))
    if is_sampled and not (is_eager() and fitted.failure.status != Status.OK):
        p, error, report = _sampled(made, run, axes, fitted, null, cl)
    else:
        p, failure = wilks_chances(problem, interest, points, fitted, None if is_sampled else null)
        report = Report(failure, few_events_about(problem, profile.best, interest))
    # Far from the region, a bound of a nuisance parameter changes nothing.
    deciding = xp.where(p[:, :1] >= (1 - cl) / 2, fitted.x, profile.best.x)
    held = problem.jointly | (made.construction.source.averaged if is_sampled else False)  # type: ignore[attr-defined]
    failure = fitted.failure.then(report.failure).at(profile.best.x, held=held & ~problem.jointly)
    fields = {
        "best_fit": implicit.location(problem.likelihood, problem.box, profile.best)[interest],
        "p_value": p[:, 0].reshape(shape),
        "p_value_error": None if error is None else error.reshape(shape),
        "t": fitted.t.reshape(shape),
        "axes": axes,
        "expected": Bands(*p[:, 1:].T.reshape(-1, *shape)) if p.shape[1] > 1 else None,
    }
    return fields, report._replace(failure=failure.at(deciding, held=held))
