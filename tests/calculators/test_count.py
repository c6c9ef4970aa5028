"""Exact sums for one count."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxlimits as jl
from tests.support.calculus import differences
from tests.support.files import load_case

EXACT, counting = jl.Exact(), jl.models.counting
TABLE = [
    (0, 0, 0.95, 2.99573, 2.99573, 2.99573),
    (5, 4.5, 0.95, 6.01303, 6.60907, 6.01303),
    (0, 2.5, 0.90, -0.19741, 2.30259, 1.38972),
    (0, 2.5, 0.95, 0.49573, 2.99573, 2.24386),
    (1, 0.5, 0.95, 4.24386, 4.35809, 4.24386),
    (3, 10, 0.95, -2.24634, 3.89275, 3.14811),
]


@pytest.mark.parametrize(("n", "b", "cl", "classical", "cls", "constrained"), TABLE)
def test_textbook_limits(n, b, cl, classical, cls, constrained):
    methods = jl.CLsb(), jl.CLs(), jl.PowerConstrained()
    results = [jl.upper_limit(counting(b), n, cl, method=method, calculator=EXACT) for method in methods]
    assert_allclose([r.observed for r in results], [classical, cls, constrained], atol=5e-6, rtol=0)
    assert results[0].empty == (classical < 0)
    assert results[2].constrained == (constrained > classical)
    assert not any(r.warnings for r in results)


def test_the_mean_classical_limit():
    result = jl.upper_limit(counting(2.5), 0, method=jl.CLsb(), calculator=EXACT)
    assert_allclose(result.expected_mean, 4.44054, atol=5e-6, rtol=0)


@given(st.integers(0, 3000), st.floats(0, 3000), st.integers(-9, 9))
def test_classical_limits_are_chi_square_quantiles(n, b, power):
    def limit(n):
        return stats.chi2.ppf(0.95, 2 * n + 2) / 2 - b

    result = jl.upper_limit(counting(b, 10.0**power), n, method=jl.CLsb(), calculator=EXACT)
    counts, bands = np.arange(4000), stats.poisson.ppf(stats.norm.cdf(np.arange(-2, 3)), b)
    expected = [limit(n), *limit(bands), stats.poisson.pmf(counts, b) @ limit(counts)]
    found = np.array([result.observed, *result.expected, result.expected_mean])
    assert_allclose(found * 10.0**power, expected, rtol=1e-7, atol=1e-7)


def test_no_events_give_three_whatever_the_background():
    assert_allclose(jl.upper_limit(counting(5000.0), 0, calculator=EXACT).observed, -np.log(0.05))


def test_a_test_has_the_poisson_tails():
    result = jl.hypotest(counting(2.5), 7, 3.0, calculator=EXACT)
    assert_allclose([result.clsb, result.clb], stats.poisson.cdf(7, [5.5, 2.5]))
    assert_allclose(result.expected.median, stats.poisson.cdf(2, 5.5) / stats.poisson.cdf(2, 2.5))


def test_significance():
    result = jl.significance(counting(0.5), 5, mu=4.0, calculator=EXACT)
    assert_allclose([result.p_value, result.z], [1.721156e-4, 3.579516], rtol=3e-7)
    assert_allclose(result.expected_z, stats.norm.isf(stats.poisson.sf(3, 0.5)))


@pytest.mark.parametrize(("n", "b", "p", "z"), [(0, 2.0, 1, 0), (1, 0.0, 0, np.inf), (0, 0.0, 1, 0)])
def test_significance_at_the_edges(n, b, p, z):
    result = jl.significance(counting(b), n, calculator=EXACT)
    assert (result.p_value, result.z) == (p, z)


def test_a_fractional_count_lies_between_its_neighbours():
    assert_allclose(jl.hypotest(counting(1.0), 2.5, calculator=EXACT).clb, stats.poisson.cdf(2, 1))
    assert_allclose(jl.significance(counting(1.0), 2.5, calculator=EXACT).p_value, stats.poisson.sf(2, 1))


@pytest.mark.slow
def test_priors_are_averaged_over():
    def tail(s):
        def term(b, efficiency):
            density = np.exp(-0.5 * ((efficiency - 1) / 0.4) ** 2 - 0.5 * ((b - 3) / 2) ** 2)
            return density * np.exp(-efficiency * s - b) * (1 + efficiency * s + b)

        return integrate.dblquad(term, 0, 5, 0, 23)[0]

    expected = optimize.brentq(lambda s: tail(s) / tail(0) - 0.05, 1, 30)
    result = jl.upper_limit(counting(3.0, efficiency_error=0.4, background_error=2.0), 1, calculator=EXACT)
    assert_allclose(result.observed, expected, rtol=1e-7)
    assert result.observed_error < 1e-6


@pytest.mark.slow
def test_a_coarse_quadrature_warns():
    with pytest.warns(jl.ReliabilityWarning, match="more nodes"):
        jl.hypotest(counting(1e4, background_error=3e3), 9000, 100.0, calculator=jl.Exact(nodes=16))


def test_a_workspace_and_a_function_of_one_count_are_summed_too():
    written = jl.Model(lambda p, n: jl.Poisson(p["s"]).log_prob(n), {"s": jl.Parameter(1.0, 0.0)}, poi="s")
    for model, data in (load_case("no-background"), (written, 0)):
        assert_allclose(jl.upper_limit(model, data, calculator=EXACT).observed, 2.99573, atol=5e-6)


@pytest.mark.slow
def test_a_limit_is_batched_and_differentiated():
    def limits(inputs, n):
        result = jl.upper_limit(counting(inputs[0], efficiency_error=inputs[1]), n, calculator=EXACT)
        return jax.numpy.array([result.observed, result.expected.median, result.expected_mean])

    inputs, counts = np.array([2.5, 0.3]), np.array([0, 4])
    found = jax.jit(jax.vmap(jax.jacrev(limits), (None, 0)))(inputs, counts)
    assert_allclose(
        found, [differences(lambda x, n=n: limits(x, n), inputs) for n in counts], rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize(
    ("rate", "message"),
    [(lambda p: 9 - p["s"], "rises with the signal"), (lambda p: p["s"] + p["b"], 'also measure "b"')],
)
def test_a_count_that_cannot_order_the_signal_is_refused(rate, message):
    parameters = {"s": jl.Parameter(1.0, 0.0), "b": jl.Parameter(1.0, 0.0, fixed="measure" not in message)}
    with pytest.raises(jl.InputError, match=message):
        jl.hypotest(
            jl.Model.from_distributions(lambda p: jl.Poisson(rate(p)), parameters, "s"), 3, calculator=EXACT
        )
