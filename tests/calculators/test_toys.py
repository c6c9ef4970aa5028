import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support import on_off
from tests.support.calculus import compilations
from tests.support.files import load_case, load_sbottom
from tests.support.workspaces import modifier, sample, signal, workspace

ON_OFF, DATA, counting = jl.models.on_off(1.0), {"n": 8, "m": 5}, jl.models.counting


def assert_within_errors(found, error, expected, other_error=0.0):
    assert np.all(np.abs(np.subtract(found, expected)) < 3 * np.hypot(np.asarray(error), other_error)), (
        found,
        expected,
    )


def assert_tails(result, expected, other_error=0.0):
    assert_within_errors(
        [result.clsb, result.clb], [result.clsb_error, result.clb_error], expected, other_error
    )


@pytest.mark.parametrize("importance", [False, True])
@pytest.mark.parametrize("statistic", ["qtilde", "t", "lep", "lep_profiled", "best_fit"])
def test_toys_agree_with_the_exact_sum(statistic, importance):
    exact = jl.hypotest(ON_OFF, DATA, 7.3, statistic=statistic, calculator=jl.Exact())
    toys = jl.hypotest(
        ON_OFF, DATA, 7.3, statistic=statistic, calculator=jl.Toys(50_000, importance=importance)
    )
    assert_tails(toys, [exact.clsb, exact.clb])
    assert_within_errors(toys.cls, toys.cls_error, exact.cls)


@pytest.mark.slow
def test_two_bins_has_its_reference_tails():
    result = jl.hypotest(*load_case("two-bins"), calculator=jl.Toys(100_000))
    assert_tails(result, [0.0238, 0.4477], [0.0002, 0.0008])


@pytest.mark.slow
def test_sbottom_has_its_reference_tails_and_few_failures():
    result = jl.hypotest(*load_sbottom(), calculator=jl.Toys(2000))
    assert_tails(result, [0.115, 0.353], [0.002, 0.003])
    assert result.failed_toys < 4


@pytest.mark.parametrize(("statistic", "s", "b"), [("q0", 10, 10), ("q", 6, 9), ("qtilde", 6, 9)])
def test_toys_follow_the_asymptotic_formulae_at_ten_events(statistic, s, b):
    """The cases of Cowan, Cranmer, Gross and Vitells, figures 3 and 5. The rest is discreteness."""
    tested, other = (0.0, s) if statistic == "q0" else (s, 0.0)
    data = {"n": b + other, "m": b}
    sigma = s / np.sqrt(on_off.t(b + other, b, tested, 1.0))
    toys = jl.toy_statistics(ON_OFF, data, s, statistic=statistic, calculator=jl.Toys(100_000))
    points = np.array([1.0, 2.71, 5.0])
    for true_mu, values in ((s, toys.signal), (0.0, toys.background)):
        law = jl.AsymptoticDistribution(statistic, tested, true_mu, sigma)
        seen = np.mean(values[:, None] >= points, axis=0)
        assert_allclose(stats.norm.isf(seen), stats.norm.isf(law.sf(points)), atol=0.15)


@pytest.mark.slow
def test_importance_sampling_reaches_five_sigma():
    exact = stats.poisson.sf(15, 3.0)
    result = jl.significance(counting(3.0), 16, calculator=jl.Toys(33_000, importance=True))
    assert stats.norm.isf(exact) > 5
    assert_allclose(result.p_value, exact, rtol=0.05)
    assert_within_errors(result.p_value, result.p_value_error, exact)


def test_a_tail_beyond_reach_is_a_bound():
    with pytest.warns(jl.ReliabilityWarning, match="upper bound"):
        result = jl.significance(counting(3.0), 16, calculator=jl.Toys(1000))
    assert (result.is_bound, result.p_value) == (True, 0.003)
    assert "< 0.003" in repr(result)
    test = jl.hypotest(counting(3.0), 3, 60.0, calculator=jl.Toys(1000))
    assert test.is_bound
    assert_allclose(test.clsb, 0.003)
    assert np.all(np.diff([0, *test.expected]) >= 0)
    assert_allclose(jl.hypotest(counting(30.0), 0, calculator=jl.Toys(1000)).cls, 1)


@pytest.mark.slow
def test_a_prior_is_drawn_within_its_bounds():
    model = counting(3.0, efficiency_error=0.7, background_error=3.0)
    exact = jl.hypotest(model, 2, 4.0, calculator=jl.Exact())
    assert_tails(jl.hypotest(model, 2, 4.0, calculator=jl.Toys(50_000)), [exact.clsb, exact.clb])


@pytest.mark.slow
def test_cousins_highland_toys_of_a_poisson_constraint_are_negative_binomial():
    background = sample("top", [4.0], modifier("error", "shapesys", [2.0]))
    loaded = jl.histfactory.load(workspace(SR=([9.0], signal([5.0]), background)))
    result = jl.significance(*loaded, calculator=jl.Toys(50_000, nuisance="prior"))
    assert_within_errors(result.p_value, result.p_value_error, stats.nbinom.sf(8, 5, 0.5))


@pytest.mark.slow
def test_failed_fits_are_counted_and_too_many_are_an_error():
    def model(edge):
        return jl.Model(
            lambda p, x: -0.5 * (x - p["s"]) ** 2 + jnp.where(x > edge, jnp.nan, 0.0),
            {"s": jl.Parameter(1.0, 0.0)},
            poi="s",
            sample=lambda key, p: p["s"] + jax.random.normal(key),
        )

    with pytest.warns(jl.ReliabilityWarning, match="failed_toys"):
        result = jl.hypotest(model(np.float64(3)), 0.0, calculator=jl.Toys(10_000))
    expected = 10_000 * stats.norm.sf([2, 3]).sum()
    assert_within_errors(result.failed_toys, np.sqrt(expected), expected)
    with pytest.raises(jl.ComputationError, match="too many toys"):
        jl.hypotest(model(np.float64(1)), 0.0, calculator=jl.Toys(1000))


def test_a_new_key_size_or_data_set_compiles_nothing():
    jl.hypotest(ON_OFF, DATA, calculator=jl.Toys(100))
    with compilations() as seen:
        jl.hypotest(ON_OFF, {"n": 3, "m": 9}, 2.0, statistic="lep", calculator=jl.Toys(9000, key=5))
    assert not seen


def tails(key, n):
    result = jl.hypotest(counting(3.0), n, 4.0, calculator=jl.Toys(500, key))
    return jnp.array([result.clsb, result.clb])


@pytest.mark.slow
def test_batched_toys_are_the_eager_ones():
    keys, counts = jax.random.split(jax.random.key(3)), np.array([2, 5])
    assert_allclose(
        jax.jit(jax.vmap(tails))(keys, counts), [tails(*pair) for pair in zip(keys, counts, strict=True)]
    )


def test_toys_lower_for_a_gpu():
    exported = jax.export.export(jax.jit(tails), platforms=["cuda"])(1, 2.0)
    assert "callback" not in exported.mlir_module()


def test_toys_have_no_silent_zero_gradient():
    with pytest.raises(jl.InputError, match="no derivative"):
        jax.jit(jax.grad(lambda n: tails(0, n)[0]))(2.0)


@pytest.mark.slow
def test_several_devices_give_the_same_toys(tmp_path):
    program = (
        "import sys, jax, numpy, jaxlimits as jl; assert jax.device_count() == 3;"
        "toys = jl.toy_statistics(jl.models.gaussian(), 0.5, calculator=jl.Toys(9000));"
        "numpy.save(sys.argv[1], [toys.signal, toys.background])"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", program, tmp_path / "toys.npy"], env=environment, check=True)
    toys = jl.toy_statistics(jl.models.gaussian(), 0.5, calculator=jl.Toys(9000))
    np.testing.assert_array_equal(np.load(tmp_path / "toys.npy"), [toys.signal, toys.background])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Toys(0), "number of toys"),
        (lambda: jl.Toys(10.5), "whole number"),
        (lambda: jl.Toys(10, key="seed"), "random key"),
        (lambda: jl.Toys(10, nuisance="prefit"), '"prior"'),
        (
            lambda: jl.hypotest(ON_OFF, DATA, calculator=jl.Toys(nuisance="prior")),
            "needs a parameter with a prior",
        ),
        (
            lambda: jl.hypotest(jl.Model(ON_OFF.logpdf, ON_OFF.parameters, "s"), DATA, calculator=jl.Toys()),
            "sample=",
        ),
        (lambda: jl.hypotest(ON_OFF, DATA, statistic="lep", calculator=jl.Asymptotic()), r"jl\.Toys"),
    ],
)
def test_bad_settings_are_explained(call, message):
    with pytest.raises(jl.InputError, match=message):
        call()


def test_every_result_of_one_toy_warns():
    model, toys = jl.models.counting(3.0), jl.Toys(1)
    results = (
        jl.coverage(model, 2, 1.0, calculator=toys),
        jl.toy_statistics(model, 2, calculator=toys).hypotest(),
    )
    assert all(any("more toys" in message for message in result.warnings) for result in results)
