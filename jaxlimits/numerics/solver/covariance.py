"""Invert a Hessian that may be badly scaled, flat in some directions, or taken at a bound."""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.backend import detached, is_eager, staged, xp
from jaxlimits.numerics.solver.matrices import Dense, Matrix
from jaxlimits.numerics.trees import Array, Value

# Eigenvalues of the matrix with unit diagonal below this are rounding.
_FLAT = 1e-11


class Covariance(NamedTuple):
    matrix: Value  # zero for fixed coordinates; an undetermined one has variance inf, and NaN beside it
    errors: Value
    undetermined: Array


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


@staged
def invert(hessian: Matrix, movable: Array, pinned: Array) -> Covariance:
    """Coordinates at a bound take part, unless the function curves downwards along them."""
    curvature = detached(hessian.diagonal())
    kept = movable & (curvature > 0) & (curvature < np.inf)
    unit = 1 / xp.sqrt(xp.where(kept, curvature, 1.0))

    def inverse_of(kept: Array) -> _Inverse:
        return _inverse(hessian.scaled(unit, kept, xp.where(kept, 0.0, 1.0)))

    inverse, flatness, is_convex = inverse_of(kept)
    if not (is_eager() and is_convex):
        kept = kept & (is_convex | ~pinned)
        inverse, flatness, _ = inverse_of(kept)
    inverse, determined = inverse * unit * unit[:, None], kept & (flatness < 1e-9)
    undetermined = movable & ~determined

    errors = xp.sqrt(xp.where(determined, xp.diagonal(inverse), 1.0))
    unknown = xp.where(np.eye(len(unit), dtype=bool), np.inf, np.nan)
    matrix = xp.where(determined[:, None] & determined, inverse, unknown)
    return Covariance(
        xp.where(movable[:, None] & movable, matrix, 0.0),
        xp.where(determined, errors, xp.where(movable, np.inf, 0.0)),
        undetermined,
    )
