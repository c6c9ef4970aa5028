"""Intervals in several pieces, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.calculus import differences
from tests.support.oscillation import deviance

TERMS, COUNTS = np.array([[400.0, 100.0], [60.0, 15.0], [20.0, 5.5]]), np.array([520.0, 130.0])
LEVEL, Z = stats.chi2.ppf(0.95, 1), stats.norm.isf(0.025)
slow = pytest.mark.slow


def rate(c, terms=TERMS):
    return terms[0] + c * terms[1] + c**2 * terms[2]


def coupling(terms=TERMS, bound=np.inf):
    parameters = {"c": jl.Parameter(0.0, -bound, bound)}
    return jl.Model.from_distributions(lambda p: jl.Poisson(rate(p["c"], terms)), parameters, "c")


def reading(mean, sigma=1.0, **parameter):
    parameters = {"x": jl.Parameter(**parameter)}
    return jl.Model.from_distributions(lambda p: jl.Normal(mean(p["x"]), sigma), parameters, "x")


def pieces_on(grid, is_accepted):
    changes = np.flatnonzero(np.diff(np.pad(is_accepted, 1)))
    return grid[changes.reshape(-1, 2) - [0, 1]]


def brute_force(n, terms=TERMS):
    grid = np.linspace(-10, 10, 40_001)
    t = deviance(n, rate(grid[:, None], terms))
    return pieces_on(grid, t - t.min() < LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize("bound", [10.0, np.inf])
@given(st.floats(-5, 3), st.floats(-30, 30), st.floats(4, 8))
def test_the_pieces_of_a_coupling_are_those_of_a_fine_grid(bound, truth, shift, square):
    terms = np.array([*TERMS[:2], [20.0, square]])
    n = np.round(rate(truth, terms) + np.array([shift, -shift / 3]))
    result, right = jl.interval(coupling(terms, bound), n, 0.95), brute_force(n, terms)
    assert_allclose(result.pieces, right, atol=1e-3)
    assert (result.lower, result.upper) == (result.pieces[0, 0], result.pieces[-1, 1])
    assert result.has_gaps == (len(right) > 1)


@pytest.mark.parametrize("sigma", [1.0, 1e-2])
@pytest.mark.parametrize("method", [jl.Wilks(), jl.Central()])
def test_a_square_has_its_mirror_image_however_far(sigma, method):
    result = jl.interval(reading(jnp.square, np.float64(sigma), init=3.0), 25.0, 0.95, method=method)
    low, high = np.sqrt([25 - Z * sigma, 25 + Z * sigma])
    assert_allclose(result.pieces, [[-high, -low], [low, high]], rtol=1e-8)
    assert "piece 2" in repr(result)


def test_islands_lie_on_both_sides_of_negative_rates():
    terms = np.array([[-100.0, -20.0], [0.0, 0.0], [20.0, 5.5]])
    model = jl.Model.from_distributions(
        lambda p: jl.Poisson(rate(p["c"], terms)), {"c": jl.Parameter(4.0)}, "c"
    )
    lower, upper = jl.interval(model, [220.0, 68.0], 0.95).pieces
    assert_allclose(lower, -upper[::-1], rtol=1e-7)


def sine(periods):
    model = reading(jnp.sin, 0.1, init=0.1, lower=-1.0, upper=periods * np.pi + 1)
    return model, np.pi * np.arange(periods + 1)[:, None] + np.arcsin(0.1 * Z) * np.array([-1, 1])


@pytest.mark.slow
def test_many_islands():
    model, right = sine(40)
    assert_allclose(jl.interval(model, 0.0, 0.95).pieces, right, atol=1e-7)


@slow
def test_endless_islands_give_an_open_interval_and_a_warning():
    result = jl.interval(reading(jnp.sin, 0.1, init=0.1), 0.0, 0.95)
    assert (result.lower, result.upper) == (-np.inf, np.inf)
    assert any("more pieces" in message for message in result.warnings)


def test_an_empty_interval_has_no_piece_and_a_plain_one_has_one():
    gaussian = jl.models.gaussian(1.0)
    assert jl.interval(gaussian, -3.0, 0.9, method=jl.Central()).pieces.shape == (0, 2)
    assert_allclose(jl.interval(gaussian, 5.0, 0.95).pieces, [[5 - Z, 5 + Z]])


def test_the_power_constraint_adds_a_piece():
    result = jl.interval(jl.models.gaussian(1.0), 6.0, 0.95, method=jl.PowerConstrained(method=jl.Central()))
    assert_allclose(result.pieces, [[0, result.threshold], [6 - Z, 6 + Z]])


@slow
def test_pieces_under_jit_and_vmap_are_padded():
    data = np.array([COUNTS, [350.0, 88.0]])
    found = jax.jit(jax.vmap(lambda n: jl.interval(coupling(), n, 0.95)))(data)
    assert found.has_gaps.tolist() == [True, False]
    for n, pieces in zip(data, found.pieces, strict=True):
        right = brute_force(n)
        assert_allclose(pieces[: len(right)], right, atol=1e-3)
        assert np.isnan(pieces[len(right) :]).all()


@slow
def test_under_jit_the_last_row_holds_what_does_not_fit():
    model, right = sine(40)
    found = jax.jit(lambda x: jl.interval(model, x, 0.95))(0.0)
    assert_allclose(found.pieces[:31], right[:31], atol=1e-7)
    assert_allclose(found.pieces[31], [right[31, 0], 40 * np.pi + 1])
    assert any("more pieces" in message for message in found.warnings)


@slow
def test_pieces_have_gradients():
    def edges(n):
        return jl.interval(coupling(), n, 0.95).pieces[:2].ravel()

    assert_allclose(jax.jacrev(edges)(COUNTS), differences(edges, COUNTS), rtol=1e-4)


@slow
def test_coverage_counts_a_gap_as_rejected():
    found = jl.coverage(coupling(), COUNTS, 1.37, cl=0.68, method=jl.Wilks(), ensemble=jl.Toys(400))
    toys = np.random.default_rng(0).poisson(rate(1.37), (4000, 1, 2))
    least = deviance(toys, rate(np.linspace(-6, 3, 901)[:, None])).min(axis=1)
    is_covered = deviance(toys[:, 0], rate(1.37)) - least < stats.chi2.ppf(0.68, 1)
    # The other island often holds the best fit, so Wilks's interval covers far less than it claims.
    assert abs(found.value - is_covered.mean()) < 3 * found.error < 0.1


@slow
@pytest.mark.parametrize("method", [jl.FeldmanCousins(), jl.Central()])
def test_toys_find_both_islands(method):
    result = jl.interval(coupling(), COUNTS, 0.95, method=method, calculator=jl.Toys(2000))
    assert_allclose(result.pieces, brute_force(COUNTS), atol=0.1)


@slow
def test_a_sum_has_the_pieces_of_the_recipe():
    terms, n = np.array([[1.0, 0.5], [0.5, 0.2], [1.0, 0.4]]), np.array([5.0, 3.0])
    grid, outcomes = np.linspace(-4, 4, 2001), np.indices((45, 25)).reshape(2, -1).T
    logs = stats.poisson.logpmf(outcomes[:, None], rate(grid[:, None], terms)).sum(axis=-1)
    t = 2 * (logs.max(axis=1, keepdims=True) - logs)
    p = np.sum(np.exp(logs) * (t >= t[5 * 25 + 3] - 1e-9), axis=0)
    result = jl.interval(coupling(terms), n, 0.9, method=jl.FeldmanCousins(), calculator=jl.Exact())
    is_in = np.any((result.pieces[:, :1] <= grid) & (grid <= result.pieces[:, 1:]), axis=0)
    assert result.has_gaps and np.sum(is_in != (p >= 0.1)) < 10
