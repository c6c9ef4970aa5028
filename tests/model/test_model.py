import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.calculus import compilations

PARAMETERS = {"s": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(10.0, lower=0.0)}
DATA = {"n": 18, "m": 10}


def logpdf(p, data):
    return jl.Poisson(p["s"] + p["b"]).log_prob(data["n"]) + jl.Poisson(p["b"]).log_prob(data["m"])


def expected(p):
    return {"n": p["s"] + p["b"], "m": p["b"]}


def test_a_function_and_its_distributions_give_one_limit():
    written = jl.upper_limit(jl.Model(logpdf, PARAMETERS, poi="s", expected=expected), DATA)
    stated = jl.upper_limit(jl.models.on_off(1.0), DATA)
    assert_allclose([written.observed, *written.expected], [stated.observed, *stated.expected], rtol=1e-9)


def test_a_likelihood_written_without_our_distributions_gives_the_same_limit():
    def plain(p, data):
        return sum(jax.scipy.special.xlogy(data[k], rate) - rate for k, rate in expected(p).items())

    written = jl.upper_limit(jl.Model(plain, PARAMETERS, poi="s", expected=expected), DATA)
    assert_allclose(written.observed, jl.upper_limit(jl.models.on_off(1.0), DATA).observed, rtol=1e-9)


def test_a_model_without_expected_says_where_sigma_came_from():
    model = jl.Model(lambda p, x: jl.Normal(p["s"], 2.0).log_prob(x), {"s": jl.Parameter(1.0, 0.0)}, poi="s")
    result = jl.upper_limit(model, -2.0)
    assert "Hessian on the observed data" in result.calculator
    assert_allclose([result.observed, result.expected.median], [2 * 1.41199, 2 * 1.95996], atol=2e-5)
    with pytest.raises(jl.InputError, match="expected="):
        jl.asimov(model, 0.0)


def test_distributions_give_the_density_the_mean_and_samples():
    model = jl.Model.from_distributions(
        lambda p: {"n": jl.Poisson(p["s"] + p["b"]), "x": jl.Normal(p["b"], [1.0, 2.0])}, PARAMETERS
    )
    density = stats.poisson.logpmf(7, 11) + stats.norm.logpdf([9, 8], 10, [1, 2]).sum()
    assert_allclose(model.logpdf(model.init, {"n": 7, "x": [9, 8]}), density)
    assert_allclose(model.expected(model.init)["x"], [10, 10])
    toys = jax.vmap(lambda key: model.sample(key, model.init))(jax.random.split(jax.random.key(0), 20_000))
    assert_allclose(np.cov([toys["n"], *toys["x"].T]), np.diag([11, 1, 4]), rtol=0.04, atol=0.15)


def test_a_changed_closure_is_never_ignored():
    settings = {"background": 3.0}
    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(p["s"] + settings["background"]), {"s": PARAMETERS["s"]}
    )
    assert_allclose(jl.fit(model, 10).params["s"], 7)
    settings["background"] = 4.0
    assert_allclose(jl.fit(model, 10).params["s"], 6)


class Line(eqx.Module):
    slope: jax.Array

    def __call__(self, p):
        return jl.Normal(self.slope * p["s"], 1.0)


def test_a_callable_pytree_changes_its_arrays_without_a_compilation():
    def fitted(line):
        return jl.fit(jl.Model.from_distributions(line, {"s": PARAMETERS["s"]}), 6.0).params["s"]

    first, second = Line(jnp.asarray(2.0, float)), Line(jnp.asarray(3.0, float))
    with compilations() as seen:
        assert_allclose(fitted(first), 3)
    assert seen
    with compilations() as seen:
        assert_allclose(fitted(second), 2)
    assert not seen
    assert_allclose(jax.jit(jax.grad(fitted))(first).slope, -1.5)


def test_a_prior_is_a_constraint_that_moves_with_the_asimov_data():
    shift = jl.Parameter(0.0, prior=jl.Normal(0.0, 4.0))
    model = jl.Model.from_distributions(
        lambda p: jl.Normal(p["s"] + p["shift"], 3.0), {"s": PARAMETERS["s"], "shift": shift}, poi="s"
    )
    result = jl.upper_limit(model, 10.0)
    assert_allclose([result.observed, result.expected.median], [5 * 3.65598, 5 * 1.95996], atol=5e-5)
    assert not result.warnings


@pytest.mark.parametrize("dtype", [np.float32, np.int16, np.uint8])
def test_narrow_inputs_are_promoted(dtype):
    result = jl.fit(jl.models.on_off(dtype(1)), {"n": dtype(18), "m": jnp.asarray(10, dtype)})
    assert result.twice_nll.dtype == np.float64
    assert_allclose(result.params["s"], 8, rtol=1e-10)


def test_single_precision_is_refused():
    model = jl.models.on_off(1.0)
    with jax.enable_x64(False), pytest.raises(jl.InputError, match="64-bit"):
        jl.fit(model, DATA)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"n": 3}, "keys"),
        ({"n": [3, 4], "m": 1}, r"data\['n'\] has shape \(2,\)"),
        ({"n": np.nan, "m": 1}, r"data\['n'\] is nan"),
        ({"n": 3, "m": -1}, r"data\['m'\]: the observed count is -1"),
        ({"n": "3", "m": 1}, "must be a number"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(jl.models.on_off(1.0), data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jl.Parameter(-1.0, lower=0.0), "outside its bounds"),
        (lambda: jl.Parameter([1.0, 2.0], lower=[0.0, 0.0, 0.0]), "shape"),
        (lambda: jl.Parameter(1.0, prior=0.1), "must be a distribution"),
        (lambda: jl.Model(logpdf, {"s": 1.0}), "must be a jl.Parameter"),
        (lambda: jl.Model(logpdf, PARAMETERS, poi="mu"), 'no parameter "mu"'),
        (lambda: jl.upper_limit(jl.Model(logpdf, PARAMETERS), DATA), "no parameter of interest"),
        (lambda: jl.upper_limit(jl.Model(logpdf, PARAMETERS, poi=("s", "b")), DATA), "has 2"),
        (lambda: jl.fit(jl.Model(lambda p, x: p["s"] * x, PARAMETERS), [1.0, 2.0]), "Sum its terms"),
    ],
)
def test_a_bad_model_is_explained(build, message):
    with pytest.raises(jl.InputError, match=message):
        build()
