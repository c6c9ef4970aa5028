"""jit, vmap and grad through a workspace."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.calculus import compilations, differences
from tests.support.workspaces import two_bins

YIELDS, COUNTS = np.array([12.0, 11.0]), np.array([51.0, 48.0])


def limits(yields, counts):
    result = jl.upper_limit(*jl.histfactory.load(two_bins(yields, counts)))
    return jnp.array([result.observed, result.expected.median])


@pytest.mark.slow
def test_gradients_by_yields_and_counts():
    by_yields, by_counts = jax.jit(jax.jacrev(limits, (0, 1)))(YIELDS, COUNTS)
    assert_allclose(by_yields, [[-0.047671, -0.039957], [-0.055562, -0.035965]], atol=2e-6, rtol=0)
    assert_allclose(by_counts, [[0.036215, 0.023652], [0.000956, 0.001900]], atol=2e-6, rtol=0)
    assert_allclose(by_yields, differences(lambda y: limits(y, COUNTS), YIELDS), rtol=1e-6)


@pytest.mark.slow
def test_a_batch_of_signals_and_data_compiles_once():
    batched = jax.jit(jax.vmap(chex.assert_max_traces(limits, n=1)))
    yields, counts = YIELDS * np.array([[1.0], [0.01], [40.0]]), np.array([COUNTS, [0, 20], [90, 70]])
    batched(yields, counts + 1)
    found = batched(yields, counts)
    assert_allclose(found, [limits(*pair) for pair in zip(yields, counts, strict=True)], rtol=1e-8)


def test_a_new_workspace_of_one_shape_compiles_nothing():
    limits(YIELDS, COUNTS)
    with compilations() as seen:
        limits(3 * YIELDS, COUNTS + 7)
    assert not seen


@pytest.mark.slow
def test_a_bare_gradient_by_yields_that_set_the_width_of_a_constraint():
    def median(yields):
        spec = two_bins(yields, COUNTS)
        for sample in spec["channels"][0]["samples"]:
            sample["modifiers"].append({"name": "simulation", "type": "staterror", "data": [3.0, 4.0]})
        return jl.upper_limit(*jl.histfactory.load(spec)).expected.median

    assert_allclose(jax.grad(median)(YIELDS), differences(median, YIELDS), rtol=1e-6)
