import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl
from tests.support import on_off
from tests.support.calculus import differences
from tests.support.files import load_case, published

GAUSSIAN, UNIFIED, ON_OFF = jl.models.gaussian(1.0), jl.FeldmanCousins(), jl.models.on_off(1.0)


def ends(*arguments, **options):
    result = jl.interval(*arguments, **options)
    return jnp.stack([result.lower, result.upper])


@pytest.mark.parametrize(
    ("x", "edges"),
    [(-1.0, [0, 0.81365]), (0.0, [0, 1.64485]), (1.5, [0.21814, 3.14485]), (3.0, [1.36779, 4.64485])],
)
def test_gaussian_feldman_cousins(x, edges):
    assert_allclose(ends(GAUSSIAN, x, 0.9, method=UNIFIED), edges, atol=1e-5, rtol=0)
    assert_allclose(ends(jl.models.gaussian(1e-9), 1e-9 * x, 0.9, method=UNIFIED) * 1e9, edges, atol=1e-5)


def test_gaussian_central_intervals_can_be_empty():
    assert_allclose(ends(GAUSSIAN, 3.0, 0.9, method=jl.Central()), [1.35515, 4.64485], atol=1e-5)
    assert jl.interval(GAUSSIAN, -3.0, 0.9, method=jl.Central()).empty


def test_the_power_constraint_around_an_interval():
    result = jl.interval(GAUSSIAN, -3.0, 0.95, method=jl.PowerConstrained(method=jl.OneSided()))
    assert_allclose(
        [result.lower, result.upper, result.unconstrained_upper], [0, 0.64485, -1.35515], atol=1e-5
    )
    assert result.constrained and not result.empty


def test_the_exponential_fit_of_five_events():
    def logpdf(p, times):
        return jnp.sum(-times / p["tau"] - jnp.log(p["tau"]))

    model = jl.Model(logpdf, {"tau": jl.Parameter(1.0, lower=0.0)}, poi="tau")
    result = jl.interval(model, np.array([0.1, 0.35, 0.6, 1.2, 2.0]), calculator=jl.Asymptotic())
    assert_allclose([result.best_fit, result.plus, result.minus], [0.85, 0.528, 0.289], atol=5e-4)


def test_wilks_edges_of_any_parameter():
    level, data = stats.chi2.ppf(0.9, 1), {"n": 30, "m": 10}
    assert_allclose(on_off.t(30, 10, np.asarray(ends(ON_OFF, data, 0.9)), 1.0), level, rtol=1e-6)
    b = np.asarray(ends(ON_OFF, data, 0.9, parameter="b"))
    assert_allclose(2 * (b - 10 - 10 * np.log(b / 10)), level, rtol=1e-6)


@pytest.mark.slow
def test_ttbar():
    model, data = jl.histfactory.load(published("atlas-ttbar/workspace.json.gz"))
    assert_allclose(ends(model, data, stats.chi2.cdf(1, 1)), [0.952841, 1.037604], atol=1e-6, rtol=0)


def test_a_one_sided_interval_is_the_classical_limit_of_q():
    limit = jl.upper_limit(*load_case("two-bins"), method=jl.CLsb(), statistic="q").observed
    assert_allclose(ends(*load_case("two-bins"), 0.95, method=jl.OneSided()), [0, limit], atol=1e-6)


@pytest.mark.parametrize("size", [2, 3])
def test_a_gaussian_region_is_its_ellipsoid(size):
    mixing, centre = np.tril(np.ones((size, size))) * np.logspace(0, 4, size), np.arange(size, dtype=float)
    parameters = {"x": jl.Parameter(np.zeros(size))}
    poi = tuple(f"x[{index}]" for index in range(size))
    model = jl.Model.from_distributions(lambda p: jl.Normal(mixing @ p["x"], 1.0), parameters, poi=poi)
    result = jl.region(model, mixing @ centre, 0.9)
    assert_allclose(np.sum(((result.contour - centre) @ mixing.T) ** 2, axis=1), stats.chi2.ppf(0.9, size))


@pytest.mark.slow
@pytest.mark.parametrize(
    "edges",
    [
        lambda v: ends(jl.models.gaussian(v[0]), 1.5 * v[1], 0.9, method=UNIFIED),
        lambda v: ends(jl.models.on_off(v[0]), {"n": 30 * v[1], "m": 10.0}),
    ],
    ids=["feldman-cousins", "wilks"],
)
def test_edges_have_gradients(edges):
    assert_allclose(
        jax.jit(jax.jacrev(edges))(np.ones(2)), differences(edges, np.ones(2)), rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": jl.CLs()}, "upper_limit"),
        ({"method": "fc"}, "must be an object"),
        ({"calculator": jl.Exact()}, "asymptotic"),
        ({"method": jl.FeldmanCousins("hill"), "calculator": jl.Asymptotic()}, "no asymptotic form"),
        ({"parameter": "S"}, 'no parameter "S"'),
        ({"cl": 90}, "between 0 and 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.interval(ON_OFF, {"n": 3, "m": 2}, **options)


@pytest.mark.parametrize("width", [0.05, 0.08])
def test_an_interval_starts_from_a_fit_that_empties_a_bin(width):
    shape = np.diff(stats.norm.cdf(np.linspace(0, 1, 52), 0.5, width))
    counts = np.where(shape < 0.01 * shape.max(), 6.0, 0.0)
    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(5.0 + p["s"] * shape), {"s": jl.Parameter(1.0)}, "s"
    )

    def twice_nll(s):
        return 2 * (s * shape.sum() - counts @ np.log(np.maximum(5 + s * shape, 1e-300)))

    edge = -5 / shape.max()
    right = optimize.brentq(lambda s: twice_nll(s) - twice_nll(edge) - stats.chi2.ppf(0.9, 1), edge, 9)
    result = jl.interval(model, counts, 0.9, calculator=jl.Asymptotic())
    assert_allclose([result.lower, result.upper], [edge, right], rtol=1e-6)
