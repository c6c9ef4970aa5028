"""Exact sums over several counts, against brute force."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlimits as jl
from tests.support import on_off
from tests.support.calculus import differences
from tests.support.files import load_case
from tests.support.workspaces import modifier, sample, signal, workspace

EXACT, ON_OFF, DATA = jl.Exact(), jl.models.on_off(1.0), {"n": 8, "m": 5}


def profiled_ratio(n, m, s, tau):
    return on_off.profile(n, m, s, tau) - on_off.profile(n, m, 0.0, tau)


def simple_ratio(n, m, s, tau):
    with_signal, without = (on_off.fitted_background(8, 5, mu, tau) for mu in (s, 0.0))
    return -n * np.log((s + with_signal) / without) - m * np.log(with_signal / without)


def unbounded_t(n, m, s, tau):
    return on_off.profile(n, m, s, tau) - 2 * (n + m - special.xlogy(n, n) - special.xlogy(m, m))


STATISTICS = {
    "qtilde": on_off.qtilde,
    "ttilde": on_off.t,
    "t": unbounded_t,
    "q": lambda n, m, s, tau: np.where(n - m / tau > s, 0, unbounded_t(n, m, s, tau)),
    "lep": simple_ratio,
    "lep_profiled": profiled_ratio,
    "best_fit": lambda n, m, s, tau: np.sign(m / tau - n) * unbounded_t(n, m, 0.0, tau),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_on_off_tails(name):
    clsb, clb, _, observed = on_off.exact_tails(8, 5, 7.3, 1.0, STATISTICS[name])
    result = jl.hypotest(ON_OFF, DATA, 7.3, statistic=name, calculator=EXACT)
    assert_allclose([result.clsb, result.clb], [clsb[observed], clb[observed]], rtol=1e-9)
    assert result.clsb_error == 1e-12


@pytest.mark.parametrize(("n", "m"), [(0, 0), (0, 6), (4, 0), (30, 2)])
def test_on_off_at_the_edges(n, m):
    clsb, _, _, observed = on_off.exact_tails(n, m, 5.5, 1.0)
    assert_allclose(
        jl.hypotest(ON_OFF, {"n": n, "m": m}, 5.5, calculator=EXACT).clsb, clsb[observed], rtol=1e-9
    )
    _, p, _, observed = on_off.exact_tails(n, m, 0.0, 1.0, lambda n, m, s, tau: on_off.q0(n, m, tau))
    assert_allclose(
        jl.significance(ON_OFF, {"n": n, "m": m}, calculator=EXACT).p_value, p[observed], rtol=1e-8
    )


@pytest.mark.slow
def test_on_off_limits_are_the_largest_signals_that_are_not_excluded():
    signals = np.arange(0.005, 40, 0.02)
    scans = [on_off.exact_tails(8, 5, s, 1.0, size=80) for s in signals]
    with np.errstate(invalid="ignore"):
        allowed = np.array([clsb / clb >= 0.05 for clsb, clb, *_ in scans])
    limits, (_, _, chances, observed) = np.max(allowed * signals[:, None], axis=0) + 0.01, scans[0]
    result = jl.upper_limit(ON_OFF, DATA, calculator=EXACT)
    assert_allclose(result.observed, limits[observed], atol=0.01)
    assert_allclose(result.expected_mean, chances @ limits, rtol=3e-3)
    bands = np.quantile(limits, stats.norm.cdf(np.arange(-2, 3)), weights=chances, method="inverted_cdf")
    assert_allclose(result.expected, bands, rtol=0.015)


@pytest.mark.slow
def test_bins_of_one_purity_are_one_count():
    split = jl.models.counting([1.0, 1.5], signal=[0.4, 0.6])
    result = jl.upper_limit(split, [0, 0], method=jl.PowerConstrained(), calculator=EXACT)
    assert_allclose([result.unconstrained, result.threshold], [0.49573, 2.24386], atol=5e-6)
    assert_allclose(
        jl.upper_limit(split, [0, 0], 0.9, method=jl.CLsb(), calculator=EXACT).observed, -0.19741, atol=5e-6
    )


@pytest.mark.slow
def test_a_prior_is_averaged_over_several_counts():
    split, whole = (
        jl.models.counting(b, s, efficiency_error=0.3) for b, s in (([1.0, 2.0], [1.0, 2.0]), (3.0, 3.0))
    )
    found = jl.hypotest(split, [1, 1], 1.5, calculator=EXACT)
    assert_allclose(found.cls, jl.hypotest(whole, 2, 1.5, calculator=EXACT).cls, rtol=1e-8)


@pytest.mark.slow
def test_a_workspace_with_a_poisson_constraint_is_on_off():
    lumi = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.1], "fixed": True}
    background = sample("top", [4.0], modifier("error", "shapesys", [2.0]), modifier("lumi", "lumi"))
    model, data = jl.histfactory.load(workspace([lumi], SR=([6.0], signal([5.5]), background)))
    clsb, _, _, observed = on_off.exact_tails(6, 4, 5.5, 1.0)
    assert_allclose(jl.hypotest(model, data, calculator=EXACT).clsb, clsb[observed], rtol=1e-7)


def test_a_tail_below_the_tolerance_is_a_bound():
    with pytest.warns(jl.ReliabilityWarning, match="upper bound"):
        result = jl.significance(ON_OFF, {"n": 60, "m": 0}, calculator=EXACT)
    assert (result.is_bound, result.p_value) == (True, 2e-12)
    _, p, _, observed = on_off.exact_tails(
        60, 0, 0.0, 1.0, lambda n, m, s, tau: on_off.q0(n, m, tau), size=170
    )
    finer = jl.significance(ON_OFF, {"n": 60, "m": 0}, calculator=jl.Exact(tolerance=1e-30))
    assert_allclose(finer.p_value, p[observed], rtol=1e-6)


@pytest.mark.parametrize(
    ("load", "message"),
    [
        (lambda: load_case("two-bins"), r"outcomes here.*jl\.Toys"),
        (lambda: (jl.models.gaussian(), 0.0), r"Poisson counts.*jl\.Toys"),
        (
            lambda: (jl.models.counting(np.ones(4), background_error=np.ones(4)), np.ones(4)),
            r"quadrature.*jl\.Toys",
        ),
    ],
)
def test_what_cannot_be_summed_points_to_toys(load, message):
    with pytest.raises(jl.InputError, match=message):
        jl.hypotest(*load(), calculator=EXACT)


@pytest.mark.slow
def test_a_sum_is_jitted_and_differentiated():
    def cls(tau, n):
        result = jl.hypotest(jl.models.on_off(tau), {"n": n, "m": 5}, 7.3, calculator=EXACT)
        return result.cls, result.status

    compiled = jax.jit(jax.value_and_grad(cls, has_aux=True))
    (value, _), slope = compiled(1.1, 8.0)
    assert_allclose(
        [value, slope], [cls(1.1, 8)[0], differences(lambda tau: cls(tau, 8)[0], 1.1, 1e-6)], rtol=1e-5
    )
    (value, status), _ = compiled(1.1, 5000.0)
    assert np.isnan(value)
    assert status == jl.Status.TOO_MANY_OUTCOMES


@pytest.mark.slow
def test_a_jitted_limit_is_the_eager_one():
    def limit(data):
        result = jl.upper_limit(ON_OFF, data, calculator=jl.Exact(max_outcomes=8000))
        return result.observed, *result.expected, result.expected_mean

    assert_allclose(jax.jit(limit)(DATA), limit(DATA), rtol=1e-5)
