"""The gradient of the mean limit from sums and toys, against brute force and scaling laws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support import brute_force

# Two signals, and then two backgrounds.
YIELDS = np.array([1.0, 2.0, 3.0, 0.5])
EXACT = jl.Exact(tolerance=1e-6)


def limit(yields, calculator=EXACT, **options):
    return jl.upper_limit(brute_force.counts(*yields.reshape(2, 2)), [3, 0], calculator=calculator, **options)


@functools.cache
def brute_gradient():
    """Over ±10%, which takes in the jumps where two outcomes swap."""
    up, down = (
        np.array(
            [brute_force.mean_limit(*(YIELDS + step).reshape(2, 2)) for step in sign * np.diag(YIELDS) / 10]
        )
        for sign in (1, -1)
    )
    return (up - down) / (0.2 * YIELDS)


def assert_close_to_brute_force(gradient):
    for part in (slice(0, 2), slice(2, 4)):
        assert np.linalg.norm((gradient - brute_gradient())[part]) < 0.1 * np.linalg.norm(
            brute_gradient()[part]
        )


@pytest.mark.slow
def test_a_sum_gives_the_gradient_of_brute_force():
    mean, gradient = jax.value_and_grad(lambda yields: limit(yields).expected_mean)(YIELDS)
    assert_allclose(mean, brute_force.mean_limit(*YIELDS.reshape(2, 2)), rtol=3e-3)
    assert_close_to_brute_force(gradient)
    # A limit is inversely proportional to the signal.
    assert_allclose(gradient[:2] @ YIELDS[:2], -mean, rtol=1e-6)


@pytest.mark.slow
def test_toys_give_it_too_and_lie_within_their_error_of_the_sum():
    gradient, error = jl.soft.gradient_and_error(lambda yields: limit(yields, jl.Toys(10_000)), YIELDS)
    assert_close_to_brute_force(gradient)
    summed = jax.grad(lambda yields: limit(yields).expected_mean)(YIELDS)
    assert (np.abs(gradient - summed) < 4 * error).all()
    assert (error < 0.03).all()


@pytest.mark.slow
def test_what_has_no_derivative_gives_no_number():
    with pytest.raises(jl.InputError, match="expected_mean exists"):
        jax.grad(lambda yields: limit(yields).expected.median)(YIELDS)
    with pytest.raises(jl.InputError, match="no second derivative"):
        jax.hessian(lambda yields: limit(yields).expected_mean)(YIELDS)
    change = jax.jvp(lambda yields: limit(yields).observed, (YIELDS,), (YIELDS,))[1]
    assert np.isnan(change)


@pytest.mark.slow
def test_the_mean_of_a_gaussian_grows_with_sigma_under_jit_and_the_power_constraint():
    def mean(sigma):
        options = {"method": jl.PowerConstrained(), "calculator": jl.Toys(5000)}
        result = jl.upper_limit(jl.models.gaussian(sigma), 0.0, **options)
        return result.expected_mean, result.expected_mean_error

    (found, error), slope = jax.jit(jax.value_and_grad(mean, has_aux=True))(2.0)
    # The limit is max(x, −σ) + 1.645σ.
    expected = stats.norm.ppf(0.95) + stats.norm.pdf(1) - stats.norm.cdf(-1)
    assert abs(found - 2 * expected) < 3 * error < 0.2
    assert_allclose(slope, expected, rtol=0.06)


def test_only_toys_have_an_error_of_the_gradient():
    with pytest.raises(jl.InputError, match=r"use jax\.grad"):
        jl.soft.gradient_and_error(lambda sigma: sigma, 1.0)


# Three signal events over a falling background of 20, of which 2.7 lie above x = 2.
SOURCES = (3.0, stats.norm(3.0, 1.0)), (20.0, stats.expon())


def edges_of(params):
    return jnp.array([params[0], params[0] + jnp.exp(params[1]), np.inf])


def trained(loss, steps):
    def of_params(params):
        x = (np.arange(5000) + 0.5) / 5000
        found = (jl.soft.histogram(d.ppf(x), edges_of(params), n / len(x), width=0.05) for n, d in SOURCES)
        return loss(jnp.concatenate([histogram.values() for histogram in found]))

    params, optimizer = jnp.array([2.0, 0.0]), optax.adam(optax.linear_schedule(0.2, 0.0, steps), b1=0.5)
    state = optimizer.init(params)
    for _ in range(steps):
        updates, state = optimizer.update(jax.grad(of_params)(params), state)
        params += updates
    return np.asarray(edges_of(params))


@pytest.mark.study
def test_cuts_trained_on_the_exact_mean_do_no_worse_than_those_trained_on_the_formulae():
    exact = trained(lambda yields: limit(yields).expected_mean, 15)
    asymptotic = trained(lambda yields: limit(yields, jl.Asymptotic()).expected.median, 30)
    means = [
        brute_force.mean_limit(*(n * np.diff(d.cdf(edges)) for n, d in SOURCES), reach=24.0, points=3000)
        for edges in (exact, asymptotic, np.array([2.0, 3.0, np.inf]))
    ]
    assert means[0] <= means[1] < means[2]
