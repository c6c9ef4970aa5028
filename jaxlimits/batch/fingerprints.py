"""What a stored result was computed from, so that a later run can tell whether it may add to it."""

import math
from typing import Any

import jax
import numpy as np

from jaxlimits.calculators.auto import Auto
from jaxlimits.calculators.base import Calculator
from jaxlimits.methods import Bayesian, PowerConstrained
from jaxlimits.model.binding import bind
from jaxlimits.model.model import Model
from jaxlimits.model.problem import Likelihood
from jaxlimits.results.result import for_json
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, put

# The signal's unit is unknown, so it is tried at many sizes.
_SIGNALS = (0.0, 1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9)


def _weights(size: int) -> np.ndarray:
    """Between 1 and 2, and all different."""
    return 1 + np.arange(1, size + 1) * (math.sqrt(5) - 1) / 2 % 1


def _checksums(values: Any) -> list[float]:
    """Of the logarithms too, so that large values do not hide small ones."""
    flat = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(values))])
    flat = np.nan_to_num(flat, nan=0.5, posinf=123.0, neginf=-123.0)
    return [
        float(part @ _weights(len(flat))) for part in (flat, np.sign(flat) * np.log(np.abs(flat) + 1e-30))
    ]


@compiled
def _probe(likelihood: Likelihood, x: Array) -> Array:
    return likelihood.evaluate(x)[0]


def fingerprint(model: Model, data: Any) -> list[float | None]:
    """The likelihood at fixed points, and checksums of the data, the bounds and the starts.

    Unlike a hash of the code, these are the same on any machine and with any release of JAX.
    """
    # A finer rule for an unbinned integral is no other model, and choosing one would take fits.
    problem, names = bind(model, data, refines=False)
    order = names.layout.order
    box, start, terrain = jax.device_get((problem.box, problem.start, problem.terrain))
    moved = start.copy()
    moved[order] += (_weights(len(order)) - 1.4) * np.where(start[order] == 0, 0.5, 0.05 * start[order])
    heights = [
        float(_probe(problem.likelihood, box.clip(put(x, problem.poi, mu))))
        for x in (start, moved)
        for mu in _SIGNALS
    ]
    ranges = [column[order] for column in (start, *box)]
    searched = [
        None if terrain.grid is None else terrain.grid.points,
        None if terrain.starts is None else terrain.starts[:, order],
    ]
    return for_json([*heights, *_checksums(problem.data), *_checksums(ranges), *_checksums(searched)])


def is_same(stored: Any, ours: Any) -> bool:
    """Numbers may differ by rounding."""
    if isinstance(stored, dict) and isinstance(ours, dict):
        return stored.keys() == ours.keys() and all(is_same(stored[key], ours[key]) for key in ours)
    if isinstance(stored, list) and isinstance(ours, list):
        return len(stored) == len(ours) and all(map(is_same, stored, ours))
    if float in (type(stored), type(ours)) and {type(stored), type(ours)} <= {int, float}:
        return abs(stored) < 1e308 > abs(ours) and math.isclose(stored, ours, rel_tol=1e-10, abs_tol=1e-14)
    return bool(stored == ours)


def _prior(prior: Any) -> Any:
    if isinstance(prior, str):
        return prior
    if hasattr(prior, "distribution"):
        prior = prior.distribution()
    density = getattr(prior, "log_prob", prior)
    signals = np.append(np.logspace(-9, 9, 73), np.arange(0, 10, 0.25))
    return _checksums(jax.vmap(density)(signals))


def described(option: Any) -> dict[str, Any]:
    """A method or a calculator, with every setting that changes its results."""
    fields = dict(vars(option))
    if isinstance(option, PowerConstrained):
        fields = {"min_power": float(option.min_power), "method": option.method and described(option.method)}
    elif isinstance(option, Bayesian):
        fields = {"prior": _prior(option.prior)}
    elif isinstance(option, Auto):
        fields = {"toys": described(option.toys)}
    elif isinstance(option, Calculator) and "key" in fields:
        fields["key"] = jax.random.key_data(fields["key"]).tolist()
    return for_json({"name": type(option).__name__, **fields})


def first_difference(stored: dict[str, Any], ours: dict[str, Any]) -> str | None:
    for key in ours | stored:
        old, new = stored.get(key), ours.get(key)
        if not is_same(old, new):
            inner = isinstance(old, dict) and isinstance(new, dict) and first_difference(old, new)
            return f"{key} {inner}" if inner else f"{key} was {old}, and is now {new}"
    return None
