"""A sum of likelihoods, each of which keeps its own derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.autodiff_form import form_by_autodiff
from jaxlimits.model.constraints import DataPath, part_at
from jaxlimits.model.problem import Likelihood, given
from jaxlimits.model.views.mapped import Wrapper
from jaxlimits.numerics.matrices import Dense, Matrix
from jaxlimits.numerics.objective import Expansion, Penalty, Walls, expand_by_autodiff
from jaxlimits.numerics.poisson_form import Linearised, PoissonForm
from jaxlimits.tracing.trees import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restricted(Wrapper):
    """`base` on the only coordinates that it depends on, so that JAX differentiates by no others."""

    used: Array
    start: Array  # for all others
    has_own_hessian: bool = field(metadata={"static": True})

    def _inward(self, x: Array) -> Array:
        return jnp.asarray(self.start).at[self.used].set(x)

    poisson_form = form_by_autodiff

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        if not self.has_own_hessian:
            return expand_by_autodiff(self, x, penalty)
        local, used = super().expand(x, penalty), self.used
        return local._replace(
            gradient=local.gradient[used], hessian=Dense(local.hessian.dense()[used][:, used])
        )


def _convex(hessian: Matrix) -> Dense:
    """A stand-in for a part that offers none: its Hessian if that is positive, and else only the diagonal."""
    matrix = Dense(hessian.dense())
    size = jnp.abs(matrix.diagonal())
    unit, ones = jax.lax.rsqrt(jnp.where(size > 0, size, 1.0)), jnp.ones(len(size))
    is_positive = jnp.isfinite(
        matrix.scaled(unit, ones > 0, 1e-10 * ones).solve_positive(ones[:, None]).sum()
    )
    return Dense(jnp.where(is_positive, matrix.entries, jnp.diag(size)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Summed:
    """Part i takes the data at `paths[i]`, and x at `coordinates[i]`; its padding lies beyond x.

    If x ends with the whole vector of the part `leader`, the sum has the structure of that part's Hessian,
    unless the others `reach` beyond its shared coordinates.
    """

    observation: list[Any]
    parts: list[Likelihood]  # without their observations
    coordinates: list[Array]
    paths: tuple[DataPath, ...] = field(metadata={"static": True})
    leader: int | None = field(metadata={"static": True})
    reach: int = field(metadata={"static": True})
    poor_value = np.inf

    @classmethod
    def of(
        cls, parts: Sequence[Likelihood], coordinates: Sequence[np.ndarray], paths: Any, size: int
    ) -> "Summed":
        def is_tail(at: np.ndarray) -> bool:
            return len(at) <= size and bool(np.all((at == np.arange(size - len(at), size)) | (at == size)))

        tails = [index for index, at in enumerate(coordinates) if is_tail(at)]
        own = [index for index in tails if not isinstance(parts[index], Restricted)]
        leader = max(own, key=lambda index: len(coordinates[index]), default=None)
        others = [at[at < size] for index, at in enumerate(coordinates) if index != leader]
        reach = max((int(at.max(initial=-1)) + 1 for at in others), default=0)
        observations, bare = [part.observation for part in parts], [given(part, None) for part in parts]
        return cls(observations, bare, list(coordinates), tuple(paths), leader, reach)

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

    @property
    def _wall_shares(self) -> list[np.ndarray]:
        """The places of each part's walls."""
        return np.split(np.argsort(self.wall_order), np.cumsum([part.wall_count for part in self.parts])[:-1])

    def _at(self, x: Array) -> list[tuple[Likelihood, jax.Array]]:
        padded, items = jnp.append(x, 0.0), zip(self.parts, self.observation, self.coordinates, strict=True)
        return [(given(part, observation), padded[own]) for part, observation, own in items]

    def _joined(self, by_part: Any) -> Any:
        return jax.tree.map(lambda *walls: jnp.concatenate(walls)[self.wall_order], *by_part)

    def evaluate(self, x: Array) -> tuple[jax.Array, Walls]:
        values, walls = zip(*(part.evaluate(own) for part, own in self._at(x)), strict=True)
        return sum(values[1:], values[0]), self._joined(walls)

    def expand(self, x: Array, penalty: Penalty) -> Expansion:
        each = [
            part.expand(own, Penalty(*(a[share] if jnp.ndim(a) else a for a in penalty)))
            for (part, own), share in zip(self._at(x), self._wall_shares, strict=True)
        ]
        gradient, convex = jnp.zeros(len(x)), None
        for local, at in zip(each, self.coordinates, strict=True):
            gradient = gradient.at[at].add(local.gradient, mode="drop")
        if any(local.convex is not None for local in each):
            convex = self._total([local.convex or _convex(local.hessian) for local in each], len(x))
        hessian, walls = self._total([local.hessian for local in each], len(x)), [a.walls for a in each]
        return Expansion(sum(local.value for local in each), gradient, hessian, convex, self._joined(walls))

    @property
    def has_poisson_form(self) -> bool:
        return all(getattr(part, "has_poisson_form", False) for part in self.parts)

    def poisson_form(self, typical: Array) -> PoissonForm:
        forms = [part.poisson_form(own) for part, own in self._at(typical)]  # type: ignore[attr-defined]
        size = len(typical)

        def by_part(x: Array, observation: list[Any], weight: Array) -> Iterator[tuple[Any, ...]]:
            """The form, the coordinates, and the arguments of the form."""
            points = (own for _, own in self._at(x))
            weights = (weight[share] for share in self._wall_shares)
            return zip(forms, self.coordinates, points, observation, weights, strict=True)

        def spread(array: Array, at: Array) -> jax.Array:
            return jnp.zeros((*array.shape[:-1], size)).at[..., at].add(array, mode="drop")

        def linearised(*given: Any) -> Linearised:
            parts = [(form.linearised(*own).with_all_columns(), at) for form, at, *own in by_part(*given)]

            def total(name: str) -> Array:
                arrays = [(getattr(local, name), at) for local, at in parts]
                return sum(
                    (spread(1.0 * array, at) for array, at in arrays if array is not None), np.zeros(size)
                )

            blocks = [spread(spread(a.coupling, at).T, at) for a, at in parts if a.coupling is not None]
            rates, counts, jacobian = self._joined([(*a[:2], spread(a.jacobian, at)) for a, at in parts])
            sums: dict[str, Any] = {name: total(name) for name in ("bend", "slope", "stiffness", "caution")}
            sums |= {name: total(name) > 0 for name in ("is_positive", "may_be_even")}
            if kinks := [a.kinks._replace(slopes=spread(a.kinks.slopes, at)) for a, at in parts if a.kinks]:
                sums["kinks"] = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *kinks)
            sums["coupling"] = sum(blocks) if blocks else None
            return Linearised(rates, counts, jacobian, None, **sums)

        def elsewhere(x: Array, *given: Any) -> Array:
            moved = jnp.asarray(x)
            for form, at, *own in by_part(x, *given):
                found = form.elsewhere(*own)
                moved = moved.at[jnp.where(found != own[0], at, size)].set(found, mode="drop")
            return moved

        return PoissonForm(linearised, elsewhere, sum(form.kink_count for form in forms))

    def _total(self, matrices: list[Matrix], size: int) -> Matrix:
        total: Matrix = Dense(jnp.zeros((size, size)))
        if self.leader is not None:
            total = matrices[self.leader].bordered(size - len(self.coordinates[self.leader]))
            total = total if self.reach <= total.shared_size else Dense(total.dense())
        block = total.entries if isinstance(total, Dense) else total.entries[0]
        for index, (matrix, at) in enumerate(zip(matrices, self.coordinates, strict=True)):
            if index != self.leader:
                block = block.at[at[:, None], at].add(matrix.dense(), mode="drop")
        return (
            Dense(block) if isinstance(total, Dense) else total._replace(entries=(block, *total.entries[1:]))
        )

    def constant(self) -> Array:
        pairs = zip(self.parts, self.observation, strict=True)
        return sum((given(*pair).constant() for pair in pairs), jnp.zeros(()))

    def counts(self, x: Array) -> tuple[jax.Array, jax.Array]:
        return self._joined([part.counts(own) for part, own in self._at(x)])

    def observe(self, data: Any) -> list[Any]:
        items = zip(self.parts, self.observation, self.paths, strict=True)
        return [given(part, observation).observe(part_at(data, path)) for part, observation, path in items]

    def expectation(self, x: Array) -> list[Any]:
        return [part.expectation(own) for part, own in self._at(x)]
