"""A likelihood with some coordinates as functions of others, which keeps its own derivatives."""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics.matrices import Dense, Matrix
from jaxlimits.numerics.objective import Expansion, Penalty, Walls
from jaxlimits.tracing.staging import Program
from jaxlimits.tracing.trees import Array, Value


@dataclass(frozen=True)
class Wrapper:
    """A likelihood that is `base`, but for what a subclass changes."""

    observation: Any
    base: Likelihood  # without its observation

    wall_count = property(attrgetter("base.wall_count"))
    floor_count = property(attrgetter("base.floor_count"))
    poor_value = property(attrgetter("base.poor_value"))
    has_expectation = property(attrgetter("base.has_expectation"))

    @property
    def has_flat_spots(self) -> bool:
        return self.base.has_flat_spots

    @property
    def _inner(self) -> Likelihood:
        return given(self.base, self.observation)

    def _inward(self, x: Array) -> Array:
        return x

    def evaluate(self, x: Array) -> tuple[Value, Walls]:
        return self._inner.evaluate(self._inward(x))

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        return self._inner.expand(self._inward(x), penalty)

    def constant(self) -> Array:
        return self._inner.constant()

    def counts(self, x: Array) -> tuple[Value, Value]:
        return self._inner.counts(self._inward(x))

    def observe(self, data: Any) -> Any:
        return self._inner.observe(data)

    def expectation(self, x: Array) -> Any:
        return self._inner.expectation(self._inward(x))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mapped(Wrapper):
    """`base` takes x past its first `border` coordinates, with `function(x[read])` put in at `replaced`."""

    function: Program
    read: Array
    replaced: Array
    border: int = field(metadata={"static": True})
    reach: int = field(metadata={"static": True})  # beyond it, nothing is read or replaced

    @property
    def has_flat_spots(self) -> bool:
        return True

    def _inward(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return x.at[self.replaced].set(self.function(x[self.read]))[self.border :]

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        local, jacobian = super().expand(x, penalty), jax.jacfwd(self.function)(x[self.read])

        def chained(array: jax.Array) -> jax.Array:
            """The chain rule on the last axis."""
            return (
                array.at[..., self.replaced]
                .set(0.0)
                .at[..., self.read]
                .add(array[..., self.replaced] @ jacobian)
            )

        def outer(matrix: Matrix, curvature: Value) -> Matrix:
            matrix = matrix.bordered(self.border)
            if isinstance(matrix, Dense) or self.reach > matrix.shared_size:
                return Dense(shared_block(matrix.dense(), curvature))
            shared, mixed, own = (matrix := matrix.with_all_columns()).entries
            return matrix._replace(entries=(shared_block(shared, curvature), chained(mixed), own))

        def shared_block(block: jax.Array, curvature: Value) -> jax.Array:
            return chained(chained(block).T).at[self.read[:, None], self.read].add(curvature)

        gradient = jnp.pad(local.gradient, (self.border, 0))
        curvature = jax.hessian(lambda read: gradient[self.replaced] @ self.function(read))(x[self.read])
        convex = None if local.convex is None else outer(local.convex, 0.0)
        return Expansion(local.value, chained(gradient), outer(local.hessian, curvature), convex, local.walls)
