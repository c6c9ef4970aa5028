import json
import os
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest

from jaxlimits.binned import laws
from jaxlimits.binned.kernel.tables import Entries
from jaxlimits.tracing import exports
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


def test_a_trace_is_kept_for_the_same_laws_and_shapes_alone(tmp_path, monkeypatch):
    traces = []

    @exports.exportable
    def factors(table):
        traces.append(table.kernel)
        return table.kernel(table.constants, 0.25)[0]

    def kept(kernel, size=1):
        table = Entries(np.full((2, size), 0.2), None, kernel)
        leaves, structure = jax.tree.flatten(table)
        program = exports.traced_once(factors, structure, lambda *a: factors(structure.unflatten(a)), leaves)
        return float(program(*leaves)[0])

    monkeypatch.setattr(exports, "folder", tmp_path)
    straight, parabolic = laws.LINEAR_SHIFT.kernel, laws.PARABOLIC_SHIFT.kernel
    assert [kept(straight), kept(straight), kept(parabolic)] == pytest.approx([0.1, 0.1, 0.0625])
    assert traces == [straight, parabolic]
    kept(straight, size=2)
    assert len(contents(tmp_path)) == 3
    # The package's source says nothing of a function from elsewhere.
    assert [kept(lambda table, a, k=k: (k * table[0],)) for k in (1, 2)] == pytest.approx([0.2, 0.4])
    assert len(contents(tmp_path)) == 3
