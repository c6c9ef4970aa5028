"""The tests of an interval for a normal estimate near bounds. All distances are in units of its σ.

Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, section 3.4, with a second bound.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlimits.calculators.asymptotic.formulae import log_outside, root_past_bound
from jaxlimits.fitting.walk import SIDES
from jaxlimits.intervals.construction import IntervalTest, Kind
from jaxlimits.numerics import tails
from jaxlimits.numerics.bisection import rising_root
from jaxlimits.tracing.backend import compiled
from jaxlimits.tracing.trees import Array, Value, safe_sqrt

# Stands for infinity: no probability is left this far out.
FAR = 1e4
_POWER_GRID = np.linspace(0.0, 16.0, 321)


def _reaches(t: Array, tested: Array, bounds: Array) -> Array:
    """How far below and above the tested value an estimate must lie to give the statistic t."""
    room = jnp.clip(SIDES * (bounds - tested), 1e-30, FAR)
    return jnp.minimum(jnp.where(t > room**2, root_past_bound(t, room), safe_sqrt(t)), FAR)


def height(test: IntervalTest, side: Value, t: Array, tested: Value, bounds: Array) -> Array:
    """About how many σ the tested value lies beyond the edge on this side."""
    if test.kind is not Kind.UNIFIED:
        return safe_sqrt(t) + tails.quantile(test.size(side))
    log_p = log_outside(_reaches(t, tested, bounds))
    return safe_sqrt(-2 * log_p) - jnp.sqrt(-2 * jnp.log(test.alpha))


@compiled
def height_and_slope(
    test: IntervalTest, side: Array, at: Array, change: Array, bounds: Array
) -> tuple[Array, Array]:
    """`at` holds t and the tested value, and `change` their slopes."""
    return jax.jvp(lambda at: height(test, side, at[0], at[1], bounds), (at,), (change,))


def _accepted(test: IntervalTest, tested: Array, bounds: Array) -> Array:
    if test.kind is Kind.TAILS:
        # An estimate that is too low sets the upper edge.
        sizes = test.size(-SIDES)
        return tested + SIDES * jnp.where(sizes > 0, -tails.quantile(jnp.where(sizes > 0, sizes, 0.5)), FAR)
    root = -tails.quantile(test.alpha / 2)
    if test.kind is Kind.UNIFIED:
        root = rising_root(lambda r, at: height(at[0], 1.0, r**2, *at[1:]), 0.0, root, (test, tested, bounds))
    return tested + SIDES * _reaches(root**2, tested, bounds)


@compiled
def accepted(test: IntervalTest, tested: Array, bounds: Array) -> Array:
    """[tested, 2]: the least and the greatest estimate that do not reject."""
    return jax.vmap(_accepted, (None, 0, None))(test, tested, bounds)


@compiled
def threshold(test: IntervalTest, bounds: Array) -> Array:
    """The greatest value that an estimate about zero has too little power to reject."""

    def surplus(tested: Value, inputs: tuple[IntervalTest, Value]) -> Value:
        ends = _accepted(inputs[0], tested, inputs[1])
        return jnp.sum(jnp.exp(tails.log_cdf(-SIDES * ends))) - inputs[0].min_power

    is_weak = jax.vmap(surplus, (0, None))(_POWER_GRID, jax.lax.stop_gradient((test, bounds))) < 0
    last = jnp.max(jnp.where(is_weak, _POWER_GRID, 0.0))
    return jnp.where(is_weak[-1], jnp.inf, rising_root(surplus, last, last + _POWER_GRID[1], (test, bounds)))
