"""The likelihood of each kind of line, against closed forms and a plain version in NumPy."""

import warnings

import jax
import numpy as np
import pytest

import jaxlimits as jl
from jaxlimits.binned.modifiers import BinFactor, BinShift, PooledShift
from jaxlimits.model.binding import bind
from jaxlimits.numerics.objective import Penalty
from tests.support.combine import card_with, power, sparse_card, template_card
from tests.support.files import CASES, ROOT

RESONANCE = ROOT / "examples" / "datacards" / "resonance.txt"
EVERY_KIND = """
a lnN 1.2 -
b lnN - 0.8/1.1
c lnU 1.5 -
n gmN 20 - 0.5
m gmM 0.1 -
t trG -0.25 -
u unif 1 3 - 0.1
s shape? 1.3 -
k rateParam * top 2 [0,4]
k param 1 -0.1/+0.2
e extArg 3 [const]
f rateParam SR sig sqrt(@0)*@1/MH e,g,MH
g rateParam SR top 2*@0+1 p
p param 0 0.5
"""


def moved(model, rng):
    return {
        k: float(v) * np.exp(0.3 * rng.normal()) if v else 1.3 * rng.normal() for k, v in model.init.items()
    }


def test_each_kind_of_line_has_its_factor_and_its_constraint(tmp_path):
    model, data = jl.load(card_with(tmp_path, EVERY_KIND), mass=4)

    def twice_nll(r, a, b, c, n, m, t, u, s, k, e, p):
        signal = 3 * r * 1.2**a * 1.5**c * m * (1 - 0.25 * t) * 1.3**s * e**0.5 * (2 * p + 1) / 4
        rate = signal + 0.5 * n * power(b, 0.8, 1.1) * (1 + 0.1 * u) * k * (2 * p + 1)
        normal = a**2 + b**2 + t**2 + s**2 + ((k - 1) / (0.2 if k > 1 else 0.1)) ** 2 + (p / 0.5) ** 2
        return normal + 2 * (rate - 12 * np.log(rate) + n - 20 * np.log(n) + 100 * m - 99 * np.log(m))

    first = dict(zip("rabcnmtuskep", [1.5, 0.7, 0.3, -0.4, 18, 1.1, 0.6, 2.5, -1, 1.3, 3, 0.2], strict=True))
    second = first | {"b": -1.2, "k": 0.8, "n": 23, "m": 0.9, "p": -0.1, "t": -1, "c": 0.5, "u": 1.2, "a": 0}
    change = -2 * (model.logpdf(first, data) - model.logpdf(second, data))
    assert change == pytest.approx(twice_nll(**first) - twice_nll(**second), rel=1e-12)


def test_starts_and_bounds_are_those_of_combine(tmp_path):
    lines = EVERY_KIND + "free rateParam SR top -2\nx extArg 1\ny rateParam SR top @0 x\n7[nofloat] lnN 1.1 -"
    found = jl.Workspace.read(card_with(tmp_path, lines), mass=4).resolved
    right = {"a": (0, -7, 7), "c": (0, -1, 1), "m": (1, 0.5, 1.5), "t": (0, -7, 4), "u": (2, 1, 3)}
    right |= {
        "k": (1, 0.6, 1.8),
        "free": (-2, -np.inf, np.inf),
        "x": (1, -np.inf, np.inf),
        "theta7": (0, -7, 7),
    }
    for name, values in right.items():
        assert np.ravel([found[name].init, found[name].lower, found[name].upper]) == pytest.approx(values)
    assert found["n"].init == 21
    assert [name for name, own in found.items() if own.fixed] == ["e"]


def test_an_empty_sideband_still_gives_a_background(tmp_path):
    model, _ = jl.load(card_with(tmp_path, "n gmN 0 - 0.5", rates="3 0"))
    assert model.expected({"r": 0.0, "n": 3.0})["counts"] == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("seed", "statistics"),
    [(4, "* autoMCStats 3"), pytest.param(1, "a autoMCStats 10 1", marks=pytest.mark.slow)],
)
def test_sparse_templates_have_the_plain_likelihood(seed, statistics, tmp_path):
    (path, plain), rng = sparse_card(tmp_path, seed, statistics), np.random.default_rng(0)
    workspace = jl.Workspace.read(path)
    kinds = {type(m) for channel in workspace.channels for s in channel.samples for m in s.modifiers}
    assert kinds >= {BinFactor, BinShift, PooledShift}
    model, data = workspace.model()
    points, logpdf = [moved(model, rng) for _ in range(10)], jax.jit(model.logpdf)
    offsets = [-2 * logpdf(p, data) - plain.twice_nll(p, np.asarray(data["counts"])) for p in points]
    assert np.ptp(offsets) < 1e-6


@pytest.mark.slow
def test_the_structured_hessian_of_a_card_is_exact(tmp_path):
    path, _ = sparse_card(tmp_path, 4, "* autoMCStats 3\nn gmN 0 - - - - - 30")
    model, data = jl.load(path)
    likelihood, layout = bind(model, data)[0].likelihood, model.parameter_layout
    x = layout.assign(model.parameter_roles.init, moved(model, np.random.default_rng(1)), "x")[0]
    zeros = np.zeros(likelihood.wall_count)
    local = jax.jit(likelihood.expand)(x, Penalty(zeros, zeros, 0.0))
    right = jax.jit(jax.hessian(lambda x: likelihood.evaluate(x)[0]))(x)
    np.testing.assert_allclose([local.hessian.row(i) for i in range(len(x))], right, rtol=1e-8, atol=1e-8)


def shapes_of(path, **options):
    (channel,) = jl.Workspace.read(path, **options).channels
    return channel, {sample.name: sample for sample in channel.samples}


def test_the_rate_counts_without_auto_mc_stats_and_the_histogram_with_it(tmp_path):
    _, plain = shapes_of(template_card(tmp_path, rates="3 10.05"))
    _, with_errors = shapes_of(template_card(tmp_path, "* autoMCStats 0", rates="3 10.05"))
    assert plain["top"].nominal == pytest.approx([6.03, 4.02])
    assert with_errors["top"].nominal == pytest.approx([6, 4])


def test_the_second_mode_morphs_the_sum_with_the_shape(tmp_path):
    model, _ = jl.load(template_card(tmp_path, "jes shape - 1\n* autoMCStats -1 0 2"))
    assert model.expected({"r": 0.0, "jes": 2.0})["counts"] == pytest.approx([10, 6])


def test_an_optional_shape_is_a_factor_where_it_has_no_histograms(tmp_path):
    model, _ = jl.load(template_card(tmp_path, "jes shape? 1.5 1"))
    assert model.expected({"r": 1.0, "jes": 1.0})["counts"] == pytest.approx([1.5 + 8, 3 + 5])


def test_the_choice_of_a_statistical_parameter_takes_the_starts_of_rate_params(tmp_path):
    # The first bin has (6 + k)² / (6 + k²) unweighted events: 6.2 for the first k, and 7 for the second.
    for start, name in ((0.1, "prop_binSR_bin0_top"), (1, "prop_binSR_bin0")):
        path = template_card(tmp_path, f"* autoMCStats 6 1\nk rateParam * sig {start}")
        assert name in jl.Workspace.read(path).used_parameters


NEGATIVE = ([3.0, -1.0], [1.0, 4.0])


@pytest.mark.parametrize("threshold", [0, 10])
def test_a_negative_bin_counts_as_empty_and_keeps_its_error(threshold, tmp_path):
    _, samples = shapes_of(template_card(tmp_path, f"* autoMCStats {threshold}", top=NEGATIVE))
    assert samples["top"].modifiers[-1] == BinShift("prop_binSR_bin1_top", 2.0, 1)


def test_the_threshold_of_auto_mc_stats_is_compared_with_floored_bins(tmp_path):
    # With the signal, the second bin has 9² / (4 + 4) = 10 unweighted events. Without the floor it has 8.
    path = template_card(tmp_path, "* autoMCStats 9 1", top=NEGATIVE, sig=([1.0, 9.0], [1.0, 4.0]))
    assert "prop_binSR_bin1" in jl.Workspace.read(path).used_parameters


@pytest.mark.parametrize(
    ("values", "lines", "right", "warning"),
    [
        ([-1.5, -0.5], "", [-1, -1], "over all bins evenly"),
        ([-3.0, 0.5], "", [0, -2.5], "over its positive bins"),
        ([-3.0, 0.5], "* autoMCStats 0", [0, 0.5], "just the positive bins"),
    ],
)
def test_a_histogram_with_a_negative_sum_is_floored_before_it_is_scaled(
    values, lines, right, warning, tmp_path
):
    with pytest.warns(jl.ReliabilityWarning, match=warning):
        _, samples = shapes_of(template_card(tmp_path, lines, sig=(values, [1.0, 1.0])))
    assert samples["sig"].nominal == pytest.approx(right, abs=1e-8)


def test_a_negative_rate_subtracts_the_morphed_histogram(tmp_path):
    model, _ = jl.load(template_card(tmp_path, "jes shape - 1", rates="3 -2"))
    assert model.expected({"r": 4.0, "jes": 1.0})["counts"] == pytest.approx([4 - 1.6, 8 - 1])


@pytest.mark.parametrize("count", [0, 3])
def test_the_prefit_yield_of_a_sideband_is_the_rate_of_the_card(count, tmp_path):
    model, data = jl.load(card_with(tmp_path, f"n gmN {count} - 0.5", rates=f"3 {count / 2}"))
    (channel,) = jl.yields(model, data, fit="prefit").channels
    assert channel.background == pytest.approx([count / 2], abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlimits.ReliabilityWarning")
@pytest.mark.parametrize(
    ("name", "right"), [("mc_negative10", [2.22484, 1.71302]), ("negsum", [1.79456, 1.09992])]
)
def test_cards_with_negative_templates_have_the_limits_of_combine(name, right):
    limit = jl.upper_limit(*jl.load(CASES / "datacards" / f"{name}.txt"), calculator=jl.Asymptotic())
    assert [limit.observed, limit.expected.median] == pytest.approx(right, rel=3e-3)


def test_two_axes_are_flattened(tmp_path):
    square = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    channel, samples = shapes_of(template_card(tmp_path, sig=square / 7, top=square, data_obs=square))
    assert samples["top"].nominal == pytest.approx([1, 2, 3, 4, 5, 6])
    assert [len(axis) for axis in channel.edges] == [3, 4]


def test_events_over_an_empty_background_get_a_warning(tmp_path):
    workspace = jl.Workspace.read(template_card(tmp_path, top=[10.0, 0.0]))
    with pytest.warns(jl.ReliabilityWarning, match='"SR", bin 1: has events, but every background is empty'):
        workspace.model()
    with warnings.catch_warnings(action="error"):
        workspace.with_data([9, 0]).model()


@pytest.fixture(scope="module")
def resonance():
    return jl.Workspace.read(RESONANCE, mass=600)


@pytest.mark.slow
def test_the_gradient_by_the_yields_of_a_card_is_that_of_finite_differences(resonance):
    def limit(yields):
        return jl.upper_limit(*resonance.with_yields({"inclusive": yields}).model()).observed

    yields = {sample.name: sample.nominal for sample in resonance.channels[0].samples}
    rng = np.random.default_rng(0)
    step = {name: 1e-4 * values * rng.normal(size=len(values)) for name, values in yields.items()}
    gradient = jax.grad(limit)(yields)
    above, below = (limit({name: yields[name] + sign * step[name] for name in yields}) for sign in (1, -1))
    assert sum(gradient[name] @ step[name] for name in yields) == pytest.approx(
        float(above - below) / 2, rel=1e-3
    )


@pytest.mark.slow
def test_toys_and_densities_of_a_card_agree_with_its_asymptotic_limit(resonance):
    model, data = resonance.model()
    limit = jl.upper_limit(model, data).observed
    toys = jl.hypotest(model, data, limit, calculator=jl.Toys(2000))
    assert toys.failed_toys == 0
    assert toys.cls == pytest.approx(0.05, abs=3.5 * float(toys.cls_error))
    assert jl.densities(model, data).credible_limit(0.95) == pytest.approx(float(limit), rel=1e-3)


@pytest.mark.slow
def test_the_impacts_on_a_card_are_those_of_its_covariance(resonance):
    model, data = resonance.with_data({"inclusive": resonance.blind(inject=3).channels[0].observed}).model()
    best, impacts = jl.fit(model, data), jl.impacts(model, data)
    shifted = jl.fit(
        model, data, fixed={"top_slope": best.params["top_slope"] + 0.01 * best.errors["top_slope"]}
    )
    found = dict(zip(impacts.names, impacts.impact, strict=True))
    assert found["top_slope"] == pytest.approx(100 * float(shifted.params["r"] - best.params["r"]), rel=0.02)
