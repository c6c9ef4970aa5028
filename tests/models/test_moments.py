import json
from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlimits as jl
from jaxlimits.model.priors import draw_parameters
from tests.support.files import published

SIGNAL, BACKGROUND = np.array([8.0, 5.0]), np.array([50.0, 20.0])
COVARIANCE, THIRD = np.array([[25.0, -6.0], [-6.0, 9.0]]), np.array([120.0, -10.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"), [("SUS-20-004", "limits"), ("SUS-20-004", "limits_skewed"), ("EXO-20-004", "limits")]
)
def test_limits_of_cms_searches_agree_with_scipy(name, key):
    table = json.loads(published(f"cms-simplified/{name}.json").read_text())
    third = table["third_moment"] if key == "limits_skewed" else None
    model = jl.models.simplified(table["signal"], table["background"], table["covariance"], third)
    limit = jl.upper_limit(model, table["observed"], calculator=jl.Asymptotic())
    np.testing.assert_allclose([limit.observed, limit.expected[2]], table[key], rtol=1e-5)


def test_backgrounds_have_the_given_moments():
    model = jl.models.simplified(SIGNAL, BACKGROUND, COVARIANCE, THIRD)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    pulls = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    theta = pulls @ np.linalg.cholesky(model.parameters["theta"].prior.covariance).T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    excess = model.expected({"mu": 0.0, "theta": theta}) - BACKGROUND
    np.testing.assert_allclose(weights @ excess, 0.0, atol=1e-12)
    np.testing.assert_allclose(excess.T * weights @ excess, COVARIANCE, rtol=1e-12)
    np.testing.assert_allclose(weights @ excess**3, THIRD, rtol=1e-12)


@pytest.mark.slow
def test_a_joint_prior_gives_the_pulls_and_the_posterior_of_scipy():
    counts, prior = np.array([58.0, 14.0]), stats.multivariate_normal(cov=COVARIANCE)

    def log_density(mu, shift):
        return stats.poisson.logpmf(counts, mu * SIGNAL + BACKGROUND + shift).sum(-1) + prior.logpdf(shift)

    model = jl.models.simplified(SIGNAL, BACKGROUND, COVARIANCE)
    best = optimize.minimize(
        lambda x: -log_density(x[0], x[1:]), [1, 0, 0], bounds=[(0, 5), (-9, 9), (-9, 9)]
    )
    np.testing.assert_allclose(jl.pulls(model, counts).pull, best.x[1:] / [5, 3], atol=1e-3)
    shifts = np.stack(np.meshgrid(np.arange(-30.0, 31), np.arange(-18.0, 19)), -1)
    signals = np.array([0.1, 1.0, 2.0])
    marginal = np.array([np.exp(log_density(mu, shifts)).sum() for mu in signals])
    density = jl.posterior(model, counts, signals).density
    np.testing.assert_allclose(density / density[0], marginal / marginal[0], rtol=1e-3)


def test_toys_draw_the_backgrounds_with_their_correlation():
    model = jl.models.simplified(SIGNAL, BACKGROUND, COVARIANCE)
    draw = partial(draw_parameters, model, box=model.parameter_roles.box, data=None, from_constraints=False)
    theta = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 20_000))[:, 1:]
    np.testing.assert_allclose(np.cov(theta.T), [[1.0, -0.4], [-0.4, 1.0]], atol=0.03)


def test_a_traced_covariance_gives_the_same_model():
    def expected(covariance):
        return jl.models.simplified(SIGNAL, BACKGROUND, covariance, THIRD).expected({"mu": 1.0, "theta": 1.0})

    np.testing.assert_allclose(jax.jit(expected)(COVARIANCE), expected(COVARIANCE), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal": [1.0]}, "signal has shape"),
        ({"background": [1.0, -1.0]}, "negative"),
        ({"third_moment": [0.0, 100.0]}, "bin 1"),
        ({"covariance": [[25.0, -14.0], [-14.0, 9.0]], "third_moment": [300.0, 70.0]}, "third moments"),
    ],
)
def test_impossible_moments_are_refused(change, message):
    with pytest.raises(jl.InputError, match=message):
        jl.models.simplified(
            **{"signal": SIGNAL, "background": BACKGROUND, "covariance": COVARIANCE} | change
        )
