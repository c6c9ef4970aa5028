import matplotlib.style
import mplhep
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.grids import BACKGROUND, patchset

GAUSSIAN, MU, NAME = jl.models.gaussian(), np.linspace(0.5, 3, 6), r"$\broken{$"
PARAMETERS = {"s": jl.Parameter(1.0, 0.0), NAME: jl.Parameter(0.0, prior=jl.Normal(0.0, 1.0))}
NAMED = (
    jl.Model.from_distributions(lambda p: {NAME: jl.Normal(p["s"] + p[NAME], [1.0, 2.0])}, PARAMETERS, "s"),
    {NAME: [3.0, 1.0]},
)


def grid():
    return jl.scan(jl.histfactory.family(BACKGROUND, patchset=patchset()))


FIGURES = {
    "cls": lambda: ([jl.hypotest(GAUSSIAN, 0.3, mu) for mu in MU], {}),
    "limits": lambda: (grid(), {"where": {"m2": 0}}),
    "contours": lambda: (grid(), {}),
    "local_p0": lambda: ([jl.significance(GAUSSIAN, x) for x in MU], {"x": MU}),
    "profile": lambda: (jl.profile(GAUSSIAN, 1.0, MU), {}),
    "region": lambda: (jl.region(*NAMED, parameters=("s", NAME), points=8), {}),
    "posterior": lambda: (jl.posterior(GAUSSIAN, 1.0), {}),
    "power": lambda: (jl.power(GAUSSIAN, 0.0, MU), {}),
    "coverage": lambda: (jl.coverage(GAUSSIAN, 0.0, MU, ensemble=jl.Toys(100)), {}),
    "densities": lambda: (jl.densities(GAUSSIAN, 1.0, MU), {}),
    "epsilon": lambda: (jl.densities(GAUSSIAN, 1.0, MU), {}),
    "data": lambda: (jl.goodness_of_fit(*NAMED), {}),
    "pulls": lambda: (jl.pulls(*NAMED), {}),
    "impacts": lambda: (jl.impacts(*NAMED), {}),
    "correlations": lambda: (jl.fit(*NAMED), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_is_labelled_and_keeps_names_as_text(name):
    result, options = FIGURES[name]()
    for style in ("default", mplhep.style.CMS):
        with matplotlib.style.context(style):
            ax = Figure().subplots()
            assert getattr(jl.plot, name)(result, ax, **options) is ax
            ax.figure.draw_without_rendering()
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    with pytest.raises(jl.InputError, match="this plots a result of"):
        getattr(jl.plot, name)(GAUSSIAN, **({} if name == "limits" else options))


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_limits_are_drawn_in_the_order_of_their_places():
    results = [jl.upper_limit(GAUSSIAN, x, method=jl.PowerConstrained()) for x in (1.0, -2.0)]
    drawn = lines(jl.plot.limits(results, Figure().subplots(), x=[200, 100]))
    assert_allclose(
        [drawn["observed"], drawn["unconstrained"]], [[0.644854, 2.644854], [-0.355146, 2.644854]], 1e-4
    )


def test_asymptotic_curves_follow_the_toys_of_a_gaussian():
    toys = jl.toy_statistics(GAUSSIAN, 0.5, 2.0, calculator=jl.Toys(20_000))
    ax = jl.plot.toys(toys, Figure().subplots(), bins=10, sigma=1.0)
    for histogram, curve in zip(ax.patches, ax.lines[:2], strict=True):
        assert_allclose(histogram.get_data().values, curve.get_ydata(), atol=0.004)
