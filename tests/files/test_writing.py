"""A write that fails loses nothing, and leaves nothing half written."""

import contextlib
import csv
import os
import re
import resource
import stat

import pytest

import jaxlimits as jl
from jaxlimits.cli import main
from jaxlimits.files.writing import write_text
from tests.support.files import CASES, DATA, ROOT
from tests.support.scans import TRIANGLE, falling, scan_of

SCAN, TOYS = (DATA / "release-0.2" / f"{name}.jsonl" for name in ("scan-workspace", "toys"))
COMMANDS = {
    "out.csv": ["export", SCAN, "--csv"],
    "out.json": ["export", SCAN, "--contours"],
    "out.png": ["export", SCAN, "--plot"],
    "out.jsonl": ["merge", TOYS, "-o"],
    "hs3.json": ["convert", CASES / "two-bins.json", "--to", "hs3", "-o"],
    "pyhf.json.gz": ["convert", CASES / "two-bins.json", "--to", "pyhf", "-o"],
}


@contextlib.contextmanager
def files_limited_to(size):
    """Like a disk that fills up during a write."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_that_cannot_finish_its_file_changes_nothing(name, tmp_path, capsys):
    command = [*map(str, COMMANDS[name]), str(tmp_path / name), "--overwrite"]
    # This also compiles and imports all, which may write files of its own.
    assert main(command) == 0
    size = (tmp_path / name).stat().st_size
    for before in ({name: b"mine"}, {}):
        (tmp_path / name).write_bytes(b"mine") if before else (tmp_path / name).unlink()
        with files_limited_to(size // 2):
            assert main(command) == 2
        assert contents(tmp_path) == before
        assert "cannot be written" in capsys.readouterr().err


def test_a_submission_is_replaced_whole_or_not_at_all(tmp_path):
    scan_of(falling, TRIANGLE).with_theory(1.0, 0.1).to_hepdata(tmp_path / "old")
    other = scan_of(lambda m1, m2: 2 * falling(m1, m2), TRIANGLE)
    other.to_hepdata(tmp_path / "new")
    before, sizes = contents(tmp_path / "old"), sorted(map(len, contents(tmp_path / "new").values()))
    with files_limited_to(sizes[-1] - 1), pytest.raises(jl.InputError, match="cannot be written"):
        other.to_hepdata(tmp_path / "old", overwrite=True)
    assert contents(tmp_path / "old") == before


def test_a_replaced_file_keeps_its_permissions_and_its_link(tmp_path):
    (target := tmp_path / "table.csv").write_text("old")
    target.chmod(0o600)
    (link := tmp_path / "latest.csv").symlink_to(target)
    write_text(link, "new", True)
    assert (link.is_symlink(), target.read_text(), stat.S_IMODE(target.stat().st_mode)) == (
        True,
        "new",
        0o600,
    )


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "text", True)
    assert (os.read(reader, 10), pipe.is_fifo()) == (b"text", True)
    os.close(reader)


def test_no_other_module_writes_a_file_or_decodes_one():
    def users(pattern):
        paths = ROOT.glob("jaxlimits/**/*.py")
        return {path.name for path in paths if re.search(pattern, path.read_text("utf-8"))}

    # A file of results is only added to.
    assert users(r"""\.open\(["'][wxa]|\.write_(text|bytes)\(""") == {"writing.py", "storage.py"}
    assert users("detect_encoding") == {"text.py"}


@pytest.mark.parametrize(("name", "shown"), [("a\x1b[2J", r"a\x1b[2J"), ("\t=1+1\r\x9b", r"\t=1+1\r\x9b")])
def test_no_escape_code_reaches_a_csv_file(tmp_path, name, shown):
    scan = scan_of(falling, [100.0], labels=[name])
    scan.points[0]["name"] = name
    scan.to_csv(tmp_path / "table.csv")
    head, row = csv.reader((tmp_path / "table.csv").read_text("utf-8").splitlines())
    assert head[1] == row[0] == shown
