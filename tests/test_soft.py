"""Soft cuts and histograms, against NumPy's histogram and the logistic distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl

RNG = np.random.default_rng(0)
X, WEIGHTS, EDGES = RNG.normal(size=200), RNG.normal(1.0, 1.0, 200), np.array([-1.0, 0.0, 0.5, 2.0])


def test_a_cut_is_the_chance_that_a_smeared_value_passes():
    smeared = stats.logistic(X, 0.3)
    assert_allclose(jl.soft.cut(X, -0.2, 0.5, width=0.3), smeared.cdf(0.5) - smeared.cdf(-0.2), rtol=1e-10)
    assert_allclose(jl.soft.cut(X, lower=0.5, width=0.3), smeared.sf(0.5), rtol=1e-12)
    assert_allclose(jl.soft.cut(X, upper=0.5, width=0.3), smeared.cdf(0.5), rtol=1e-12)
    assert not jl.soft.cut(X, 0.5, -0.2, width=0.3).any()


def test_a_hard_cut_has_the_slope_of_the_soft_one():
    value, slope = jax.value_and_grad(lambda at: jl.soft.cut(X, at, width=0.3, hard=True).sum())(0.5)
    assert value == np.sum(X >= 0.5)
    assert_allclose(slope, -stats.logistic(X, 0.3).pdf(0.5).sum(), rtol=1e-12)


@given(st.integers(0, 10**6))
def test_a_hard_histogram_is_numpys_also_on_the_edges(seed):
    x = np.random.default_rng(seed).integers(-4, 7, 200) / 2
    found = jl.soft.histogram(x, EDGES, WEIGHTS, width=0.2, hard=True)
    assert_allclose(found.values(), np.histogram(x, EDGES, weights=WEIGHTS)[0], atol=1e-12)
    assert_allclose(found.variances(), np.histogram(x, EDGES, weights=WEIGHTS**2)[0], atol=1e-12)


def test_a_selection_counts_once_in_the_variance():
    passes = jl.soft.cut(X[::-1], 0.0, width=0.5)
    shares = np.diff(stats.logistic(X[:, None], 0.2).cdf(EDGES)) * passes[:, None]
    found = jl.soft.histogram(X, EDGES, WEIGHTS, width=0.2, selection=passes)
    assert_allclose(found.values(), WEIGHTS @ shares, rtol=1e-12)
    assert_allclose(found.errors() ** 2, WEIGHTS**2 @ shares, rtol=1e-12)


@pytest.mark.parametrize("hard", [False, True])
def test_open_bins_hold_all_events_whatever_the_inner_edges(hard):
    def total(x, inner, width):
        edges = jnp.hstack([-np.inf, inner, np.inf])
        return jl.soft.histogram(x, edges, width=width, hard=hard).values().sum()

    x = np.append(X[:197], [np.inf, -np.inf, 1e300])
    value, slopes = jax.jit(jax.value_and_grad(total, (0, 1)))(x, EDGES, 0.2)
    assert_allclose(value, 200)
    assert_allclose(np.hstack(slopes), 0, atol=1e-12)


def test_an_edge_moves_the_events_that_lie_at_it():
    slopes = jax.jacobian(lambda e: jl.soft.histogram(X, e, WEIGHTS, width=0.2, hard=True).values())(EDGES)
    density = WEIGHTS @ stats.logistic(X[:, None], 0.2).pdf(EDGES)
    assert_allclose(slopes, np.diff(np.diag(density), axis=0), atol=1e-10)


def test_an_empty_bin_gets_its_extra_event_and_finite_gradients():
    def errors(x, extra):
        return jl.soft.histogram(x, [50.0, 60.0], 0.25, width=0.01, hard=True, extra_events=extra).errors()[0]

    assert errors(X, 1.0) == 0.25
    assert np.isfinite(jax.grad(errors)(X, 0.0)).all()


def test_variations_are_filled_side_by_side_in_64_bits():
    both = jl.soft.histogram(np.stack([X, X + 0.5]).astype(np.float32), EDGES, WEIGHTS, width=0.2).values()
    assert both.dtype == np.float64
    assert_allclose(both[1], jl.soft.histogram(X + 0.5, EDGES, WEIGHTS, width=0.2).values(), rtol=1e-6)


@given(st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4))
def test_trainable_edges_keep_their_order_and_their_ends(log_widths):
    edges = np.asarray(jl.soft.edges(log_widths, -0.3, 0.1))
    assert_array_equal(edges[[0, -1]], [-0.3, 0.1])
    assert (np.diff(edges) >= 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"width": 0.0}, "width must be positive"),
        ({"edges": EDGES[::-1]}, "must ascend"),
        ({"x": X * np.nan}, "x holds NaN"),
        ({"weights": WEIGHTS * np.inf}, "weights must be finite"),
        ({"selection": 2.0}, "between 0 and 1"),
        ({"extra_events": -1.0}, "0 or more"),
    ],
)
def test_bad_values_are_refused_and_give_nan_under_jit(change, message):
    given = {"x": X, "edges": EDGES, "weights": WEIGHTS, "width": 0.2, "selection": 1.0, "extra_events": 0.0}
    with pytest.raises(jl.InputError, match=message):
        jl.soft.histogram(**given | change)
    assert np.isnan(jax.jit(jl.soft.histogram)(**given | change).values()).all()


def test_bad_shapes_are_refused():
    with pytest.raises(jl.InputError, match="along its last axis"):
        jl.soft.histogram(X[:, None], EDGES, width=0.2)
    with pytest.raises(jl.InputError, match="weights has"):
        jl.soft.histogram(X, EDGES, WEIGHTS[:5], width=0.2)
    with pytest.raises(jl.InputError, match="two or more edges"):
        jl.soft.histogram(X, 10, width=0.2)
    with pytest.raises(jl.InputError, match="needs lower"):
        jl.soft.cut(X, width=0.2)
