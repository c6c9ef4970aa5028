import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch.records import FORMAT
from tests.support.scans import TRIANGLE, falling, scan_of


def test_an_export_takes_the_best_region_to_the_theory(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, shift in (("SRA", 0), ("SRB", 100)):
        points = scan_of(lambda m1, m2, shift=shift: falling(m1 + shift, m2), TRIANGLE).points
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(FORMAT.stamped(p)) + "\n" for p in points))
    (tmp_path / "theory.csv").write_text("m1,sigma [fb],error [%]\n100,800,10\n1100,2.5,10\n")
    command = ["export", "SRB.jsonl", "SRA.jsonl", "--theory", "theory.csv", "--boundary", 125]
    status, out, _ = run(*command, "--contours", "lines.json", "--plot", "figure.svg")
    assert (status, out.count("SRA"), out.count("SRB")) == (0, len(TRIANGLE), 0)
    (line,) = np.array(json.loads((tmp_path / "lines.json").read_text())["contours"]["theory_plus1"])
    assert_allclose(line.sum(axis=1).max(), 640 + 200 * np.log(1.1), atol=1e-3)
    assert "kinematic boundary" in (tmp_path / "figure.svg").read_text("utf-8")
    assert run(*command, "--csv", "theory.csv", "--overwrite")[0] == 2


@pytest.mark.slow
def test_a_blinded_model_independent_table_has_the_expected_limit(run, tmp_path):
    workspace = jl.Workspace({"SR": {"signal": [3.0], "top": [100.0]}}, {"SR": [137]})
    workspace.to_pyhf(path := tmp_path / "search.json")
    status, out, _ = run(
        "model-independent", path, "--regions", "SR", "--blind", "--csv", tmp_path / "table.csv"
    )
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert (status, row["observed"], "137" in out) == (0, "", False)
    assert_allclose(
        [float(row[key]) for key in ("s95", "clb", "p0")], [float(row["s95_median"]), 0.5, 0.5], 1e-5
    )
