"""The other tests ask XLA for its quicker code generator. These get the one that a user's `jax.jit` does."""

import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxlimits as jl

BACKGROUND, Z = np.array([50.0, 20.0]), stats.norm.isf(0.025)
DEFAULT = {"xla_disable_hlo_passes": "none"}
if "fusion_emitters=false" in os.environ["XLA_FLAGS"]:
    DEFAULT["xla_cpu_use_fusion_emitters"] = True


def sqrt_q(signal):
    return np.sqrt(2 * np.sum(signal - BACKGROUND * np.log1p(signal / BACKGROUND)))


def test_a_limit_and_its_gradient():
    def median(signal):
        return jl.upper_limit(jl.models.counting(BACKGROUND, signal), BACKGROUND).expected.median

    signal = np.array([4.0, 6.0])
    limit, gradient = jax.jit(jax.value_and_grad(median), compiler_options=DEFAULT)(signal)
    right = optimize.brentq(lambda mu: sqrt_q(mu * signal) - Z, 0.1, 9)
    weights = signal / (BACKGROUND + right * signal)
    assert_allclose(limit, right, rtol=1e-8)
    assert_allclose(gradient, -right * weights / (weights @ signal), rtol=1e-7)


@pytest.mark.slow
def test_significances_of_a_batch():
    def z(signal):
        return jl.significance(jl.models.counting(BACKGROUND, signal), BACKGROUND + signal).z

    signals = np.array([[4.0, 6.0], [30.0, 1.0]])
    right = np.sqrt(2 * np.sum((BACKGROUND + signals) * np.log1p(signals / BACKGROUND) - signals, axis=1))
    assert_allclose(jax.jit(jax.vmap(z), compiler_options=DEFAULT)(signals), right, rtol=1e-8)
