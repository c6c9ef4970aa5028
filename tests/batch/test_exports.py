import numpy as np
import pandas as pd
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from numpy.testing import assert_allclose
from scipy import stats

import jaxlimits as jl

PLANE = [(x, y, 7) for x in (1, 2, 3, 4) for y in (0, 1000, 2000)]


def search(x, y, other):
    """Without an excess, CLs is twice the tail at x + y/1000 − 0.9 standard deviations."""
    return jl.models.gaussian(1 / (x + y / 1000 - 0.9)), 0.0


@pytest.fixture(scope="module")
def plane():
    return jl.scan(search, PLANE)


def test_contours_are_interpolated_in_significance(plane):
    heights = stats.norm.isf(2 * stats.norm.sf([1.1, 2.1]))
    crossing = np.interp(stats.norm.isf(0.05), heights, [2, 3])
    (line,) = plane.contours()["observed"]
    on_rows = sorted(line[np.isin(line[:, 1], [0, 1000])].tolist())
    assert_allclose(on_rows, [[crossing - 1, 1000], [crossing, 0]], rtol=1e-6)
    assert_allclose(plane.contours(where={"y": 0})["median"], [[[crossing]]], rtol=1e-6)
    with pytest.raises(jl.InputError, match="one place"):
        plane.contours("x")


def test_other_methods_are_interpolated_in_the_limit():
    lines = jl.scan(lambda x: (jl.models.gaussian(np.exp(-x)), 0.0), [0, 1], method=jl.CLsb()).contours()
    assert_allclose(lines["observed"], [[[np.log(1.644854)]]], rtol=1e-6)


def test_csv_holds_the_table_and_keeps_names_as_text(tmp_path):
    def family(limit):
        return jl.models.counting(50.0, limit), 50

    result = jl.scan(family, {"=1+1": 1.0, 'a,"b"\n': 0.0, "bad": -np.finfo(float).eps})
    result.to_csv(path := tmp_path / "table.csv")
    frame = pd.read_csv(path)
    assert frame["name"].tolist() == ["'=1+1", 'a,"b"\n', "bad"]
    assert frame["limit"][1] == np.inf
    assert_allclose(
        frame[["limit", "value_limit"]], pd.DataFrame(result.table())[["limit", "value_limit"]], rtol=1e-15
    )
    with pytest.raises(jl.InputError, match="exists already"):
        result.to_csv(path)


@pytest.mark.parametrize("kind", ["plane", "names"])
def test_the_submission_is_valid(plane, kind, tmp_path):
    result = (
        plane if kind == "plane" else jl.scan(lambda text: (jl.models.counting(3.0, 0.0), 3), ["1-2", "3-4"])
    )
    result.to_hepdata(tmp_path)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), [
        m.message for v in validator.get_messages().values() for m in v
    ]
    observed = yaml.safe_load((tmp_path / "upper_limits.yaml").read_text())["dependent_variables"][0][
        "values"
    ]
    assert [row["value"] for row in observed] == [
        point["limit"]["observed"] or "-" for point in result.points
    ]
    assert (tmp_path / "contour_observed_1.yaml").exists() == (kind == "plane")
    with pytest.raises(jl.InputError, match="exists already"):
        result.to_hepdata(tmp_path)
