"""A damaged file gives a result or a clear refusal."""

import json
import subprocess
import sys

import pytest

from tests.support.files import ROOT

READERS = ["workspace", "patchset", "csv", "hepdata", "scan", "toys", "datacard", "root", "rooworkspace"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps on time and memory are Linux's")


@pytest.mark.slow
@pytest.mark.parametrize("reader", [*READERS, "xml", "xml-channel", "hs3", "hs3-shapes"])
def test_damaged_files(reader):
    command = [sys.executable, "-m", "tests.support.fuzzing", reader, "300"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, f"stopped at the last of these seeds: {done.stderr[-500:]}"
    outcomes = json.loads(done.stdout)
    assert outcomes["faults"] == {}
    assert min(outcomes["result"], outcomes["refusal"]) > 10
