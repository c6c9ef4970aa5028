"""−ln L of a workspace, with its structured Hessian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.binned import lanes
from jaxlimits.binned.kernel.constraints import ConstraintTable
from jaxlimits.binned.kernel.rates import rates
from jaxlimits.binned.kernel.sensitivity import Sensitivity
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.binned.laws import floored
from jaxlimits.numerics import poisson
from jaxlimits.numerics.objective import Expansion, Penalty, Walls
from jaxlimits.tracing.trees import Array, Value, namespace

# Where a systematic is scanned for another valley.
_PULLS = np.linspace(-2, 2, 21)
# Another valley lies so far away, and in −ln L no more than this above the best.
_APART, _MARGIN = 0.3, 0.15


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
    constraints: ConstraintTable

    has_expectation, floor_count = True, 0

    @property
    def has_flat_spots(self) -> bool:
        # But for formulas, each rate is linear in each parameter at zero and at the bounds.
        return bool(self.yields.formulas)

    @property
    def wall_count(self) -> int:
        return self.yields.bins

    @property
    def poor_value(self) -> float:
        # The value is half the deviance, a χ² with at most a degree for each bin. This lies beyond 5σ.
        return self.wall_count + 30.0

    def evaluate(self, x: Array) -> tuple[Array, Walls]:
        return self.at_rates(x, self.observation, rates(self.yields, x))

    def at_rates(self, x: Array, observation: Observation, expected: Array) -> tuple[Array, Walls]:
        counts, constraints = observation.counts, self.constraints.terms(x, observation.auxiliary).value
        return jnp.sum(poisson.relaxed_deviance(counts, expected)) + constraints, poisson.walls(
            counts, expected
        )

    @property
    def suits_lanes(self) -> bool:
        return lanes.suits(self.yields)

    def in_lanes(self) -> "WideLikelihood":
        return WideLikelihood(self, lanes.WideRates(self.yields))

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        counts, local, floor = self.observation.counts, Sensitivity(self.yields, x), self.yields.floor
        expected, slope, bend = (local.rates, 1.0, 0.0) if floor is None else floored(local.rates, *floor)
        walls = poisson.walls(counts, expected)
        wall_value, wall_first, wall_second = penalty.terms(walls)
        first, second = poisson.relaxed_derivatives(counts, expected)
        first, second = first + wall_first, second + wall_second
        terms = self.constraints.terms(x, self.observation.auxiliary)
        value = terms.value + jnp.sum(poisson.relaxed_deviance(counts, expected) + wall_value)

        if floor is None:
            whole = outer = local.outer(second)
        else:
            first, second, rounding = first * slope, second * slope**2, first * bend
            whole, outer = local.outer(second + rounding), local.outer(second + jnp.maximum(rounding, 0.0))
        curvature, diagonal = local.curvature(first)
        whole = jax.tree.map(jnp.add, whole, curvature)
        shared = [local.shared_block(whole, diagonal, first), local.shared_block(outer)]
        if (correlated := self.constraints.correlated) is not None:
            at = correlated.coordinates
            shared = [block.at[at[:, None], at].add(terms.block) for block in shared]
        hessian = local.assemble(shared[0], whole, terms.diagonal)
        convex = local.assemble(shared[1], outer, terms.convex)
        if correlated is not None:
            # Correlations may reach from panel to panel.
            hessian, convex = hessian.bordered(0), convex.bordered(0)
        return Expansion(value, terms.gradient + local.gradient(first), hessian, convex, walls)

    def constant(self) -> Array:
        counts, auxiliary = self.observation
        return jnp.sum(poisson.saturated(counts)) + self.constraints.constant(auxiliary)

    def counts(self, x: Value) -> tuple[Value, Value]:
        return self.observation.counts, rates(self.yields, x)

    def observe(self, data: dict[str, Array]) -> Observation:
        return observation_of(data, self.constraints.datum)

    def expectation(self, x: Array) -> Observation:
        return Observation(rates(self.yields, x), self.constraints.means(x))


class WideLikelihood(NamedTuple):
    """For x [n, B], each with its own observation."""

    single: WorkspaceLikelihood
    wide: lanes.WideRates

    def _at(self, x: Array, observation: Observation, modifiers: tuple[Array, Array]) -> tuple[Array, Walls]:
        return jax.vmap(self.single.at_rates)(x.T, observation, self.wide.rates(x, *modifiers))

    def evaluate(self, x: Array, observation: Observation) -> tuple[Array, Walls]:
        return self._at(x, observation, self.wide.modifiers(x))

    def elsewhere(self, x: Array, observation: Observation) -> Array:
        """The minima x, with each systematic moved to a valley that may be deeper, if it has one.

        The Poisson terms are convex in the rates, so they lie above their tangent. With the tangent in their
        place, the systematics all but decouple, and each can be scanned alone.
        """
        modifiers = self.wide.modifiers(x)
        by_factor, by_shift = jax.grad(lambda m: jnp.sum(self._at(x, observation, m)[0]))(modifiers)
        lines, is_known = self.wide.lines(_PULLS, modifiers[0] * by_factor, by_shift)
        own = slice(len(lines))
        lines += 0.5 * (_PULLS[:, None] - observation.auxiliary.T[own, None]) ** 2
        padded = jnp.pad(lines, ((0, 0), (1, 1), (0, 0)), constant_values=np.inf)
        is_valley = (lines < padded[:, :-2]) & (lines <= padded[:, 2:])
        is_valley &= jnp.abs(_PULLS[:, None] - jnp.clip(x[own, None], _PULLS[0], _PULLS[-1])) > _APART
        others = jnp.where(is_valley, lines, np.inf)
        depth = jnp.min(others, axis=1)
        lowest = jnp.max(jnp.where(others == depth[:, None], _PULLS[:, None], -np.inf), axis=1)
        is_apart = depth < jnp.min(lines, axis=1) + _MARGIN
        is_standard = is_known & (self.single.constraints.precision[own] == 1)
        return jnp.asarray(x).at[own].set(jnp.where(is_standard[:, None] & is_apart, lowest, x[own]))
