"""Invert a Hessian that may be badly scaled, flat in some directions, or taken at a bound."""

from typing import NamedTuple

import numpy as np

from jaxlimits.numerics.backend import detached, staged, xp
from jaxlimits.numerics.trees import Value

# Eigenvalues of the matrix with unit diagonal below this are rounding.
_FLAT = 1e-11


class Covariance(NamedTuple):
    matrix: Value  # zero for fixed coordinates; an undetermined one has variance inf, and NaN beside it
    errors: Value
    undetermined: Value


def _block(matrix: Value, kept: Value) -> Value:
    return xp.where(kept[:, None] & kept, matrix, np.eye(len(matrix)))


@staged
def invert(hessian: Value, movable: Value, pinned: Value) -> Covariance:
    """Coordinates at a bound take part, unless the function curves downwards along them."""
    curvature = detached(xp.diagonal(hessian))
    kept = movable & (curvature > 0) & (curvature < np.inf)
    unit = 1 / xp.sqrt(xp.where(kept, curvature, 1.0))
    scaled = _block(hessian, kept) * unit * unit[:, None]
    convex = xp.linalg.eigvalsh(xp.nan_to_num(detached(scaled)))[0] > -_FLAT
    kept = kept & (convex | ~pinned)
    scaled = _block(scaled, kept)

    values, vectors = xp.linalg.eigh(xp.nan_to_num(detached(scaled)))
    flat = xp.where(values < _FLAT, vectors, 0.0)
    # Lift the flat directions to unit curvature; what that adds touches undetermined coordinates only.
    inverse = xp.linalg.inv(scaled + (flat * (1 - values)) @ flat.T) * unit * unit[:, None]
    determined = kept & (xp.sum(flat**2, axis=1) < 1e-9)
    undetermined = movable & ~determined

    errors = xp.sqrt(xp.where(determined, xp.diagonal(inverse), 1.0))
    unknown = xp.where(np.eye(len(unit), dtype=bool), np.inf, np.nan)
    matrix = xp.where(determined[:, None] & determined, inverse, unknown)
    return Covariance(
        xp.where(movable[:, None] & movable, matrix, 0.0),
        xp.where(determined, errors, xp.where(movable, np.inf, 0.0)),
        undetermined,
    )
