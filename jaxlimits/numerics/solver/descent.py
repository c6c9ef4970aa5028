"""Run an optax optimiser inside a box. Newton's method finishes from where it ends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxlimits.numerics.objective import Box, Objective, Penalty, penalised
from jaxlimits.numerics.solver.step import natural_units
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value

MAX_STEPS = 1000
# Steps without a gain, after which the optimiser hands over.
_PATIENCE = 30
_WALL_STIFFNESS = 1e3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Optimizer:
    """An optax optimiser, or None for L-BFGS in the natural units of the start."""

    transformation: Any = None


class _State(NamedTuple):
    position: Array
    memory: Any
    best: Value
    lowest: Value
    idle: Value
    steps: Value


@compiled
def descend(objective: Objective, box: Box, start: Array, optimizer: Optimizer) -> Array:
    """The lowest point that the optimiser visits. The objective is never evaluated outside the box."""
    import optax  # Slow to import, and seldom needed.

    walls = jnp.zeros(objective.wall_count)
    penalty = Penalty(walls, walls, jnp.asarray(_WALL_STIFFNESS))
    start = box.clip(start)
    if optimizer.transformation is None:
        solver, unit = optax.lbfgs(), natural_units(objective.expand(start, penalty))
    else:
        # A learning rate is meant in the caller's units.
        solver, unit = optax.with_extra_args_support(optimizer.transformation), jnp.ones_like(start)
    lower, upper = box.lower / unit, box.upper / unit

    def value(position: Value) -> Value:
        # Unlike `clip`, this keeps the whole gradient of a point that lies on a bound.
        x = jnp.where(position < lower, box.lower, jnp.where(position > upper, box.upper, position * unit))
        f = penalised(objective, jnp.where(lower == upper, box.lower, x), penalty)
        return jnp.where(jnp.isnan(f), jnp.inf, f)

    def advance(state: _State) -> _State:
        z = state.position
        f, g = jax.value_and_grad(value)(z)
        blocked = ((z <= lower) & (g > 0)) | ((z >= upper) & (g < 0))
        g = jnp.where(blocked | ~jnp.isfinite(g), 0.0, g)
        move, memory = solver.update(g, state.memory, z, value=f, grad=g, value_fn=value)
        onward = jnp.clip(z + move, lower, upper)
        usable = jnp.isfinite(f + jnp.sum(onward))
        return _State(
            position=jnp.where(usable, onward, 0.5 * (z + state.best)),
            memory=memory,
            best=jnp.where(f < state.lowest, z, state.best),
            lowest=jnp.minimum(f, state.lowest),
            idle=jnp.where(f < state.lowest - 1e-9, 0, state.idle + 1),
            steps=state.steps + 1,
        )

    z = start / unit
    state = _State(z, solver.init(z), z, jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(0))
    state = jax.lax.while_loop(lambda s: (s.idle < _PATIENCE) & (s.steps < MAX_STEPS), advance, state)
    return box.clip(state.best * unit)
