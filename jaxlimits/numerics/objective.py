"""What the minimiser needs to know about a function.

Besides box bounds, a function may have *walls*: smooth functions of x whose heights must not go
below zero. At a closed wall the minimum may sit on the wall itself. At an open one the function
rises to infinity, so the minimum lies strictly inside. Beyond a wall the function must still be
finite. An augmented Lagrangian (Nocedal and Wright, "Numerical Optimization", section 17.4)
enforces the walls, and adds nothing while none is touched.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.numerics.matrices import Dense, Matrix
from jaxlimits.tracing.backend import xp
from jaxlimits.tracing.trees import Array, Value, put

# How far inside an open wall the penalty aims, for a point that starts outside.
_OPEN_MARGIN = 0.01
# The force of an open wall that the usual penalty has failed to move a point off.
_LAST_PUSH = 1e12


class Box(NamedTuple):
    """Bounds on x. A coordinate with equal bounds is fixed."""

    lower: Value
    upper: Value

    def fix(self, index: Array, value: Array) -> "Box":
        return Box(put(self.lower, index, value), put(self.upper, index, value))

    def hold(self, mask: Array, x: Array) -> "Box":
        return Box(xp.where(mask, x, self.lower), xp.where(mask, x, self.upper))

    def clip(self, x: Array) -> Array:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)


class Walls(NamedTuple):
    height: Array
    is_open: Array

    @property
    def breached(self) -> Array:
        return self.is_open & (self.height <= 0)


class Penalty(NamedTuple):
    """The state of the augmented Lagrangian. `origin` moves the closed walls."""

    multiplier: Array
    origin: Value
    stiffness: Value

    @classmethod
    def none(cls, walls: int) -> "Penalty":
        """With every wall so far away that it has no effect."""
        zeros = np.zeros(walls)
        return cls(multiplier=zeros, origin=zeros - 1e100, stiffness=zeros + 1)

    def terms(self, walls: Walls) -> tuple[Value, Value, Value]:
        """The penalty of each wall, with its first and second derivatives by the height."""
        k = jnp.maximum(self.stiffness, jnp.where(walls.is_open, self.multiplier / _OPEN_MARGIN, 0.0))
        height = walls.height - self.origin
        multiplier = jnp.where(walls.is_open, k * _OPEN_MARGIN, self.multiplier)
        force = multiplier - k * height
        touched = jnp.where(walls.is_open, height <= 0, force > 0)
        apart = jnp.where(walls.is_open, 0.0, -0.5 * multiplier**2 / k)
        value = jnp.where(touched, height * (0.5 * k * height - multiplier), apart)
        return value, jnp.where(touched, -force, 0.0), jnp.where(touched, k, 0.0)

    def violation(self, walls: Walls) -> Array:
        """The largest distance beyond a wall, or from a wall that still pushes."""
        reach = jnp.where(walls.is_open, 0.0, self.multiplier / self.stiffness)
        return jnp.max(jnp.abs(jnp.minimum(walls.height, reach)), initial=0.0)

    def pushed_off(self, walls: Walls) -> "Penalty":
        """For a point that rests on an open wall, where a bound keeps its violation at zero."""
        return self._replace(multiplier=jnp.where(walls.breached, _LAST_PUSH, self.multiplier))

    def force(self, walls: Walls) -> Array:
        """The best estimate of the Lagrange multipliers of the closed walls."""
        return jnp.where(walls.is_open, 0.0, -self.terms(walls)[1])


class Expansion(NamedTuple):
    """A penalised function to second order.

    `convex` is a positive semi-definite stand-in for the Hessian, if the function has a good one.
    """

    value: Value
    gradient: Array
    hessian: Matrix
    convex: Matrix | None
    walls: Walls


class Objective(Protocol):
    """A pytree. Derivatives of a minimum flow through `evaluate` alone."""

    @property
    def wall_count(self) -> int: ...

    @property
    def has_flat_spots(self) -> bool:
        """Whether a slope may vanish by symmetry, as that of a rate in g² does at zero."""

    def evaluate(self, x: Value) -> tuple[Value, Walls]: ...

    def expand(self, x: Value, penalty: Penalty) -> Expansion: ...


def penalised_with_walls(objective: Objective, x: Array, penalty: Penalty) -> tuple[Array, Walls]:
    value, walls = objective.evaluate(x)
    return value + _total(penalty, walls), walls


def penalised(objective: Objective, x: Array, penalty: Penalty) -> Array:
    return penalised_with_walls(objective, x, penalty)[0]


@jax.custom_jvp
def _total(penalty: Penalty, walls: Walls) -> Array:
    return jnp.sum(penalty.terms(walls)[0])


@_total.defjvp
def _(primals: tuple[Penalty, Walls], tangents: tuple[Penalty, Walls]) -> tuple[Value, Value]:
    """The penalty itself is the solver's state, and never changes with the inputs."""
    return _total(*primals), jnp.sum(primals[0].terms(primals[1])[1] * tangents[1].height)


def expand_by_autodiff(objective: Objective, x: Array, penalty: Penalty) -> Expansion:
    """Forward-over-reverse, as `jax.hessian`, keeping the value and gradient that it passes."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array, Walls]]:
        (f, walls), g = jax.value_and_grad(penalised_with_walls, 1, has_aux=True)(objective, x, penalty)
        return g, (f, g, walls)

    hessian, (f, g, walls) = jax.jacfwd(gradient, has_aux=True)(x)
    return Expansion(f, g, Dense(hessian), None, walls)
