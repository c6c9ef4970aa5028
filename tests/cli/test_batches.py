import json
import shutil

import pytest

import jaxlimits as jl
from tests.support.files import DATA
from tests.support.grids import patch, write_search


def test_a_line_holds_what_the_single_commands_print(run, fields, tmp_path):
    search, path = write_search(tmp_path), tmp_path / "results.jsonl"
    status, out, _ = run("scan", *search, "--output", path)
    lines = {line["name"]: line for line in map(json.loads, path.read_text().splitlines())}
    assert (status, len(lines), len(out.splitlines())) == (0, 9, 11)
    line = lines["p_200_50"]
    assert (line["values"], line["format_version"]) == ([200, 50], 2)
    assert line["limit"] == fields("limit", *search, "--name", "p_200_50")
    assert line["hypotest"] == fields("cls", *search, "--name", "p_200_50")

    targets = ["--csv", tmp_path / "t.csv", "--contours", tmp_path / "c.json", "--hepdata", tmp_path / "h"]
    assert [run("export", path, *targets, *more)[0] for more in ([], [], ["--overwrite"])] == [0, 2, 0]
    assert json.loads((tmp_path / "c.json").read_text())["axes"] == ["m1", "m2"]
    assert run("export", path, "--csv", path, "--overwrite")[0] == 2


def test_a_broken_patch_fails_alone(run, tmp_path):
    background, path = write_search(tmp_path)[0], tmp_path / "results.jsonl"
    (tmp_path / "good.json").write_text(json.dumps(patch([9.0, 4.0])))
    (tmp_path / "bad.json").write_text("[{")
    command = ["scan", background, "-o", path, "-p", tmp_path / "bad.json", "-p", tmp_path / "good.json"]
    status, out, err = run(*command, tmp_path / "absent.json")
    assert status == 1
    assert "broken JSON" in out
    assert "2 of 3 points failed" in err
    (tmp_path / "bad.json").write_text(json.dumps(patch([3.0, 4.0])))
    assert run(*command, "--plot", tmp_path / "limits.svg")[0] == 0
    assert "good" in (tmp_path / "limits.svg").read_text("utf-8")
    assert [point["name"] for point in jl.read_scan(path).points] == ["bad", "good"]


@pytest.mark.slow
def test_stored_toys_merge_into_the_test_of_all(run, fields, tmp_path):
    point, (a, b) = [*write_search(tmp_path), "--name", "p_300_0"], (tmp_path / name for name in "ab")
    fields("toys", *point, "--toys", 300, "-o", a)
    fields("toys", *point, "--toys", 200, "--first", 300, "-o", b)
    assert fields("merge", a, b) == fields("cls", *point, "--toys", 500)
    assert run("merge", a, a)[0] == 2


CARD = """imax 1
jmax 1
kmax *
bin sr
observation 110
bin sr sr
process signal top
process 0 1
rate {} 100
norm lnN - 1.1 {}
"""
SLIP = "has 3 entries for 2 columns"


def test_a_reader_s_warning_reaches_its_point_the_file_and_the_json(run, fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for mass, extra in ((100, ""), (200, "1.3"), (300, "1.2")):
        (tmp_path / f"m{mass}.txt").write_text(CARD.format(mass / 10, extra))
    # The second run only reads the file.
    for _ in range(2):
        status, out, err = run("scan", "m100.txt", "m200.txt", "m300.txt", "-o", "scan.jsonl", "--json")
        assert (status, err.count(SLIP)) == (0, 2)
        assert [SLIP in str(point["warnings"]) for point in json.loads(out)["points"]] == [False, True, True]
    assert [SLIP in text for text in jl.read_scan("scan.jsonl").table()["warnings"]] == [False, True, True]
    for command, *options in (["limit"], ["inspect"], ["toys", "--toys", 20, "-o", "toys.jsonl"]):
        assert SLIP in fields(command, "m200.txt", *options)["warnings"][0]
    assert SLIP in fields("merge", "toys.jsonl")["warnings"][0]


def test_the_command_says_that_it_computes_a_point_again(run, tmp_path):
    path = shutil.copy(DATA / "formats" / "scan-1.jsonl", tmp_path)
    status, _, err = run("scan", *write_search(tmp_path), "-o", path)
    assert status == 0
    assert "2 of its 2 points were computed by another release" in err
