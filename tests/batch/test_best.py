import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.scans import scan_of


def regions():
    """The observed limits would choose the other way round."""
    return {
        "low": scan_of(lambda m: 9.0 if m < 2 else 0.1, [1, 3], expected=lambda m: m),
        "high": scan_of(lambda m: 5.0, [4, 3, 1], expected=lambda m: 2.0),
    }


@pytest.mark.parametrize("by", ["limit", "cls"])
def test_the_expected_limit_chooses_the_region(by):
    table = jl.best_expected(regions(), by=by).table()
    assert list(zip(table["m1"], table["region"], strict=True)) == [(1, "low"), (3, "high"), (4, "high")]
    assert_allclose([table["limit"], table["limit_median"]], [[9, 5, 5], [1, 2, 2]])


def test_a_region_that_failed_is_not_passed_over_in_silence():
    scans = regions()
    scans["low"].points[0].update(limit=None, hypotest=None, error="no fit")
    best = jl.best_expected(scans)
    assert best.table()["region"][0] == "high"
    assert '"low", which failed' in best.warnings[0]


def test_scans_at_different_levels_are_refused():
    scans = regions()
    scans["high"].points[0]["settings"]["cl"] = 0.9
    with pytest.raises(jl.InputError, match="confidence level"):
        jl.best_expected(scans)
