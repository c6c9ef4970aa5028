"""The two fits of many toys, made side by side in lanes. What stays open is left to Newton's method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.model.problem import Likelihood, given
from jaxlimits.numerics.minimum import SAME_DEPTH
from jaxlimits.numerics.objective import Penalty, Walls
from jaxlimits.numerics.solver.lanes import Ends, Metric, Slopes, descend_in_lanes
from jaxlimits.tracing.backend import select
from jaxlimits.tracing.trees import Array, Value

if TYPE_CHECKING:
    from jaxlimits.statistics.evaluation import Trial

# Less than this is what stands in for a rate of zero.
VANISHING_RATE = 1e-50
# The fits of a toy, in their order.
_BEST, _BEST_IN_VALLEY, _BEST_ELSEWHERE, _HELD, _HELD_IN_VALLEY, _HELD_ELSEWHERE, _BEST_FROM_HELD = range(7)


class Settled(NamedTuple):
    best: Ends
    held: Ends
    needed: Array
    is_settled: Array
    curvature: Array  # of a typical profile


@dataclass(frozen=True)
class _Mapped:
    """A likelihood that has no form of its own for lanes, where x is [n, lanes]."""

    single: Likelihood
    elsewhere = None

    def evaluate(self, x: Array, observation: Any) -> tuple[Array, Walls]:
        return jax.vmap(lambda x, own: given(self.single, own).evaluate(x), (1, 0))(x, observation)


def _slopes(wide: Any) -> Slopes:
    def slopes(x: Array, observation: Any) -> tuple[Array, Array]:
        value, pull_back, walls = jax.vjp(lambda x: wide.evaluate(x, observation), x, has_aux=True)
        is_inside = jnp.all(walls.height >= jnp.where(walls.is_open, VANISHING_RATE, 0.0), axis=1)
        return jnp.where(is_inside, value, np.inf), pull_back(jnp.ones_like(value))[0]

    return slopes


def _metric(trial: "Trial", x: Array) -> Metric:
    """From the Fisher information at x, if the model has expected data."""
    likelihood, none = trial.likelihood, jnp.zeros(trial.likelihood.wall_count)
    if likelihood.has_expectation:
        likelihood = given(likelihood, likelihood.expectation(x))
    local = likelihood.expand(x, Penalty(none, none, 1.0))
    hessian = local.hessian if local.convex is None else local.convex
    is_free = (trial.denominator.lower < trial.denominator.upper) | (np.arange(len(x)) == trial.poi)
    # A bin that expects ν ≪ 1 has the curvature 1/ν here, and about 1 or none in a toy.
    least = jnp.min(jnp.where(local.walls.is_open, local.walls.height, 1.0), initial=1.0)
    return Metric.of(hessian.dense(), is_free, trial.poi, jnp.minimum(10 * least, 1.0))


def settle(trial: "Trial", data: Any, wanted: Array, truth: Array) -> Settled:
    """As `evaluation._fits` does for one toy. The free fits start from `truth`."""
    poi, terrain, size = trial.poi, trial.terrain, len(wanted)
    likelihood, tested = trial.likelihood, trial.numerator.lower[poi]
    wide: Any = likelihood.in_lanes() if hasattr(likelihood, "in_lanes") else _Mapped(likelihood)
    slopes, observations = _slopes(wide), jax.vmap(likelihood.observe)(data)
    metric = _metric(trial, trial.truths[:2].mean(axis=0))
    tangent = metric.response / metric.response[poi]
    is_nested = (trial.denominator.lower[poi] <= tested) & (tested <= trial.denominator.upper[poi])
    has_flat_spots = trial.likelihood.has_flat_spots

    def fit(turn: Value, state: tuple[Ends, Ends, Array]) -> tuple[Ends, Ends, Array]:
        best, held, is_open = state
        is_held = (turn >= _HELD) & (turn <= _HELD_ELSEWHERE)
        is_in_valley = (turn == _BEST_IN_VALLEY) | (turn == _HELD_IN_VALLEY)
        predicted = best.x + tangent * (tested - best.x[:, poi, None])
        starts = jnp.select(
            [turn == _BEST, turn == _HELD, is_in_valley], [truth, predicted, terrain.valley], held.x
        )
        needed = trial.needs_numerator(best.x[:, poi])
        is_undercut = (held.value < best.value - SAME_DEPTH) | (trial.is_ranked & has_flat_spots)
        again = needed & is_nested & is_undercut
        now = is_open & jnp.where(is_held, needed, (turn != _BEST_FROM_HELD) | again)
        now &= ~is_in_valley | terrain.has_valley
        box = select(is_held, trial.numerator, trial.denominator)
        is_elsewhere = (turn == _BEST_ELSEWHERE) | (turn == _HELD_ELSEWHERE)
        x = jnp.where(is_held, held.x, best.x)
        moved = x
        if wide.elsewhere is not None:
            moved = jax.lax.cond(
                is_elsewhere, lambda: box.clip(wide.elsewhere(x.T, observations).T), lambda: x
            )
        starts, now = select(is_elsewhere, (moved, now & jnp.any(moved != x, axis=1)), (starts, now))
        found = descend_in_lanes(
            slopes, metric, box, starts, observations, now, trial.batching.lanes, has_flat_spots
        )
        has_failed = jnp.isnan(found.value)

        def lower(old: Ends, is_own: Value) -> Ends:
            return jax.vmap(select)(is_own & (found.value < old.value - SAME_DEPTH), found, old)

        return lower(best, ~is_held), lower(held, is_held), is_open & ~(now & has_failed & ~is_elsewhere)

    blank = Ends(jnp.tile(truth, (size, 1)), jnp.full(size, np.inf))
    best, held, is_settled = jax.lax.fori_loop(_BEST, _BEST_FROM_HELD + 1, fit, (blank, blank, wanted))
    return Settled(best, held, trial.needs_numerator(best.x[:, poi]), is_settled, metric.response[poi] ** -2)
