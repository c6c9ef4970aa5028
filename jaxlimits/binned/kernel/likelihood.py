"""−ln L of a workspace, with its structured Hessian."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxlimits.binned.kernel.constraints import ConstraintTable, Observation
from jaxlimits.binned.kernel.poisson_form import WorkspaceForm
from jaxlimits.binned.kernel.rates import rates
from jaxlimits.binned.kernel.sensitivity import Sensitivity
from jaxlimits.binned.kernel.series import has_series
from jaxlimits.binned.kernel.tables import Yields
from jaxlimits.binned.laws import floored
from jaxlimits.numerics import poisson
from jaxlimits.numerics.objective import Expansion, Penalty, Walls
from jaxlimits.numerics.poisson_form import PoissonForm
from jaxlimits.tracing.trees import Array, Value, namespace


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
        counts, auxiliary = self.observation
        expected = rates(self.yields, x)
        value = (
            jnp.sum(poisson.relaxed_deviance(counts, expected)) + self.constraints.terms(x, auxiliary).value
        )
        return value, poisson.walls(counts, expected)

    @property
    def has_poisson_form(self) -> bool:
        return has_series(self.yields)

    def poisson_form(self, typical: Array) -> PoissonForm:
        form = WorkspaceForm(self.yields, self.constraints, typical)
        return PoissonForm(form.linearised, form.elsewhere, form.kink_count)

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
