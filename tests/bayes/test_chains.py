import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxlimits as jl
from tests.support.files import load_sbottom

FLAT = jl.Bayesian(interval="upper")
pytestmark = pytest.mark.slow


def test_chains_agree_with_quadrature():
    model, data = jl.models.on_off(1.0), {"n": 12, "m": 8}
    chains = jl.interval(model, data, 0.95, method=FLAT, calculator=jl.Toys(10_000))
    assert (
        abs(chains.upper - jl.interval(model, data, 0.95, method=FLAT).upper) < 3 * chains.upper_error < 0.1
    )
    assert chains.r_hat < 1.01


def metropolis(model, data, walkers, steps):
    """The signals that plain random walks visit, one column for each walk."""
    best = jl.fit(model, data)
    centre, unravel = ravel_pytree(best.params)
    lower, upper = (
        ravel_pytree(
            {name: np.broadcast_to(getattr(p, end), np.shape(p.init)) for name, p in model.parameters.items()}
        )[0]
        for end in ("lower", "upper")
    )
    poi, covariance = best.names.index(model.poi), np.array(best.covariance)
    covariance[poi, poi] = max(covariance[poi, poi], 0.5)
    values, vectors = np.linalg.eigh(covariance)
    shape = vectors * np.sqrt(np.maximum(values, 0)) * 2 / np.sqrt(len(centre))

    @jax.vmap
    def height(x):
        return jnp.where(jnp.all((lower <= x) & (x <= upper)), model.logpdf(unravel(x), data), -np.inf)

    def step(state, key):
        (x, here), (move, choice) = state, jax.random.split(key)
        proposed = x + jax.random.normal(move, x.shape) @ shape.T
        there = height(proposed)
        taken = jnp.log(jax.random.uniform(choice, here.shape)) < there - here
        x = jnp.where(taken[:, None], proposed, x)
        return (x, jnp.where(taken, there, here)), x[:, poi]

    start = jnp.tile(centre.at[poi].set(0.5), (walkers, 1))
    return np.asarray(
        jax.lax.scan(step, (start, height(start)), jax.random.split(jax.random.key(5), steps))[1]
    )


@pytest.mark.study
def test_sbottom_agrees_with_a_random_walk():
    model, data = load_sbottom()
    result = jl.interval(model, data, 0.95, method=FLAT)
    assert result.upper_error < 0.01 * result.upper
    visited = metropolis(model, data, 64, 40_000)[5000:]
    error = np.std([np.quantile(group, 0.95) for group in np.split(visited, 16, axis=1)], ddof=1) / 4
    assert error < 0.015 * result.upper
    assert abs(np.quantile(visited, 0.95) - result.upper) < 3 * np.hypot(error, result.upper_error)


def test_chains_that_disagree_give_no_number(monkeypatch):
    monkeypatch.setattr("jaxlimits.bayes.integration._MOST_R_HAT", 0.5)
    with pytest.raises(jl.ComputationError, match="chains of the posterior disagree"):
        jl.interval(jl.models.on_off(1.0), {"n": 12, "m": 8}, 0.95, method=FLAT, calculator=jl.Toys(10_000))
