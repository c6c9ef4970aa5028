import json

import jax
import numpy as np
import pytest

import jaxlimits as jl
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
    limit = jl.upper_limit(model, table["observed"])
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
def test_a_joint_prior_gives_the_results_of_independent_ones_along_its_axes():
    root, counts = np.linalg.cholesky(COVARIANCE), np.array([58.0, 14.0])
    parameters = {
        "mu": jl.Parameter(1.0, lower=0.0),
        "z": jl.Parameter(np.zeros(2), prior=jl.Normal(0.0, 1.0)),
    }
    apart = jl.Model.from_distributions(
        lambda p: jl.Poisson(p["mu"] * SIGNAL + BACKGROUND + root @ p["z"]), parameters, "mu"
    )
    joint = jl.models.simplified(SIGNAL, BACKGROUND, COVARIANCE)
    np.testing.assert_allclose(
        jl.pulls(joint, counts).pull * np.array([5, 3]), root @ jl.fit(apart, counts).params["z"], atol=1e-6
    )
    medians = [float(jl.posterior(model, counts).median) for model in (joint, apart)]
    assert medians[0] == pytest.approx(medians[1], rel=1e-3)
    toys = jl.hypotest(joint, counts, 1.0, calculator=jl.Toys(4000))
    assert toys.clsb == pytest.approx(jl.hypotest(apart, counts, 1.0).clsb, abs=0.015)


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
