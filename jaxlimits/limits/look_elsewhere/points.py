"""The global p-value of separate signal points that are tested on the same data."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.calculators.sampling.hypotheses import Hypotheses
from jaxlimits.calculators.toys.calculator import Toys
from jaxlimits.calculators.toys.draws import Draws
from jaxlimits.calculators.toys.reweighting import MOST_FAILED
from jaxlimits.errors import ComputationError, InputError, quoted
from jaxlimits.fitting.minimise import minimise
from jaxlimits.limits.look_elsewhere import excursions
from jaxlimits.limits.look_elsewhere.discovery import TRACE_OF_SIGNAL
from jaxlimits.limits.look_elsewhere.excursions import Exceedance, Tail
from jaxlimits.model.binding import bind
from jaxlimits.model.family import Family
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Likelihood, Problem, asimov_at, given
from jaxlimits.model.unbinned.events import is_events
from jaxlimits.numerics.batches import in_chunks, map_used
from jaxlimits.statistics.definitions import STATISTICS, TIE
from jaxlimits.statistics.evaluation import evaluate, trial_of
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, put

MOST_POINTS = 2000
# Of all the common toys together.
_MOST_NUMBERS = 2 * 10**8
# The toys that measure the correlation of the points. They are not fitted.
_UNFITTED_TOYS = 4000
_DRAWS = 8192


def points_of(models: Any, data: Any) -> dict[str, tuple[Model, Any]]:
    """Each model with its data, by the name of its point."""
    if isinstance(models, Family):
        if data is not None:
            raise InputError("the points of a family bring their own data. Leave out the second argument.")
        items: Any = models.points.items()
    else:
        items = models.items() if isinstance(models, Mapping) else list(enumerate(models))
    if not 0 < len(items) <= MOST_POINTS:
        raise InputError(f"a significance takes 1 to {MOST_POINTS:,} signal points, not {len(items):,}.")
    if isinstance(models, Family):
        return {name: models.make(*point.arguments) for name, point in items}
    points = {}
    for name, item in items:
        match item:
            case Model() if data is not None:
                points[str(name)] = item, data
            case (Model() as model, own) if data is None:
                points[str(name)] = model, own
            case _:
                raise InputError(
                    f"the point {quoted(name)} must be a jl.Model, with the common data as the second "
                    "argument, or a pair of a model and its data, with no second argument."
                )
    if len(points) < len(items):
        raise InputError("two signal points have the same name.")
    return points


class Point(NamedTuple):
    name: str
    model: Model
    problem: Problem
    columns: np.ndarray  # where its data lie among those of all points


def _flat(data: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
    return np.concatenate(
        [np.reshape(leaf, (*leading, -1)) for leaf in jax.tree.leaves(data)], -1, dtype=float
    )


def aligned(points: dict[str, tuple[Model, Any]]) -> list[Point]:
    """Data of one name are one datum. A point may have more, such as those of its own systematics."""
    columns: dict[tuple[str, int], int] = {}
    observed, found = np.zeros(0), []
    for name, (model, data) in points.items():
        try:
            problem = bind(model, data)[0]
        except InputError as error:
            raise InputError(f"the point {quoted(name)}: {error}") from None
        if not model.own_capabilities().sample:
            raise InputError(
                f"the point {quoted(name)}: common toys need a model with sample=..., or one made by "
                "Model.from_distributions."
            )
        names, values, repeats = model.datum_names(problem.data), _flat(problem.data), dict[str, int]()
        own = np.zeros(len(names), int)
        for index, datum in enumerate(names):
            # A channel may have the name of a systematic.
            repeats[datum] = repeats.get(datum, 0) + 1
            own[index] = columns.setdefault((datum, repeats[datum]), len(columns))
        observed = np.append(observed, values[own >= len(observed)])
        if not (is_same := np.isclose(observed[own], values, rtol=1e-9, atol=0)).all():
            index = int(np.argmin(is_same))
            raise InputError(
                f"the point {quoted(name)} has {values[index]:g} for {quoted(names[index])}, and an earlier "
                f"one has {observed[own[index]]:g}. A global significance needs common data."
            )
        found.append(Point(name, model, problem, own))
    return found


class CommonToys:
    """Data sets without signal. Each datum is drawn by the first point that has it, at that point's fit."""

    def __init__(self, points: list[Point], toys: Toys) -> None:
        width = 1 + max(point.columns.max() for point in points)
        if toys.n * width > _MOST_NUMBERS:
            raise InputError(
                f"{toys.n:,} common toys of {width:,} data each need too much memory. "
                f"Use at most {_MOST_NUMBERS // width:,}, or bin the data."
            )
        self.points, self.size, self._table = points, toys.n, np.zeros((toys.n, width))
        self._fits: list[tuple[Draws, Hypotheses]] = []
        filled = 0
        for index, point in enumerate(points):
            key = jax.random.fold_in(toys.key, index)
            source = Toys(toys.n, key, nuisance=toys.nuisance, first=toys.first)._source(
                point.model, point.problem
            )[0]
            self._fits.append((source, fits := Hypotheses.of(point.problem, source)))
            if (is_new := point.columns >= filled).any():
                drawn = source.population(point.problem, fits.background).map(
                    lambda _, data, used: data, None
                )
                self._table[:, point.columns[is_new]] = _flat(drawn, (toys.n,))[:, is_new]
                filled += is_new.sum()

    def _mapped(self, program: Any, shared: Any, index: int) -> np.ndarray:
        """`program(shared, data sets, used)` of all toys, in the form that a point takes."""
        point, batching = self.points[index], self._fits[index][0].batching
        leaves, structure = jax.tree.flatten(point.problem.data)
        columns = np.split(point.columns, np.cumsum([leaf.size for leaf in leaves])[:-1])

        def rows(shared: Any, indices: Array, used: Array) -> Array:
            table = self._table[np.minimum(indices, self.size - 1)]
            parts = zip(leaves, columns, strict=True)
            data = [table[:, own].reshape(len(table), *leaf.shape).astype(leaf.dtype) for leaf, own in parts]
            return program(shared, jax.tree.unflatten(structure, data), used)

        return in_chunks(rows, shared, self.size, self.size, batching)

    def q0(self, index: int) -> tuple[float, np.ndarray]:
        """At one point: of the observed data, and of each toy."""
        (source, fits), statistic = self._fits[index], STATISTICS["q0"]
        problem, null = fits.problem, fits.at(fits.problem.null)[0]
        trial = trial_of(problem, statistic, null, source.batching)

        def signed(trial: Any, data: Any, used: Array, is_observed: bool = False) -> Array:
            return evaluate(trial, (data, np.full(len(jax.tree.leaves(data)[0]), is_observed)), used).signed

        rows = source.batching.for_rows(self.size).chunk
        data = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (rows, *np.shape(leaf))), problem.data)
        values = np.append(signed(trial, data, np.array(1), True)[0], self._mapped(signed, trial, index))
        values = np.asarray(statistic.reported(statistic.of_signed(values)))
        return values[0], values[1:]

    def scores(self, index: int) -> np.ndarray:
        """Of each toy, the slope of the profile at no signal: its local Z, but for a factor."""
        fits = self._fits[index][1]
        problem, x = fits.problem, fits.background
        likelihood = (
            asimov_at(problem.likelihood, x) if problem.likelihood.has_expectation else problem.likelihood
        )
        box = problem.box.fix(problem.poi, problem.null)
        fit = partial(minimise, likelihood, probe=problem.poi, terrain=problem.terrain)
        unit = fit(box, x[None]).unit
        signal = problem.null + TRACE_OF_SIGNAL * min(unit, problem.box.upper[problem.poi] - problem.null)
        x = put(x, problem.poi, signal)
        tangent = fit(box.fix(problem.poi, signal), x[None]).tangent
        return self._mapped(_scores, (problem.likelihood, x, tangent), index)

    def with_other_background(self) -> tuple[str, ...]:
        """The points that expect data more than half a standard deviation from those of the toys."""
        mean, spread = self._table.mean(axis=0), self._table.std(axis=0)

        def differs(point: Point, x: Array) -> bool:
            if not point.problem.likelihood.has_expectation:
                return False
            expected = point.model.expected(point.model.parameter_layout.unpack(x))
            if any(map(is_events, jax.tree.leaves(expected, is_leaf=is_events))):
                return False
            own, limit = point.columns, (0.5 + 5 / np.sqrt(self.size)) * spread[point.columns]
            return bool(np.any((np.abs(_flat(expected) - mean[own]) > limit) & (limit > 0)))

        pairs = zip(self.points[1:], self._fits[1:], strict=True)
        return tuple(point.name for point, (_, fits) in pairs if differs(point, fits.background))


@compiled
def _scores(shared: tuple[Likelihood, Array, Array], rows: Any, used: Array) -> Array:
    likelihood, x, tangent = shared

    def score(data: Any) -> Array:
        own = given(likelihood, likelihood.observe(data))
        return -jax.jvp(lambda x: own.evaluate(x)[0], (x,), (tangent,))[1]

    return map_used(score, rows, used, 32)


@compiled
def _exceedance(correlation: Array, z: Array) -> Exceedance:
    return excursions.exceedance(correlation, z, _DRAWS, lambda is_above: is_above.any(axis=1))


def unfitted_toys(points: list[Point]) -> CommonToys:
    width = 1 + max(point.columns.max() for point in points)
    return CommonToys(points, Toys(max(min(_UNFITTED_TOYS, _MOST_NUMBERS // width), 200)))


def asymptotic_tail(toys: CommonToys, z: float) -> Tail:
    """The local Z of all points are normal together, with the correlation of their scores."""
    if z == np.inf:
        return excursions.tail_from(np.float64(-np.inf), np.float64(0))
    scores = np.array([toys.scores(index) for index in range(len(toys.points))])
    is_valid = np.isfinite(scores).all(axis=0)
    _require_few_failures(int(np.sum(~is_valid)), toys.size)

    def estimate(scores: np.ndarray) -> Exceedance:
        centred = scores - scores.mean(axis=1, keepdims=True)
        unit = np.nan_to_num(centred / np.linalg.norm(centred, axis=1, keepdims=True))
        return _exceedance(unit @ unit.T, np.array(z))

    found, halves = estimate(scores[:, is_valid]), np.array_split(scores[:, is_valid], 2, axis=1)
    sampling = (estimate(halves[0]).log_chance - estimate(halves[1]).log_chance) / 2
    centred = scores[:, is_valid] - scores[:, is_valid].mean(axis=1, keepdims=True)
    skewness = np.mean(np.nan_to_num(np.mean(centred**3, axis=1) / centred.std(axis=1) ** 3))
    finite = excursions.error_from_skewness(np.float64(z), skewness) * -np.expm1(found.log_chance)
    return excursions.tail_from(found.log_chance, np.linalg.norm([found.chance_error, sampling, finite]))


def _require_few_failures(failed: int, size: int) -> None:
    if failed > MOST_FAILED * size:
        raise ComputationError(
            f"{failed} of {size} common toys failed at some point. Check that each model is defined for all "
            "the data that the first can produce."
        )


def counted_tail(toys: CommonToys) -> tuple[Tail | None, int]:
    """The share of toys whose highest q0 reaches the observed one, unless none does; and how many failed."""
    observed, highest = 0.0, np.zeros(toys.size)
    for index in range(len(toys.points)):
        own, values = toys.q0(index)
        observed, highest = np.maximum(observed, own), np.maximum(highest, values)
    size = int(np.sum(~np.isnan(highest)))
    _require_few_failures(toys.size - size, toys.size)
    p_value = np.sum(highest >= observed - TIE) / size
    if not p_value:
        return None, toys.size - size
    return excursions.tail_from(np.log(p_value), np.sqrt((1 - p_value) / (p_value * size))), toys.size - size
