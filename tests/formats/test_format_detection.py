import gzip
import json

import pytest

import jaxlimits as jl
from tests.support.files import published
from tests.support.workspaces import two_bins

HS3 = json.dumps({"metadata": {"hs3_version": "0.2"}, "distributions": []})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("<!DOCTYPE Combination SYSTEM 'schema.dtd'>\n<Combination>", "HistFactory XML"),
        (HS3, "HS3"),
    ],
)
def test_another_format_is_refused_by_name(text, title, encoding, tmp_path):
    (path := tmp_path / "model.json").write_bytes(gzip.compress(text.encode(encoding)))
    with pytest.raises(jl.InputError, match=f"model.json: {title}.* cannot be read"):
        jl.load(path)


@pytest.mark.parametrize(
    ("folder", "pattern", "title"),
    [
        ("histfactory-xml", "*/config/*.xml", "XML"),
        ("hs3", "*.json*", "HS3"),
    ],
)
def test_the_files_of_other_programs_are_recognised(folder, pattern, title):
    paths = list(published(folder).glob(pattern))
    assert paths
    for path in paths:
        with pytest.raises(jl.InputError, match=f"{title}.* cannot be read"):
            jl.load(path)


def test_names_in_a_workspace_do_not_make_it_another_format(tmp_path):
    document = two_bins()
    document["channels"][0]["samples"][1]["name"] = "distributions"
    (path := tmp_path / "card.txt").write_text(json.dumps(document, indent=1))
    assert jl.load(path, poi="background_error[1]")[0].poi == "background_error[1]"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (json.loads(HS3), {}, "HS3 JSON cannot be read"),
        (two_bins(), {"format": "datacard"}, "a datacard is read from a file"),
        (two_bins(), {"format": "pyfh"}, 'Did you mean "pyhf"'),
        (two_bins(), {"mass": 125}, "mass does not apply to pyhf JSON"),
        (two_bins(), {"poi": "nu"}, 'no parameter "nu"'),
    ],
)
def test_a_bad_option_is_explained(source, options, message):
    with pytest.raises(jl.InputError, match=message):
        jl.load(source, **options)
