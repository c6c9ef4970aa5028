"""A likelihood of the form −ln L = Σ (ν − n ln ν) + C(x), as the batched Newton's method needs it."""

from typing import Any, NamedTuple, Protocol

import jax

from jaxlimits.tracing.trees import Array


class OwnSlopes(NamedTuple):
    """The part of a Jacobian for the last coordinates of x, each of which acts on a single bin."""

    slopes: Array  # [bins, K]
    coordinate: Array  # [bins, K]; any valid one where the slope is zero
    place: Array  # of each of those coordinates in the flat [bins, K], or one past the last


class Linearised(NamedTuple):
    """The rates ν and the constraints C at one point."""

    rates: Array
    counts: Array
    jacobian: Array  # [bins, m]: by the first m coordinates
    own: OwnSlopes | None  # by the others
    bend: Array  # the diagonal of Σ weight · ∇²ν, or the part of it that matters
    slope: Array  # of C
    stiffness: Array  # a diagonal of C″ that is never negative
    coupling: Array | None  # [m, m]: what C″ has beyond that
    is_positive: Array  # the coordinates for which C is infinite at zero
    may_be_even: Array | None  # those that may act by their square, and so have no slope at zero


class PoissonForm(Protocol):
    """Its methods are for one point. Its rates may be approximate, since each fit is checked at its end."""

    def linearised(self, x: Array, observation: Any, weight: Array) -> Linearised: ...

    def elsewhere(self, x: Array, observation: Any, weight: Array) -> jax.Array:
        """The minimum x, with each coordinate moved to a valley that may be deeper, if it has one.

        `weight` is the slope of −ln L by each rate.
        """
