import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxlimits as jl
from tests.support.calculus import differences
from tests.support.files import load_case, load_sbottom

EXACT, GAUSSIAN, counting = jl.Exact(), jl.models.gaussian(1.0), jl.models.counting
ON_OFF, DATA = jl.models.on_off(1.0), {"n": 12, "m": 8}
STATISTICS = ["qtilde", "lep", "best_fit"]


def test_one_count():
    result = jl.densities(counting(0.5), 1, [0, 0.5, 1, 3], calculator=EXACT)
    assert_allclose(result.delta, [0.303265, 0.367879, 0.334695, 0.105691], atol=1e-6, rtol=0)
    assert_allclose(result.phi, [0.333333, 0.404354, 0.367879, 0.116170], atol=1e-6, rtol=0)
    assert_allclose(
        [*result.epsilon, result.best_fit, result.p_value],
        [*[1.099148] * 4, 0.5, 0.090204],
        atol=1e-6,
        rtol=0,
    )
    assert_allclose(result.chi2_delta, -2 * np.log(result.delta * np.e), atol=1e-8)
    assert_allclose(result.limit, 4.35809, atol=1e-4)


@pytest.mark.parametrize(("n", "b"), [(0, 0.0), (0, 4.0), (3, 0.0), (2, 9.0), (40, 5.0), (10_000, 1e4)])
def test_delta_of_a_count_is_its_likelihood_down_to_no_events(n, b):
    result = jl.densities(counting(b), n, calculator=EXACT)
    assert_allclose(result.delta, stats.poisson.pmf(n, result.s + b), rtol=1e-7, atol=1e-8)
    assert_allclose(result.best_fit, n - b, atol=1e-5 * np.sqrt(n + 1))
    assert_allclose(result.limit, jl.upper_limit(counting(b), n, calculator=EXACT).observed, rtol=1e-5)
    assert not result.warnings
    below = jl.densities(counting(b), n, -b - 0.1, calculator=EXACT)
    assert (below.delta, below.phi, below.chi2_delta) == (0, 0, np.inf)


@pytest.mark.parametrize("statistic", [*STATISTICS, "q"])
@pytest.mark.parametrize("x", [-6.0, -1.0, 0.0, 0.03, 1.5])
def test_gaussian_closed_forms(x, statistic):
    s = np.array([-2.0, -1e-9, 0.0, 1e-5, 0.01, x, x + 1e-4, 1.0, 4.0])
    result = jl.densities(GAUSSIAN, x, s, statistic=statistic)
    assert_allclose(result.delta, stats.norm.pdf(s, x), rtol=1e-6)
    assert_allclose(result.phi, (s >= 0) * stats.norm.pdf(s, x) / stats.norm.cdf(x), rtol=1e-6)
    assert_allclose(result.chi2_delta, (s - x) ** 2, atol=1e-5)
    assert_allclose([result.best_fit, result.p_value], [x, stats.norm.sf(x)], atol=1e-5)


def test_credible_limits_and_intervals():
    result = jl.densities(GAUSSIAN, 5.0)
    assert_allclose(
        [result.lower, result.upper, *result.credible_interval(0.9, "delta")],
        [4, 6, 3.35515, 6.64485],
        atol=1e-4,
    )
    result = jl.densities(GAUSSIAN, -1.0)
    assert_allclose(
        [result.credible_limit(), result.credible_limit(density="delta")], [1.41199, 0.64485], atol=1e-5
    )
    assert_allclose(result.credible_interval(0.95), [0, 1.41199], atol=1e-5)


@pytest.mark.slow
def test_sbottom():
    model, data = load_sbottom()
    result = jl.densities(model, data, [0.0, 0.5, 1.0, 2.0], calculator=jl.Asymptotic())
    assert_allclose(result.phi[1:], [0.722841, 0.369095, 0.082353], atol=1e-5, rtol=0)
    assert_allclose(
        [result.cls[2], result.limit],
        [jl.hypotest(model, data, calculator=jl.Asymptotic()).cls, 2.01015691],
        rtol=1e-5,
    )
    assert np.isfinite([result.delta[0], result.phi[0]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize(
    "calculator", [jl.Asymptotic(), EXACT, jl.Toys(10_000)], ids=["asymptotic", "exact", "toys"]
)
def test_the_densities_integrate_to_the_levels(calculator, statistic):
    options = {"statistic": statistic, "calculator": calculator}
    limit = jl.densities(ON_OFF, DATA, 1.0, **options).limit
    result = jl.densities(ON_OFF, DATA, np.linspace(0, limit, 61), **options)
    assert_allclose(integrate.simpson(result.delta, x=result.s), result.clsb[0] - result.clsb[-1], atol=1e-4)
    assert_allclose(integrate.simpson(result.phi, x=result.s), 0.95, atol=1e-4)
    assert (np.ptp(result.clb) < 1e-9) == (np.ptp(result.epsilon) < 1e-7) == (statistic == "best_fit")
    if not isinstance(calculator, jl.Asymptotic):
        exact = jl.hypotest(ON_OFF, DATA, result.s[40], statistic=statistic, calculator=EXACT)
        assert abs(result.clsb[40] - exact.clsb) < 3 * result.clsb_error[40] + 1e-9


@pytest.mark.slow
def test_the_asymptotic_curve_is_hypotests_above_the_best_fit():
    model, data = load_case("two-bins")
    assert_allclose(
        jl.densities(model, data, [0.2, 1.5]).cls,
        [jl.hypotest(model, data, s).cls for s in (0.2, 1.5)],
        rtol=1e-7,
    )


@pytest.mark.study
@pytest.mark.parametrize("statistic", STATISTICS)
def test_toys_of_a_count_are_smooth_and_within_their_errors(statistic):
    s = np.linspace(0, 5, 26)
    exact, worst, pulls = stats.poisson.pmf(1, s + 0.5), [], []
    for key in range(5):
        result = jl.densities(counting(0.5), 1, s, statistic=statistic, calculator=jl.Toys(20_000, key))
        worst.append(np.abs(result.delta - exact).max() / exact.max())
        pulls.append((result.delta - exact) / result.delta_error)
        assert np.abs(np.diff(result.delta - exact, 2)).max() < 1e-3
    assert np.median(worst) < 0.025
    assert np.abs(pulls).max() < 4


@pytest.mark.study
def test_the_errors_of_toys_are_their_scatter():
    s, calculators = np.array([-1.0, 0.5, 1.5, 3.0]), [jl.Toys(4000, key) for key in range(25)]
    results = [jl.densities(GAUSSIAN, 0.7, s, calculator=calculator) for calculator in calculators]
    pulls = [
        [(r.delta - stats.norm.pdf(s, 0.7)) / r.delta_error, (r.clsb - stats.norm.sf(s, 0.7)) / r.clsb_error]
        for r in results
    ]
    assert_allclose(np.sqrt(np.mean(np.square(pulls), axis=(0, 2))), 1, atol=0.3)


@pytest.mark.slow
def test_a_prior_widens_toys_as_it_does_the_exact_sum():
    model, s = counting(3.0, efficiency_error=0.2, background_error=1.0), [0.0, 2.0, 6.0]
    toys = jl.densities(model, 4, s, statistic="best_fit", calculator=jl.Toys(20_000))
    assert np.all(np.abs(toys.phi - jl.densities(model, 4, s, calculator=EXACT).phi) < 3 * toys.phi_error)


@pytest.mark.slow
def test_too_few_effective_toys_warn():
    with pytest.warns(jl.ReliabilityWarning, match="effective_toys"):
        jl.densities(GAUSSIAN, 0.7, [1.0, -40.0], calculator=jl.Toys(4000))


@pytest.mark.slow
@pytest.mark.parametrize("calculator", [jl.Asymptotic(), EXACT], ids=["asymptotic", "exact"])
def test_phi_has_a_gradient_by_the_model(calculator):
    def values(input):
        model, data = (counting(3.0 * input), 5) if calculator is EXACT else (jl.models.on_off(input), DATA)
        result = jl.densities(model, data, [0.0, 1.0, 4.0, 9.0], calculator=calculator)
        return jax.numpy.concatenate(
            [result.phi, result.chi2_phi, jax.numpy.array([result.limit, result.best_fit])]
        )

    assert_allclose(jax.jit(jax.jacrev(values))(1.0), differences(values, 1.0, 1e-3), rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "calculator",
    [jl.Asymptotic(), pytest.param(jl.Toys(2000), marks=pytest.mark.study)],
    ids=["asymptotic", "toys"],
)
def test_batched_densities_are_the_eager_ones(calculator):
    def phi(x):
        return jl.densities(GAUSSIAN, x, [0.0, 1.0], statistic="lep_profiled", calculator=calculator).phi

    assert_allclose(jax.jit(jax.vmap(phi))(np.array([-1.0, 2.0])), [phi(-1.0), phi(2.0)], rtol=1e-6)


def test_a_statistic_that_counts_an_excess_has_no_density():
    with pytest.raises(jl.InputError, match="does not fall"):
        jl.densities(GAUSSIAN, 0.0, statistic="t")
