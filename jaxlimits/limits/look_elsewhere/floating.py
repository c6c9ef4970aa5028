"""Find the parameters that have no meaning without signal, such as the mass of a peak."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlimits.fitting.minimise import minimise
from jaxlimits.model.constraints import constrained_names
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Likelihood, Problem, counts_at
from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.backend import compiled, known_tree
from jaxlimits.tracing.internals import untransformed
from jaxlimits.tracing.trees import Array, known, namespace

# Where in its range a parameter is tried. No symmetry of a model relates these places.
_SHARES = np.array([0.2917, 0.7639])
# Changes of ln L that count as none: without signal, and with the little that a bound such as 10⁻⁴ leaves.
_NO_CHANGE, _LITTLE_CHANGE = 1e-6, 0.5
# Above so many parameters, one fit is quicker than trying each.
_FEW = 3


class Floating(NamedTuple):
    """The parameters that float under the signal, and those of them that lack two finite bounds."""

    coordinates: np.ndarray
    names: tuple[str, ...]
    unbounded: tuple[str, ...]


def search_range(model: Model, box: Box) -> Box:
    """`box`, with the ends of a scan in place of infinite bounds."""
    lower, upper = box
    for name, points in model.parameter_scans.items():
        if not isinstance(points, int):
            layout, where = model.parameter_layout, namespace(box, points).where
            is_own = layout.mask(layout.coordinates([name]))
            lower = where(is_own & (lower == -np.inf), points[0], lower)
            upper = where(is_own & (upper == np.inf), points[-1], upper)
    return Box(lower, upper)


def _unconstrained(model: Model, poi: int) -> np.ndarray:
    """Which coordinates are free, and have neither a prior nor a constraint."""
    layout = model.parameter_layout
    held = layout.coordinates(
        [*model.parameter_priors.names, *constrained_names(model.auxiliary_constraints())]
    )
    return layout.mask(layout.order) & ~layout.mask([poi, *held]) & ~layout.is_discrete


def _known_or(value: Any, default: float) -> Any:
    """The numbers in `value`, or if a transformation hides them, arbitrary ones about `default`."""
    if (seen := known(value)) is not None:
        return seen
    spread = 1 + 0.1 * np.sin(1.0 + np.arange(np.size(value))).reshape(np.shape(value))
    return (default * spread).astype(value.dtype)


@compiled
def _evaluated(likelihood: Likelihood, x: Array) -> Array:
    return likelihood.evaluate(x)[0]


def _by_solver(problem: Problem, x: np.ndarray) -> Array:
    """A plain call compiles the solver anyway."""
    return minimise(problem.likelihood, Box(x, x), x[None], problem.poi, terrain=problem.terrain).relaxed


def _moved(x: np.ndarray, coordinate: Any, value: Any) -> np.ndarray:
    x = x.copy()
    x[coordinate] = value
    return x


def _change(value_at: Callable[[np.ndarray], Array], x: np.ndarray, coordinate: int, places: Array) -> float:
    return float(np.ptp([value_at(x), *(value_at(_moved(x, coordinate, place)) for place in places)]))


def _sifted(problem: Problem, x: np.ndarray, suspects: list[int], places: Array, limit: float) -> list[int]:
    """Those that quick tests do not clear."""
    likelihood = problem.likelihood
    if likelihood.wall_count:
        rates = counts_at(likelihood, x)[1]

        def distance(index: int) -> float:
            others = counts_at(likelihood, _moved(x, index, places[0, index]))[1]
            return float(np.sum((others - rates) ** 2 / (np.abs(others) + np.abs(rates) + 1e-12)))

        suspects = [index for index in suspects if distance(index) < limit]
    if len(suspects) > _FEW and limit == _NO_CHANGE:
        start, is_suspect = _moved(x, suspects, places[0, suspects]), np.isin(np.arange(len(x)), suspects)
        box = problem.box.hold(~is_suspect, x)
        found = minimise(likelihood, box, start[None], problem.poi, terrain=problem.terrain)
        suspects = [i for i in suspects if not found.ok or np.isclose(found.x[i], start[i], 1e-6, 0)]
    return suspects


def floating_parameters(model: Model, problem: Problem) -> Floating | None:
    """Those on which the likelihood depends with a signal, and not without. None if there are none.

    Under `jit` and `vmap` the answer shapes the result, so it is found while tracing, with stand-ins for the
    traced numbers. That takes a small program, and is done only for parameters with a finite range.
    """
    # With one datum all signals look alike, and the free factors of a workspace move no peak.
    if problem.data_size < 2 or not problem.likelihood.has_flat_spots:
        return None
    poi, roles, layout = int(problem.poi), model.parameter_roles, model.parameter_layout
    if not (is_suspect := _unconstrained(model, poi)).any():
        return None
    lower, upper = map(_known_or, search_range(model, Box(roles.lower, roles.upper)), (-np.inf, np.inf))
    is_bounded = np.isfinite(lower) & np.isfinite(upper) | layout.mask(
        layout.coordinates(model.parameter_scans)
    )
    seen = known_tree(problem._replace(data=None, integrals=None))
    is_suspect &= ~_known_or(roles.fixed, 0.0) & (lower < upper) & (is_bounded | (seen is not None))
    suspects = np.flatnonzero(is_suspect).tolist()
    if not suspects:
        return None

    with untransformed(), np.errstate(all="ignore"):
        start, null = _known_or(roles.init, 1.0), float(_known_or(problem.null, 0.0))
        if known(roles.init) is None:
            start = np.clip(start, lower, upper)
        low = np.where(np.isfinite(lower), lower, start - np.maximum(np.abs(start), 1.0))
        high = np.where(np.isfinite(upper), upper, start + np.maximum(np.abs(start), 1.0))
        places, limit = low + _SHARES[:, None] * (high - low), _LITTLE_CHANGE if null > 0 else _NO_CHANGE
        # A yield that starts at zero would hide the parameters of its shape.
        x = np.where(is_suspect & (start == 0), 0.01 * np.clip(places[1], -1, 1), start)
        signal = min(max(start[poi], 100 * null) if max(start[poi], null) > 0 else 1.0, upper[poi])
        without, with_signal = _moved(x, poi, null), _moved(x, poi, signal)
        if seen is None:
            value_at = partial(_evaluated, jax.tree.map(partial(_known_or, default=1.0), problem.likelihood))
        else:
            value_at = partial(_by_solver, seen)
            suspects = _sifted(seen, without, suspects, places, limit)

        def floats(index: int) -> bool:
            if not (absent := _change(value_at, without, index, places[:, index])) < limit:
                return False
            present = _change(value_at, with_signal, index, places[:, index])
            # Stand-ins may put the signal out of sight.
            return not present <= 20 * absent or (seen is None and absent == 0)

        found = list(filter(floats, suspects))
    if not found:
        return None
    label = layout.label
    return Floating(
        np.array(found), tuple(map(label, found)), tuple(label(i) for i in found if not is_bounded[i])
    )
