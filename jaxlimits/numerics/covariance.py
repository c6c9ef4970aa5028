"""Invert a Hessian that may be badly scaled, flat in some directions, or taken on bounds and walls.

A coordinate is *pressed* on a bound if the function would fall beyond it. It stays there while the others
move a little, so their covariance is that with it held. Its own error is one-sided, and comes from the slope
as well as from the curvature, which may be zero. The same goes for a wall that the minimum lies on.
"""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.matrices import Dense, Matrix
from jaxlimits.tracing.backend import detached, is_eager, staged, xp
from jaxlimits.tracing.trees import Array, Value

# Eigenvalues of the matrix with unit diagonal below this are rounding.
_FLAT = 1e-11
# A slope is rounding if it moves the minimum by less than this many standard deviations.
_LEAST_PRESSURE = 1e-4
# If it moves the minimum by more, the function is a straight line as far as it matters, and no parabola.
_MOST_PRESSURE = 10.0


class Curvature(NamedTuple):
    """The derivatives of the Lagrangian at a minimum. Its Hessians differ in the walls that are touched."""

    gradient: Array
    one_sided: Matrix  # each has the `curvature_of_slope` of its force
    held: Matrix  # each is rigid


class Covariance(NamedTuple):
    # Zero for coordinates that are fixed or held. An undetermined one has variance inf, and NaN beside it.
    matrix: Value
    errors: Value
    undetermined: Array
    is_one_sided: Array  # whether a bound or a wall holds the coordinate, whose error is then from `released`
    released: Value  # the covariance if what is held may move by its one-sided error


class _Inverse(NamedTuple):
    matrix: Value
    flatness: Array  # the share of each coordinate in the flat directions
    is_convex: Array


def _lifted_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """Also the flat directions as columns, and whether none curves downwards. Leading axes are batches."""
    values, vectors = xp.linalg.eigh(xp.nan_to_num(detached(matrix)))
    flat = xp.where(values[..., None, :] < _FLAT, vectors, 0.0)
    # Lift the flat directions to unit curvature; what that adds touches undetermined coordinates only.
    inverse = xp.linalg.inv(matrix + (flat * (1 - values[..., None, :])) @ flat.mT)
    return inverse, flat, xp.min(values) > -_FLAT


def _inverse(matrix: Matrix) -> _Inverse:
    if isinstance(matrix, Dense):
        inverse, flat, is_convex = _lifted_inverse(matrix.entries)
        return _Inverse(inverse, xp.sum(flat**2, axis=1), is_convex)
    shared, mixed, own = matrix.entries
    own_inverse, own_flat, own_is_convex = _lifted_inverse(own)
    pulled = own_inverse @ mixed
    inverse, flat, is_convex = _lifted_inverse(matrix.complement(pulled))
    # How each coordinate follows the shared ones.
    follows = matrix.join(np.eye(len(shared)), -pulled)
    within = matrix._replace(entries=(xp.zeros_like(shared), xp.zeros_like(mixed), own_inverse)).dense()
    flatness = xp.sum((follows @ flat) ** 2, 1) + matrix.join(np.zeros(len(shared)), xp.sum(own_flat**2, 2))
    return _Inverse(within + follows @ inverse @ follows.T, flatness, is_convex & own_is_convex)


def curvature_of_slope(slope: Array) -> Array:
    """The curvature of the parabola that rises by ½ over the same distance as a line of this slope."""
    return 4 * slope**2


class _Block(NamedTuple):
    """The inverse of a block of a Hessian. It is zero outside the coordinates that it determines."""

    matrix: Value
    is_determined: Array
    is_convex: Array

    @property
    def variances(self) -> Array:
        return xp.where(self.is_determined, xp.diagonal(self.matrix), np.inf)


@staged
def _inverse_of_block(hessian: Matrix, kept: Array, added: Array) -> _Block:
    """Invert the block of the coordinates `kept`, with `added` on its diagonal."""
    curvature = detached(hessian.diagonal() + added)
    kept = kept & (curvature > 0) & (curvature < np.inf)
    unit = 1 / xp.sqrt(xp.where(kept, curvature, 1.0))
    inverse = _inverse(hessian.scaled(unit, kept, xp.where(kept, added * unit**2, 1.0)))
    is_determined = kept & (inverse.flatness < 1e-9)
    matrix = xp.where(is_determined[:, None] & is_determined, inverse.matrix * unit * unit[:, None], 0.0)
    return _Block(matrix, is_determined, inverse.is_convex)


@staged
def invert(curvature: Curvature, movable: Array, at_bound: Array, is_signal: Array) -> Covariance:
    """The covariance of the `movable` coordinates, with those that are pressed on a bound held.

    One that `is_signal` is not held if the function is a parabola along it, whose minimum the bound cuts off.
    """
    diagonal = detached(curvature.one_sided.diagonal())
    is_pressed = at_bound & (detached(curvature.gradient) ** 2 > _LEAST_PRESSURE**2 * xp.abs(diagonal))
    slope = xp.where(is_pressed, curvature.gradient, 0.0)
    nothing = np.zeros(len(slope))
    kept = movable & (is_signal | ~is_pressed)
    held = _inverse_of_block(curvature.held, kept, nothing)

    # The bound itself may be all that keeps the function from curving downwards, or from falling for ever.
    is_straight = is_pressed & ~(detached(slope**2 * held.variances) < _MOST_PRESSURE**2)
    is_dropped = kept & at_bound & (is_straight | ~held.is_convex)
    if not is_eager() or is_dropped.any():
        kept = kept & ~is_dropped
        held = _inverse_of_block(curvature.held, kept, nothing)
    is_held = is_pressed & ~kept
    is_on_wall = kept & (detached(curvature.held.diagonal()) - diagonal > xp.abs(diagonal))

    added = xp.where(is_held, curvature_of_slope(slope), 0.0)
    released = held
    if not is_eager() or (is_held | is_on_wall).any():
        released = _inverse_of_block(curvature.one_sided, kept | is_held, added)
    # A wall leaves a coordinate its usual error if that can move along the wall about as far as away from it.
    is_on_wall &= released.is_determined & (2 * held.variances < released.variances)
    is_one_sided = is_held | is_on_wall
    # Where the curvature is negative enough to undo a slope, the slope alone gives the error.
    one_sided = xp.where(released.is_determined, released.variances, 1 / xp.where(is_held, added, 1.0))
    undetermined = movable & ~is_held & ~held.is_determined
    has_error = movable & ~undetermined
    variances = xp.where(has_error, xp.where(is_one_sided, one_sided, held.variances), 1.0)

    # What little variance a rigid wall leaves to a coordinate that it fixes is an artefact.
    moves = movable & ~is_held & ~(is_on_wall & (held.variances < 1e-7 * released.variances))
    unknown = xp.where(np.eye(len(slope), dtype=bool), np.inf, np.nan)
    matrix = xp.where(undetermined[:, None] | undetermined, unknown, held.matrix)
    return Covariance(
        matrix=xp.where(moves[:, None] & moves, matrix, 0.0),
        errors=xp.where(has_error, xp.sqrt(variances), xp.where(movable, np.inf, 0.0)),
        undetermined=undetermined,
        is_one_sided=is_one_sided,
        released=released.matrix,
    )
