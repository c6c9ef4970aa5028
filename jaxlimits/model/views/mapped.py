"""A likelihood with some coordinates as functions of others, which keeps its own derivatives."""

from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics.matrices import Dense, Matrix
from jaxlimits.numerics.objective import Expansion, Penalty, Walls
from jaxlimits.numerics.poisson_form import Linearised, PoissonForm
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
    def has_poisson_form(self) -> bool:
        return getattr(self.base, "has_poisson_form", False)

    def poisson_form(self, typical: Array) -> PoissonForm:
        return self._inner.poisson_form(self._inward(typical))  # type: ignore[attr-defined]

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

    def _chained(self, jacobian: Array, array: Array) -> jax.Array:
        """The chain rule on the last axis, for this `jacobian` of the function."""
        kept = jnp.asarray(array).at[..., self.replaced].set(0.0)
        return kept.at[..., self.read].add(array[..., self.replaced] @ jacobian)

    def poisson_form(self, typical: Array) -> PoissonForm:
        form = super().poisson_form(typical)

        def bordered(array: Array) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(self.border, 0)])

        def linearised(x: Array, observation: Any, weight: Array) -> Linearised:
            local = form.linearised(self._inward(x), observation, weight)
            if self.reach > self.border + local.jacobian.shape[1]:
                local = local.with_all_columns()
            jacobian = jax.jacfwd(self.function)(x[self.read])
            is_even = jnp.isin(np.arange(len(x)), self.read)
            return local._replace(
                jacobian=self._chained(jacobian, bordered(local.jacobian)),
                own=local.own and local.own._replace(coordinate=local.own.coordinate + self.border),
                bend=self._chained(jacobian**2, bordered(local.bend)),
                slope=self._chained(jacobian, bordered(local.slope)),
                stiffness=self._chained(jacobian**2, bordered(local.stiffness)),
                caution=self._chained(jacobian**2, bordered(local.caution)),
                coupling=None if local.coupling is None else jnp.pad(local.coupling, (self.border, 0)),
                kinks=local.kinks
                and local.kinks._replace(slopes=self._chained(jacobian, bordered(local.kinks.slopes))),
                is_positive=bordered(local.is_positive),
                may_be_even=is_even if local.may_be_even is None else is_even | bordered(local.may_be_even),
            )

        def elsewhere(x: Array, observation: Any, weight: Array) -> Array:
            moved = jnp.concatenate([x[: self.border], form.elsewhere(self._inward(x), observation, weight)])
            return moved.at[self.replaced].set(x[self.replaced])

        return PoissonForm(linearised, elsewhere, form.kink_count)

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        local = super().expand(x, penalty)
        chained = partial(self._chained, jax.jacfwd(self.function)(x[self.read]))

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
