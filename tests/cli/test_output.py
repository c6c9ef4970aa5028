"""What reaches the terminal, and what happens if nothing can."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxlimits as jl
from tests.support.files import CASES, DATA

TWO_BINS, FULL = CASES / "two-bins.json", Path("/dev/full")
needs_full_disk = pytest.mark.skipif(not FULL.exists(), reason="the system has no device that is always full")
NO_SPACE = "jaxlimits: standard output cannot be written: No space left on device.\n"


@needs_full_disk
@pytest.mark.parametrize(
    "command",
    [
        ["inspect", TWO_BINS],
        ["limit", TWO_BINS],
        ["cls", TWO_BINS, "--json"],
        ["export", DATA / "formats" / "scan-1.jsonl"],
        ["limit", "--help"],
    ],
    ids=lambda command: command[0],
)
def test_a_full_disk_is_one_line(run, monkeypatch, command):
    with FULL.open("w") as stream, monkeypatch.context() as patched:
        patched.setattr(sys, "stdout", stream)
        status, _, err = run(*command)
    assert (status, err) == (1, NO_SPACE)


@needs_full_disk
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_python_adds_nothing_to_that_line(unbuffered):
    command, environment = [sys.executable, "-m", "jaxlimits", "--version"], {"PYTHONUNBUFFERED": unbuffered}
    with FULL.open("w") as stream:
        done = subprocess.run(command, stdout=stream, stderr=subprocess.PIPE, env=os.environ | environment)
    assert (done.returncode, done.stderr.decode()) == (1, NO_SPACE)


@pytest.mark.parametrize(("name", "shown"), [("\x1b[2J", r"\x1b[2J"), ("a\r\x9b\u202e", r"a\r\x9b\u202e")])
@pytest.mark.parametrize("command", ["check impacts", "fit", "inspect"])
def test_a_name_cannot_steer_the_terminal(run, tmp_path, command, name, shown):
    (path := tmp_path / "workspace.json").write_text(TWO_BINS.read_text().replace('"mu"', json.dumps(name)))
    first, *rest = command.split()
    status, out, err = run(first, path, *rest)
    assert status == 0
    assert shown in out
    assert (out + err).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("cl", "shown"),
    [(0.9999999, "99.99999"), (1 - 5.733e-7, "99.9999427"), (1 - 1e-12, "99.9999999999"), (0.6827, "68.27")],
)
def test_a_title_tells_the_level_from_100_percent(run, cl, shown):
    assert f"Upper limit at {shown}% CL" in run("limit", TWO_BINS, "--cl", cl)[1]
    model, signals = jl.models.gaussian(), np.linspace(0, 40, 41)
    for result in (
        jl.interval(model, 1.0, cl),
        jl.power(model, 1.0, 2.0, cl),
        jl.belt(model, 1.0, [1.0], cl, method=jl.Central()),
        jl.curve_densities((signals, np.exp(-signals)), cl=cl),
    ):
        assert f"{shown}% " in repr(result)
