"""Many fits of one function to similar data, side by side.

They share a metric, the inverse of a typical Hessian, which L-BFGS corrects for each of them (Nocedal and
Wright, "Numerical Optimization", section 7.2). So a step costs one gradient. The fits run in lanes, along the
last axis, and a lane takes the next fit as soon as its own has ended.

This is quick only for an ordinary minimum. A fit that meets a wall, or is slow, ends as not converged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.objective import Box
from jaxlimits.tracing.trees import Array, Value

# From x [n, lanes] and each lane's row: the values, which are infinite beyond a wall, and their gradients.
Slopes = Callable[[Array, Any], tuple[Array, Array]]

_MEMORY = 8
# A fit whose trials keep landing beyond a wall has its minimum there.
_MOST_STEPS, _MOST_BREACHES = 100, 8
# On the squared decrement, in the corrected metric and in the shared one. A false correction can shrink only
# the first.
_TOLERANCE, _SHARED_TOLERANCE = 1e-8, 1e-7
# In natural units: a distance or a force that counts as none.
_SLIGHT = 1e-3
# The metric shrinks once a move shows this many times its curvature.
_TRUST = 1.5
# A step may lose this much to rounding.
_ROUNDING = 1e-11
# Keeps the metric finite along directions that the data cannot tell apart.
_RIDGE = 1e-8


class Metric(NamedTuple):
    """The inverse Hessian is `held` + `response` `response`ᵀ, where the first has one coordinate held."""

    held: Array
    response: Array
    probe: Value
    unit: Array  # the error of each coordinate, with all others held
    caution: Value  # the tolerances shrink by this, where a fit may be far flatter than the metric says

    @classmethod
    def of(cls, hessian: Array, is_free: Array, probe: Value, caution: Value) -> "Metric":
        """NaN unless `hessian` is positive semi-definite, which no fit then survives."""
        size, diagonal = len(is_free), jnp.diagonal(hessian)
        unit = jnp.where(is_free & (diagonal > 0), lax.rsqrt(diagonal), 1.0)
        is_pair = is_free[:, None] & is_free
        scaled = jnp.where(
            np.eye(size, dtype=bool), 1 + _RIDGE, jnp.where(is_pair, hessian, 0.0) * unit * unit[:, None]
        )
        inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(scaled), True), np.eye(size))
        inverse *= unit * unit[:, None]
        response = inverse[probe] * lax.rsqrt(inverse[probe, probe])
        return cls(inverse - response[:, None] * response, response, probe, unit, caution)

    def times(self, gradient: Array, is_free: Array) -> Array:
        gradient = jnp.where(is_free, gradient, 0.0)
        along = jnp.where(is_free[self.probe], self.response @ gradient, 0.0)
        return jnp.where(is_free, self.held @ gradient + self.response[:, None] * along, 0.0)


class Ends(NamedTuple):
    x: Array  # [fits, n]
    value: Array  # NaN for a fit that did not converge


class _Lanes(NamedTuple):
    fit: Array  # the number of each lane's fit, or one past the last
    x: Array
    value: Array  # infinite before the first step
    gradient: Array
    trial: Array
    length: Array  # the share of the whole step that led to `trial`
    steps: Array
    breaches: Array
    scale: Array  # of the metric, from the last move
    moves: jax.Array  # [_MEMORY, n, lanes], in a ring
    changes: jax.Array  # of the gradient over those moves
    weights: jax.Array  # 1 / (move · change), or zero for an empty place


# The lanes, which of them are idle, the fits begun, the turn, and x and the value of each fit that has ended.
_State = tuple[_Lanes, Array, Value, Value, jax.Array]


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=0)


def _corrected(lanes: _Lanes, newest: Value, metric: Metric, force: Array, is_free: Array) -> Array:
    """The inverse Hessian of L-BFGS, times `force`."""

    def back(vector: Array, age: Value) -> tuple[Array, Array]:
        at = (newest - age) % _MEMORY
        share = lanes.weights[at] * _dot(lanes.moves[at], vector)
        return vector - share * lanes.changes[at], share

    def forth(vector: Array, item: tuple[Value, Array]) -> tuple[Array, None]:
        at = (newest - item[0]) % _MEMORY
        return vector + (item[1] - lanes.weights[at] * _dot(lanes.changes[at], vector)) * lanes.moves[
            at
        ], None

    ages = np.arange(_MEMORY)
    vector, shares = lax.scan(back, force, ages)
    vector = lax.scan(forth, lanes.scale * metric.times(vector, is_free), (ages, shares), reverse=True)[0]
    return jnp.where(is_free, vector, 0.0)


def _advanced(
    lanes: _Lanes, turn: Value, value: Array, gradient: Array, metric: Metric, box: Box
) -> tuple[_Lanes, Array]:
    """With `trial` judged by its `value` and `gradient`, and the next one planned. Also which have ended."""
    gradient, move = jnp.where(box.lower < box.upper, gradient, 0.0), lanes.trial - lanes.x
    is_finite = jnp.isfinite(value + jnp.sum(gradient, axis=0))
    is_taken = is_finite & (
        value <= lanes.value + 1e-4 * jnp.minimum(_dot(lanes.gradient, move), 0) + _ROUNDING
    )
    # A refused trial tells of the curvature too.
    change = jnp.where(is_finite & (move != 0), gradient - lanes.gradient, 0.0)
    curvature, newest = _dot(move, change), turn % _MEMORY
    typical = _dot(change, metric.times(change, move != 0))
    lanes = lanes._replace(
        x=jnp.where(is_taken, lanes.trial, lanes.x),
        value=jnp.where(is_taken, value, lanes.value),
        gradient=jnp.where(is_taken, gradient, lanes.gradient),
        length=jnp.where(is_taken, jnp.minimum(4 * lanes.length, 1.0), 0.4 * lanes.length),
        steps=lanes.steps + 1,
        breaches=lanes.breaches + ~is_finite,
        scale=jnp.where(curvature > 0, jnp.clip(_TRUST * curvature / typical, 0.1, 1.0), lanes.scale),
        moves=lanes.moves.at[newest].set(jnp.where(curvature > 0, move, 0.0)),
        changes=lanes.changes.at[newest].set(change),
        weights=lanes.weights.at[newest].set(jnp.where(curvature > 0, 1 / curvature, 0.0)),
    )
    x, gradient = lanes.x, lanes.gradient
    is_free = ~(((x <= box.lower) & (gradient >= 0)) | ((x >= box.upper) & (gradient <= 0)))
    force = jnp.where(is_free, -gradient, 0.0)
    step = _corrected(lanes, newest, metric, force, is_free)
    is_level = (
        jnp.max(jnp.abs(force) * metric.unit[:, None], axis=0) ** 2 < _SHARED_TOLERANCE * metric.caution
    )
    converged = is_taken & is_level & (_dot(force, step) < _TOLERANCE * metric.caution)
    return lanes._replace(trial=box.clip(x + lanes.length * step)), converged


def _rests_at_zero(lanes: _Lanes, start: Array, metric: Metric, box: Box) -> Array:
    """Whether a parameter has stayed at zero with no force on it, as if it acted only by its square."""
    unit = metric.unit[:, None]
    has_stayed = jnp.maximum(jnp.abs(lanes.x), jnp.abs(start)) < _SLIGHT * unit
    return jnp.any(has_stayed & (box.lower < box.upper) & (jnp.abs(lanes.gradient) * unit < _SLIGHT), axis=0)


def descend_in_lanes(
    slopes: Slopes,
    metric: Metric,
    boxes: Box,
    starts: Array,
    rows: Any,
    wanted: Array,
    width: int,
    has_flat_spots: bool,
) -> Ends:
    """The local minima of the `wanted` `rows`, each from its start and in its box. They are independent."""
    (size, dimension), starts = starts.shape, jnp.asarray(boxes.clip(starts))
    queue = jnp.nonzero(wanted, size=size + 1, fill_value=size)[0]

    def refilled(lanes: _Lanes, is_idle: Array, begun: Value) -> tuple[_Lanes, Value]:
        fit = jnp.where(is_idle, queue[jnp.minimum(begun + jnp.cumsum(is_idle) - 1, size)], lanes.fit)
        start = starts[jnp.minimum(fit, size - 1)].T
        fresh: dict[str, Value] = {
            "x": start,
            "trial": start,
            "value": np.inf,
            "gradient": 0.0,
            "length": 1.0,
        }
        fresh |= {"steps": 0, "breaches": 0, "scale": 1.0, "weights": 0.0}
        own = {name: jnp.where(is_idle, new, getattr(lanes, name)) for name, new in fresh.items()}
        return lanes._replace(fit=fit, **own), begun + jnp.sum(is_idle)

    def step(state: _State) -> _State:
        lanes, is_idle, begun, turn, ends = state
        lanes, begun = refilled(lanes, is_idle, begun)
        own, box = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[jnp.minimum(lanes.fit, size - 1)], (rows, boxes)
        )
        box = Box(box.lower.T, box.upper.T)
        lanes, converged = _advanced(lanes, turn, *slopes(lanes.trial, own), metric, box)
        is_lost = (lanes.steps >= _MOST_STEPS) | (lanes.breaches >= _MOST_BREACHES)
        is_lost |= ~jnp.isfinite(lanes.value + jnp.sum(lanes.trial, axis=0))
        at = jnp.where(converged, lanes.fit, size)
        value = lanes.value
        if has_flat_spots:
            value = jnp.where(_rests_at_zero(lanes, starts[lanes.fit].T, metric, box), np.nan, value)
        # One array, since each scatter costs as much as a gradient.
        ends = ends.at[at].set(jnp.vstack([lanes.x, value]).T, mode="drop")
        return lanes, converged | is_lost | (lanes.fit == size), begun, turn + 1, ends

    zeros, counts, none = jnp.zeros((dimension, width)), jnp.zeros(width, int), jnp.zeros((), int)
    ring = jnp.zeros((_MEMORY, dimension, width))
    lanes = _Lanes(
        counts, zeros, zeros[0], zeros, zeros, zeros[0], counts, counts, zeros[0], ring, ring, ring[:, 0]
    )
    state: _State = lanes, jnp.ones(width, bool), none, none, jnp.full((size, dimension + 1), np.nan)
    count = jnp.sum(wanted)
    ends = lax.while_loop(lambda s: ~s[1].all() | (s[2] < count), step, state)[-1]
    return Ends(ends[:, :-1], ends[:, -1])
