import json

from tests.support.grids import patch, write_search


def test_a_line_holds_what_the_single_commands_print(run, fields, tmp_path):
    search, path = write_search(tmp_path), tmp_path / "results.jsonl"
    status, out, _ = run("scan", *search, "--output", path)
    lines = {line["name"]: line for line in map(json.loads, path.read_text().splitlines())}
    assert (status, len(lines), len(out.splitlines())) == (0, 9, 11)
    line = lines["p_200_50"]
    assert (line["values"], line["format_version"]) == ([200, 50], 1)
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
    assert sorted(json.loads(line)["name"] for line in path.read_text().splitlines()) == ["bad", "good"]


def test_stored_toys_merge_into_the_test_of_all(run, fields, tmp_path):
    point, (a, b) = [*write_search(tmp_path), "--name", "p_300_0"], (tmp_path / name for name in "ab")
    fields("toys", *point, "--toys", 300, "-o", a)
    fields("toys", *point, "--toys", 200, "--first", 300, "-o", b)
    assert fields("merge", a, b) == fields("cls", *point, "--toys", 500)
    assert run("merge", a, a)[0] == 2
