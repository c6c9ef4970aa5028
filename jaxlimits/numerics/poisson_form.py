"""A likelihood of the form −ln L = Σ (ν − n ln ν) + C(x), as the batched Newton's method needs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlimits.tracing.trees import Array


class OwnSlopes(NamedTuple):
    """The part of a Jacobian for the last coordinates of x, each of which acts on a single bin."""

    slopes: Array  # [bins, K]
    coordinate: Array  # [bins, K]; any valid one where the slope is zero
    place: Array  # of each of those coordinates in the flat [bins, K], or one past the last


class Kinks(NamedTuple):
    """Terms of −ln L that go as jump · max(distance, 0). A distance of one is about 1σ."""

    distance: Array
    slopes: Array  # [kinks, m]: of the distances
    jump: Array
    taken: Array  # the share of the jump that the Jacobian holds


class Linearised(NamedTuple):
    """The rates ν and the constraints C at one point."""

    rates: Array
    counts: Array
    jacobian: Array  # [bins, m]: by the first m coordinates
    own: OwnSlopes | None  # by the others
    bend: Array  # the diagonal of Σ weight · ∇²ν, or the part of it that matters
    slope: Array  # of C
    stiffness: Array  # a diagonal of C″ that is never negative
    caution: Array  # 1/width², where the width is about the longest move that a step should make
    coupling: Array | None  # [m, m]: what C″ has beyond that
    is_positive: Array  # the coordinates for which C is infinite at zero
    may_be_even: Array | None  # those that may act by their square, and so have no slope at zero
    kinks: Kinks | None = None

    def with_all_columns(self) -> "Linearised":
        """With the Jacobian by every coordinate."""
        extra = len(self.slope) - self.jacobian.shape[1]
        jacobian = jnp.pad(self.jacobian, ((0, 0), (0, extra)))
        if self.own is not None:
            is_member = self.own.coordinate[..., None] == np.arange(len(self.slope))
            jacobian += jnp.sum(self.own.slopes[..., None] * is_member, axis=1)
        coupling = None if self.coupling is None else jnp.pad(self.coupling, (0, extra))
        kinks = self.kinks and self.kinks._replace(slopes=jnp.pad(self.kinks.slopes, ((0, 0), (0, extra))))
        return self._replace(jacobian=jacobian, own=None, coupling=coupling, kinks=kinks)


class PoissonForm(NamedTuple):
    """Two functions of a point, an observation, and the slope of −ln L by each rate.

    The rates may be approximate, since each fit is checked at its end.
    """

    linearised: Callable[[Array, Any, Array], Linearised]
    # A minimum, with each coordinate moved to a valley that may be deeper, if it has one.
    elsewhere: Callable[[Array, Any, Array], Array] = lambda x, *_: x
    kink_count: int = 0
