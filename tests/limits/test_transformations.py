"""jit, vmap and grad of a hand-written model."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl
from tests.support.calculus import compilations, differences

SIGNAL, COUNTS = np.array([6.0, 3.0]), np.array([24.0, 11.0, 19.0])


def model_of(signal):
    def counts(p):
        return jl.Poisson(jnp.append(p["mu"] * signal, 0.0) + p["b"] * np.array([1.0, 0.5, 1.0]))

    parameters = {"mu": jl.Parameter(1.0, lower=0.0), "b": jl.Parameter(20.0, lower=0.0)}
    return jl.Model.from_distributions(counts, parameters, poi="mu")


def limits(signal, counts):
    result = jl.upper_limit(model_of(signal), counts, calculator=jl.Asymptotic())
    return jnp.array([result.observed, result.expected.median])


@pytest.mark.slow
def test_a_jitted_limit_is_the_eager_one_and_compiles_once():
    jitted = jax.jit(chex.assert_max_traces(limits, n=1))
    chex.assert_trees_all_close(jitted(SIGNAL, COUNTS), limits(SIGNAL, COUNTS), rtol=1e-8)
    with compilations() as seen:
        doubled = limits(2 * SIGNAL, COUNTS + 1)
    assert not seen
    for found in (doubled, jitted(2 * SIGNAL, COUNTS + 1)):
        chex.assert_trees_all_close(2 * found, limits(SIGNAL, COUNTS + 1), rtol=1e-8)


@pytest.mark.slow
def test_a_batch_of_signals_and_data_keeps_failures_apart():
    signals = SIGNAL * np.array([[1.0], [1e-3], [5.0], [1.0]])
    counts = np.array([COUNTS, [0, 0, 30], [60, 20, 9], [1, -1, 1]])
    batch = jax.vmap(limits)(signals, counts)
    assert_allclose(
        batch[:3], [limits(*pair) for pair in zip(signals[:3], counts[:3], strict=True)], rtol=1e-8
    )
    assert np.isnan(batch[3]).all()


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    jacobian = jax.jit(jax.jacrev(limits, (0, 1)))
    for counts in (COUNTS, np.array([9.0, 5.0, 30.0])):
        by_signal, by_counts = jacobian(SIGNAL, counts)
        assert_allclose(by_signal, differences(lambda s, n=counts: limits(s, n), SIGNAL), rtol=1e-6)
        assert_allclose(by_counts, differences(lambda n: limits(SIGNAL, n), counts), rtol=1e-6)


def test_grad_works_without_jit():
    found = jax.grad(lambda sigma: jl.upper_limit(jl.models.gaussian(sigma), 0.0).observed)(2.0)
    assert_allclose(found, stats.norm.isf(0.025))


@pytest.mark.slow
def test_a_limit_has_second_derivatives():
    def along(k):
        return limits(SIGNAL + k * np.array([1.0, -1.0]), COUNTS)[0]

    expected = differences(lambda k: differences(along, k, 1e-2), 0.0, 1e-2)
    assert_allclose(jax.jit(jax.grad(jax.grad(along)))(0.0), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity",
    [
        lambda signal: jl.hypotest(model_of(signal), COUNTS).cls,
        lambda signal: jl.significance(model_of(signal), COUNTS).expected_z,
        lambda signal: jl.fisher(model_of(signal), COUNTS).sigma,
    ],
    ids=["cls", "significance", "fisher"],
)
def test_other_results_have_gradients(quantity):
    assert_allclose(jax.jit(jax.grad(quantity))(SIGNAL), differences(quantity, SIGNAL), rtol=1e-5)


def test_a_limit_lowers_for_a_gpu():
    assert jax.export.export(jax.jit(limits), platforms=["cuda"])(SIGNAL, COUNTS).platforms == ("cuda",)
