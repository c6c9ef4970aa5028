import numpy as np
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch.plane import heights_of, plane_of
from jaxlimits.batch.surfaces import smooth_surface
from tests.support.scans import LINE, TRIANGLE, falling, scan_of


def excluded(scan, places, boundary=None):
    plane = plane_of(scan.points, None, None)
    surface = smooth_surface(plane.places, heights_of(scan.points, plane.kept, True), boundary)
    return sum(Path(line).contains_points(places) for line in surface.outlines("observed")) % 2 == 1


def test_smooth_contours_of_an_exponential_limit_are_exact():
    lines = scan_of(falling, TRIANGLE).contours(smooth=True)
    for name, factor in (("observed", 1.0), ("minus2", 0.5), ("plus1", 1.4)):
        (line,) = lines[name]
        assert_allclose(line.sum(axis=1), 640 - 200 * np.log(factor), atol=1e-3)


def test_a_smooth_contour_finds_a_circle_better_than_a_straight_one():
    scan = scan_of(
        lambda x, y: np.exp((x**2 + y**2) / 2.3**2 - 1), [(x, y) for x in range(-4, 5) for y in range(-4, 5)]
    )
    (smooth,), (straight,) = (scan.contours(smooth=flag)["observed"] for flag in (True, False))
    assert_allclose(np.hypot(*smooth.T), 2.3, atol=0.005)
    assert np.abs(np.hypot(*straight.T) - 2.3).max() > 0.03


def test_a_contour_along_a_diagonal_has_no_steps():
    points = [(x, x - gap) for x in range(300, 701, 50) for gap in (40, 60, 80, 100, 130, 200, 300)]
    (line,) = scan_of(lambda x, y: (90 / (x - y)) ** 3, points).contours(smooth=True)["observed"]
    assert_allclose(line[:, 0] - line[:, 1], 90, atol=1.5)


def test_contours_on_logarithmic_axes_follow_a_power_law():
    points = [(x, y) for x in np.geomspace(1, 1e3, 7) for y in np.geomspace(1e-9, 1e-5, 5)]
    (line,) = scan_of(lambda x, y: 3e-8 * np.sqrt(x) / y, points).contours(smooth=True)["observed"]
    assert_allclose(line[:, 1], 3e-8 * np.sqrt(line[:, 0]), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_a_noisy_scan_is_on_the_wrong_side(seed):
    rng, points = np.random.default_rng(seed), [(x, y) for x in LINE for y in range(0, 401, 50)]
    limits = {point: falling(*point) * rng.lognormal(0, 0.3) for point in points}
    inner = np.array([(x, y) for x, y in points if 200 < x < 1000 and 0 < y < 400])
    found = excluded(scan_of(lambda *point: limits[point], points), inner)
    assert found.tolist() == [limits[tuple(point)] < 1 for point in inner]


def test_nothing_is_excluded_between_points_that_are_not():
    points = [(x, y) for x in range(6) for y in range(6)]
    scan = scan_of(lambda x, y: 100 if x in (0, 5) else 1.02, points)
    assert scan.contours(smooth=True)["observed"] == []


def test_points_without_a_limit_cut_the_contour_and_do_not_bend_it():
    scan = scan_of(lambda m1, m2: np.inf if m1 - m2 < 175 else falling(m1, m2), TRIANGLE)
    (line,) = scan.contours(smooth=True)["observed"]
    gaps = line[:, 0] - line[:, 1]
    assert gaps.min() > 150
    assert_allclose(line[gaps > 205].sum(axis=1), 640, atol=1e-3)


@pytest.mark.parametrize("boundary", [125, lambda m1: m1 - 125])
def test_a_contour_closes_between_the_last_points_and_the_boundary(boundary):
    scan = scan_of(falling, TRIANGLE)
    (line,) = scan.contours(boundary=boundary)["observed"]
    gaps, is_inner = line[:, 0] - line[:, 1], line.sum(axis=1) > 639.9
    assert gaps.min() > 125
    # The corner at the last points is rounded within a cell of the mesh, which is 3 wide.
    assert np.all(gaps[~is_inner] < 153)
    assert line[:, 0].min() == 200
    assert_allclose(line[gaps > 153].sum(axis=1), 640, atol=1e-3)


def test_a_contour_keeps_to_a_curved_boundary_within_the_points():
    def boundary(x):
        return 100 + (x - 600) ** 2 / 400

    scan = scan_of(lambda x, y: 0.2, [(x, y) for x in LINE for y in range(0, 501, 50) if y <= boundary(x)])
    assert excluded(scan, [(600, 200)])
    assert excluded(scan, [(600, 200), (600, 90), (250, 300)], boundary).tolist() == [False, True, True]
    assert all(
        np.all(y < boundary(x) + 0.1)
        for x, y in map(np.transpose, scan.contours(boundary=boundary)["observed"])
    )


def test_a_boundary_serves_with_the_axes_swapped():
    (line,) = scan_of(falling, TRIANGLE).contours(("m2", "m1"), boundary=-125)["observed"]
    assert 125 < np.min(line[:, 1] - line[:, 0]) < 150


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": 300}, "both sides"),
        ({"boundary": np.nan}, "finite"),
        ({"boundary": 0, "where": {"m2": 0}}, "plane"),
    ],
)
def test_a_boundary_that_cannot_hold_is_refused(options, message):
    with pytest.raises(jl.InputError, match=message):
        scan_of(falling, TRIANGLE).contours(**options)
