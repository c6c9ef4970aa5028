import warnings

import hist
import numpy as np
import pytest
import uproot

from jaxlimits.errors import InputError, ReliabilityWarning
from jaxlimits.formats import root_files
from jaxlimits.formats.root_files import RootFiles
from tests.support.files import published


def weighted(*axes):
    made, rng = hist.Hist(*axes, storage=hist.storage.Weight()), np.random.default_rng(0)
    return made.fill(*rng.normal(1, 2, (len(axes), 300)), weight=rng.normal(1, 1, 300))


X, Y = hist.axis.Regular(3, -1, 2, name="x"), hist.axis.Variable([0, 1, 3], name="y")


@pytest.fixture
def path(tmp_path):
    with uproot.recreate(path := tmp_path / "a:b.root") as file:
        file["SR/top"], file["note"] = weighted(X), "text"
        file["broken"] = np.array([1.0, np.nan]), np.arange(3.0)
    return path


@pytest.mark.parametrize("compression", [None, uproot.ZLIB(1), uproot.LZMA(1), uproot.LZ4(1), uproot.ZSTD(1)])
def test_histograms_are_read_back_without_their_overflow(compression, tmp_path):
    made = {"x": weighted(X), "a/b/xy": weighted(X, Y), "xyz": weighted(Y, X, hist.axis.Regular(4, 0, 1))}
    with uproot.recreate(tmp_path / "h.root", compression=compression) as file:
        file.update(made)
    with RootFiles() as files:
        for name, right in made.items():
            found = files.histogram(tmp_path / "h.root", name)
            np.testing.assert_array_equal(found.values, right.values())
            np.testing.assert_array_equal(found.variances, right.variances())
            for own, axis in zip(found.edges, right.axes, strict=True):
                np.testing.assert_allclose(own, axis.edges, atol=1e-15)
        assert files.histogram(tmp_path / "h.root", "/x;1").values.shape == (3,)


@pytest.mark.parametrize("name", ["hww/hwwof_0j.input.root", "shapes/shapes-TH1.root"])
def test_the_histograms_that_root_wrote_equal_those_of_uproot(name):
    with RootFiles() as files, uproot.open(path := published(f"cms-datacards/{name}")) as file:
        assert file.keys()
        for key, right in file.items():
            found = files.histogram(path, key)
            np.testing.assert_array_equal(found.values, right.values())
            np.testing.assert_array_equal(found.variances, right.variances())
            np.testing.assert_allclose(found.edges[0], right.axis().edges(), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("SR/tpo", 'no histogram "SR/tpo". Did you mean "top"'),
        ("SR1/top", 'Did you mean "SR"'),
        ("note", 'is a "TObjString"'),
        ("broken", "not finite"),
    ],
)
def test_what_is_no_usable_histogram_is_refused(name, message, path):
    with RootFiles() as files, pytest.raises(InputError, match=message):
        files.histogram(path, name)


@pytest.mark.parametrize(("kept", "message"), [(2, "no ROOT file"), (150, "damaged"), (None, "no such file")])
def test_a_bad_file_is_refused(kept, message, path):
    path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])
    with RootFiles() as files, pytest.raises(InputError, match=message):
        files.histogram(path, "SR/top")


@pytest.mark.parametrize("limit", ["MAX_HISTOGRAM_BYTES", "MAX_TOTAL_BYTES"])
def test_histograms_past_a_limit_are_refused(limit, path, monkeypatch):
    monkeypatch.setattr(root_files, limit, 100)
    with RootFiles() as files, pytest.raises(InputError, match="limit"):
        files.histogram(path, "SR/top")


def test_of_two_cycles_the_first_in_the_file_is_read_as_in_root(tmp_path):
    with uproot.recreate(path := tmp_path / "h.root") as file:
        file["h"] = np.array([1.0]), np.arange(2.0)
        file["h"] = np.array([2.0]), np.arange(2.0)
    with RootFiles() as files, pytest.warns(ReliabilityWarning, match="cycle 1 is read.* 2 is later"):
        assert files.histogram(path, "h").values == [1]
    with RootFiles() as files, warnings.catch_warnings(action="error"):
        assert files.histogram(path, "h;2").values == [2]
