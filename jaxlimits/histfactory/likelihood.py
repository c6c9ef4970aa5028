"""−ln L of a workspace, with its structured Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.histfactory.rates import Sensitivity, rates
from jaxlimits.histfactory.tables import Yields
from jaxlimits.numerics import poisson
from jaxlimits.numerics.solver.objective import Expansion, Penalty, Walls
from jaxlimits.numerics.trees import Array, Value, namespace


class Observation(NamedTuple):
    counts: Value
    auxiliary: Value  # by coordinate, so that its shape is padded too


def observation_of(data: dict[str, Array], datum: Array) -> Observation:
    return Observation(data["counts"], namespace(data, datum).append(data["auxiliary"], 0.0)[datum])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WorkspaceLikelihood:
    observation: Observation
    yields: Yields
    precision: Array
    tau: Value
    datum: Array  # see `ConstraintTable`

    has_expectation, floor_count = True, 0
    # At zero and at the bounds, each rate is linear in each parameter.
    has_flat_spots = False

    @property
    def wall_count(self) -> int:
        return len(self.yields.channel)

    @property
    def poor_value(self) -> float:
        # The value is half the deviance, a χ² with at most a degree for each bin. This lies beyond 5σ.
        return self.wall_count + 30.0

    def _constraints(self, x: Array) -> tuple[Array, Array, Array]:
        """The constraint terms, and their first two derivatives."""
        datum, precision, tau = self.observation.auxiliary, self.precision, self.tau
        pull = (x - datum) * precision
        occupied = (tau > 0) & (datum > 0)
        count, gamma = jnp.where(occupied, datum, 1.0), jnp.where(occupied, x, 1.0)
        rate = jnp.where(occupied, x * tau, 1.0)
        value = 0.5 * pull**2 + jnp.where(occupied, poisson.deviance(count, rate), x * tau)
        first = pull * precision + jnp.where(occupied, (rate - count) / gamma, tau)
        return jnp.sum(value), first, precision**2 + jnp.where(occupied, count / gamma**2, 0.0)

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        counts, expected = self.counts(x)
        value = jnp.sum(poisson.relaxed_deviance(counts, expected)) + self._constraints(x)[0]
        return value, poisson.walls(counts, expected)

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        counts, local = self.observation.counts, Sensitivity(self.yields, x)
        walls = poisson.walls(counts, local.rates)
        wall_value, wall_first, wall_second = penalty.terms(walls)
        first, second = poisson.relaxed_derivatives(counts, local.rates)
        first, second = first + wall_first, second + wall_second
        value, gradient, curvature = self._constraints(x)
        value += jnp.sum(poisson.relaxed_deviance(counts, local.rates) + wall_value)

        outer = local.outer(second)
        whole = jax.tree.map(jnp.add, outer, local.curvature(first))
        hessian, convex = (blocks.assemble(self.yields, curvature) for blocks in (whole, outer))
        return Expansion(value, gradient + local.gradient(first), hessian, convex, walls)

    def constant(self) -> Array:
        counts, auxiliary = self.observation
        normal = self.precision > 0
        widths = jnp.where(
            normal, 0.5 * np.log(2 * np.pi) - jnp.log(jnp.where(normal, self.precision, 1.0)), 0.0
        )
        pseudo_counts = jnp.where(self.tau > 0, auxiliary, 0.0)
        return jnp.sum(poisson.saturated(counts)) + jnp.sum(widths + poisson.saturated(pseudo_counts))

    def counts(self, x: Value) -> tuple[Value, Value]:
        return self.observation.counts, rates(self.yields, x)

    def observe(self, data: dict[str, Array]) -> Observation:
        return observation_of(data, self.datum)

    def expectation(self, x: Array) -> Observation:
        return Observation(rates(self.yields, x), jnp.where(self.tau > 0, x * self.tau, x))
