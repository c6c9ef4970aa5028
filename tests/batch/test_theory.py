import numpy as np
import pandas as pd
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from numpy.testing import assert_allclose

import jaxlimits as jl
from tests.support.scans import BANDS, LINE, TRIANGLE, falling, scan_of

SCAN = scan_of(falling, LINE)


def sigma(m1):
    return 50 * np.exp(-m1 / 150)


@pytest.mark.parametrize(
    "given",
    [
        sigma,
        lambda mass: sigma(mass),
        {mass: sigma(mass) for mass in (1200, 150, 555)},
        pd.Series({mass: sigma(mass) for mass in (1200, 150)}),
        [sigma(m1) for m1, _ in TRIANGLE],
        {f"{m1}_{m2}": sigma(m1) for m1, m2 in TRIANGLE},
        {point: sigma(point[0]) for point in TRIANGLE},
    ],
)
def test_limits_on_the_cross_section_are_the_theory_times_those_on_mu(given):
    table, (m1, m2) = scan_of(falling, TRIANGLE).with_theory(given).table(), np.transpose(TRIANGLE)
    assert_allclose(table["cross_section_limit"], sigma(m1) * falling(m1, m2))
    assert_allclose(table["cross_section_limit_plus2"], BANDS[4] * sigma(m1) * falling(m1, m2))


def test_the_theory_error_moves_the_observed_crossing():
    lines = SCAN.with_theory(error=(0.2, 0.1)).contours()
    found = [lines[name][0].item() for name in ("theory_minus1", "observed", "theory_plus1")]
    assert_allclose(found, 640 + 200 * np.log([0.9, 1.0, 1.2]))
    assert "theory_plus1" not in SCAN.with_theory(sigma).contours()


def test_the_theory_contour_is_that_of_a_scan_with_the_signal_scaled():
    def scanned(factor):
        return jl.scan(lambda m: (jl.models.gaussian(np.exp(m) / 4 / factor), 0.0), [0.0, 1.0, 2.0])

    varied = scanned(1.0).with_theory(error=0.3).contours()["theory_plus1"]
    assert_allclose(varied, scanned(1.3).contours(smooth=True)["observed"], rtol=1e-6)
    assert_allclose(varied[0], np.log(4 * 1.3 / 1.959964), rtol=1e-6)


def test_a_signal_normalised_to_a_reference_crosses_the_theory_elsewhere():
    scan = SCAN.with_theory(sigma, reference=2.0)
    assert_allclose(scan.table()["cross_section_limit"], 2 * falling(np.array(LINE)))
    assert_allclose(scan.contours()["observed"][0], (np.log(25) + 3.2) / (1 / 150 + 1 / 200))


@pytest.mark.parametrize(
    "text",
    [
        "m1,sigma [fb],error\n100,800,0.05\n1100,2.5,0.1\n",
        "\ufeff# NLO+NLL\r\nmass [GeV];xsec [fb];uncertainty [%]\r\n1100;2,5;10\r\n100;800;5\r\n\r\n",
        "mass [GeV]  xsec [fb]  error [fb]\n100  8e2  40\n1100  2.5  0.25\n",
        "m\txsec_fb\tdown\tup\n100\t800\t-5%\t+5%\n1100\t2.5\t-10 %\t10 %\n",
    ],
)
def test_a_table_of_cross_sections_is_read_as_people_save_it(tmp_path, text):
    (path := tmp_path / "table.csv").write_bytes(text.encode())
    scan = SCAN.with_theory(path)
    share = (np.array(LINE) - 100) / 1000
    assert_allclose(scan.table()["theory"], 800 * (2.5 / 800) ** share)
    assert_allclose([scan.table()[f"theory_{side}"] for side in ("up", "down")], [0.05 * 2**share] * 2)
    assert "theory [fb]" in repr(scan)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("100,8\n1100,x\n", "line 2"),
        ("100,8\n100,7\n1100,1", "once"),
        ("100,8,7\n1100,1,9\n", "relative"),
        ("", "no rows"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(jl.InputError, match=message):
        SCAN.with_theory(path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({300: 1.0, 1000: 0.1},), 'point "200" has 200'),
        (({"200": 1.0},), 'no value for the point "300"'),
        (([1.0, 2.0],), "9 points"),
        ((lambda m: 500 - m,), 'point "500", but must be positive'),
        ((1.0, 10), "0.1 for 10%"),
        ((), "give the theory"),
    ],
)
def test_a_theory_that_does_not_fit_the_points_is_refused(arguments, message):
    with pytest.raises(jl.InputError, match=message):
        SCAN.with_theory(*arguments)


@pytest.mark.slow
def test_the_submission_holds_the_theory_until_it_is_written_without(tmp_path):
    plain = scan_of(falling, TRIANGLE)
    jl.best_expected({"SR": plain}).with_theory(sigma, 0.1, unit="fb").to_hepdata(tmp_path, boundary=125)
    assert FullSubmissionValidator().validate(directory=str(tmp_path))
    columns = yaml.safe_load((tmp_path / "cross_section_limits.yaml").read_text())["dependent_variables"]
    first = {column["header"]["name"]: column["values"][0]["value"] for column in columns}
    assert_allclose(first["observed limit [fb]"], sigma(200) * falling(200))
    assert_allclose(first["theory +1 sigma [fb]"], 1.1 * sigma(200))
    assert first["best expected region"] == "SR"
    assert (tmp_path / "contour_theory_plus1_1.yaml").exists()
    plain.to_hepdata(tmp_path, overwrite=True)
    assert not [*tmp_path.glob("*theory*"), *tmp_path.glob("cross*")]
