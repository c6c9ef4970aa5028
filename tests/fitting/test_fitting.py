import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

ON_OFF = jl.models.on_off(2.0)


def least_squares(p, data):
    return -0.5 * jnp.sum((data["design"] @ p["x"] - data["y"]) ** 2)


def test_on_off_has_its_closed_form():
    result = jl.fit(ON_OFF, {"n": 25, "m": 16})
    assert_allclose([result.params["s"], result.params["b"]], [17, 8], rtol=1e-10)
    assert result.names == ("b", "s")
    assert_allclose(result.covariance, [[4, -4], [-4, 29]], rtol=1e-8)
    assert_allclose(result.twice_nll, -2 * stats.poisson.logpmf([25, 16], [25, 16]).sum(), rtol=1e-12)


def test_a_deficit_ends_on_the_bound():
    result = jl.fit(ON_OFF, {"n": 2, "m": 16})
    assert result.params["s"] == 0
    assert_allclose(result.params["b"], 6)
    assert result.at_bound.tolist() == [False, True]


@pytest.mark.parametrize(
    ("n", "m", "s", "b"), [(0, 0, 0, 0), (3, 0, 3, 0), (0, 3, 0, 1), (1e12, 1e12, 5e11, 5e11)]
)
def test_empty_and_huge_counts(n, m, s, b):
    result = jl.fit(ON_OFF, {"n": n, "m": m})
    assert_allclose([result.params["s"], result.params["b"]], [s, b], rtol=1e-8, atol=1e-8)


@given(st.integers(0, 10_000))
@pytest.mark.slow
def test_bounded_least_squares_agree_with_scipy_in_any_units(seed):
    rng = np.random.default_rng(seed)
    unit, design, y = 10.0 ** rng.uniform(-9, 9, 6), rng.normal(size=(9, 6)), 3 * rng.normal(size=9)
    model = jl.Model(least_squares, {"x": jl.Parameter(0.1 * unit, -0.5 * unit, unit)})
    expected = optimize.lsq_linear(design, y, (-0.5, 1.0), method="bvls").x
    assert_allclose(jl.fit(model, {"design": design / unit, "y": y}).params["x"] / unit, expected, atol=1e-8)


def test_a_flat_direction_has_infinite_errors_and_warns():
    design = np.eye(9, 6)
    design[:, 1] = design[:, 0]
    model = jl.Model(least_squares, {"x": jl.Parameter(np.zeros(6))})
    with pytest.warns(jl.ReliabilityWarning, match="not curved"):
        result = jl.fit(model, {"design": design, "y": np.ones(9)})
    assert_allclose(result.params["x"][:2].sum(), 1)
    assert_allclose(result.errors["x"], [np.inf, np.inf, 1, 1, 1, 1])


@pytest.mark.slow
def test_an_unbinned_fit_agrees_with_minuit():
    events = np.random.default_rng(0).standard_t(4, 300) * 2 + 1

    def logpdf(p, x):
        return jax.scipy.stats.t.logpdf(x, p["df"], p["loc"], p["scale"]).sum()

    parameters = {"df": jl.Parameter(9.0, 1.0), "loc": jl.Parameter(-4.0), "scale": jl.Parameter(0.3, 1e-3)}
    result = jl.fit(jl.Model(logpdf, parameters), events)
    peer = Minuit(lambda df, loc, scale: -2 * stats.t.logpdf(events, df, loc, scale).sum(), 4, 1, 2)
    peer.tol, peer.strategy = 1e-6, 2
    peer.migrad().hesse()
    assert_allclose(result.twice_nll, peer.fval, atol=1e-6)
    assert_allclose(list(result.params.values()), peer.values, rtol=1e-4)
    assert_allclose(list(result.errors.values()), peer.errors, rtol=2e-3)


@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 30.0), (50.0, -50.0)])
def test_rosenbrock_is_solved(start):
    def logpdf(p, _):
        return -(100 * (p["x"][1] - p["x"][0] ** 2) ** 2 + (1 - p["x"][0]) ** 2)

    assert_allclose(jl.fit(jl.Model(logpdf, {"x": jl.Parameter(start)}), 0).params["x"], 1, atol=1e-7)


def test_a_start_on_a_saddle_is_left():
    model = jl.Model(lambda p, _: -((p["x"] ** 2 - 4) ** 2), {"x": jl.Parameter(0.0)})
    assert_allclose(abs(jl.fit(model, 0).params["x"]), 2)


@pytest.mark.slow
def test_a_deficit_is_not_blamed_on_a_vanishing_efficiency():
    model = jl.models.counting(3.0, signal=50.0, efficiency_error=0.7)
    result = jl.fit(model, 0)
    assert_allclose([result.params["mu"], result.params["efficiency"]], [0, 1], atol=1e-9)
    assert_allclose(jl.profile(model, 0, 5.0).t, 1 / 0.7**2)


def test_a_rate_stops_at_zero_where_no_bound_says_so():
    def counts(p):
        return jl.Poisson(jnp.array([1 + p["a"], 5 + p["a"]]))

    result = jl.fit(jl.Model.from_distributions(counts, {"a": jl.Parameter(0.5)}), [0, 1])
    assert_allclose(result.params["a"], -1, atol=1e-7)
    assert_allclose(result.twice_nll, -2 * stats.poisson.logpmf(1, 4), atol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_an_optax_optimiser_keeps_bounds_and_is_polished(optimizer):
    result = jl.fit(ON_OFF, {"n": 2, "m": 16}, optimizer=optimizer)
    assert result.params["s"] == 0
    assert_allclose(result.params["b"], 6, rtol=1e-10)


def test_parameters_are_fixed_by_value_or_by_name():
    data = {"n": 25, "m": 16}
    held = jl.fit(ON_OFF, data, fixed={"b": 5.0})
    assert_allclose([held.params["s"], held.errors["s"], held.errors["b"]], [20, 5, 0])
    assert_allclose(jl.fit(ON_OFF, data, fixed=["b"], init={"b": 7.0}).params["s"], 18)


def test_a_likelihood_without_a_maximum_raises_and_names_the_parameter():
    model = jl.Model(lambda p, x: x * p["runaway"], {"runaway": jl.Parameter(1.0)})
    with pytest.raises(jl.ComputationError, match="runaway"):
        jl.fit(model, 1.0)


@pytest.mark.slow
def test_an_impossible_count_raises_eagerly_and_is_nan_in_a_batch():
    model = jl.Model.from_distributions(
        lambda p: {"n": jl.Poisson(p["a"] * np.array([1.0, 0.0]))}, {"a": jl.Parameter(1.0, 0.0)}
    )
    with pytest.raises(jl.ComputationError, match=r"data\['n'\]\[1\]: 2 observed"):
        jl.fit(model, {"n": [3, 2]})
    batch = jax.vmap(lambda n: jl.fit(model, {"n": n}))(np.array([[3, 0], [3, 2], [-1, 0], [np.nan, 0]]))
    assert_allclose(batch.params["a"], [3, np.nan, np.nan, np.nan])
    assert batch.status.tolist() == [jl.Status.OK, jl.Status.ZERO_LIKELIHOOD, *[jl.Status.INVALID_INPUT] * 2]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_fit_are_right_inside_and_on_a_bound(mode):
    def fitted(counts):
        result = jl.fit(ON_OFF, {"n": counts[0], "m": counts[1]})
        return jnp.array([result.params["s"], result.params["b"], result.errors["b"]])

    jacobian = jax.jit(mode(fitted))
    assert_allclose(jacobian(np.array([25.0, 16.0])), [[1, -0.5], [0, 0.5], [0, 1 / 16]], atol=1e-9)
    assert_allclose(jacobian(np.array([2.0, 16.0]))[:2], [[0, 0], [1 / 3, 1 / 3]], atol=1e-9)


def test_a_fit_follows_the_bound_that_holds_it():
    def twice_nll(lower):
        model = jl.Model(lambda p, x: -0.5 * (p["a"] - x) ** 2, {"a": jl.Parameter(9.0, lower)})
        return jl.fit(model, 1.0).twice_nll

    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(twice_nll)))(3.0), [4, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"bb": 1.0}}, 'no parameter "bb". Did you mean "b"'),
        ({"init": {"b": -1.0}}, '"b" lies outside its bounds'),
        ({"fixed": {"b": np.nan}}, "must be finite"),
        ({"optimizer": "lbfgs"}, "optax"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(ON_OFF, {"n": 3, "m": 4}, **arguments)


def two_wells(p, data):
    near, far, tilt = data
    return -(((p["x"] - near) * (p["x"] - far)) ** 2) * 10 + tilt * p["x"] - 0.5 * (p["s"] - 1) ** 2


@pytest.mark.parametrize("data", [(0.3, 1.8, 0.2), (-0.75, 0.75, 0.2), (0.3, 1.8, 3.0)])
def test_the_deeper_of_two_wells_is_found_without_a_warning(data):
    model = jl.Model(two_wells, {"s": jl.Parameter(1.0, 0.0), "x": jl.Parameter(0.0, -5.0, 5.0)}, poi="s")
    grid, result = np.linspace(-5, 5, 100_001), jl.fit(model, np.array(data))
    assert result.params["x"] == pytest.approx(
        grid[two_wells({"x": grid, "s": 1.0}, data).argmax()], abs=1e-4
    )
    assert not result.warnings
    assert not jl.upper_limit(model, np.array(data)).warnings
