"""Results do not depend on whether a rate is written in μ, in a power of a coupling, or in a root."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

BACKGROUND, SIGNAL = np.array([50.0, 20.0]), np.array([4.0, 6.0])
EXCESS, DEFICIT = np.array([56.0, 29.0]), np.array([38.0, 10.0])
# The power, the start and the unit of the coupling. They are arrays of one compiled model.
FORMS = [
    (2.0, 1.0, 1.0),
    (2.0, 0.0, 1.0),
    (4.0, 0.0, 1e5),
    (3.0, 0.0, 1e-6),
    (0.5, 0.0, 1.0),
    (0.5, 1.0, 1e-6),
]


def deviance(n, rate):
    return 2 * np.sum(rate - n + n * np.log(np.where(n > 0, n, 1) / rate), axis=-1)


def coupled(power, start, unit, background=BACKGROUND, signal=SIGNAL, lower=0.0):
    def counts(power, unit, background, signal, p):
        return jl.Poisson(background + (p["g"] / unit) ** power * signal)

    function = jax.tree_util.Partial(counts, *map(np.asarray, (power, unit, background, signal)))
    return jl.Model.from_distributions(function, {"g": jl.Parameter(start * unit, lower=lower)}, "g")


def best_signal(n):
    return optimize.brentq(lambda mu: SIGNAL @ (1 - n / (BACKGROUND + mu * SIGNAL)), -3, 9)


def root_of(n, mu, best):
    return np.sqrt(deviance(n, BACKGROUND + mu * SIGNAL) - deviance(n, BACKGROUND + best * SIGNAL))


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_asymptotic_results_are_those_of_the_linear_rate(form):
    model, best, (power, _, unit) = coupled(*form), best_signal(EXCESS), form

    def signal(g):
        return (g / unit) ** power

    def cls(mu):
        return stats.norm.sf(r := root_of(EXCESS, mu, best)) / stats.norm.cdf(root_of(BACKGROUND, mu, 0) - r)

    assert_allclose(signal(jl.fit(model, EXCESS).params["g"]), best, rtol=1e-6)
    assert_allclose(jl.significance(model, EXCESS).z, root_of(EXCESS, 0, best), rtol=1e-6)
    limit = jl.upper_limit(model, EXCESS)
    assert_allclose(cls(signal(limit.observed)), 0.05, rtol=1e-5)
    assert_allclose(root_of(BACKGROUND, signal(limit.expected.median), 0), stats.norm.isf(0.025), rtol=1e-6)
    interval = jl.interval(model, EXCESS, 2 * stats.norm.cdf(1) - 1)
    assert_allclose(
        [root_of(EXCESS, signal(g), best) for g in (interval.lower, interval.upper)], 1, rtol=1e-6
    )


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_deficit_is_judged_as_with_the_linear_rate(form):
    model, (power, _, unit) = coupled(*form), form
    pull = SIGNAL @ (1 - DEFICIT / BACKGROUND) / np.sqrt(np.sum(SIGNAL**2 / BACKGROUND))
    assert_allclose(stats.norm.isf(jl.hypotest(model, DEFICIT, 0.0).clb), pull, atol=1e-3)
    assert jl.significance(model, DEFICIT).z < 1e-4
    assert jl.upper_limit(model, DEFICIT, method=jl.CLsb()).empty
    threshold = (jl.upper_limit(model, DEFICIT, method=jl.PowerConstrained()).observed / unit) ** power
    assert_allclose(root_of(BACKGROUND, threshold, 0), stats.norm.isf(0.05) - 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("power", "background", "signal", "n"),
    [
        (2.0, BACKGROUND, SIGNAL, EXCESS),
        (4.0, [9.0, 3.0], [1.0, 2.5], [11.0, 7.0]),
        (0.5, [6.0, 2.0], [2.0, 2.5], [5.0, 6.0]),
    ],
)
@pytest.mark.slow
def test_an_exact_p_value_is_that_of_a_sum_over_a_grid(power, background, signal, n):
    background, signal, n = map(np.array, (background, signal, n))
    outcomes = np.stack(np.meshgrid(np.arange(115), np.arange(75)), -1).reshape(-1, 2)
    rates = background + np.linspace(0, 12, 1201)[:, None] * signal

    def q0(n):
        return 2 * (n @ np.log(rates / background).T - (rates - background).sum(-1)).max(-1)

    right = stats.poisson.pmf(outcomes, background).prod(1)[q0(outcomes) >= q0(n) - 1e-9].sum()
    found = jl.significance(coupled(power, 1.0, 1.0, background, signal), n, calculator=jl.Exact())
    assert_allclose(found.p_value, right, rtol=1e-6)


@pytest.mark.parametrize("power", [2.0, 0.5])
def test_the_fisher_matrix_gives_no_sigma_at_a_flat_or_steep_start(power):
    with pytest.raises(jl.ComputationError, match="no curvature"):
        jl.upper_limit(coupled(power, 1.0, 1.0), EXCESS, calculator=jl.Asymptotic(sigma="fisher"))


def test_a_fit_leaves_a_flat_spot_away_from_zero():
    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(BACKGROUND + (p["g"] - 1) ** 4 * SIGNAL), {"g": jl.Parameter(1.0)}
    )
    assert_allclose((jl.fit(model, EXCESS).params["g"] - 1) ** 4, best_signal(EXCESS), rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_fit_passes_the_inflection_of_an_odd_power(start):
    found = jl.fit(coupled(3.0, start, 1.0, lower=-np.inf), DEFICIT)
    assert_allclose(found.params["g"] ** 3, best_signal(DEFICIT), rtol=1e-6)


def test_couplings_that_act_only_as_a_product_leave_zero():
    def counts(p):
        return jl.Poisson(BACKGROUND + (p["a"] * p["b"]) ** 2 * SIGNAL)

    found = jl.fit(jl.Model.from_distributions(counts, dict.fromkeys("ab", jl.Parameter(0.0, 0.0))), EXCESS)
    assert_allclose((found.params["a"] * found.params["b"]) ** 2, best_signal(EXCESS), rtol=1e-5)


def test_one_coupling_leaves_zero_where_another_stays():
    def counts(p):
        return jl.Poisson(BACKGROUND + p["g"] ** 4 * SIGNAL)

    model = jl.Model.from_distributions(counts, {"g": jl.Parameter(np.zeros(2), 0.0)})
    assert_allclose(jl.fit(model, [58.0, 10.0]).params["g"] ** 4, [2, 0], atol=1e-6)


def interfering(cross):
    background, square = np.array([[80.0, 45.0, 20.0], [3.0, 6.0, 7.0]])

    def counts(cross, p):
        return jl.Poisson(background + p["s"] ** 0.5 * cross + p["s"] * square), jl.Normal(p["k"], 1.0)

    parameters = {"s": jl.Parameter(1.0, lower=0.0), "k": jl.Parameter(0.3)}
    model = jl.Model.from_distributions(jax.tree_util.Partial(counts, cross), parameters, "s")
    return model, lambda mu: deviance(background, background + mu**0.5 * cross + mu * square)


@pytest.mark.parametrize("cross", [[-4.0, -5.0, -3.0], [5.0, 2.0, 1.0]])
def test_interference_has_a_median_limit(cross):
    model, q = interfering(np.array(cross))
    right = optimize.brentq(lambda mu: q(mu) - stats.norm.isf(0.025) ** 2, 0.3, 9)
    assert_allclose(jl.upper_limit(model, ([78.0, 47.0, 21.0], 0.0)).expected.median, right, rtol=1e-6)


@pytest.mark.slow
def test_a_limit_with_interference_has_a_gradient():
    def limit(cross):
        return jl.upper_limit(interfering(cross)[0], ([78.0, 47.0, 21.0], 0.0)).expected.median

    cross, step = jnp.array([-4.0, -5.0, -3.0]), np.array([0, 1e-4, 0])
    right = (limit(cross + step) - limit(cross - step)) / 2e-4
    assert_allclose(jax.jit(jax.grad(limit))(cross)[1], right, rtol=1e-5)
