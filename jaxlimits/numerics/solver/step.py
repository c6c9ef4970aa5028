"""One Newton step inside a box: the minimum of a quadratic model that is made convex if need be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.numerics.matrices import Dense, Matrix, blend, identity
from jaxlimits.numerics.objective import Box, Expansion
from jaxlimits.tracing.backend import update_if
from jaxlimits.tracing.trees import Array, Value

# Added to a matrix with unit diagonal, so that flat directions factorise.
RIDGE = 1e-13
# The share of the convex stand-in in the model, tried in turn until it is positive definite.
_BLEND = np.array([0.0, 1e-7, 1e-3, 0.03, 0.2, 0.5, 0.8, 1.0, 1.0])
# A flat direction can be concave by rounding, in the Hessian and even in its stand-in.
_EXTRA_RIDGE = np.array([0.0, 1e-10, 0.0, 0.0, 0.0, 0.0, 0.0, 1e-10, 1e-6])
_LAST_BLEND = len(_BLEND) - 1


class Step(NamedTuple):
    target: Array
    pinned: Array
    level: Array  # of the blend
    response: Array  # see `newton_step`
    unit: Array  # of each coordinate: about its error with all others held fixed

    @property
    def convex(self) -> Array:
        """Whether the Hessian itself was positive semi-definite on the free coordinates."""
        return self.level <= 1


def natural_units(local: Expansion) -> Array:
    """The change of each coordinate that moves the function by about one."""
    curvature = jnp.abs(local.hessian.diagonal())
    if local.convex is not None:
        curvature = jnp.maximum(curvature, local.convex.diagonal())
    curvature = jnp.where(curvature <= 1e-20 * local.gradient**2, local.gradient**2, curvature)
    return jnp.where((curvature > 0) & (curvature < jnp.inf), lax.rsqrt(curvature), 1.0)


def scaled_block(matrix: Matrix, unit: Array, free: Array, ridge: Value = 0.0) -> Matrix:
    """The block of the free coordinates in natural units, with the identity elsewhere."""
    return matrix.scaled(unit, free, jnp.where(free, RIDGE, 1.0) + ridge)


class _Search(NamedTuple):
    target: Array
    residual: Array  # the model's gradient at `target`
    pinned: Array
    level: Array
    response: Array
    running: Array


def newton_step(
    local: Expansion,
    x: Array,
    box: Box,
    probe: Array,
    wanted: Array,
    damping: Array,
    astray: Array,
    last: Array,
) -> Step:
    """Walk towards the model's minimum, pinning each coordinate that meets a bound on the way.

    `response` is H⁻¹e for the coordinate `probe` if that is free, else −H⁻¹(He) on the free
    coordinates. Either tells how the minimum follows that coordinate. Nothing is computed
    unless `wanted`. `damping` is Levenberg and Marquardt's, in natural units. A point that is
    `astray` has a misleading Hessian, and uses the stand-in. If the Hessian itself will not do, the
    blends go on from just below the level of the `last` step.
    """
    g = local.gradient
    unit = natural_units(local)
    stand_in = Dense(jnp.where(identity(len(x)), unit**-2, 0.0)) if local.convex is None else local.convex
    is_probe = jnp.arange(len(x)) == probe
    # A tiny positive bound guards a logarithm, which Newton steps leave only by doubling.
    box = box._replace(
        lower=jnp.where((box.lower > 0) & (box.lower < 1e-3 * x) & (x > 1e-7), 0.01 * x, box.lower)
    )

    def advance(search: _Search) -> _Search:
        model = blend(local.hessian, stand_in, jnp.asarray(_BLEND)[search.level])
        free = ~search.pinned
        push = jnp.where(free[probe], is_probe, -local.hessian.row(probe))
        rhs = jnp.where(free[:, None], unit[:, None] * jnp.stack([-search.residual, push], axis=1), 0.0)
        ridge = damping + jnp.asarray(_EXTRA_RIDGE)[search.level]
        move, response = unit * scaled_block(model, unit, free, ridge).solve_positive(rhs).T
        solved = jnp.isfinite(jnp.sum(move))

        bound = jnp.where(move < 0, box.lower, box.upper)
        room = jnp.where(move == 0, jnp.inf, (bound - search.target) / move)
        share = jnp.minimum(jnp.min(room), 1.0)
        blocked = solved & (room <= share)
        target = jnp.where(blocked, bound, box.clip(search.target + share * move))
        return _Search(
            target=jnp.where(solved, target, search.target),
            # Along a Newton step the model's gradient on the free coordinates shrinks in proportion.
            residual=jnp.where(solved, (1 - share) * search.residual, search.residual),
            pinned=search.pinned | blocked,
            level=jnp.where(solved, search.level, jnp.maximum(search.level + 1, last - 2)),
            response=response,
            running=jnp.where(solved, jnp.any(blocked), search.level < _LAST_BLEND),
        )

    pinned = (box.lower == box.upper) | ((x <= box.lower) & (g >= 0)) | ((x >= box.upper) & (g <= 0))
    level = jnp.where(astray & (local.convex is not None), _LAST_BLEND - 1, 0).astype(np.int32)
    start = _Search(x, g, pinned, level, jnp.zeros_like(x), wanted)
    end = jax.lax.while_loop(lambda search: search.running, advance, start)
    return Step(end.target, end.pinned, end.level, end.response, unit)


def leave_saddle(local: Expansion, step: Step, box: Box, wanted: Array) -> Array:
    """The step's target, moved downhill along the direction of most negative curvature."""

    def move(target: Array) -> Array:
        # Depending on the loop's value keeps XLA from hoisting the decomposition out of it.
        free = ~step.pinned & jnp.isfinite(target)
        value, vector = scaled_block(local.hessian, step.unit, free).lowest()
        direction = jnp.where(free, step.unit * vector, 0.0)
        slope = jnp.sum(jnp.where(free, direction * local.gradient, 0.0))
        # Between two mirror images, the positive one is taken.
        uphill = jnp.where(slope == 0, jnp.sum(vector) < 0, slope > 0)
        length = jnp.where(value < 0, 0.5 * lax.rsqrt(jnp.maximum(-value, 1e-2)), 0.0)
        shift = jnp.where(uphill, -length, length) * direction
        clipped = box.clip(target + shift)
        # A bound can turn the move uphill. It is then shortened as a whole instead.
        rises = jnp.sum(jnp.where(free, (clipped - target) * local.gradient, 0.0)) > 0
        share = jnp.min(jnp.where(clipped == target + shift, 1.0, (clipped - target) / shift))
        return jnp.where(rises, box.clip(target + share * shift), clipped)

    return update_if(wanted, move, step.target)
