"""Bounded Newton minimisation on the exact Hessian.

Every test is on the Newton decrement or on the function's value, so the units of x do not matter.
Each turn of the loop expands the function once, at a trial point. Nearly all trials are accepted,
so a separate line search would only add to the time of compilation.

Many events and few constraints make a narrow, curved valley, which a straight step soon leaves.
So a trial that fails is first followed for a few more steps, which lead back to the valley's
floor: the watchdog technique (Nocedal and Wright, "Numerical Optimization", section 15.6).
After a step that had to be cut short, the next ones are damped, most of all along flat directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlimits.numerics.minimum import Minimum
from jaxlimits.numerics.objective import Box, Expansion, Objective, Penalty, Walls
from jaxlimits.numerics.solver.flat_spots import Moves
from jaxlimits.numerics.solver.step import Step, leave_saddle, newton_step
from jaxlimits.numerics.status import REJOINED, RUNNING, Status, code
from jaxlimits.tracing.backend import select
from jaxlimits.tracing.trees import Array, Value

USUAL_STEPS = 500
# In natural units: a step that ends this close to a known minimum leads there.
_CATCHMENT = 0.1
# On the squared decrement. The last step is still taken, which squares the error once more.
_TOLERANCE = 1e-9
# For a fit that only compares the points of a scan.
_ROUGH_TOLERANCE = 0.25
_WALL_TOLERANCE = 1e-8
_FIRST_STIFFNESS, _STIFFNESS_GROWTH, _LAST_STIFFNESS = 30.0, 10.0, 1e16
# Below this predicted gain, gradients judge a step: the values may be lost in rounding.
_ROUNDING_ZONE = 1e-3
_MAX_DETOUR = 4
# Keeps a detour's steps across the valley, not along it.
_DETOUR_DAMPING = 1e-4


class _Point(NamedTuple):
    """An accepted point and the step planned from it."""

    x: Value
    value: Value
    walls: Walls
    gradient: Value
    probe_row: Value
    step: Step
    decrement: Value
    damping: Value


class _Detour(NamedTuple):
    """The steps that follow a failed trial."""

    steps: Array
    target: Array
    rise: Array  # above the accepted point


class _Limits(NamedTuple):
    """When a fit ends early. See `newton`."""

    known: Array | None
    max_steps: Value
    is_rough: Value


class _State(NamedTuple):
    point: _Point
    length: Value  # the share of the step to try next; 0 evaluates the point afresh
    penalty: Penalty
    status: Value
    steps: Value
    detour: _Detour
    moves: Moves | None  # for a function that may have flat spots


def _along(gradient: Array, move: Array) -> Array:
    """gradient · move, where a coordinate that stays put may have any gradient, even NaN."""
    return jnp.sum(jnp.where(move == 0, 0.0, gradient * move))


def _is_finite(local: Expansion, box: Box) -> Array:
    movable = box.lower < box.upper
    slopes = jnp.sum(jnp.where(movable, local.gradient, 0.0))
    return jnp.isfinite(local.value + slopes + local.hessian.total(movable))


def _judge(point: _Point, length: Array, local: Expansion, on_detour: Array) -> tuple[Array, Array]:
    """Whether a trial improves on `point`, and the share of the step to try if it does not."""
    expected = length * point.decrement
    change = local.value - point.value
    by_value = (change < 0) & (change <= -1e-4 * expected)
    end_slope = _along(local.gradient, point.step.target - point.x)
    in_rounding = (point.decrement < _ROUNDING_ZONE) & (change < _ROUNDING_ZONE) & point.step.convex
    by_gradient = in_rounding & ~on_detour & (length == 1) & (jnp.abs(end_slope) < 0.7 * point.decrement)
    breaches = jnp.sum(local.walls.breached) - jnp.sum(point.walls.breached)
    better = (breaches < 0) | ((breaches == 0) & (by_value | by_gradient))

    parabola = 0.5 * expected / (change + expected)
    shrink = jnp.where((breaches == 0) & (parabola >= 0) & ~on_detour, jnp.clip(parabola, 0.1, 0.5), 0.3)
    return better, length * shrink


def _next_damping(point: _Point, length: Array) -> Array:
    """For the step after the one from `point`, of which the share `length` was taken."""
    curvature = point.decrement / jnp.sum(((point.step.target - point.x) / point.step.unit) ** 2)
    raised = point.damping + 0.5 * curvature * (1 / length - 1)
    lowered = jnp.where((point.damping > 0.1 * curvature) & (point.decrement > 1e-7), point.damping / 8, 0.0)
    damping = jnp.where(length == 1, lowered, raised)
    # Along well-curved directions, shortening the step serves as well.
    return jnp.where((length > 0) & (curvature < 0.01) & (point.decrement > _TOLERANCE), damping, 0.0)


def _plan(
    local: Expansion,
    x: Array,
    box: Box,
    probe: Array,
    wanted: Array,
    damping: Array,
    astray: Array,
    last: Step,
) -> _Point:
    step = newton_step(local, x, box, probe, wanted | astray, damping, astray, last.level)
    near_saddle = wanted & ~step.convex & (-_along(local.gradient, step.target - x) < 1e-2)
    step = step._replace(target=leave_saddle(local, step, box, near_saddle))
    decrement = jnp.abs(_along(local.gradient, step.target - x))
    return _Point(
        x, local.value, local.walls, local.gradient, local.hessian.row(probe), step, decrement, damping
    )


def _is_short(point: _Point) -> Array:
    return jnp.max(jnp.abs(point.step.target - point.x) / point.step.unit) < 1e-3


def _heads_for(point: _Point, x: Array) -> Array:
    return jnp.all(jnp.abs(point.step.target - x) < _CATCHMENT * point.step.unit)


def _iterate(objective: Objective, box: Box, probe: Array, limits: _Limits, state: _State) -> _State:
    old, penalty = state.point, state.penalty
    partial = box.clip(old.x + state.length * (old.step.target - old.x))
    on_detour = state.detour.steps > 0
    trial = jnp.where(on_detour, state.detour.target, jnp.where(state.length == 1, old.step.target, partial))
    if state.moves is None:
        return _stepped(objective.expand(trial, penalty), trial, box, probe, limits, state)
    looking = state.moves.are_pending
    trial = jnp.where(looking, box.clip(old.x + state.moves.lengths), trial)
    local = objective.expand(trial, penalty)
    moves, is_lower = state.moves.after(local, old.x, old.value, old.step.unit, box, probe)
    # A point that is lower is taken at once, as a new start.
    is_lower &= looking
    looking &= ~is_lower
    entered = state._replace(
        length=jnp.where(is_lower, 0.0, state.length),
        status=code((looking, Status.OK), otherwise=state.status),
    )
    onward = _stepped(local, trial, box, probe, limits, entered)
    point, ended = onward.point, (onward.status == Status.OK) & ~jnp.any(onward.point.walls.breached)
    fresh = select(ended, Moves.about(point.x, point.gradient, point.step.unit, box), Moves.none(len(trial)))
    state, moves = select(looking, (state._replace(status=code()), moves), (onward, fresh))
    return state._replace(status=code((moves.are_pending, RUNNING), otherwise=state.status), moves=moves)


def _stepped(
    local: Expansion, trial: Array, box: Box, probe: Array, limits: _Limits, state: _State
) -> _State:
    known, max_steps, is_rough = limits
    old, penalty, afresh, on_detour = state.point, state.penalty, state.length == 0, state.detour.steps > 0
    # Inside `vmap` a finished member keeps running; it must not prolong the inner loops.
    running = state.status == RUNNING
    finite = _is_finite(local, box)
    better, shorter = _judge(old, state.length, local, on_detour)
    accepted = running & finite & (afresh | better)
    rise = local.value - old.value
    recovering = ~on_detour | ((rise < 0.5 * state.detour.rise) & (state.detour.steps < _MAX_DETOUR))
    astray = running & finite & ~accepted & recovering & (rise > 1e-9) & ~jnp.any(local.walls.breached)
    damping = jnp.where(astray, _DETOUR_DAMPING, _next_damping(old, state.length))
    planned = _plan(local, trial, box, probe, accepted, damping, astray, old.step)
    point = select(accepted | afresh, planned, old)
    astray &= planned.decrement > 1.5 * rise
    detour = _Detour(jnp.where(astray, state.detour.steps + 1, 0), planned.step.target, rise)

    # A tiny decrement with a long step is a flat or badly conditioned valley: look once more.
    confirmed = _is_short(point) | (~afresh & (old.decrement < _TOLERANCE))
    is_close = (point.decrement < _TOLERANCE) & confirmed
    if is_rough is not None:
        is_close |= is_rough & (point.decrement < _ROUGH_TOLERANCE) & jnp.all(point.walls.height > 0)
    converged = accepted & point.step.convex & (point.damping == 0) & is_close
    negligible = point.decrement < _TOLERANCE
    stuck = ~accepted & ~astray & (jnp.all(trial == old.x) | (shorter < jnp.where(negligible, 1e-4, 1e-30)))
    undamp = stuck & (point.damping > 0)
    stuck &= ~undamp
    settled = converged | (stuck & (point.decrement < 1e-7))

    violation = penalty.violation(point.walls)
    beyond = violation > _WALL_TOLERANCE
    nearly = accepted & (point.decrement < 0.01 * penalty.stiffness * violation**2)
    tighten = beyond & (nearly | stuck | (converged & (penalty.stiffness * violation**2 < 1e-14)))
    tighter = penalty._replace(
        multiplier=penalty.force(point.walls), stiffness=penalty.stiffness * _STIFFNESS_GROWTH
    )
    push = settled & ~beyond & jnp.any(point.walls.breached & (penalty.multiplier == 0))
    status = code(
        (afresh & ~finite, Status.NOT_FINITE),
        (push & (state.steps < max_steps), RUNNING),
        (settled & ~beyond, Status.OK),
        (tighten & (penalty.stiffness > _LAST_STIFFNESS), Status.ZERO_LIKELIHOOD),
        (stuck & ~tighten, Status.STALLED),
        (state.steps >= max_steps, Status.TOO_MANY_STEPS),
        otherwise=RUNNING,
    )
    if known is not None:
        aims = accepted & point.step.convex & (point.damping == 0) & _heads_for(point, known)
        status = code((aims, REJOINED), otherwise=status)
    length = jnp.where(
        tighten | push | undamp, 0.0, jnp.where(accepted, 1.0, jnp.where(astray, state.length, shorter))
    )
    penalty = select(tighten, tighter, select(push, penalty.pushed_off(point.walls), penalty))
    return _State(point, length, penalty, status, state.steps + 1, detour, state.moves)


def _conclude(state: _State, box: Box, probe: Value, is_rough: Value) -> Minimum:
    point, step = state.point, state.point.step
    is_short = _is_short(point) if is_rough is None else _is_short(point) | is_rough
    last_step = (state.status == Status.OK) & step.convex & is_short
    x = jnp.where(last_step, step.target, point.x)
    move = x - point.x
    # A step that a bound cuts short gains its whole first-order term, a free one half of it.
    value = point.value + _along(point.gradient * jnp.where(step.pinned, 1.0, 0.5), move)
    status = code(
        ((state.status == Status.OK) & jnp.any(point.walls.breached), Status.ZERO_LIKELIHOOD),
        otherwise=state.status,
    )

    inside = jnp.all((point.walls.height >= 0) & ~point.walls.breached)
    attained = inside & jnp.isfinite(value) & (status != REJOINED)

    is_probe = jnp.arange(len(x)) == probe
    held = step.pinned[probe]
    tangent = jnp.where(is_probe, 1.0, step.response / jnp.where(held, 1.0, step.response[probe]))
    curvature = jnp.where(held, _along(point.probe_row, tangent), 1 / step.response[probe])

    force = state.penalty.force(point.walls)
    holding = Penalty(
        multiplier=force,
        origin=jnp.where(force > 0, point.walls.height, jnp.minimum(point.walls.height - 1e-12, 0.0)),
        stiffness=jnp.maximum(state.penalty.stiffness, 1e8),
    )
    distance = jnp.abs(step.target - point.x) / step.unit
    suspect = jnp.where(jnp.isfinite(point.gradient), distance, jnp.inf)
    found = {
        "x": x,
        "value": jnp.where((status == Status.OK) | attained, value, jnp.inf),
        "status": status,
        "pinned": step.pinned,
        "penalty": holding._replace(origin=jnp.where(point.walls.is_open, 0.0, holding.origin)),
        "slope": jnp.where(held, point.gradient[probe] + _along(point.probe_row, move), 0.0),
        "curvature": curvature,
        "tangent": jnp.where(jnp.isfinite(tangent), tangent, 0.0),
        "unit": step.unit[probe],
        "units": step.unit,
        "culprit": jnp.argmax(jnp.where(box.lower < box.upper, suspect, -1.0)).astype(jnp.int32),
        "breaches": jnp.sum(point.walls.breached, dtype=jnp.int32),
        "relaxed": jnp.where(state.status == Status.OK, value, jnp.inf),
    }
    if state.moves is None:
        return Minimum.of(**found)
    unit, power = state.moves[2:]
    measured = {"slope": 0.0, "curvature": 0.0, "tangent": 1.0 * is_probe, "unit": unit}
    measured = select(power > 0, measured, {name: found[name] for name in measured})
    return Minimum.of(**found | measured, power=power)


def newton(
    objective: Objective,
    box: Box,
    start: Array,
    probe: Array,
    known: Array | None,
    max_steps: Value = USUAL_STEPS,
    is_rough: Value = None,
) -> Minimum:
    """The local minimum of `objective` in `box` that lies downhill of `start`. Not differentiable.

    On its way to the minimum at `known`, which may be NaN, it gives up with an infinite value.
    If it `is_rough`, it ends as soon as its value is good to about 0.1.
    """
    x = box.clip(start)
    zero, zeros, none = jnp.zeros(()), jnp.zeros_like(x), jnp.zeros((), jnp.int32)
    heights = jnp.zeros(objective.wall_count)
    step = Step(x, jnp.zeros(x.shape, bool), none + 2, zeros, zeros)
    point = _Point(x, zero, Walls(heights, heights > 0), zeros, zeros, step, zero, zero)
    penalty = Penalty(heights, heights, zero + _FIRST_STIFFNESS)
    moves = Moves.none(len(x)) if objective.has_flat_spots else None
    state = _State(point, zero, penalty, code(otherwise=RUNNING), none, _Detour(none, x, zero), moves)
    state = jax.lax.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: _iterate(objective, box, probe, _Limits(known, max_steps, is_rough), state),
        state,
    )
    return _conclude(state, box, probe, is_rough)
