import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

LOWER, UPPER = 5309.6, 5429.6
PEAK = stats.truncnorm(-60 / 22, 60 / 22, 5369.6, 22)
FLAT = stats.truncexpon(120e-4, LOWER, 1e4)
MODEL = jl.models.mass_peak()


def masses(signal, background):
    rng = np.random.default_rng(5)
    return np.append(PEAK.rvs(signal, random_state=rng), FLAT.rvs(background, random_state=rng))


EXCESS, DEFICIT = masses(9, 30), masses(0, 25)


def twice_nll(s, x):
    return 2 * (s + 30 - np.log(s * PEAK.pdf(x) + 30 * FLAT.pdf(x)).sum())


def test_the_fit_is_that_of_the_extended_likelihood():
    peer = optimize.minimize_scalar(twice_nll, bounds=(0, 20), args=(EXCESS,), options={"xatol": 1e-9})
    result = jl.fit(MODEL, EXCESS)
    assert_allclose([result.params["s"], result.twice_nll], [peer.x, peer.fun], rtol=1e-6)


def test_no_events_at_all_are_data():
    assert_allclose(jl.profile(MODEL, [], 2.0).t, 4)


@pytest.mark.slow
def test_toys_vary_in_size_and_follow_the_spectrum():
    toys = jax.vmap(lambda key: MODEL.sample(key, {"s": 10.0}))(jax.random.split(jax.random.key(0), 3000))
    assert_allclose([toys.weight.sum(axis=1).mean(), toys.weight.sum(axis=1).var()], 40, rtol=0.08)
    assert stats.kstest(toys.x[toys.weight > 0], lambda x: (PEAK.cdf(x) + 3 * FLAT.cdf(x)) / 4).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("systematics", [False, True])
def test_unbinned_results_are_those_of_fine_bins(systematics):
    counts = np.histogram(EXCESS, 2000, (LOWER, UPPER))[0]
    binned = jl.upper_limit(jl.models.mass_peak(bins=2000, systematics=systematics), counts)
    result = jl.upper_limit(jl.models.mass_peak(systematics=systematics), EXCESS)
    assert_allclose([result.observed, *result.expected], [binned.observed, *binned.expected], rtol=3e-4)
    assert not result.warnings


def test_asimov_data_give_back_their_signal():
    assert_allclose(jl.fit(MODEL, jl.asimov(MODEL, EXCESS, 7.0)).params["s"], 7)


@pytest.mark.slow
def test_toys_agree_with_the_formulae_at_thirty_events():
    toys = jl.hypotest(MODEL, EXCESS, 18.0, calculator=jl.Toys(4000))
    assert abs(toys.cls - jl.hypotest(MODEL, EXCESS, 18.0).cls) < 3 * toys.cls_error + 0.005


def test_the_split_normal_has_two_widths():
    law = jl.SplitNormal(30.0, 5.0, 15.0)
    assert_allclose(law.log_prob([25.0, 45.0]), stats.norm.logpdf(1) - np.log(10))
    draws = law.sample(jax.random.key(0), (100_000,))
    assert_allclose([np.mean(draws < 30), draws.mean()], [0.25, law.mean], rtol=0.015)


@pytest.mark.parametrize(
    ("data", "message"),
    [([5000.0], "between 5309.6 and 5429.6"), ([5400.0] * 999, "max_events"), ([[5400.0]], "one row")],
)
def test_bad_events_are_explained(data, message):
    with pytest.raises(jl.InputError, match=message):
        jl.fit(MODEL, data)


def test_a_steep_background_is_resolved():
    assert_allclose(jl.models.mass_peak(slope=-1.0).expected({"s": 4.0}).weight.sum(), 34)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [pytest.param(EXCESS, marks=pytest.mark.study), DEFICIT], ids=["excess", "deficit"]
)
def test_delta_follows_the_likelihood(data):
    """The findings of Lucio Martínez, Martínez Santos and Dettori, section 3.2, whose data have an excess."""
    s = np.linspace(0, 25, 11)
    q, r = (
        jl.densities(MODEL, data, s, statistic=name, calculator=jl.Toys(20_000))
        for name in ("lep_profiled", "best_fit")
    )
    likelihood = np.exp(-jl.profile(MODEL, data, s).t / 2)
    for result in (q, r):
        assert_allclose(result.delta / result.delta.max(), likelihood / likelihood.max(), atol=0.1)
    if data is EXCESS:
        for cl in (0.9, 0.95):
            assert_allclose(q.credible_limit(cl), r.credible_limit(cl), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [pytest.param("lep_profiled", marks=pytest.mark.study), "best_fit"])
def test_with_systematics_the_limit_of_phi_is_that_of_plain_toys(statistic):
    model, options = jl.models.mass_peak(bins=8, systematics=True), {"statistic": statistic}
    counts = np.histogram(DEFICIT, 8, (LOWER, UPPER))[0]
    limit = jl.densities(model, counts, [0.0], calculator=jl.Toys(8000), cl=0.9, **options).limit
    plain = jl.hypotest(model, counts, limit, calculator=jl.Toys(4000, 1, nuisance="prior"), **options)
    assert abs(plain.cls - 0.1) < 3 * plain.cls_error < 0.05
