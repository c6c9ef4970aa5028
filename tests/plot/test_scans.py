import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxlimits as jl
from tests.support.scans import LINE, TRIANGLE, falling, scan_of


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line_of(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def test_limits_cross_the_line_at_one():
    ax = jl.plot.limits(scan_of(falling, LINE, expected=lambda m: falling(m - 50)), Figure().subplots())
    assert legend_of(ax)[-3:] == [r"$\mu$ = 1", "observed crossing at 640", "expected crossing at 690"]
    assert_allclose([line.get_xydata()[0] for line in ax.lines[-2:]], [[640, 1], [690, 1]])


def test_limits_on_a_cross_section_meet_the_theory_curve():
    scan = scan_of(falling, LINE).with_theory(lambda m: np.exp(-m / 100), 0.1, unit="fb")
    ax, masses = jl.plot.limits(scan, Figure().subplots()), np.array(LINE)
    assert_allclose(line_of(ax, "observed")[:, 1], np.exp(-masses / 100) * falling(masses))
    assert_allclose(ax.lines[-1].get_xydata(), [[640, np.exp(-6.4)]])
    assert ax.get_ylabel().endswith("[fb]")


@pytest.mark.parametrize("name", ["limits", "contours"])
def test_a_blinded_figure_has_no_observed_curve(name):
    scan = scan_of(falling, LINE if name == "limits" else TRIANGLE).with_theory(error=0.1)
    ax = getattr(jl.plot, name)(scan, Figure().subplots(), observed=False)
    assert not any("observed" in text for text in legend_of(ax) + [line.get_label() for line in ax.lines])


def test_the_drawn_contour_is_the_exported_one_and_the_bands_lie_about_it():
    scan = jl.best_expected({"_SR": scan_of(falling, TRIANGLE)})
    ax = jl.plot.contours(scan, Figure().subplots(), boundary=125)
    assert_array_equal(line_of(ax, "observed"), scan.contours(boundary=125)["observed"][0])
    assert "_SR" in legend_of(ax)
    ax.figure.savefig(pixels := io.BytesIO(), format="rgba")
    image = np.frombuffer(pixels.getvalue(), np.uint8).reshape(*ax.figure.bbox.size[::-1].astype(int), 4)

    def colour(x):
        column, row = ax.transData.transform((x - 25, 25)).astype(int)
        return bytes(image[-row, column, :3]).hex()

    # The edges of the bands are at 501, 573, 711 and 779.
    assert list(map(colour, (450, 540, 600, 750, 850))) == ["ffffff", "ffdf2b", "2fbf3f", "ffdf2b", "ffffff"]
