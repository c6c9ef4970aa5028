import copy
import gzip
import hashlib
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlimits as jl
from jaxlimits.binned import limits
from jaxlimits.files import json_text
from tests.support.files import CASES, published
from tests.support.workspaces import modifier, sample, signal, two_bins, workspace

PATCH = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [6.0, 5.0]}]


def nominal(source, **options):
    model, _ = jl.histfactory.load(source, **options)
    return model.expected(model.init)["counts"].tolist()


def patchset_for(spec):
    digest = hashlib.sha256(json.dumps(spec, sort_keys=True, ensure_ascii=False).encode()).hexdigest()
    entries = [
        {"metadata": {"name": f"mass_{m}", "values": [m]}, "patch": PATCH * (m == 300)} for m in (300, 450)
    ]
    return {"metadata": {"digests": {"sha256": digest}, "labels": ["m"]}, "patches": entries}


@pytest.mark.parametrize("compress", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_loads_in_any_encoding(tmp_path, encoding, compress):
    spec = workspace(**{"région μ": ([3.0], signal([1.0]), sample("tt̄", [2.5]))})
    text = json.dumps(spec, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "w.json").write_bytes(compress(text.encode(encoding)))
    assert nominal(tmp_path / "w.json", patchset=patchset_for(spec), name="mass_450") == [3.5]


def test_patches_apply_in_order_and_leave_their_input_alone():
    spec = two_bins()
    before = copy.deepcopy(spec)
    later = [{"op": "replace", "path": "/channels/0/samples/0/data/1", "value": 1.0}]
    assert nominal(spec, patchset=patchset_for(spec), name="mass_300", patches=[later]) == [56, 53]
    assert spec == before
    assert PATCH[0]["value"] == [6, 5]


def test_channels_are_in_name_order():
    spec = workspace(b=([2.0], signal([1.0])), a=([7.0, 8.0], signal([1.0, 1.0])))
    assert jl.histfactory.load(spec)[1]["counts"].tolist() == [7, 8, 2]


def test_a_measurement_sets_starts_bounds_and_fixed_values():
    spec = workspace(SR=([30.0], signal([5.0]), sample("top", [10.0], modifier("k", "normfactor"))))
    settings = [{"name": "k", "inits": [2.0], "fixed": True}, {"name": "unused", "inits": [1.0]}]
    spec["measurements"].append({"name": "second", "config": {"poi": "mu", "parameters": settings}})
    assert_allclose(jl.fit(*jl.histfactory.load(spec, measurement="second")).params["mu"], 2)


@pytest.mark.slow
def test_a_background_alone_fits_but_has_no_limit():
    model, data = jl.histfactory.load(published("atlas-eRJR/BkgOnly.json.gz"))
    assert jl.fit(model, data).ok
    with pytest.raises(jl.InputError, match="signal is missing"):
        jl.upper_limit(model, data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'{\n"channels": [,]}', "line 2, column 14: broken JSON"),
        (b"[" * 100_000, "nested deeper"),
        (gzip.compress(b"{}" * 999)[:30], "damaged gzip"),
        (b"<?xml?>", "XML or HTML"),
        (b'{"a": "\xe9"}', "not valid UTF-8"),
        (b"[]", "not a workspace"),
        (
            json.dumps(two_bins([1.0, float("nan")])).encode(),
            'sample "signal", bin 1: must be a finite number',
        ),
        (
            json.dumps(
                workspace(SR=([1], signal([1], modifier("a", "normsys", {"hi": 1e308, "lo": 1}))))
            ).encode(),
            "would overflow",
        ),
        (json.dumps(two_bins([1.0, "2"])).encode(), "bin 1: must be a number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "w.json").write_bytes(content)
    with pytest.raises(jl.InputError, match=message):
        jl.histfactory.load(tmp_path / "w.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patchset": patchset_for(two_bins()), "name": "mass_301"}, 'Did you mean "mass_300"'),
        ({"patchset": patchset_for(two_bins([1, 1])), "name": "mass_300"}, "made for another workspace"),
        ({"patchset": patchset_for(two_bins())}, "give the name of a patch"),
        ({"patches": [[{"op": "remove", "path": "/channels/4"}]]}, 'remove at "/channels/4" does not apply'),
        (
            {"patches": [[{"op": "copy", "from": "/channels", "path": "/channels/-"}] * 60]},
            "copies more than",
        ),
        ({"measurement": "measure"}, 'Did you mean "measurement"'),
        ({"patches": [CASES / "absent.json"]}, "cannot be read"),
    ],
)
def test_a_bad_patch_or_name_is_explained(options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.histfactory.load(two_bins(), **options)


def test_decompression_stops_at_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(json_text, "MAX_BYTES", 1 << 20)
    (tmp_path / "w.gz").write_bytes(gzip.compress(b" " * (2 << 20)))
    with pytest.raises(jl.InputError, match="limit of 1 MiB"):
        jl.histfactory.load(tmp_path / "w.gz")


@pytest.mark.parametrize(
    ("bins", "message"), [(limits.MAX_BINS + 1, "more bins"), (limits.MAX_BINS, "more parameters")]
)
def test_a_workspace_past_the_limits_is_refused(bins, message):
    ones = np.ones(bins)
    with pytest.raises(jl.InputError, match=message):
        jl.histfactory.load(
            workspace(SR=(ones, signal(ones, *(modifier(name, "staterror", ones) for name in "abc"))))
        )
