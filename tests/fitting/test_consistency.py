"""No two calls on one likelihood contradict each other. `benchmarks/consistency.py` tries more seeds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support import awkward
from tests.support.consistency import FORMULAE, KINDS, faults_of_kind

pytestmark = pytest.mark.filterwarnings("ignore::jaxlimits.ReliabilityWarning")


@pytest.mark.parametrize("kind", KINDS)
def test_fits_profiles_tests_limits_intervals_and_regions_agree(kind):
    assert [fault for seed in range(2) for fault in faults_of_kind(kind, seed)] == []


def test_an_interval_has_the_pieces_of_minima_that_are_equally_deep():
    """Two bins fit two coefficients exactly in several places. The profile is checked on a grid."""
    axis = np.linspace(-4, 4, 601)
    for seed in range(10, 14):
        model, data = awkward.two_coefficients(seed)
        grid = dict(zip("ab", map(np.ravel, np.meshgrid(axis, axis)), strict=True))
        rates = np.asarray(jax.vmap(model.expected)(grid))
        deviance = 2 * np.sum(rates - data + data * np.log(data / rates), axis=1).reshape(len(axis), -1)
        allowed = axis[deviance.min(axis=1) - deviance.min() < 3.5]
        pieces = np.asarray(jl.interval(model, data, 0.95, parameter="b", **FORMULAE).pieces)
        assert np.any((pieces[:, :1] <= allowed) & (allowed <= pieces[:, 1:]), axis=0).all()


def test_a_symmetric_likelihood_has_symmetric_results():
    model, data = awkward.squared_couplings(0)
    pieces = jl.interval(model, data, parameter="kF", **FORMULAE).pieces
    assert_allclose(pieces, -pieces[::-1, ::-1], rtol=1e-6)
    region = jl.region(model, data, **FORMULAE)
    assert_allclose(region.lower[1], -region.upper[1], rtol=3e-3)


@pytest.mark.slow
def test_plain_calls_jit_and_vmap_agree():
    model, first = awkward.interference(3)
    data = np.stack([first, np.asarray(model.expected({"mu": 0.0, "a": 0.5})).round()])

    def limits(counts):
        limit = jl.upper_limit(model, counts, **FORMULAE)
        return limit.observed, *limit.expected, limit.pieces[0, 1]

    assert_allclose(np.transpose(jax.jit(jax.vmap(limits))(data)), [limits(row) for row in data], rtol=1e-6)
