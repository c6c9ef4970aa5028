import gzip
import json
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.batch import scanning
from jaxlimits.batch.records import FORMAT
from jaxlimits.batch.storage import Store
from tests.support.files import DATA
from tests.support.grids import BACKGROUND, patch, patchset

GRID = jl.histfactory.family(BACKGROUND, patchset=patchset())


def measurement(sigma):
    return jl.models.gaussian(sigma), 0.0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.jsonl"


@pytest.fixture
def limits(monkeypatch):
    """Gets an entry for each limit that a scan computes."""
    calls = []
    monkeypatch.setattr(scanning, "upper_limit", lambda *a, **k: calls.append(a) or jl.upper_limit(*a, **k))
    return calls


def test_each_point_has_the_results_of_its_own_workspace():
    options = {"statistic": "q", "calculator": jl.Asymptotic(sigma="fisher")}
    for point in jl.scan(GRID, cl=0.9, mu=2, method=jl.PowerConstrained(), **options).points:
        model = jl.histfactory.load(BACKGROUND, patchset=patchset(), name=point["name"])
        assert (
            point["limit"] == jl.upper_limit(*model, 0.9, method=jl.PowerConstrained(), **options).to_dict()
        )
        assert point["hypotest"]["CLs_obs"] == jl.hypotest(*model, 2, **options).cls


def test_a_patch_of_the_background_stays_with_its_point():
    doubled = [{"op": "replace", "path": "/channels/0/samples/1/data/0", "value": 100.0}]
    patches = [patch([9.0, 4.0]), patch([9.0, 4.0]) + doubled, patch([9.0, 4.0])]
    found = jl.scan(jl.histfactory.family(BACKGROUND, patches=patches), executor=ThreadPoolExecutor(1))
    alone = [jl.upper_limit(*jl.histfactory.load(BACKGROUND, patches=[p])).observed for p in patches]
    assert_allclose(found.table()["limit"], alone, rtol=0)


def test_a_failing_point_is_recorded_and_tried_again(path, limits):
    def fragile(sigma):
        return measurement(sigma + 0 * (1 / (sigma - 2)))

    with pytest.warns(jl.ReliabilityWarning, match="2 of 4 points failed"):
        result = jl.scan(fragile, [1, 2, 3, -1], output=path)
    assert list(result.failed) == ["2", "-1"]
    assert "ZeroDivisionError" in result.failed["2"]
    limits.clear()
    result = jl.scan(measurement, [1, 2, 3], output=path)
    assert (len(limits), result.labels) == (1, ["sigma"])
    assert_allclose(jl.read_scan(path).table()["limit"], 1.959964 * np.arange(1, 4), rtol=1e-6)


def test_a_file_cut_anywhere_resumes(path, limits):
    whole, content = jl.scan(GRID, output=path), path.read_bytes()
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == 10)
    for cut in [0, 1, 15, 400, ends[0], ends[0] + 1, ends[0] + 2, ends[4] - 1, ends[-1], len(content)]:
        path.write_bytes(content[:cut])
        limits.clear()
        assert jl.scan(GRID, output=path).points == whole.points == jl.read_scan(path).points
        assert len(limits) == np.sum(ends > cut)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cl": 0.9}, "cl was 0.95, and is now 0.9"),
        ({"mu": 2}, "mu was"),
        ({"method": jl.CLsb()}, "method name was CLs"),
        ({"calculator": jl.Asymptotic(nuisance="prefit")}, "calculator name was Auto"),
        ({"family": GRID.edit(lambda workspace: workspace.blind())}, "not blinded, and this run is"),
        ({"family": jl.histfactory.family(BACKGROUND, patchset=patchset(2))}, "another scan"),
    ],
)
def test_other_settings_and_other_scans_are_refused(path, change, message):
    jl.scan(GRID, output=path)
    path.write_bytes(before := path.read_bytes() + b'{"form')
    with pytest.raises(jl.InputError, match=message):
        jl.scan(**{"family": GRID, "output": path} | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("changed", [(3.0, 1e-9, 4), (3.001, 2e-9, 3), (3.0, 2e-9, 3), (3.001, 1e-9, 3)])
def test_a_changed_function_is_noticed(path, changed):
    def family(background, signal, count):
        return lambda mass: (jl.models.counting(background, signal * mass), count)

    jl.scan(family(3.0, 1e-9, 3), [1], output=path)
    assert jl.scan(family(3.0, 1e-9, 3), [1, 2], output=path).ok
    with pytest.warns(jl.ReliabilityWarning, match="2 of its 2 points were computed from other inputs"):
        found = jl.scan(family(*changed), [1, 2], output=path)
    assert found.points == jl.scan(family(*changed), [1, 2]).points == jl.read_scan(path).points


def test_further_starts_are_other_inputs(path, limits):
    def family(*starts):
        return lambda tau: (jl.models.on_off(tau).with_starts(*starts), {"n": 25, "m": 16})

    for starts, computed in [((), 1), (({"b": 50.0},), 2), (({"b": 50.0},), 2), (({"b": 0.5},), 3)]:
        jl.scan(family(*starts), [1.0], output=path)
        assert len(limits) == computed


def test_points_of_other_inputs_never_mix_with_the_new_ones(path, limits):
    stronger = jl.histfactory.family(BACKGROUND, patchset=patchset(scale=1 + 1e-12))
    jl.scan(GRID, output=path)
    before = path.read_bytes()
    with pytest.warns(jl.ReliabilityWarning, match="9 of its 9 points .* stay in the file"):
        found = jl.scan(stronger, ["p_100_0", "p_200_0"], output=path)
    assert path.read_bytes().startswith(before)
    assert jl.read_scan(path).points == found.points
    limits.clear()
    assert jl.scan(stronger, output=path).points == jl.read_scan(path).points
    assert len(limits) == 7


@pytest.mark.parametrize("release", ["0.2.9", "7.0"])
def test_only_the_lines_of_this_release_are_reused(path, limits, release):
    right = jl.scan(measurement, [1, 2, 3], output=path)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert {line["release"] for line in lines} == {jl.__version__}
    for line in lines[:2]:
        line["release"], line["limit"]["observed"] = release, 74.7
    path.write_text(before := "".join(json.dumps(line) + "\n" for line in lines))
    limits.clear()
    with pytest.warns(jl.ReliabilityWarning, match="2 of its 3 points were computed by another release"):
        assert jl.scan(measurement, [1, 2, 3], output=path).points == right.points
    assert len(limits) == 2
    assert path.read_text().startswith(before)
    assert jl.read_scan(path).points == right.points


@pytest.mark.parametrize(
    "content", [b"notes", b"a,b\n1,2\n", b'{"name": "x"}\n', b'{\n "a": 1\n}', b"[1", b"\0\0"]
)
def test_a_foreign_file_is_left_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(jl.InputError, match="not in the format"):
        jl.scan(GRID, output=path)
    assert path.read_bytes() == content


def test_two_runs_cannot_share_a_file(path):
    with Store(path, FORMAT), pytest.raises(jl.InputError, match="another run"):
        jl.scan(GRID, output=path)


def test_a_scan_of_some_points_leaves_the_others_of_an_earlier_release_readable(path):
    stored = jl.read_scan(shutil.copy(DATA / "formats" / "scan-1.jsonl", path))
    jl.scan(GRID, [stored.points[0]["name"]], output=path)
    mixed = jl.read_scan(path)
    assert [point["release"] for point in mixed.points] == [jl.__version__, None]
    assert_allclose(mixed.table()["limit"], stored.table()["limit"], 1e-6)
    assert "different releases" in mixed.warnings[-1]


def test_a_saved_copy_reads_alike_and_damage_is_named(path):
    text = (DATA / "formats" / "scan-1.jsonl").read_text()
    clean = jl.read_scan(DATA / "formats" / "scan-1.jsonl").points
    for content in (
        text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        text.encode("utf-16"),
        gzip.compress(text.encode()),
    ):
        path.write_bytes(content)
        assert jl.read_scan(path).points == clean
    first = json.loads(text.splitlines()[0])
    for line, message in [
        (json.dumps(first | {"format_version": 99}), "Upgrade"),
        (json.dumps(first | {"limit": {"observed": "1"}}), "line 3: damaged"),
        ("{broken", "line 3: damaged"),
        (json.dumps(first), "twice"),
    ]:
        path.write_text(f"{text}{line}\n")
        with pytest.raises(jl.InputError, match=message):
            jl.read_scan(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cl": 95}, "cl must"),
        ({"points": ["p_100_5"]}, "Did you mean"),
        ({"executor": 4}, "Dask client"),
        ({"executor": ProcessPoolExecutor(1, multiprocessing.get_context("fork"))}, "spawn"),
        ({"family": measurement, "points": [1, 1.0]}, "twice"),
        ({"family": measurement, "points": [np.nan]}, "finite"),
    ],
)
def test_bad_calls_are_refused_before_any_work(path, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.scan(**{"family": GRID, "output": path} | options)
    assert not path.exists()
