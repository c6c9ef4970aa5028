"""Newton's method for many Poisson likelihoods side by side, with no line search.

Write −ln L = Σ (ν − n ln ν) + C(x). Each bin gets two more unknowns: s, which tends to ν, and z, which tends
to n/ν. An empty bin gets a small count that shrinks at each step, and its logarithm keeps the rate positive.
That is a primal-dual interior-point method (Nocedal and Wright, "Numerical Optimization", chapter 19), so a
fit may end at a rate of zero. Of the second derivatives of the rates only the diagonal is kept, in D. With
J = ∂ν/∂x and g = C′ + Jᵀ(1 − z), a step solves

    D dx = Jᵀ dz − g,        J dx + (s/z) dz = n/z − ν,

as one system of the size of the bins or of the parameters, whichever is smaller.

A kink |u| is rounded to √(u² + τ²), where τ shrinks with that count, and its slope p is a further unknown:
Chan, Golub and Mulet, "A nonlinear primal-dual method for total variation-based image restoration". Its
curvature is one more row of J.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics import poisson
from jaxlimits.numerics.matrices import solve_in_lanes
from jaxlimits.numerics.objective import Box
from jaxlimits.numerics.poisson_form import Linearised, PoissonForm
from jaxlimits.numerics.solver.rows import run_in_lanes
from jaxlimits.tracing.trees import Array

_MOST_STEPS = 50
# On the squared decrement. The last step is still taken.
_TOLERANCE = 1e-7
# The same for a start of a search, which only has to show its valley, and for such a start that is slow.
_SEARCH_TOLERANCE, _LAST_SEARCH_TOLERANCE = 1e-4, 1e-2
# The count of an empty bin: at the start, at the end, and how much of it is left after a step.
_FIRST_BARRIER, _LAST_BARRIER, _BARRIER_SHARE = 0.1, 1e-8, 0.2
# τ is this many times that count, but no less than the second.
_ROUNDING, _LEAST_ROUNDING = 10.0, 3e-4
# However the rates bend, D keeps this share of a constraint's curvature.
_LEAST_CURVATURE = 0.3
# A parameter without a constraint gets this share of the curvature that the counts give it.
_RIDGE = 1e-4
# In widths of a constraint.
_LONGEST_MOVE = 1.5
# Steps shrink by the first each time that they turn back, and else grow by the second.
_SHRINKAGE, _GROWTH = 0.6, 1.5
# A fit whose steps have shrunk so far is going back and forth across a kink.
_SHORTEST = 0.05
# What must stay positive keeps at least this share of itself in a step.
_LEAST_SHARE = 0.05
# In errors of each coordinate: a fit that comes this close to a known minimum ends there.
_CATCHMENT = 0.1
# Less than this is what stands in for no effect at all.
_NO_INFORMATION = 1e-150


class _Iterate(NamedTuple):
    x: Array
    rates: Array  # s
    ratios: Array  # z
    sides: Array  # p
    barrier: Array
    last_move: Array
    length: Array  # the share of a step that may be taken
    steps: Array


class _System(NamedTuple):
    local: Linearised
    gradient: Array
    softness: Array  # s/z
    residual: Array  # n/z − ν


class Ends(NamedTuple):
    """All is NaN for a row that was not wanted."""

    x: Array  # where the steps ended, whether or not that is a minimum
    rates: Array  # as the form has them
    ratios: Array  # n/ν; in an empty bin, the force that keeps the rate from falling below zero
    has_converged: Array
    has_rejoined: Array  # whether it met the minimum that is known


def _times(local: Linearised, move: Array) -> Array:
    """J · move."""
    shared = local.jacobian @ move[: local.jacobian.shape[1]]
    return shared + _own_sum(local, move, 1)


def _own_sum(local: Linearised, values: Array, power: int) -> Array | float:
    """For each bin, the sum of slope^power · value over its own coordinates."""
    if local.own is None:
        return 0.0
    return jnp.sum(local.own.slopes**power * values[local.own.coordinate], axis=1)


def _by_coordinate(local: Linearised, weight: Array, power: int = 1) -> Array:
    """The sum of weight · slope^power over the bins."""
    shared = weight @ local.jacobian**power
    if local.own is None:
        return shared
    own = jnp.append(weight[:, None] * local.own.slopes**power, 0.0)
    return jnp.concatenate([shared, own[local.own.place]])


def _newton_step(system: _System, variance: Array) -> tuple[Array, Array]:
    """dx and dz, where `variance` is 1/D, or zero for a coordinate that is held."""
    local, gradient, softness, residual = system
    jacobian = local.jacobian
    bins, shared = jacobian.shape
    # A coordinate of a single bin only makes that bin softer.
    softness += _own_sum(local, variance, 2)

    def in_bins() -> tuple[Array, Array]:
        matrix = (jacobian * variance[:shared]) @ jacobian.T + jnp.diag(softness)
        dz = solve_in_lanes(matrix, residual + _times(local, variance * gradient))
        return variance * (_by_coordinate(local, dz) - gradient), dz

    def in_parameters() -> tuple[Array, Array]:
        rest = residual + _own_sum(local, variance * gradient, 1)
        hessian = (jacobian.T / softness) @ jacobian
        hessian += 0.0 if local.coupling is None else local.coupling
        width = jnp.sqrt(variance[:shared])
        force = (rest / softness) @ jacobian - gradient[:shared]
        dx = width * solve_in_lanes(np.eye(shared) + hessian * width * width[:, None], width * force)
        dz = (rest - jacobian @ dx) / softness
        return jnp.concatenate([dx, (variance * (_by_coordinate(local, dz) - gradient))[shared:]]), dz

    if not 0 < bins <= shared:
        return in_parameters()
    return (
        in_bins() if local.coupling is None else jax.lax.cond(jnp.any(local.coupling), in_parameters, in_bins)
    )


def _with_kinks(local: Linearised, old: _Iterate, system: _System) -> tuple[_System, Array, Array]:
    """With a row for each kink. Also the slope of each rounded corner, and its change with the distance."""
    kinks = local.kinks
    assert kinks is not None
    length = jnp.hypot(kinks.distance, jnp.maximum(_ROUNDING * old.barrier, _LEAST_ROUNDING))
    side = kinks.distance / length
    turning = (1 - old.sides * side) / length
    # A corner that points upwards holds no minimum.
    jump = jnp.maximum(kinks.jump, 0.0)
    pull = (jump * ((1 + side) / 2 - kinks.taken)) @ kinks.slopes
    own = local.own
    if own is not None:
        padding = (0, len(side)), (0, 0)
        own = own._replace(slopes=jnp.pad(own.slopes, padding), coordinate=jnp.pad(own.coordinate, padding))
    widened = _System(
        local=local._replace(jacobian=jnp.vstack([local.jacobian, kinks.slopes]), own=own),
        gradient=system.gradient + jnp.pad(pull, (0, len(old.x) - len(pull))),
        softness=jnp.append(system.softness, 2 / jnp.maximum(jump * turning, 1e-12)),
        residual=jnp.pad(system.residual, (0, len(side))),
    )
    return widened, side, turning


def _stepped(local: Linearised, old: _Iterate, box: Box, known: Array | None) -> tuple[_Iterate, Array]:
    """The next iterate; and whether it is a minimum, is the `known` one, or is lost."""
    x = old.x
    z = old.ratios
    s = jnp.where(old.steps == 0, jnp.maximum(local.rates, _FIRST_BARRIER), old.rates)
    is_empty = local.counts <= poisson.EMPTY
    counts = jnp.maximum(jnp.where(is_empty, 0.0, local.counts), old.barrier)
    system = _System(local, local.slope + _by_coordinate(local, 1 - z), s / z, counts / z - local.rates)
    if local.kinks is not None:
        system, side, turning = _with_kinks(local, old, system)

    gradient = system.gradient
    information = _by_coordinate(local, 1 / jnp.maximum(s, 1.0), 2)
    curvature = jnp.maximum(local.stiffness + local.bend, _LEAST_CURVATURE * local.stiffness)
    curvature += jnp.where(local.stiffness > 0, 0.0, _RIDGE * information)
    is_pressed = ((x <= box.lower) & (gradient >= 0)) | ((x >= box.upper) & (gradient <= 0))
    is_idle = (curvature < _NO_INFORMATION) & (local.slope == 0)
    variance = jnp.where(is_pressed | is_idle, 0.0, 1 / jnp.maximum(curvature, _NO_INFORMATION))
    dx, forces = _newton_step(system, variance)
    dz = forces[: len(z)]
    ds = (counts - s * z - s * dz) / z

    decrement = dx @ (curvature * dx) + (z / s) @ (ds**2 + (local.rates - s) ** 2)
    decrement += system.softness[len(z) :] @ forces[len(z) :] ** 2
    # The barrier matters only where it holds a rate up.
    decrement += jnp.sum((counts - local.counts) * jnp.minimum(z, 1.0))
    has_turned = dx @ (curvature * old.last_move) < 0
    length = jnp.where(has_turned, _SHRINKAGE * old.length, jnp.minimum(_GROWTH * old.length, 1.0))
    share = jnp.minimum(length, _LONGEST_MOVE * jax.lax.rsqrt(jnp.max(dx**2 * local.caution)))
    moved = box.clip(x + share * dx)
    moved = jnp.where(local.is_positive, jnp.maximum(moved, _LEAST_SHARE * x), moved)
    sides = old.sides
    if local.kinks is not None:
        slopes = local.kinks.slopes
        sides = jnp.clip(side + turning * (slopes @ (moved - x)[: slopes.shape[1]]), -1.0, 1.0)
    new = _Iterate(
        x=moved,
        rates=jnp.maximum(s + share * ds, _LEAST_SHARE * s),
        ratios=jnp.maximum(z + share * dz, _LEAST_SHARE * z),
        sides=sides,
        barrier=jnp.maximum(jnp.minimum(_BARRIER_SHARE * old.barrier, decrement), _LAST_BARRIER),
        last_move=moved - x,
        length=length,
        steps=old.steps + 1,
    )

    # A point without any force need not be a minimum, if a parameter acts by its square there.
    is_saddle = (variance > 0) & (local.stiffness + local.bend + information < 0) & (gradient == 0)
    if local.may_be_even is not None:
        is_saddle |= local.may_be_even & (box.lower < box.upper) & (information == 0) & (local.slope == 0)
    is_slow = (new.steps >= _MOST_STEPS) | (length < _SHORTEST)
    is_level = decrement < _TOLERANCE
    has_rejoined = jnp.array(False)
    if known is not None:
        is_level = decrement < jnp.where(is_slow, _LAST_SEARCH_TOLERANCE, _SEARCH_TOLERANCE)
        has_rejoined = jnp.all((moved - known) ** 2 * (local.stiffness + information) < _CATCHMENT**2)
    is_lost = ~jnp.isfinite(decrement) | jnp.where(is_level, jnp.any(is_saddle), is_slow)
    return new, jnp.stack([is_level & ~is_lost & ~has_rejoined, has_rejoined, is_lost])


def _begun(x: Array, bins: int, kinks: int) -> _Iterate:
    ones = jnp.ones(bins)
    return _Iterate(
        x,
        ones,
        ones,
        jnp.zeros(kinks),
        jnp.array(_FIRST_BARRIER),
        jnp.zeros_like(x),
        jnp.ones(()),
        jnp.array(0),
    )


def poisson_newton(
    form: PoissonForm,
    shared: Any,
    bins: int,
    rows: tuple[Any, Box, Array | None],
    starts: Array,
    wanted: Array,
    lanes: int,
) -> Ends:
    """The local minima of the `wanted` rows. Each has its observation, its box, and any minimum it knows.

    Where the observations are None, all rows have the `shared` one.
    """
    starts = jnp.asarray(rows[1].clip(starts))

    def step(row: Array, old: _Iterate) -> tuple[_Iterate, Array, Array]:
        observation, box, known = jax.tree.map(lambda leaf: jnp.asarray(leaf)[row], rows)
        local = form.linearised(old.x, shared if observation is None else observation, 1 - old.ratios)
        # The start of a search ends before a kink matters.
        local = local if known is None else local._replace(kinks=None)
        new, outcome = _stepped(local, old, box, known)
        # One array, since each scatter costs as much as a small step.
        return new, jnp.concatenate([new.x, new.rates, new.ratios, outcome[:2]]), jnp.any(outcome)

    ends = run_in_lanes(lambda row: _begun(starts[row], bins, form.kink_count), step, wanted, lanes)
    x, rates, ratios = jnp.split(ends[:, :-2], [starts.shape[1], starts.shape[1] + bins], axis=1)
    return Ends(x, rates, ratios, ends[:, -2] == 1, ends[:, -1] == 1)
