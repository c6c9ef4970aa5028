import jax
import numpy as np
import pytest
from jax.scipy.stats.norm import pdf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

pytestmark = pytest.mark.filterwarnings("ignore:Too few events")
YIELD = jl.Parameter(0.0, lower=0.0)
MASS, WIDTH = 0.4137, 1e-3


def model_of(intensity, parameters, ends=(0.0, 1.0), room=400, **options):
    def events(p):
        return jl.Unbinned(lambda x: intensity(x, **p), *ends, room, **options)

    return jl.Model.from_distributions(events, parameters, "s")


def spectrum(x, s, m=MASS, w=WIDTH):
    return 300 + s * pdf(x, m, w)


def events_with_peak(width=WIDTH):
    rng = np.random.default_rng(2)
    return np.append(rng.uniform(0, 1, 300), rng.normal(MASS, width, 25))


EVENTS, PEAK = events_with_peak(), model_of(spectrum, {"s": YIELD})


def twice_nll(s, m=MASS, w=WIDTH, x=EVENTS):
    return 2 * (s - np.log(300 + s * stats.norm.pdf(x, m, w)).sum())


def least(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-11})


BEST = least(lambda p: twice_nll(*p), [25.0])


@pytest.mark.slow
@pytest.mark.parametrize(("width", "start"), [(8.0, 1.0), (0.11, 0.0)])
def test_a_narrow_peak_on_a_large_background_has_its_yield(width, start):
    rng = np.random.default_rng(1)
    x = np.append(rng.uniform(4900, 6000, 20_000), rng.normal(5279.6, width, 100))
    peak = stats.norm.pdf(x, 5279.6, width)
    right = optimize.brentq(lambda s: np.sum(peak / (s * peak + (len(x) - s) / 1100)) - 1, 1, 500)
    parameters = {"s": jl.Parameter(start, lower=0.0), "b": jl.Parameter(2e4, lower=0.0)}
    model = model_of(lambda x, s, b: s * pdf(x, 5279.6, width) + b / 1100, parameters, (4900, 6000), len(x))
    assert_allclose(jl.fit(model, x).params["s"], right, rtol=1e-6)


def test_tests_and_limits_see_a_peak_that_starts_at_zero():
    assert_allclose(
        jl.significance(PEAK, EVENTS, calculator=jl.Asymptotic()).z ** 2, twice_nll(0) - BEST.fun, rtol=1e-6
    )
    x = np.linspace(MASS - 10 * WIDTH, MASS + 10 * WIDTH, 2001)

    def q_asimov(s):
        return 2 * (s - 300 * np.trapezoid(np.log1p(s * stats.norm.pdf(x, MASS, WIDTH) / 300), x))

    median = optimize.brentq(lambda s: q_asimov(s) - stats.norm.isf(0.025) ** 2, 0.1, 50)
    assert_allclose(
        jl.upper_limit(PEAK, EVENTS, calculator=jl.Asymptotic()).expected.median, median, rtol=1e-5
    )
    assert_allclose(jl.profile(PEAK, jl.asimov(PEAK, EVENTS), 3.0).t, q_asimov(3.0), rtol=1e-5)


def test_a_repeated_call_compiles_nothing():
    def compilations():
        seen = []
        jax.monitoring.register_event_duration_secs_listener(
            listen := lambda event, *_, **__: seen.append(event)
        )
        jl.fit(PEAK, EVENTS[rng.permutation(len(EVENTS))[:-5]])
        jax.monitoring.unregister_event_duration_listener(listen)
        return [event for event in seen if "backend_compile" in event]

    rng = np.random.default_rng(0)
    compilations()
    assert not compilations()


def test_the_model_itself_integrates_the_peak():
    assert_allclose(PEAK.logpdf({"s": 7.0}, EVENTS), -300 - twice_nll(7.0) / 2, atol=1e-5)
    assert_allclose(PEAK.expected({"s": 7.0}).weight.sum(), 307, atol=1e-5)


@pytest.mark.slow
def test_toys_hold_the_peak():
    toys = jax.jit(jax.vmap(lambda key: PEAK.sample(key, {"s": 30.0})))(
        jax.random.split(jax.random.key(0), 400)
    )
    assert toys.x.shape == (400, 400)
    assert_allclose(toys.weight.sum(axis=1).mean(), 330, atol=3)
    x = toys.x[toys.weight > 0]
    near = x[abs(x - MASS) < 5 * WIDTH]
    cdf = stats.Mixture(
        [stats.Normal(mu=MASS, sigma=WIDTH), stats.Uniform(a=MASS - 5e-3, b=MASS + 5e-3)],
        weights=[10 / 11, 1 / 11],
    ).cdf
    assert stats.kstest(near, cdf).pvalue > 0.01


@pytest.mark.slow
def test_a_peak_may_move_and_narrow_far_from_its_start():
    parameters = {
        "s": jl.Parameter(10.0, 0.0),
        "m": jl.Parameter(0.39, 0.1, 0.9),
        "w": jl.Parameter(0.05, 1e-5),
    }
    x = events_with_peak(4e-3)
    right = least(lambda p: twice_nll(*p, x=x), [25, MASS, 4e-3]).x
    found = jl.fit(model_of(spectrum, parameters), x).params
    assert_allclose([found[name] for name in "smw"], right, rtol=1e-5)


@pytest.mark.slow
def test_a_floating_mass_is_resolved_all_over_the_range():
    model = model_of(spectrum, {"s": YIELD, "m": jl.Parameter(0.7, 0.1, 0.9)})
    found = jl.fit(model, EVENTS, init={"m": 0.413, "s": 5.0}).params
    assert_allclose([found["s"], found["m"]], least(lambda p: twice_nll(*p), [25, MASS]).x, rtol=1e-5)


@pytest.mark.slow
def test_a_step_is_resolved():
    rng, edge = np.random.default_rng(3), 0.3217
    x = np.append(rng.uniform(0, 1, 200), rng.uniform(edge, 1, 100))
    found = jl.fit(model_of(lambda x, s: 200 + s * (x > edge), {"s": YIELD}), x).params["s"]
    assert_allclose(found, np.sum(x > edge) / (1 - edge) - 200, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ends", "power"), [((1.0, 1e6), -4.0), ((0.0, 1.0), 0.5)], ids=["steep", "singular"]
)
def test_a_power_law_is_resolved(ends, power):
    x = np.random.default_rng(4).uniform(0, 1, 300) ** (1 / power)
    parameters = {"s": jl.Parameter(100.0, 0.0), "a": jl.Parameter(0.8 * power)}
    found = jl.fit(model_of(lambda x, s, a: s * abs(a) * x ** (a - 1), parameters, ends), x).params
    assert_allclose([found["s"], found["a"]], [300, -1 / np.log(x).mean()], rtol=1e-5)


@pytest.mark.slow
def test_a_traced_width_is_resolved_and_has_its_derivative():
    def best_fit(w):
        return jl.fit(model_of(lambda x, s: spectrum(x, s, w=w), {"s": YIELD}), EVENTS).twice_nll

    value, slope = jax.jit(jax.value_and_grad(best_fit))(WIDTH)
    assert_allclose(value, BEST.fun + 600, atol=1e-4)
    above, below = (twice_nll(*BEST.x, w=WIDTH + step) for step in (1e-8, -1e-8))
    assert_allclose(slope, (above - below) / 2e-8, rtol=1e-4)


@pytest.mark.slow
def test_a_rule_that_is_too_coarse_at_the_result_is_refused():
    def fit(x):
        model = model_of(spectrum, {"s": YIELD, "w": jl.Parameter(0.2, fixed=True)})
        return jl.fit(model, x, fixed={"w": 0.01})

    with pytest.raises(jl.ComputationError, match="Raise the nodes"):
        fit(EVENTS)
    result = jax.jit(fit)(EVENTS)
    assert result.status == jl.Status.UNRESOLVED_INTEGRAL
    assert np.isnan(result.params["s"])


GAPPED = np.array([0.03, 0.08, 0.14, 0.19, 0.24, 0.29, 0.33, 0.68, 0.73, 0.79, 0.84, 0.9, 0.96])


@pytest.mark.parametrize(
    ("level", "mass", "width"), [(15, 0.5, 0.05), pytest.param(40, 0.4713, 0.002, marks=pytest.mark.slow)]
)
def test_a_negative_yield_ends_where_the_intensity_reaches_zero(level, mass, width):
    peak, edge = stats.norm(mass, width).pdf, -level * width * np.sqrt(2 * np.pi)

    def height(s):
        return 2 * (s - np.log(level + s * peak(GAPPED)).sum())

    upper = optimize.brentq(lambda s: height(s) - height(edge) - stats.chi2.ppf(0.9, 1), edge, 9)
    model = model_of(lambda x, s: level + s * pdf(x, mass, width), {"s": jl.Parameter(1.0)}, room=64)
    result = jl.interval(model, GAPPED, 0.9, calculator=jl.Asymptotic())
    found = [jl.fit(model, GAPPED).params["s"], result.lower, result.upper]
    assert_allclose(found, [edge, edge, upper], rtol=1e-6)


@pytest.mark.slow
def test_a_slope_ends_where_the_intensity_reaches_zero_at_the_end_of_the_range():
    model = model_of(lambda x, s: 10 + s * x, {"s": jl.Parameter(0.0)}, room=64)
    assert_allclose(jl.fit(model, [0.1, 0.2]).params["s"], -10, rtol=1e-7)


@pytest.mark.slow
def test_a_dip_may_move_while_it_touches_zero():
    share = 0.05 * np.sqrt(2 * np.pi)

    def on_the_wall(p):
        return p[1] * (1 - share) - np.log(p[1] * (1 - share * stats.norm.pdf(GAPPED, p[0], 0.05))).sum()

    mass, level = least(on_the_wall, [0.5, 15.0]).x
    parameters = {"s": jl.Parameter(1.0), "m": jl.Parameter(0.47, 0.4, 0.6), "b": jl.Parameter(15.0, 0.0)}
    found = jl.fit(model_of(lambda x, s, m, b: b + s * pdf(x, m, 0.05), parameters, room=64), GAPPED).params
    assert_allclose([found[name] for name in "smb"], [-level * share, mass, level], rtol=1e-6)


def test_a_term_on_its_own_is_resolved():
    def log_prob(s):
        return jl.Unbinned(lambda x: spectrum(x, s), 0.0, 1.0, 400).log_prob(EVENTS)

    assert_allclose(jax.jit(log_prob)(7.0), -300 - twice_nll(7.0) / 2, atol=1e-5)


def test_a_written_likelihood_has_its_slope_at_no_signal():
    def logpdf(p, data):
        return jl.Unbinned(lambda x: spectrum(x, **p), 0.0, 1.0, 400).log_prob(data)

    slope = jax.jit(jax.grad(jl.Model(logpdf, {"s": YIELD}).logpdf))({"s": 0.0}, EVENTS)["s"]
    assert_allclose(slope, stats.norm.pdf(EVENTS, MASS, WIDTH).sum() / 300 - 1, rtol=1e-6)
