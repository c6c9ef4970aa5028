import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlimits as jl


def test_toys_are_drawn_as_densities_with_the_observed_value():
    toys = jl.toy_statistics(jl.models.gaussian(), 0.5, 2.0, calculator=jl.Toys(500))
    ax = jl.plot.toys(toys, Figure().subplots())
    areas = [patch.get_data().values @ np.diff(patch.get_data().edges) for patch in ax.patches]
    assert_allclose(areas, [1, 1])
    assert_allclose(ax.lines[0].get_xdata(), 1.5**2)
    ax.figure.draw_without_rendering()
