import json
import os
import subprocess
import sys
import zlib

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


def test_a_damaged_cache_is_replaced(tmp_path):
    first, programs = limit(tmp_path), contents(tmp_path)
    assert first == pytest.approx(1.01157188)
    assert programs
    assert limit(tmp_path) == first
    assert contents(tmp_path) == programs
    for damage in (
        lambda content: b"",
        lambda content: content[: len(content) // 2] + b"\0" * 8 + content[len(content) // 2 + 8 :],
    ):
        for name, content in programs.items():
            (tmp_path / name).write_bytes(damage(content))
        assert limit(tmp_path) == first
        mended = contents(tmp_path)
        assert mended.keys() == programs.keys()
        assert all(mended[name] != damage(content) for name, content in programs.items())

    # One file is cut short, and all others must stay.
    programs = contents(tmp_path)
    name = max(programs, key=lambda name: len(programs[name]))
    (tmp_path / name).write_bytes(programs[name][:-1])
    others = {"notes-cache": b"text", f"{name.split('-')[0]}-0123-cache": zlib.compress(b"another shape")}
    for other, content in others.items():
        (tmp_path / other).write_bytes(content)
    assert limit(tmp_path) == first
    mended = contents(tmp_path)
    assert mended.pop(name) != programs.pop(name)[:-1]
    assert mended == programs | others


def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path):
    # Permissions do not stop a superuser, but a file in the folder's place does.
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(mode=0o500)
    for cache in ("locked", "file", "file/below"):
        assert limit(tmp_path / cache) == pytest.approx(1.01157188)
