"""A baseline for compile time: six limits and a gradient, with one call site of the solver.

It has none of jaxlimits' safeguards, and is only meant to be timed beside it. transformations.py does that.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri

jax.config.update("jax_enable_x64", True)

BINS, SYSTEMATICS = 20, 10
rng = np.random.default_rng(0)
EFFECT, BACKGROUND = rng.normal(0, 0.05, (SYSTEMATICS, BINS)), np.linspace(200, 10, BINS)
SIGNAL, DATA = np.linspace(1, 8, BINS), (rng.poisson(BACKGROUND).astype(float), np.zeros(SYSTEMATICS))
# The fits, in order. 3 to 7 are the expected limits; the observed limit alternates between the last two.
FREE, NULL, ASIMOV, MEDIAN, ASIMOV_AT_LIMIT, DATA_AT_LIMIT = 0, 1, 2, 5, 8, 9


def rates(x: Array, signal: Array) -> Array:
    return x[0] * signal + BACKGROUND * jnp.exp(x[1:] @ EFFECT)


def nll(x: Array, signal: Array, data: Any) -> Array:
    nu = rates(x, signal)
    return jnp.sum(nu - data[0] * jnp.log(nu)) + 0.5 * jnp.sum((x[1:] - data[1]) ** 2)


def newton(f: Callable[[Array], Array], x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    def step(state: tuple) -> tuple:
        x, _, count = state
        value, gradient = jax.value_and_grad(f)(x)
        held = (lower == upper) | ((x <= lower) & (gradient > 0))
        gradient = jnp.where(held, 0, gradient)
        hessian = jnp.where(held[:, None] | held, jnp.eye(len(x)), jax.hessian(f)(x))
        move = -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), gradient)

        def trial(t: Array) -> Array:
            return jnp.clip(x + t * move, lower, upper)

        length = lax.while_loop(lambda t: (t > 1e-9) & ~(f(trial(t)) <= value + 1e-12), lambda t: t / 2, 1.0)
        return trial(length), -gradient @ move, count + 1

    x = lax.while_loop(lambda s: (s[1] > 1e-12) & (s[2] < 99), step, (jnp.clip(x, lower, upper), 1.0, 0))[0]
    return x, *jax.value_and_grad(f)(x)


def search(signal: Array) -> Array:
    """One loop runs every fit. Its state says which comes next."""
    bands, unbounded = np.arange(-2.0, 3.0), jnp.full(SYSTEMATICS + 1, jnp.inf)
    targets = bands - ndtri(0.05 * ndtr(bands))

    def next_fit(state: tuple) -> tuple:
        job, mu, x, points, values, asimov = state
        data = jax.tree.map(
            lambda a, b: jnp.where((job < ASIMOV) | (job == DATA_AT_LIMIT), a, b), DATA, asimov
        )
        at = jnp.where(job <= ASIMOV, 0.0, mu)
        box = (-unbounded).at[0].set(at), unbounded.at[0].set(jnp.where(job == FREE, jnp.inf, at))
        x, value, gradient = newton(lambda x: nll(x, signal, data), x, *box)
        points, values = points.at[job].set(x), values.at[job].set(value)
        asimov = jax.tree.map(lambda a, b: jnp.where(job == NULL, a, b), (rates(x, signal), x[1:]), asimov)
        root = jnp.sqrt(
            2 * (values - jnp.where(np.arange(10) == DATA_AT_LIMIT, values[FREE], values[ASIMOV]))
        )
        expected = (targets[jnp.clip(job - 3, 0, 4)] - root[job]) * root[job] / gradient[0]
        log_cls = log_ndtr(-root[DATA_AT_LIMIT]) - log_ndtr(root[ASIMOV_AT_LIMIT] - root[DATA_AT_LIMIT])
        move = jnp.select(
            [job == DATA_AT_LIMIT, (job > ASIMOV) & (job < 8)], [(log_cls - np.log(0.05)) * mu / 4, expected]
        )
        job = jnp.where(jnp.abs(move) > 1e-8 * mu, jnp.minimum(job, ASIMOV_AT_LIMIT), job + 1)
        return job, mu + move, x, points, values, asimov

    start = 0, 1.0, jnp.zeros(SYSTEMATICS + 1), jnp.zeros((10, SYSTEMATICS + 1)), jnp.zeros(10), DATA
    return lax.while_loop(lambda state: state[0] < 10, next_fit, start)[3]


@jax.custom_jvp
def baseline(signal: Array) -> Array:
    return search(signal)[MEDIAN, 0]


@baseline.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The implicit function theorem, once, on the finished search."""
    (signal,), (change,) = primals, tangents
    null, x = search(signal)[jnp.array([NULL, MEDIAN])]
    pull = jax.jvp(lambda signal: jax.grad(nll)(null, signal, DATA)[1:], primals, tangents)[1]
    null_change = jnp.append(0.0, -jnp.linalg.solve(jax.hessian(nll)(null, signal, DATA)[1:, 1:], pull))

    def q(x: Array, null: Array, signal: Array) -> Array:
        asimov = rates(null, signal), null[1:]
        return nll(x, signal, asimov) - nll(null, signal, asimov)

    q_change = jax.jvp(lambda *a: q(x, *a), (null, signal), (null_change, change))[1]
    return x[0], -q_change / jax.grad(q)(x, null, signal)[0]
