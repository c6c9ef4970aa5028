"""A sum of likelihoods, each of which keeps its own derivatives."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.likelihood.constraints import DataPath, part_at
from jaxlimits.likelihood.problem import Likelihood, given
from jaxlimits.numerics.solver.matrices import Dense
from jaxlimits.numerics.solver.objective import Expansion, Penalty, Walls
from jaxlimits.numerics.trees import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summed:
    """Part i takes the data at `paths[i]`, and x at `coordinates[i]`; its padding lies beyond x."""

    observation: list[Any]
    parts: list[Likelihood]  # without their observations
    coordinates: list[Array]
    paths: tuple[DataPath, ...] = field(metadata={"static": True})
    poor_value = np.inf

    @property
    def has_expectation(self) -> bool:
        return all(part.has_expectation for part in self.parts)

    @property
    def has_flat_spots(self) -> bool:
        return any(part.has_flat_spots for part in self.parts)

    @property
    def wall_count(self) -> int:
        return sum(part.wall_count for part in self.parts)

    @property
    def floor_count(self) -> int:
        return sum(part.floor_count for part in self.parts)

    @property
    def wall_order(self) -> np.ndarray:
        """Which of the walls of the parts each of its own is. Floors come last."""
        is_floor = [np.arange(part.wall_count) >= part.wall_count - part.floor_count for part in self.parts]
        return np.argsort(np.concatenate(is_floor), kind="stable")

    def _at(self, x: Array) -> list[tuple[Likelihood, jax.Array]]:
        padded, items = jnp.append(x, 0.0), zip(self.parts, self.observation, self.coordinates, strict=True)
        return [(given(part, observation), padded[own]) for part, observation, own in items]

    def _joined(self, by_part: Any) -> Any:
        return jax.tree.map(lambda *walls: jnp.concatenate(walls)[self.wall_order], *by_part)

    def _left_out(self) -> Any:
        return sum(given(*pair).constant() for pair in zip(self.parts, self.observation, strict=True))

    def evaluate(self, x: Array) -> tuple[jax.Array, Walls]:
        values, walls = zip(*(part.evaluate(own) for part, own in self._at(x)), strict=True)
        return sum(values) + self._left_out(), self._joined(walls)

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        value, gradient, hessian, walls = self._left_out(), jnp.zeros(len(x)), jnp.zeros((len(x),) * 2), []
        shares = np.split(np.argsort(self.wall_order), np.cumsum([part.wall_count for part in self.parts]))
        for (part, own), at, share in zip(self._at(x), self.coordinates, shares, strict=False):
            local = part.expand(own, Penalty(*(a[share] if jnp.ndim(a) else a for a in penalty)))
            value, gradient = value + local.value, gradient.at[at].add(local.gradient, mode="drop")
            hessian = hessian.at[at[:, None], at].add(local.hessian.dense(), mode="drop")
            walls.append(local.walls)
        return Expansion(value, gradient, Dense(hessian), None, self._joined(walls))

    def constant(self) -> jax.Array:
        return jnp.zeros(())

    def counts(self, x: Array) -> tuple[jax.Array, jax.Array]:
        return self._joined([part.counts(own) for part, own in self._at(x)])

    def observe(self, data: Any) -> list[Any]:
        items = zip(self.parts, self.observation, self.paths, strict=True)
        return [given(part, observation).observe(part_at(data, path)) for part, observation, path in items]

    def expectation(self, x: Array) -> list[Any]:
        return [part.expectation(own) for part, own in self._at(x)]
