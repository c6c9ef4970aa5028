from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlimits as jl


def test_a_gaussian_belt_is_a_straight_band():
    ax = jl.plot.belt(jl.belt(jl.models.gaussian(), 0.0, [1.0, 2.0, 3.0], 0.9), Figure().subplots())
    x, mu = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose(abs(x - mu), 1.644854, atol=1e-6)
