"""The posterior of the signal among many nuisance parameters, from Markov chains.

A chain's state is one of the signals and a vector z, which each signal's frame turns into nuisance
parameters. Hamiltonian steps move z. Then the posterior of all the signals given z is computed, which
both picks the next signal and is the estimate. If the likelihood is normal it does not depend on z, so
the noise comes only from the departures from that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlimits.bayes.nuisance import Frame, Integrand
from jaxlimits.numerics.batches import Batching, in_chunks
from jaxlimits.numerics.objective import Penalty
from jaxlimits.tracing.backend import compiled, select, xp
from jaxlimits.tracing.trees import Array, Value

CHAINS = 8
_WARM_UP, _LEAPS, _ACCEPTANCE = 120, 6, 0.75
# A longer path turns back on itself.
_LONGEST_LEAP = 2.0 / _LEAPS
# Steers a path back from where a rate is negative. It has no part in the target.
_WALL_STIFFNESS = 10.0


class Sampler(NamedTuple):
    key: Value
    draws: Value  # of each chain


class _Target(NamedTuple):
    integrand: Integrand
    frames: Frame
    log_weights: Value
    sampler: Sampler

    def point(self, frame: Frame, z: Value) -> Value:
        return frame.origin.at[self.integrand.coordinates].add(frame.factor @ z * self.is_free)

    @property
    def is_free(self) -> Value:
        return self.integrand.ranges.lower < self.integrand.ranges.upper

    def log(self, frame: Frame, z: Value) -> Value:
        x, box = self.point(frame, z), self.integrand.box
        inside = jnp.all((box.lower <= x) & (x <= box.upper))
        return jnp.where(inside, self.integrand.log(x) - 0.5 * jnp.sum(z**2 * ~self.is_free), -jnp.inf)

    def force(self, frame: Frame, z: Array) -> Array:
        integrand, zeros = self.integrand, jnp.zeros(self.integrand.likelihood.wall_count)
        x = self.point(frame, z)
        gradient = integrand.likelihood.expand(
            x, Penalty(zeros, zeros, jnp.asarray(_WALL_STIFFNESS))
        ).gradient
        return (
            -jnp.where(self.is_free, gradient[integrand.coordinates], 0.0) @ frame.factor - z * ~self.is_free
        )

    def move(self, key: Array, frame: Frame, z: Array, log: Array, leap: Array) -> tuple[Array, Array]:
        """One Hamiltonian step, and its chance of acceptance."""
        push_key, leap_key, accept_key = jax.random.split(key, 3)
        push, leap = (
            jax.random.normal(push_key, z.shape),
            leap * jax.random.uniform(leap_key, minval=0.4, maxval=1.3),
        )

        def advance(_: Value, state: tuple[Value, Value]) -> tuple[Value, Value]:
            middle = state[0] + leap / 2 * state[1]
            momentum = state[1] + leap * self.force(frame, middle)
            return middle + leap / 2 * momentum, momentum

        end, momentum = lax.fori_loop(0, _LEAPS, advance, (z, push))
        gain = self.log(frame, end) - log + 0.5 * (push @ push - momentum @ momentum)
        chance = jnp.where(jnp.isnan(gain), 0.0, jnp.exp(jnp.minimum(gain, 0.0)))
        return jnp.where(jax.random.uniform(accept_key) < chance, end, z), chance


class Sums(NamedTuple):
    """For each half of a chain."""

    shares: Array  # of the signals
    moments: Array  # the mean and mean square of the signal's rank, and of the log-likelihood
    acceptance: Array


@compiled
def _run(target: _Target, indices: Array, _: Array) -> Sums:
    frames, (key, draws) = target.frames, target.sampler
    key, size = jax.random.fold_in(key, indices[0]), len(target.log_weights)
    offsets = target.log_weights + jnp.sum(jnp.log(jnp.diagonal(frames.factor, axis1=1, axis2=2)), axis=1)

    def advance(turn: Value, state: tuple[Value, Value, Value, Sums]) -> tuple[Value, Value, Value, Sums]:
        z, log_leap, _, sums = state
        pick_key, move_key = jax.random.split(jax.random.fold_in(key, turn))
        logs = jax.vmap(target.log, (0, None))(frames, z)
        joint = jnp.nan_to_num(logs + offsets, nan=-jnp.inf, neginf=-jnp.inf)
        node = jax.random.categorical(pick_key, joint)
        frame = jax.tree.map(lambda leaf: leaf[node], frames)
        z, chance = target.move(move_key, frame, z, logs[node], jnp.exp(log_leap))
        tuned = jnp.minimum(
            log_leap + 2 * (chance - _ACCEPTANCE) / jnp.sqrt(turn + 4.0), np.log(_LONGEST_LEAP)
        )
        watched = jnp.stack([node / size, logs[node]])
        half = (2 * (turn - _WARM_UP) >= draws).astype(int)
        added = Sums(jax.nn.softmax(joint), jnp.stack([watched, watched**2]), chance)
        added = jax.tree.map(lambda total, part: total.at[half].add(part * 2 / draws), sums, added)
        return z, jnp.where(turn < _WARM_UP, tuned, log_leap), node, select(turn < _WARM_UP, sums, added)

    sums = Sums(jnp.zeros((2, size)), jnp.zeros((2, 2, 2)), jnp.zeros(2))
    start = jnp.zeros(len(target.is_free)), jnp.log(0.05), jnp.zeros((), int), sums
    return jax.tree.map(lambda leaf: leaf[None], lax.fori_loop(0, _WARM_UP + draws, advance, start)[3])


def sample_shares(
    integrand: Integrand, frames: Frame, log_weights: Array, sampler: Sampler
) -> tuple[Array, Array]:
    """[2 × chains, signals]: the probability of each signal in each half of a chain. Also the split R̂.

    Gelman et al., "Bayesian Data Analysis", 3rd edition, section 11.4.
    """
    sums = in_chunks(_run, _Target(integrand, frames, log_weights, sampler), CHAINS, CHAINS, Batching(1, 1))
    means, squares = xp.moveaxis(sums.moments.reshape(2 * CHAINS, 2, 2), 1, 0)
    within = xp.mean(squares - means**2, axis=0)
    r_hat = xp.max(xp.sqrt(1 + xp.var(means, axis=0, ddof=1) / xp.maximum(within, 1e-12)))
    return sums.shares.reshape(2 * CHAINS, -1), xp.where(xp.min(sums.acceptance) > 0.05, r_hat, np.inf)
