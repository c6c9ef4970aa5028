import json
import os
import subprocess
import sys

import pytest

from tests.support.files import CASES

pytestmark = pytest.mark.slow


def limit(cache):
    command = [sys.executable, "-m", "jaxlimits", "limit", CASES / "two-bins.json", "--json"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["observed"]


def contents(cache):
    return {path.name: path.read_bytes() for path in cache.iterdir()}


def test_a_damaged_cache_is_not_used(tmp_path):
    first, programs = limit(tmp_path), contents(tmp_path)
    assert first == pytest.approx(1.01157188)
    assert programs
    assert limit(tmp_path) == first
    assert contents(tmp_path) == programs
    for damage in (
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[: len(content) // 2] + b"\0" * 8 + content[len(content) // 2 + 8 :],
    ):
        for name, content in programs.items():
            (tmp_path / name).write_bytes(damage(content))
        assert limit(tmp_path) == first


def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path):
    # Permissions do not stop a superuser, but a file in the folder's place does.
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(mode=0o500)
    for cache in ("locked", "file", "file/below"):
        assert limit(tmp_path / cache) == pytest.approx(1.01157188)
