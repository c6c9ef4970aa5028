import numpy as np
import pandas as pd
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from matplotlib.figure import Figure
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


@pytest.mark.parametrize("where", [{"y": 0}, None], ids=["a line", "a plane that is all excluded"])
def test_a_new_submission_leaves_no_old_contour(plane, tmp_path, where):
    plane.to_hepdata(tmp_path)
    result = plane if where else jl.scan(search, [(x + 10, y, 7) for x, y, _ in PLANE])
    result.to_hepdata(tmp_path, where=where, overwrite=True)
    assert {path.stem for path in tmp_path.iterdir()} == {"submission", "upper_limits", "cls"}
    assert FullSubmissionValidator().validate(directory=str(tmp_path))


@pytest.mark.parametrize("damage", ["", "{["], ids=["listed", "a broken list"])
def test_a_new_submission_keeps_the_files_of_the_user(plane, tmp_path, damage):
    plane.to_hepdata(tmp_path)
    theirs = ["notes.txt", "contour_theory_1.yaml", "contour_observed_7.yaml", "contour_observed_8.yaml"]
    for name in theirs:
        (tmp_path / name).write_bytes((tmp_path / "contour_observed_1.yaml").read_bytes())
    with (tmp_path / "submission.yaml").open("a") as stream:
        stream.write(f"---\nname: Contour theory 1\ndata_file: {theirs[1]}\n")
        stream.write(f"---\nname: Earlier search\ndata_file: {theirs[2]}\n{damage}")
    plane.to_hepdata(tmp_path, where={"y": 0}, overwrite=True)
    assert all((tmp_path / name).exists() for name in theirs)


def test_a_level_near_one_keeps_its_digits(tmp_path):
    result = jl.scan(search, PLANE, cl=0.9999999)
    result.to_hepdata(tmp_path)
    texts = [
        repr(result),
        (tmp_path / "submission.yaml").read_text(),
        jl.plot.limits(result, Figure().subplots(), where={"y": 0}).get_ylabel(),
        jl.plot.contours(result, Figure().subplots()).get_legend().get_title().get_text(),
    ]
    assert all("99.99999%" in text and "100%" not in text for text in texts)
