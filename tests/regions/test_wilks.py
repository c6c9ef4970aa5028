"""Regions by Wilks's theorem, on grids and on rays, against closed forms and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlimits as jl
from tests.support import oscillation
from tests.support.oscillation import QUIET, deviance, least_deviance, rate

LEVEL, AXIS, slow = stats.chi2.ppf(0.9, 2), np.linspace(-4, 4, 41), pytest.mark.slow


def plane(mean=lambda a, b: (a, b), start=0.0, bound=np.inf):
    parameters = {name: jl.Parameter(start, -bound, bound) for name in "ab"}
    return jl.Model.from_distributions(lambda p: jl.Normal(jnp.stack(mean(**p)), 1.0), parameters, ("a", "b"))


def shifted():
    """Both readings share a shift, which a third one measures."""
    parameters = {name: jl.Parameter(0.0) for name in "abc"}
    return jl.Model.from_distributions(
        lambda p: jl.Normal(jnp.stack([p["a"] + p["c"], p["b"] + p["c"], p["c"]]), 1.0), parameters
    )


def mirrored(a, b):
    return a**2, b


def test_a_map_has_its_axes_in_the_order_of_the_grid():
    result = jl.region(plane(), [1.0, 0.0], 0.9, grid={"b": AXIS[::-2], "a": AXIS})
    t = AXIS[::-2, None] ** 2 + (AXIS - 1) ** 2
    assert result.names == ("b", "a") and not result.is_open
    assert_allclose(result.p_value, stats.chi2.sf(t, 2), rtol=1e-9)
    assert_array_equal(result.accepted, t < LEVEL)
    assert_allclose(result.upper, np.sqrt(LEVEL) + np.array([0, 1]), atol=0.01)
    for cl in (0.5, 0.9):
        (line,) = result.at(cl).lines
        assert_array_equal(line[0], line[-1])
        assert_allclose(np.hypot(line[:, 0], line[:, 1] - 1), np.sqrt(stats.chi2.ppf(cl, 2)), atol=0.02)


@pytest.mark.parametrize("options", [{}, {"grid": {"a": AXIS, "b": AXIS}}], ids=["rays", "grid"])
def test_a_region_contains_the_points_of_its_circle(options):
    result = jl.region(plane(), [1.0, 0.0], 0.9, **options)
    points = np.random.default_rng(0).uniform(-6, 6, (500, 2))
    radius = np.hypot(points[:, 0] - 1, points[:, 1]) - np.sqrt(LEVEL)
    assert_array_equal(result.contains(points)[abs(radius) > 0.01], radius[abs(radius) > 0.01] < 0)
    assert result.contains({"b": 0.0, "a": 3.0}) and not result.contains({"b": 3.0, "a": 0.0})
    assert len(result.lines) == 1


def test_nuisance_parameters_are_fitted_at_each_point():
    axis = AXIS[::8]
    result = jl.region(shifted(), np.zeros(3), grid={"a": axis, "b": axis}, expected={"a": 1.6})
    a, b = np.meshgrid(axis, axis, indexing="ij")
    assert_allclose(result.t, 2 / 3 * (a**2 + b**2 - a * b), atol=1e-8)
    a = a - 1.6
    assert_allclose(result.expected.median, np.exp(-(a**2 + b**2 - a * b) / 3), rtol=1e-6)


def test_a_point_has_the_tails_of_chi_squared():
    result = jl.hypotest(shifted(), [1.0, 0.0, 0.5], {"a": 3.0, "b": 1.0}, statistic="t")
    t, centre = (2 / 3 * (a**2 + b**2 - a * b) for a, b in [(2.5, 1.5), (3.0, 1.0)])
    chances = stats.norm.cdf(np.arange(-2, 3))
    assert_allclose([result.q, result.clsb, result.clb], [t, np.exp(-t / 2), stats.ncx2.sf(t, 2, centre)])
    assert_allclose(result.expected, stats.chi2.sf(stats.ncx2.isf(chances, 2, centre), 2) / chances)
    assert "a, b" in repr(result)


def test_islands_are_apart_on_a_grid_and_are_found_without_one():
    model = plane(mirrored, 1.0)
    result = jl.region(model, [9.0, 0.0], 0.9, grid={"a": AXIS, "b": AXIS})
    assert len(result.lines) == 2
    assert result.contains([[-3, 0], [0, 0], [3, 0]]).tolist() == [True, False, True]
    assert jl.region(model, [9.0, 0.0], 0.9).contains([[-3, 0], [0, 0], [3, 0]]).tolist() == [
        True,
        False,
        True,
    ]


@slow
@pytest.mark.parametrize("mean", [mirrored, lambda a, b: (a**2 + b**2, 0 * a)], ids=["islands", "ring"])
def test_between_bounds_rays_give_way_to_a_grid(mean):
    result = jl.region(plane(mean, 1.0, 20.0), [9.0, 0.0], 0.9)
    points = np.random.default_rng(0).uniform(-4, 4, (2, 2000))
    first, second = mean(*points)
    height = np.hypot(first - 9, second) - np.sqrt(LEVEL)
    for found in (result.contains(points.T), Path(result.contour).contains_points(points.T)):
        assert_array_equal(found[abs(height) > 0.05], height[abs(height) > 0.05] < 0)


@slow
@pytest.mark.parametrize("counts", [QUIET, np.round(rate(0.006, 1.6))], ids=["quiet", "signal"])
def test_an_oscillation_region_is_right_without_a_grid(counts):
    result, rng = jl.region(oscillation.model(), counts, 0.9), np.random.default_rng(1)
    points = np.stack([10 ** rng.uniform(-4, 0, 3000), rng.uniform(0, 2.5, 3000)], axis=1)
    height = np.sqrt(np.abs(deviance(counts, rate(*points.T)) - least_deviance(counts))) - np.sqrt(LEVEL)
    assert_array_equal(result.contains(points)[abs(height) > 0.1], height[abs(height) > 0.1] < 0)


def test_an_open_region_says_so_and_is_silent_beyond_its_grid():
    result = jl.region(plane(), [0.0, 0.0], 0.9, grid={"a": np.geomspace(0.01, 100, 41), "b": AXIS})
    (line,) = result.lines
    assert result.is_open and line[0, 0] == line[-1, 0] == 0.01
    assert not result.contains([500.0, 0.0])
    with pytest.raises(jl.InputError, match="beyond the grid"):
        result.contains([0.0, 0.0])


@slow
def test_maps_and_points_under_transformations():
    def mapped(x):
        result = jl.region(plane(), x, 0.9, grid={"a": [0.0, 1.0], "b": [0.0, 2.0]})
        return result.p_value[1, 1], result.contains([0.5, 0.5])

    def tested(x):
        return jl.hypotest(plane(), x, {"a": 1.0, "b": 2.0}, statistic="t").clsb, True

    data = np.array([[0.5, 1.0], [4.0, 2.0]])
    p = np.exp(-0.5 * np.sum((data - [1, 2]) ** 2, axis=1))
    for function, inside in ((mapped, [True, False]), (tested, [True, True])):
        (value, found), slope = jax.jit(jax.vmap(jax.value_and_grad(function, has_aux=True)))(data)
        assert_allclose(value, p)
        assert_allclose(slope, p[:, None] * ([1, 2] - data), atol=1e-12)
        assert found.tolist() == inside


@slow
def test_under_jit_rays_that_fail_give_a_status():
    result = jax.jit(lambda x: jl.region(plane(mirrored, 1.0), x, 0.9))(np.array([9.0, 0.0]))
    assert result.status == jl.Status.NOT_STAR_SHAPED and np.isnan(result.contour).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": [AXIS, AXIS]}, "must be a dict"),
        ({"grid": {"a": AXIS}}, "several parameters"),
        ({"grid": {"a": 40, "b": AXIS}}, "two or more points"),
        ({"grid": {"a": AXIS, "x": AXIS}}, 'no parameter "x"'),
        ({"grid": {"a": AXIS, "b": 2 * AXIS}}, '"b" must be finite and within its bounds, -5 to 5'),
        ({"grid": {"a": AXIS, "b": [0, np.nan]}}, "must be finite"),
        ({"grid": {"a": AXIS, "b": [0, 1, 0]}}, "twice"),
        ({"grid": {"a": np.arange(2000), "b": np.arange(2000)}}, "the most is"),
        ({"grid": {"a": AXIS, "b": AXIS}, "expected": {"c": 0}}, "not on the grid"),
        ({"grid": {"a": AXIS, "b": AXIS}, "output": "map.jsonl", "method": jl.Wilks()}, "FeldmanCousins"),
        ({"expected": True}, "needs grid"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.region(plane(bound=5.0), [0.0, 0.0], **options)


def test_a_point_has_no_one_sided_statistic():
    with pytest.raises(jl.InputError, match='statistic="t"'):
        jl.hypotest(plane(), [0.0, 0.0], {"a": 1.0, "b": 1.0})
