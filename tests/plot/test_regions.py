import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlimits as jl


def steps_by_label(lower, upper):
    """The drawn steps, as [step, end, parameter], of the region of two unit normals about zero."""
    parameters = {"a": jl.Parameter(0.0, lower=lower), "b": jl.Parameter(0.0, upper=upper)}
    model = jl.Model.from_distributions(
        lambda p: {n: jl.Normal(p[n], 1.0) for n in p}, parameters, ("a", "b")
    )
    result = jl.region(model, {"a": 0.0, "b": 0.0}, 1 - np.exp(-2), points=16)
    lines = jl.plot.region(result, Figure().subplots()).get_legend_handles_labels()[0]
    assert len({line.get_linestyle() for line in lines}) == len(lines)
    steps = {line.get_label(): np.stack([line.get_xydata()[:-1], line.get_xydata()[1:]], 1) for line in lines}
    return {label: each[np.isfinite(each).all(axis=(1, 2))] for label, each in steps.items()}


@pytest.mark.parametrize(
    ("lower", "upper", "label"), [(-1.0, 9.0, "bound of a"), (-0.5, 1.0, "bound of a and b")]
)
def test_a_bound_is_drawn_apart_from_the_contour(lower, upper, label):
    steps = steps_by_label(lower, upper)
    bound, (contour,) = steps.pop(label), steps.values()
    assert len(bound) + len(contour) == 16
    assert_allclose(np.linalg.norm(contour, axis=-1), 2, rtol=1e-6)
    assert np.all(np.all(bound[..., 0] == lower, axis=1) | np.all(bound[..., 1] == upper, axis=1))
    assert not np.any(np.all(contour[..., 0] == lower, axis=1))


def test_a_region_within_its_bounds_is_one_closed_line():
    assert [len(steps) for steps in steps_by_label(-9.0, 9.0).values()] == [16]


def test_a_list_of_regions_draws_each_level():
    model = jl.Model.from_distributions(
        lambda p: {n: jl.Normal(p[n], 1.0) for n in p}, dict.fromkeys("ab", jl.Parameter(0.0)), ("a", "b")
    )
    regions = [jl.region(model, {"a": 0.0, "b": 0.0}, 1 - np.exp(-(r**2) / 2), points=16) for r in (1, 2)]
    lines = jl.plot.region(regions, Figure().subplots()).get_legend_handles_labels()[0]
    assert_allclose([np.hypot(*line.get_xydata().T) for line in lines], [[1] * 17, [2] * 17], rtol=1e-6)
